"""Reading a folder of images as a person would: which are its splits, and which its classes."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from frappe_compress.data._images import is_hidden, is_image

_SPLITS = {
    "train": ("train", "training"),
    "validation": ("val", "valid", "validation", "dev"),
    "test": ("test", "testing"),
}
_PICTURES = ("images", "image", "imgs", "img", "jpegimages", "inputs", "input")
_ANSWERS = ("labels", "label", "masks", "mask", "annotations", "targets", "gt", "segmentationclass")


@dataclass(frozen=True)
class Listing:
    """The image files in ``folder``, and each one's class if they are in class folders."""

    folder: Path
    files: list[Path]
    classes: list[str] | None


def list_images(folder: Path) -> dict[str, Listing]:
    """The splits ``"train"``, ``"validation"`` and ``"test"`` that exist; always the first."""
    folder = _inside(folder)
    found = {
        split: listing
        for split, names in _SPLITS.items()
        for part in _folders(folder)
        if part.name.lower().rstrip("0123456789_-") in names
        if (listing := _listing(_inside(part))).files
    }
    # One class among others may be called "train", as among vehicles.
    if not found or 2 * len(found) <= len(_folders(folder)) - 1:
        found = {"train": _listing(folder)}
    elif "train" not in found:
        found["train"] = found.pop(next(iter(found)))
    if not found["train"].files:
        raise ValueError(f"{folder} holds neither images nor CIFAR-10")
    return found


def _folders(folder: Path) -> list[Path]:
    """The folders that hold images, at any depth."""
    parts = (part for part in sorted(folder.iterdir()) if part.is_dir() and not is_hidden(part))
    return [part for part in parts if any(map(is_image, part.iterdir())) or _folders(part)]


def _files(folder: Path) -> list[Path]:
    own = [path for path in sorted(folder.iterdir()) if is_image(path)]
    return own + [path for part in _folders(folder) for path in _files(part)]


def _inside(folder: Path) -> Path:
    """Go down through an archive's lone folder, and into ``images`` beside its labels."""
    names = {part: part.name.lower() for part in _folders(folder)}
    # Beside "no_mask", a folder called "mask" is a class, and holds no labels.
    parts = [
        part
        for part, name in names.items()
        if name not in _ANSWERS or sum(name in other for other in names.values()) > 1
    ]
    named = [part for part in parts if part.name.lower() in _PICTURES]
    if named:
        return _inside(named[0])
    if len(parts) == 1 and not any(map(is_image, folder.iterdir())):
        is_split = any(parts[0].name.lower() in names for names in _SPLITS.values())
        return folder if is_split else _inside(parts[0])
    return folder


def _listing(folder: Path) -> Listing:
    parts, own = _folders(folder), [path for path in sorted(folder.iterdir()) if is_image(path)]
    by_class = {part.name: _files(part) for part in parts}
    # A few stray pictures beside class folders are ignored, and so is a stray folder beside many.
    if len(parts) > 1 and len(own) < sum(map(len, by_class.values())):
        files = [path for group in by_class.values() for path in group]
        return Listing(folder, files, [name for name, group in by_class.items() for _ in group])
    inner = by_class[parts[0].name] if len(parts) == 1 else []
    return _listing(parts[0]) if len(inner) > len(own) else Listing(folder, own, None)
