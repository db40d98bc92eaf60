"""Reading a folder of images as a person would: which are its splits, and which its classes."""

from __future__ import annotations

import mimetypes
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from frappe_compress._warn import warn
from frappe_compress.data._images import is_hidden, is_image

_SPLITS = {
    "train": ("train", "training"),
    "validation": ("val", "valid", "validation", "dev"),
    "test": ("test", "testing"),
}
_FILLERS = ("", "set", "data", "dataset", "split", "images", "imgs")  # as in "training_set"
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
    parts = _folders(folder)
    named = [part for part in parts if _split_of(part)]
    others = [part for part in parts if part not in named and part.name.lower() not in _ANSWERS]
    splits = {_split_of(part): _listing(_inside(part)) for part in named}
    # A class may be called "train", as among vehicles, or "test", beside "control".
    flat = all(listing.folder in parts and not listing.classes for listing in splits.values())
    if not splits or (flat and len(others) >= len(splits)):
        splits = {"train": _listing(folder)}
    elif len(splits) < len(named):
        raise ValueError(
            f"the folders {', '.join(part.name for part in named)} in {folder} look like "
            "splits, but two are the same one; merge or rename them, or pass one of them"
        )
    else:
        _ignore(others)
    if "train" not in splits:
        stand_in = splits.pop("validation" if "validation" in splits else "test")
        splits = {"train": stand_in, **splits}
    if not splits["train"].files:
        skipped = skipped_files([Listing(folder, [], None)])
        raise ValueError(f"{folder} holds neither images nor CIFAR-10; {skipped}".rstrip("; "))
    return splits


def _split_of(folder: Path) -> str:
    """The split that the folder's name stands for, or "" if none.

    Other words may stand beside it if they say nothing, or if another split has the same ones, as
    in "seg_train" and "seg_test". So "freight_train" and "test_tube" stay classes.
    """
    split, rest = _split_and_rest(folder.name)
    if not split or rest in _FILLERS:
        return split
    siblings = (_split_and_rest(part.name) for part in folder.parent.iterdir() if part.is_dir())
    paired = any(other not in ("", split) and words == rest for other, words in siblings)
    return split if paired else ""


def _split_and_rest(name: str) -> tuple[str, str]:
    name = name.lower().rstrip("0123456789_- ")
    for split, spellings in _SPLITS.items():
        for spelling in sorted(spellings, key=len, reverse=True):
            if name.startswith(spelling) or name.endswith(spelling):
                return split, re.sub(r"[\W_]", "", name.replace(spelling, "", 1))
    return "", name


def skipped_files(listings: Iterable[Listing]) -> str:
    """Words that count the files which are not used, with a warning if any are pictures."""
    skipped: list[Path] = []
    for listing in listings:
        used = set(listing.files)
        skipped += [path for path in _every_file(listing.folder) if path not in used]
    if not skipped:
        return ""
    counts = Counter(path.suffix.lower() or "no suffix" for path in skipped)
    kinds = ", ".join(f"{count} {suffix}" for suffix, count in counts.most_common(5))
    text = f"files skipped: {len(skipped)} ({kinds})"
    unread = [path for path in skipped if _is_unread_picture(path)]
    if unread:
        warn(f"Pillow cannot read {len(unread)} of the pictures, such as {unread[0]}; {text}")
    return text


def _is_unread_picture(path: Path) -> bool:
    kind, _ = mimetypes.guess_type(path.name)
    return (kind or "").startswith("image/") and not is_image(path)


def _every_file(folder: Path) -> Iterator[Path]:
    for path in sorted(folder.iterdir()):
        if not is_hidden(path):
            yield from _every_file(path) if path.is_dir() else [path]


def _ignore(folders: list[Path]) -> None:
    if folders:
        names = ", ".join(map(str, folders))
        warn(f"{names}: taken for neither a class nor a split, and left out")


def _folders(folder: Path) -> list[Path]:
    """The folders that hold images, at any depth."""
    parts = (part for part in sorted(folder.iterdir()) if part.is_dir() and not is_hidden(part))
    return [part for part in parts if any(map(is_image, part.iterdir())) or _folders(part)]


def _files(folder: Path) -> list[Path]:
    own = [path for path in sorted(folder.iterdir()) if is_image(path)]
    return own + [path for part in _folders(folder) for path in _files(part)]


def _inside(folder: Path) -> Path:
    """Go down through an archive's lone folder, and into ``images`` beside its labels."""
    parts = _folders(folder)
    named = [part for part in parts if part.name.lower() in _PICTURES]
    others = [part for part in parts if part not in named[:1] and part.name.lower() not in _ANSWERS]
    if named and len(others) < 2:  # among several others, it is a class
        _ignore(others)
        return _inside(named[0])
    if len(parts) == 1 and not any(map(is_image, folder.iterdir())) and not _split_of(parts[0]):
        return _inside(parts[0])
    return folder


def _doubt_classes(parts: list[Path]) -> None:
    """Folders that all hold the same folders may be splits, under names that we do not know."""
    first, *others = ([inner.name for inner in _folders(part)] for part in parts)
    if len(first) > 1 and all(names == first for names in others):
        warn(
            f"{', '.join(part.name for part in parts[:5])} in {parts[0].parent} are taken for "
            f"classes, but each holds the folders {', '.join(first[:5])}. If they are splits, "
            "call them train, val and test"
        )


def _listing(folder: Path) -> Listing:
    parts = _folders(folder)
    own = [path for path in sorted(folder.iterdir()) if is_image(path)]
    by_class = {part.name: _files(part) for part in parts}
    # A few stray pictures beside class folders are ignored, and so is a stray folder beside many.
    if len(parts) > 1 and len(own) < sum(map(len, by_class.values())):
        _doubt_classes(parts)
        files = [path for group in by_class.values() for path in group]
        return Listing(folder, files, [name for name, group in by_class.items() for _ in group])
    inner = by_class[parts[0].name] if len(parts) == 1 else []
    return _listing(parts[0]) if len(inner) > len(own) else Listing(folder, own, None)
