"""The data that ``--data`` names, in its splits."""

from __future__ import annotations

import logging
from argparse import Namespace
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, Subset

from frappe_compress.cli._labels import class_numbers, numbered
from frappe_compress.data import (
    MEAN,
    STD,
    Batches,
    Images,
    Processed,
    cifar10,
    find_cifar10,
    is_for_raw_values,
    list_images,
    skipped_files,
)
from frappe_compress.storage import read_arrays, read_texts

_log = logging.getLogger("frappe_compress")
_SPLITS = ("train", "validation", "test")
_LABEL_NAMES = ("y", "labels", "targets")
SEEN = "on a part of the training data, which the model may have seen, so it may be too high"


class Data(NamedTuple):
    train: Any
    validation: Any
    test: Any
    calibration: Any  # the training samples without augmentation
    labelled: bool
    origin: str  # says where each split comes from
    test_from_train: bool = False
    preparation: Mapping[str, Any] = MappingProxyType({})  # how inputs are made, and class names


def open_data(args: Namespace, model: nn.Module) -> Data | None:
    if args.data is None:
        return None
    path = Path(args.data)
    if (args.data == "cifar10" and not path.exists()) or find_cifar10(path):
        data = _cifar(path, args)
    elif path.is_dir():
        data = _image_folder(path, args)
    else:
        planar = any(isinstance(module, nn.Conv2d) for module in model.modules())
        data = _array_file(path, args, planar)
    _log.info("data: %s", data.origin)
    return data


def _cifar(path: Path, args: Namespace) -> Data:
    mean, std = args.mean or MEAN, args.std or STD
    train, validation, test = (
        replace(split, images=_in_models_order(split.images, args), mean=mean, std=std)
        for split in cifar10(path if path.exists() else None)
    )
    origin = "CIFAR-10: validation is the last tenth of its training images"
    calibration = replace(train, augment=False)
    preparation = normalisation(mean, std) | _channels(args)
    return Data(train, validation, test, calibration, True, origin, False, preparation)


def _channels(args: Namespace) -> dict[str, str]:
    processor = getattr(args, "processor", None)
    return {} if processor is None else {"channels": processor.channels}


def _in_models_order(images: Tensor, args: Namespace) -> Tensor:
    return images.flip(1) if _channels(args).get("channels") == "BGR" else images


def _is_prepared(images: Tensor) -> bool:
    """Whether an array holds floats that cannot be pictures from 0 to 1."""
    return images.is_floating_point() and not 0 <= images.min() <= images.max() <= 1


def normalisation(mean: Any, std: Any) -> dict[str, Any]:
    scale = "0 to 255" if is_for_raw_values(mean, std) else "0 to 1"
    return {"scale": scale, "mean": list(mean), "std": list(std)}


def split_rows(count: int, parts: int) -> list[Tensor]:
    """A fixed shuffle: a tenth for each part but the first."""
    if count < parts:
        raise ValueError(f"--data has {count} samples; at least {parts} are needed")
    tenth = max(1, count // 10)
    order = torch.randperm(count, generator=torch.Generator().manual_seed(0))
    return list(order.split([count - tenth * (parts - 1), *[tenth] * (parts - 1)]))


def _array_file(path: Path, args: Namespace, planar: bool) -> Data:
    """For a ``planar`` model, whose convolutions are 2D, (N, H, W) are grey images."""
    arrays = {name: _tensor(array) for name, array in read_arrays(path).items()}
    inputs = [array for array in arrays.values() if array.ndim >= 3]
    if len(inputs) != 1:
        raise ValueError(f"{path} must hold one array of inputs (N, C, ...), but has {len(inputs)}")
    images = inputs[0]
    if images.ndim == 4 and images.shape[3] in (1, 3, 4) and images.shape[1] > 4:
        images = images.permute(0, 3, 1, 2)
    elif images.ndim == 3 and planar:
        images = images[:, None]
    labels = _labels(arrays, len(images), path)
    names: list[str] = []
    if labels is None:
        labels, names = _text_labels(path, len(images), getattr(args, "class_names", None))
    if labels is not None and not labels.is_floating_point():
        labels = labels.long()
    mean, std = args.mean or (0.0,), args.std or (1.0,)
    channels = _channels(args)
    if channels and _is_prepared(images):
        _log.info("%s has floats outside 0 to 1, so the published normalisation is left out", path)
        mean, std = args.wishes.mean or (0.0,), args.wishes.std or (1.0,)
        channels = {}
    elif channels:
        _log.info("%s is taken for pictures, and gets the published normalisation", path)
        images = _in_models_order(images, args)
    preparation = normalisation(mean, std) | channels
    if names:
        preparation["class_names"] = names
    if images.dtype != torch.uint8:
        scaled = images.dtype == torch.uint16 and preparation["scale"] == "0 to 1"
        preparation["scale"] = "0 to 1" if scaled else "as in the array"
    if labels is None:
        everything = Batches(images, None, mean=mean, std=std, shuffle=True)
        origin = f"{len(images)} unlabelled inputs"
        return Data(everything, None, None, everything, False, origin, False, preparation)
    train, validation, test = (
        Batches(images[rows], labels[rows], mean=mean, std=std)
        for rows in split_rows(len(images), 3)
    )
    origin = f"{len(images)} labelled inputs, of which a tenth each are validation and test"
    return Data(
        replace(train, shuffle=True), validation, test, train, True, origin, True, preparation
    )


def _labels(arrays: dict[str, Tensor], count: int, path: Path) -> Tensor | None:
    """The array with a number or a row for each input. Of several, the one with a usual name."""
    fitting = {}
    for name, array in arrays.items():
        if 0 < array.ndim < 3 and count in (array.numel(), len(array)):
            fitting[name] = array.flatten() if array.numel() == count else array
    named = [name for name in fitting if name.lower() in _LABEL_NAMES]
    names = named or list(fitting)
    if len(names) > 1 or (not names and len(arrays) > 1):
        raise ValueError(
            f"{path} must hold one label for each of its inputs, named 'labels' or 'y'"
        )
    return fitting[names[0]] if names else None


def _text_labels(
    path: Path, count: int, names: list[list[str]] | None
) -> tuple[Tensor | None, list[str]]:
    """Labels that are strings, as numbers, and the classes. File names are no labels."""
    for name, array in read_texts(path).items():
        named = name.lower() in _LABEL_NAMES
        if named and (array is None or array.size != count):
            raise ValueError(
                f"{name!r} in {path} must hold a number or a string for each of {count} inputs, "
                "and no Python objects; save it as np.array(labels, dtype=str)"
            )
        if array is None or array.size != count:
            continue
        texts = [v.decode() if isinstance(v, bytes) else v for v in array.ravel().tolist()]
        classes = sorted(set(texts))
        if named or 1 < len(classes) < count:
            numbers = numbered(classes, set(classes), names)
            return (torch.tensor([numbers[text] for text in texts]) if numbers else None), classes
    return None, []


def _tensor(array: Any) -> Tensor:
    """Whole numbers stay whole, and small unsigned ones keep the type that tells their scale."""
    if isinstance(array, Tensor):
        return array
    if array.dtype.kind == "u" and array.itemsize <= 2:
        dtype = f"uint{8 * array.itemsize}"
    elif array.dtype.kind in "iu":
        dtype = "int64"
    else:
        dtype = "float32"
    return torch.from_numpy(np.array(array, dtype))


def statistics(args: Namespace) -> tuple[Any, Any]:
    """The mean and the deviation by which images are normalised."""
    mean, std = (MEAN, STD) if args.shape[0] == 3 else ((0.0,), (1.0,))
    return args.mean or mean, args.std or std


def picture_facts(args: Namespace) -> dict[str, Any]:
    """How pictures become inputs."""
    processor = getattr(args, "processor", None)
    if processor is not None:
        return dict(processor.facts())
    return normalisation(*statistics(args)) | {"crop": getattr(args, "crop", None) or 1.0}


def _pictures(files: list[Path], labels: list[int] | None, args: Namespace) -> Any:
    processor = getattr(args, "processor", None)
    if processor is not None:
        return Processed(files, labels, args.shape[0], processor.transform)
    crop = picture_facts(args)["crop"]
    return Images(files, labels, args.shape, *statistics(args), crop)


def _image_folder(path: Path, args: Namespace) -> Data:
    listings = list_images(path)
    classes = class_numbers(listings["train"], getattr(args, "class_names", None))
    parts: dict[str, Any] = {}
    origins = {}
    for split, listing in listings.items():
        if classes and listing.classes is None:
            continue  # such as a test split whose labels are withheld
        strangers = sorted(set(listing.classes or ()) - set(classes))
        if classes and strangers:
            raise ValueError(
                f"{listing.folder} has classes that the training split lacks: {strangers}"
            )
        labels = [classes[name] for name in listing.classes or ()] if classes else None
        parts[split] = _pictures(listing.files, labels, args)
        origins[split] = str(listing.folder)
    missing = [split for split in _SPLITS if split not in parts] if classes else []
    if missing:
        whole = parts["train"]
        shares = split_rows(len(whole), 1 + len(missing))
        for split, rows in zip(["train", *missing], shares, strict=True):
            parts[split] = Subset(whole, rows.tolist())
        origins |= dict.fromkeys(missing, f"a tenth of {origins['train']}")
    train, validation, test = (
        DataLoader(parts[split], 32, shuffle=split == "train") if split in parts else None
        for split in _SPLITS
    )
    present = [split for split in _SPLITS if split in parts]
    origin = "; ".join(f"{each} is {origins[each]} ({len(parts[each])} images)" for each in present)
    kind = f"{len(classes)} classes" if classes else "no labels"
    if missing:
        origin += f"; the model may have seen the images of {origins['train']} in training"
    origin = f"{kind}; {origin}"
    skipped = skipped_files(listings.values())
    if skipped:
        origin += f"; {skipped}"
    preparation = picture_facts(args)
    if classes:
        preparation["class_names"] = sorted(classes, key=classes.__getitem__)
    seen = "test" in missing
    return Data(train, validation, test, train, bool(classes), origin, seen, preparation)
