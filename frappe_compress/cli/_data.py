"""The data that ``--data`` names, in its splits."""

from __future__ import annotations

import logging
from argparse import Namespace
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, Subset

from frappe_compress._warn import warn
from frappe_compress.data._batches import Batches, is_for_raw_values
from frappe_compress.data._cifar import MEAN, STD, cifar10, find_cifar10
from frappe_compress.data._folders import Listing, list_images
from frappe_compress.data._images import Images, is_hidden
from frappe_compress.storage._arrays import read_arrays

_log = logging.getLogger("frappe_compress")
_SPLITS = ("train", "validation", "test")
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


def open_data(args: Namespace, model: nn.Module, earlier: bool = False) -> Data | None:
    """With ``earlier``, the values are those that the second release read, bit for bit."""
    if args.data is None:
        return None
    path = Path(args.data)
    if (args.data == "cifar10" and not path.exists()) or find_cifar10(path):
        data = _cifar(path, args)
    elif path.is_dir():
        data = _image_folder(path, args, earlier)
    else:
        planar = any(isinstance(module, nn.Conv2d) for module in model.modules())
        data = _array_file(path, args, planar, earlier)
    _log.info("data: %s", data.origin)
    return data


def _cifar(path: Path, args: Namespace) -> Data:
    mean, std = args.mean or MEAN, args.std or STD
    splits = cifar10(path if path.exists() else None)
    train, validation, test = (replace(split, mean=mean, std=std) for split in splits)
    origin = "CIFAR-10: validation is the last tenth of its training images"
    calibration = replace(train, augment=False)
    return Data(train, validation, test, calibration, True, origin, False, normalisation(mean, std))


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


def _array_file(path: Path, args: Namespace, planar: bool, earlier: bool) -> Data:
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
    if labels is not None and earlier:
        labels = labels.float() if labels.dtype == torch.int64 else labels
    elif labels is not None and not labels.is_floating_point():
        labels = labels.long()
    mean, std = args.mean or (0.0,), args.std or (1.0,)
    preparation = normalisation(mean, std)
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
    named = [name for name in fitting if name.lower() in ("y", "labels", "targets")]
    names = named or list(fitting)
    if len(names) > 1 or (not names and len(arrays) > 1):
        raise ValueError(
            f"{path} must hold one label for each of its inputs, named 'labels' or 'y'"
        )
    return fitting[names[0]] if names else None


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


def _class_numbers(train: Listing, names: list[list[str]] | None) -> dict[str, int]:
    """By the model's own ``names`` if it has any, else as ``ImageFolder`` counts."""
    if train.classes is None:
        return {}
    parts = train.folder.iterdir()
    folders = sorted(part.name for part in parts if part.is_dir() and not is_hidden(part))
    if names:
        numbers = _matched(folders, names)
        if numbers.keys() >= set(train.classes):
            return numbers
        if len(folders) != len(names):
            stranger = min(set(train.classes) - numbers.keys())
            warn(f"the model has no class {stranger!r}, so no labels are used")
            return {}
    empty = sorted(set(folders) - set(train.classes))
    if empty:
        warn(f"{train.folder / empty[0]} holds no images, but counts as a class, as in ImageFolder")
    return {name: index for index, name in enumerate(folders)}


def _matched(folders: list[str], names: list[list[str]]) -> dict[str, int]:
    """The number of each folder whose name belongs to exactly one class."""

    def plain(name: str) -> str:
        return name.lower().replace("_", " ")

    classes = defaultdict(set)
    for number, synonyms in enumerate(names):
        for name in synonyms:
            classes[plain(name)].add(number)
    numbers = {}
    for folder in folders:
        if len(classes[plain(folder)]) == 1:
            (numbers[folder],) = classes[plain(folder)]
    return numbers


def _image_folder(path: Path, args: Namespace, earlier: bool) -> Data:
    listings = list_images(path)
    classes = _class_numbers(listings["train"], getattr(args, "class_names", None))
    options = *statistics(args), getattr(args, "crop", 1.0), earlier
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
        parts[split] = Images(listing.files, labels, args.shape, *options)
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
    preparation = normalisation(*statistics(args)) | {"crop": getattr(args, "crop", 1.0)}
    if classes:
        preparation["class_names"] = sorted(classes, key=classes.__getitem__)
    seen = "test" in missing
    return Data(train, validation, test, train, bool(classes), origin, seen, preparation)
