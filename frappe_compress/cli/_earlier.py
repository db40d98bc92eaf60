"""``--data`` as earlier releases read it, so that a sweep which one began can be finished."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, cast

from torch import nn
from torch.utils.data import DataLoader, Subset

from frappe_compress.cli._data import Data, open_data, split_rows, statistics
from frappe_compress.data._images import is_hidden


def earlier_readings(args: Namespace, model: nn.Module) -> Iterator[Data]:
    if args.processor is not None:  # the third release resized a hub model's pictures by itself
        args = Namespace(**vars(args) | {"processor": None})
        with suppress(OSError, ValueError):
            yield cast(Data, open_data(args, model))
    with suppress(OSError, ValueError):
        yield cast(Data, open_data(args, model, earlier=True))
    with suppress(OSError, ValueError):  # it may be no folder of classes
        yield _first_folder(Path(args.data), args)


def _first_folder(path: Path, args: Namespace) -> Data:
    """The first release resized in another way, and took a lone ``val`` for the test split."""
    from torchvision import datasets, transforms

    class Folder(datasets.ImageFolder):  # type: ignore[misc]
        def find_classes(self, directory: str) -> tuple[list[str], dict[str, int]]:
            every, _ = super().find_classes(directory)
            names = [name for name in every if not name.startswith(".")]
            return names, {name: index for index, name in enumerate(names)}

    def is_image(name: str) -> bool:
        return datasets.folder.is_image_file(name) and not is_hidden(Path(name))

    channels, *size = args.shape
    steps = [transforms.Resize(max(size)), transforms.CenterCrop(size)]
    if channels == 1:
        steps.append(transforms.Grayscale())
    steps += [transforms.ToTensor(), transforms.Normalize(*statistics(args))]
    roots = [path / name for name in ("train", "val", "test") if (path / name).is_dir()]
    whole, *given = (
        Folder(root, transforms.Compose(steps), is_valid_file=is_image)
        for root in (roots if (path / "train").is_dir() else [path])
    )
    shares = split_rows(len(whole), 3 - len(given))
    parts: list[Any] = [Subset(whole, rows.tolist()) for rows in shares]
    train = DataLoader(parts[0], 32, shuffle=True)
    validation, test = (DataLoader(part, 32) for part in parts[1:] + given)
    return Data(train, validation, test, train, True, "as the first release read it")
