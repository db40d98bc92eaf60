"""The model and the data that the arguments name."""

from __future__ import annotations

import os
import sys
from argparse import Namespace
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, Subset

from frappe_compress._checks import check_model
from frappe_compress.data._batches import Batches
from frappe_compress.data._cifar import MEAN, STD, cifar10, find_cifar10
from frappe_compress.storage._arrays import read_arrays
from frappe_compress.storage._load import load


class Data(NamedTuple):
    train: Any
    validation: Any
    test: Any
    calibration: Any  # the training samples without augmentation
    labelled: bool


def open_model(args: Namespace) -> nn.Module:
    options = {} if args.classes is None else {"num_classes": args.classes}
    module, found, name = args.model.rpartition(":")
    if found:
        sys.path.insert(0, os.getcwd())
        try:
            build = getattr(import_module(module), name, None)
        finally:
            sys.path.remove(os.getcwd())
        if not callable(build):
            raise ValueError(f"module {module!r} has no callable named {name!r}")
        model = build(**options)
        check_model(model, f"the result of {args.model}")
    else:
        from torchvision import models

        if name not in models.list_models():
            raise ValueError(
                f"{name!r} is not a torchvision model; for your own, use module:callable"
            )
        if name in models.list_models(models.segmentation) + models.list_models(models.detection):
            options["weights_backbone"] = None  # or torchvision would download them
        model = models.get_model(name, **options)
    return load(model, args.weights).eval()  # type: ignore[no-any-return]


def open_data(args: Namespace) -> Data | None:
    if args.data is None:
        return None
    path = Path(args.data)
    if (args.data == "cifar10" and not path.exists()) or find_cifar10(path):
        splits = cifar10(path if path.exists() else None)
        train, validation, test = (
            replace(s, mean=args.mean or MEAN, std=args.std or STD) for s in splits
        )
        return Data(train, validation, test, replace(train, augment=False), True)
    return _image_folder(path, args) if path.is_dir() else _array_file(path, args)


def _split(count: int, parts: int) -> list[Tensor]:
    """A fixed shuffle: a tenth for each part but the first."""
    if count < parts:
        raise ValueError(f"--data has {count} samples; at least {parts} are needed")
    tenth = max(1, count // 10)
    order = torch.randperm(count, generator=torch.Generator().manual_seed(0))
    return list(order.split([count - tenth * (parts - 1), *[tenth] * (parts - 1)]))


def _array_file(path: Path, args: Namespace) -> Data:
    arrays = {name: _tensor(array) for name, array in read_arrays(path).items()}
    inputs = [array for array in arrays.values() if array.ndim >= 3]
    if len(inputs) != 1:
        raise ValueError(f"{path} must hold one array of inputs (N, C, ...), but has {len(inputs)}")
    images = inputs[0]
    if images.ndim == 4 and images.shape[3] in (1, 3) and images.shape[1] > 4:
        images = images.permute(0, 3, 1, 2)
    vectors = {n: a for n, a in arrays.items() if a.ndim < 3 and a.numel() == len(images)}
    named = [a for n, a in vectors.items() if n in ("y", "labels", "targets")] or list(
        vectors.values()
    )
    if len(named) > 1 or (not named and len(arrays) > 1):
        raise ValueError(
            f"{path} must hold one label for each of its inputs, named 'labels' or 'y'"
        )
    labels = named[0].flatten().long() if named else None
    mean, std = args.mean or (0.0,), args.std or (1.0,)
    if labels is None:
        everything = Batches(images, None, mean=mean, std=std, shuffle=True)
        return Data(everything, None, None, everything, False)
    train, validation, test = (
        Batches(images[rows], labels[rows], mean=mean, std=std) for rows in _split(len(images), 3)
    )
    return Data(replace(train, shuffle=True), validation, test, train, True)


def _tensor(array: Any) -> Tensor:
    if isinstance(array, Tensor):
        return array
    return torch.from_numpy(np.array(array, np.uint8 if array.dtype == np.uint8 else np.float32))


def _image_folder(path: Path, args: Namespace) -> Data:
    from torchvision import datasets, transforms

    if len(args.shape) != 3 or args.shape[0] not in (1, 3):
        raise ValueError(f"--shape for images is like 3,224,224 or 1,28,28; got {args.shape}")
    channels, *size = args.shape
    mean, std = (MEAN, STD) if channels == 3 else ((0.0,), (1.0,))
    steps = [transforms.Resize(max(size)), transforms.CenterCrop(size)]
    steps += [transforms.Grayscale()] * (channels == 1)
    prepare = transforms.Compose(
        [*steps, transforms.ToTensor(), transforms.Normalize(args.mean or mean, args.std or std)]
    )
    if not any(entry.is_dir() and not entry.name.startswith(".") for entry in path.iterdir()):
        loader = DataLoader(_Unlabelled(path, prepare), 32, shuffle=True)
        return Data(loader, None, None, loader, False)

    class Folder(datasets.ImageFolder):  # type: ignore[misc]
        def find_classes(self, directory: str) -> tuple[list[str], dict[str, int]]:
            names = [n for n in super().find_classes(directory)[0] if not n.startswith(".")]
            return names, {name: index for index, name in enumerate(names)}

    held = [path / name for name in ("val", "test") if (path / name).is_dir()]
    held = held if (path / "train").is_dir() else []
    roots = [path / "train" if (path / "train").is_dir() else path, *held]
    whole, *given = (Folder(root, prepare, is_valid_file=_is_image) for root in roots)
    if any(other.classes != whole.classes for other in given):
        raise ValueError(f"the splits in {path} have different class folders")
    parts: list[Any] = [
        Subset(whole, rows.tolist()) for rows in _split(len(whole), 3 - len(given))
    ] + given
    train, validation, test = (DataLoader(part, 32, shuffle=part is parts[0]) for part in parts)
    return Data(train, validation, test, train, True)


def _is_image(name: str) -> bool:
    from torchvision.datasets.folder import is_image_file

    return bool(is_image_file(name)) and not Path(name).name.startswith(".")


class _Unlabelled(torch.utils.data.Dataset[Tensor]):
    def __init__(self, folder: Path, prepare: Any) -> None:
        self.files = sorted(str(file) for file in folder.iterdir() if _is_image(str(file)))
        self.prepare = prepare
        if not self.files:
            raise ValueError(f"{folder} holds neither images nor CIFAR-10")

    def __len__(self) -> int:
        return len(self.files)

    def __getitem__(self, index: int) -> Any:
        from torchvision.datasets.folder import default_loader

        return self.prepare(default_loader(self.files[index]))
