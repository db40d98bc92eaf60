"""Image files as tensors. The same picture gives the same values, however it was saved."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from frappe_compress.data._batches import is_for_raw_values

# Pillow knows these by their headers, but cannot decode them by itself.
_UNREAD = ("BUFR", "EPS", "GRIB", "HDF5", "IPTC", "MPEG", "WMF")
_BITS, _PHOTOMETRIC = 258, 262  # TIFF's tags; the second is 0 if white is zero
_LUMA = (0.299, 0.587, 0.114)


@cache
def _suffixes() -> set[str]:
    """Of the files that Pillow reads."""
    from PIL import Image

    formats = Image.registered_extensions()
    readable = Image.OPEN.keys() - set(_UNREAD) | {"MPO"}
    return {suffix for suffix, format in formats.items() if format in readable}


def is_image(path: Path) -> bool:
    return path.suffix.lower() in _suffixes() and not is_hidden(path) and path.is_file()


def is_hidden(path: Path) -> bool:
    """Whether a file or folder is one that tools leave behind."""
    return path.name.startswith(".") or path.name in ("__MACOSX", "__pycache__", "@eaDir")


class _Picture(NamedTuple):
    values: Tensor
    size: tuple[int, int]  # upright, as in the file, even if fewer pixels were decoded
    white: float  # the largest value that the file can hold


def read_image(path: Path, channels: int, side: int | None = None) -> Tensor:
    """The upright picture as (channels, height, width), from 0 to 1. Clear parts are white.

    A large one is decoded at a smaller size, with no side below twice ``side``.
    """
    return _read(path, channels, side).values


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    from PIL import Image

    try:
        # From a path, Pillow maps a raw TIFF into memory, and then turns it wrongly.
        with path.open("rb") as file, Image.open(file) as image:
            yield image
    except (OSError, SyntaxError, Image.DecompressionBombError) as error:
        raise ValueError(f"{path} is damaged or not an image ({error})") from error


def read_picture(path: Path, channels: int) -> Any:
    """The same picture as ``read_image`` gives, as one of Pillow's with 8 bits."""
    from PIL import Image, ImageOps

    mode = "L" if channels == 1 else "RGB"
    with _opened(path) as image:
        if image.mode in ("L", "RGB") and "transparency" not in image.info:
            return ImageOps.exif_transpose(image).convert(mode)
    levels = (255 * read_image(path, 3)).round().byte()
    return Image.fromarray(levels.permute(1, 2, 0).numpy()).convert(mode)


def _read(path: Path, channels: int, side: int | None) -> _Picture:
    from PIL import ImageOps

    with _opened(path) as image:
        tags = dict(getattr(image, "tag_v2", {}))
        white = _white(image.mode, tags)
        short, long = sorted(image.size)
        if side is not None:
            image.draft(None, (2 * side, 2 * side))
        ImageOps.exif_transpose(image, in_place=True)
        size = (short, long) if image.height <= image.width else (long, short)
        values = _decode(image, side, tags, path)
    picture = torch.from_numpy(values).permute(2, 0, 1)
    if channels == 1 and len(picture) == 3 and not (picture == picture[:1]).all():
        picture = (picture * picture.new_tensor(_LUMA).view(3, 1, 1)).sum(0, keepdim=True)
    return _Picture(picture[:channels].expand(channels, -1, -1), size, white)


def _decode(image: Any, side: int | None, tags: dict[int, Any], path: Path) -> np.ndarray:
    """The values as (height, width, channels), shrunk by a whole factor if they are many."""
    from PIL import Image

    mode = image.mode
    deep = mode == "F" or mode.startswith("I")
    if mode not in ("L", "RGB", "F") or "transparency" in image.info:
        image = image.convert("F" if deep else "RGBA")
    factor = 1 if side is None else min(image.size) // (2 * side)
    if factor > 1:
        image = image.resize((image.width // factor, image.height // factor), Image.Resampling.BOX)
    if deep:
        return _deep(np.array(image), mode, tags, path)[..., None]
    values = np.asarray(image.convert("RGBA"), np.float32) / 255
    colours, opacity = values[..., :3], values[..., 3:]
    return colours * opacity + (1 - opacity)


def _white(mode: str, tags: dict[int, Any]) -> float:
    """The largest value that a picture in one of Pillow's modes can hold."""
    if mode == "F":
        return 1.0
    bits = int(np.max(tags.get(_BITS, 16))) if mode.startswith("I") else 8
    return 2.0**bits - 1


def _deep(values: np.ndarray, mode: str, tags: dict[int, Any], path: Path) -> np.ndarray:
    """Grey values of more than 8 bits. Integers have up to 16, and floats are from 0 to 1."""
    top = _white(mode, tags)
    if (mode == "I" and tags) or not 0 <= values.min() <= values.max() <= top:
        kind = f"values outside 0 to {top:g}" if mode != "I" else "signed or 32-bit integers"
        raise ValueError(
            f"{path} has {kind}, so their scale is unknown; "
            "scale the images yourself, and pass them as an array file"
        )
    return np.asarray(1 - values / top if tags.get(_PHOTOMETRIC) == 0 else values / top, np.float32)


class Images(torch.utils.data.Dataset[Any]):
    """Files resized and centre-cropped to ``shape``, and normalised.

    ``crop`` is the share of the shorter side that is kept.
    ``mean`` and ``std`` may be for values from 0 to 1 or for the raw ones, as in ``Batches``.
    """

    def __init__(
        self,
        files: Sequence[Path],
        labels: Sequence[int] | None,
        shape: Sequence[int],
        mean: Sequence[float],
        std: Sequence[float],
        crop: float = 1.0,
    ) -> None:
        if len(shape) != 3 or shape[0] not in (1, 3):
            raise ValueError(f"--shape for images is like 3,224,224 or 1,28,28; got {shape}")
        if {len(mean), len(std)} - {1, shape[0]} or min(std) <= 0:
            raise ValueError(
                f"--mean and --std need 1 or {shape[0]} values, and --std positive ones"
            )
        self.files = files
        self.labels = labels
        self.shape = shape
        self.crop = crop
        self.side = max(shape[1:])
        self.raw = is_for_raw_values(mean, std)
        self.mean = torch.tensor(mean, device="cpu").view(-1, 1, 1)
        self.std = torch.tensor(std, device="cpu").view(-1, 1, 1)

    def __len__(self) -> int:
        return len(self.files)

    def __getitem__(self, index: int) -> Any:
        channels, height, width = self.shape
        picture, (file_height, file_width), white = _read(self.files[index], channels, self.side)
        if self.raw:
            picture = picture * white
        scale = max(height / file_height, width / file_width)
        rows = max(height, int(file_height * scale / self.crop))
        columns = max(width, int(file_width * scale / self.crop))
        if (rows, columns) != picture.shape[1:]:
            picture = F.interpolate(
                picture[None], (rows, columns), mode="bilinear", antialias=True
            )[0]
        top = round((rows - height) / 2)
        left = round((columns - width) / 2)
        inputs = (picture[:, top : top + height, left : left + width] - self.mean) / self.std
        return inputs if self.labels is None else (inputs, self.labels[index])


@dataclass(eq=False)
class Processed(torch.utils.data.Dataset[Any]):
    """Files that another library's ``transform`` makes into inputs."""

    files: Sequence[Path]
    labels: Sequence[int] | None
    channels: int
    transform: Callable[[Any], Tensor]

    def __len__(self) -> int:
        return len(self.files)

    def __getitem__(self, index: int) -> Any:
        inputs = self.transform(read_picture(self.files[index], self.channels))
        return inputs if self.labels is None else (inputs, self.labels[index])
