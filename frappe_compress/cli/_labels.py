"""Which number each class gets."""

from __future__ import annotations

import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence, Sized
from typing import Any

from torch import Tensor

from frappe_compress._warn import warn
from frappe_compress.data import Listing, is_hidden

_SHOWN = 12  # classes in a warning
_REMEDY = "If the model counts in another way, give --class-names"


def class_numbers(train: Listing, names: list[list[str]] | None) -> dict[str, int]:
    """By the model's own ``names`` if it has any, else as ``ImageFolder`` counts."""
    if train.classes is None:
        return {}
    parts = train.folder.iterdir()
    folders = sorted(part.name for part in parts if part.is_dir() and not is_hidden(part))
    numbers = numbered(folders, set(train.classes), names)
    empty = sorted(set(folders) - set(train.classes))
    if empty and numbers and not (names and numbers == _matched(folders, names)):
        warn(f"{train.folder / empty[0]} holds no images, but counts as a class, as in ImageFolder")
    return numbers


def numbered(classes: list[str], used: set[str], names: list[list[str]] | None) -> dict[str, int]:
    """The number of each of the sorted ``classes``, or nothing if the model has other ones."""
    if names:
        numbers = _matched(classes, names)
        strangers = used - numbers.keys()
        if not strangers:
            return numbers
        problem = f"the model has no class {min(strangers)!r}"
        if len(classes) != len(names):
            warn(f"{problem}, so no labels are used")
            return {}
        warn(
            f"{problem}, so the classes are numbered alphabetically: {_numbering(classes)}, where "
            f"the model has {_numbering([synonyms[0] for synonyms in names])}. {_REMEDY}"
        )
    elif classes != sorted(classes, key=_natural_order):
        warn(
            f"the classes are numbered as torchvision does it: {_numbering(classes)}. timm and "
            f"others sort numbers by value, and ignore case. {_REMEDY}"
        )
    return {name: index for index, name in enumerate(classes)}


def count_classes(outputs: Sequence[Tensor]) -> int | None:
    """Of a classifier or a segmenter. A detector's outputs do not show it."""
    first = outputs[0]
    if first.ndim <= 2:
        return first[0].numel()
    maps = first.ndim > 3 and all(value.shape == first.shape for value in outputs)
    return first.shape[1] if maps else None


def names_fit(names: Sized, count: int | None) -> bool:
    return count is None or len(names) == count or (count, len(names)) == (1, 2)


def _matched(folders: list[str], names: list[list[str]]) -> dict[str, int]:
    """The number of each folder whose name, or its singular, belongs to exactly one class."""
    classes = defaultdict(set)
    for number, synonyms in enumerate(names):
        for name in synonyms:
            classes[name].add(number)
            classes[_plain(name)].add(number)
    numbers = {}
    for folder in folders:
        name = _plain(folder)
        matches = classes[folder] or classes[name] or classes[name.removesuffix("s")]
        if len(matches) == 1:
            (numbers[folder],) = matches
    return numbers


def _plain(name: str) -> str:
    """File systems differ in how they spell accents."""
    return re.sub("[_-]", " ", unicodedata.normalize("NFKC", name).casefold())


def _natural_order(name: str) -> list[Any]:
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", name.lower())]


def _numbering(names: list[str]) -> str:
    shown = ", ".join(f"{number} is {name!r}" for number, name in enumerate(names[:_SHOWN]))
    return f"{shown} and so on" if len(names) > _SHOWN else shown
