"""A hub model's pictures, prepared by its own library.

What a Hugging Face processor does is measured on test pictures, and never read from its settings,
whose meaning differs from one processor to the next.
"""

from __future__ import annotations

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torchvision import transforms

from frappe_compress.data import is_for_raw_values

Transform = Callable[[Image.Image], Tensor]

_PROBE = (600, 800)  # height and width of the test pictures
_SQUASHED = 0.1  # how much the two sides' scales must differ to count as different
_SLACK = 0.02  # of a side, for rounding


class Wishes(NamedTuple):
    """The user's options, each None if it was not given."""

    shape: Sequence[int] | None = None
    mean: Sequence[float] | None = None
    std: Sequence[float] | None = None
    crop: float | None = None

    def statistics(self, mean: Sequence[float], std: Sequence[float]) -> tuple[Any, Any]:
        """Ours in place of the published ones, for each channel and for values from 0 to 1."""
        white = 255 if is_for_raw_values(self.mean or [0], self.std or [1]) else 1
        channels = len(mean)
        if self.mean:
            mean = [value / white for value in self.mean]
        if self.std:
            std = [value / white for value in self.std]
        if {len(mean), len(std)} - {1, channels} or min(std) <= 0:
            raise ValueError(
                f"--mean and --std need 1 or {channels} values, and --std positive ones"
            )
        return np.resize(mean, channels).tolist(), np.resize(std, channels).tolist()


@dataclass(frozen=True)
class Processor:
    """A function from a picture to an input, and what it does.

    Attributes
    ----------
    mean, std
        For values from 0 to 1, in the order of the input's channels.
    crop, crop_mode
        As timm means them.
    channels
        "RGB", "BGR", or "L" for grey.
    source
        The library's own account of it, if that still holds.
    is_cropping
        Whether ``crop`` and ``crop_mode`` rebuild its inputs. If not, they are only the nearest.
    """

    transform: Transform
    shape: tuple[int, ...]
    mean: list[float]
    std: list[float]
    crop: float
    crop_mode: str
    interpolation: str
    channels: str
    source: dict[str, Any] | None = None
    is_cropping: bool = True

    def facts(self) -> dict[str, Any]:
        cropping = ("crop", "crop_mode") if self.is_cropping else ()
        names = "mean", "std", *cropping, "interpolation", "channels"
        described = {name: getattr(self, name) for name in names}
        return {"scale": "0 to 1", **described, "processor": self.source}


def of_timm(model: Any, wishes: Wishes) -> Processor:
    import timm.data

    data: Any = timm.data
    config = data.resolve_model_data_config(model)
    config["input_size"] = tuple(wishes.shape or config["input_size"])
    config["crop_pct"] = wishes.crop or config["crop_pct"]
    count = config["input_size"][0]
    published = (np.resize(config[name], count).tolist() for name in ("mean", "std"))
    config["mean"], config["std"] = wishes.statistics(*published)
    return Processor(
        data.create_transform(**config),
        config["input_size"],
        config["mean"],
        config["std"],
        config["crop_pct"],
        config["crop_mode"],
        config["interpolation"],
        "L" if count == 1 else "RGB",
        {"timm": config},
    )


def of_transformers(library: Any, channels: int, wishes: Wishes) -> Processor:
    """``library`` is an image processor, and the model takes so many ``channels``."""
    processor = _with_tried_cropping(_measured(library, "L" if channels == 1 else "RGB"))
    wide = processor.transform(_flat(processor.channels, 0, _PROBE))
    shape = tuple(wishes.shape or processor.shape)
    # A detector's processor may keep each picture's proportions, but a batch needs one shape.
    if wishes.crop or not shape == processor.shape == wide.shape:
        processor = _resized(processor, shape, wishes.crop or processor.crop)
    if wishes.mean or wishes.std:
        processor = _renormalised(processor, *wishes.statistics(processor.mean, processor.std))
    return processor


def run_processor(library: Any, picture: Image.Image) -> Tensor:
    values: Tensor = library(images=picture, return_tensors="pt")["pixel_values"][0]
    return values.float()


def _flat(channels: str, colour: Any, size: tuple[int, int] = (512, 512)) -> Image.Image:
    return Image.new("L" if channels == "L" else "RGB", size[::-1], colour)


def _measured(library: Any, mode: str) -> Processor:
    transform = partial(run_processor, library)

    def centre(colour: str) -> Tensor:
        values = transform(_flat(mode, colour))
        return values[:, values.shape[1] // 2, values.shape[2] // 2].double()

    black = centre("black")
    gain = centre("white") - black
    reverses = mode == "RGB" and int(((centre("red") - black) / gain).argmax()) == 2

    def brightness(picture: Image.Image) -> Tensor:
        return (transform(picture.convert(mode))[0] - black[0]) / gain[0]

    crop, crop_mode = _cropping(brightness)
    resample = getattr(library, "resample", None)
    return Processor(
        transform,
        tuple(transform(_flat(mode, "black")).shape),
        (-black / gain).round(decimals=6).tolist(),
        (1 / gain).round(decimals=6).tolist(),
        crop,
        crop_mode,
        Image.Resampling(resample).name.lower() if isinstance(resample, int) else "bilinear",
        "BGR" if reverses else mode,
        {"transformers": json.loads(library.to_json_string())},
    )


def _cropping(brightness: Callable[[Image.Image], Tensor]) -> tuple[float, str]:
    """The share of the shorter side that is kept, from how steep a ramp is in the result."""
    height, width = _PROBE
    column = brightness(Image.fromarray(_ramp(height, width)))
    row = brightness(Image.fromarray(_ramp(width, height).T)).T
    new_height, new_width = (_side_after_resizing(ramp) for ramp in (column, row))
    squashed = abs(new_width / new_height * height / width - 1) > _SQUASHED
    if squashed:
        return len(column) / new_height, "squash"
    of_short = len(column) / new_height
    of_long = len(row) / new_width
    if of_short > 1 + _SLACK and of_long > 1 - _SLACK:  # all of the picture is kept, and padded
        return of_long, "border"
    return max(of_short, of_long), "center"


def _ramp(height: int, width: int) -> np.ndarray:
    """From black at the top to white. Dither makes a row's mean finer than one level."""
    levels = 255 * np.arange(height)[:, None] / height
    dither = np.random.default_rng(0).random(width)
    return (levels + dither).astype(np.uint8)


def _side_after_resizing(ramp: Tensor) -> int:
    rows, columns = (slice(side // 4, side - side // 4) for side in ramp.shape)
    middle = ramp[rows, columns].mean(1)
    slope = np.polyfit(np.arange(len(middle)), middle.numpy(), 1)[0]
    return round(1 / float(slope))


def _with_tried_cropping(processor: Processor) -> Processor:
    """The mode that rebuilds the inputs of a wide and a tall picture, if there is one."""
    height, width = _PROBE[0], 2 * _PROBE[0] - 100
    ramps = (0.6 * _ramp(height, width) + 0.4 * _ramp(width, height).T).astype(np.uint8)
    mode = "L" if processor.channels == "L" else "RGB"
    pictures = [Image.fromarray(values).convert(mode) for values in (ramps, ramps.T)]
    inputs = list(map(processor.transform, pictures))
    limit = (_SLACK / 2 + 0.5 / min(processor.shape[1:])) / min(processor.std)
    for crop_mode in dict.fromkeys((processor.crop_mode, "squash", "center", "border")):
        trial = replace(processor, crop_mode=crop_mode)
        rebuilt = map(_resized(trial, trial.shape, trial.crop).transform, pictures)
        pairs = zip(inputs, rebuilt, strict=True)
        if all(a.shape == b.shape and (a - b).abs().quantile(0.9) < limit for a, b in pairs):
            return trial
    return replace(processor, is_cropping=False)


def _resized(processor: Processor, shape: tuple[int, ...], crop: float) -> Processor:
    """timm gives the picture its size, and then its values as they were measured."""
    try:
        from timm.data.transforms_factory import transforms_imagenet_eval
    except ImportError as error:
        raise ImportError("a Hugging Face model's pictures need timm: pip install timm") from error
    if len(shape) != 3 or shape[0] != processor.shape[0]:
        raise ValueError(f"--shape for this model is like {processor.shape}; got {shape}")
    order = slice(None, None, -1 if processor.channels == "BGR" else 1)
    transform = transforms_imagenet_eval(
        shape[1:],
        crop,
        crop_mode=processor.crop_mode,
        interpolation=processor.interpolation,
        mean=tuple(processor.mean[order]),
        std=tuple(processor.std[order]),
    )
    if processor.channels == "BGR":
        transform = transforms.Compose([transform, partial(torch.flip, dims=[0])])
    changes = {"transform": transform, "shape": shape, "crop": crop}
    return replace(processor, **changes, source=None, is_cropping=True)


def _renormalised(processor: Processor, mean: list[float], std: list[float]) -> Processor:
    old_mean, old_std, new_mean, new_std = (
        torch.tensor(values).view(-1, 1, 1) for values in (processor.mean, processor.std, mean, std)
    )

    def transform(picture: Image.Image) -> Tensor:
        values = processor.transform(picture) * old_std + old_mean
        return (values - new_mean) / new_std

    source = processor.source and processor.source | {"normalised anew": True}
    return replace(processor, transform=transform, mean=mean, std=std, source=source)
