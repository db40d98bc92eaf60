"""Where one call's inputs come from: the user's data, their example, or a guess."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from frappe_compress._state import seeded
from frappe_compress.core import (
    Batch,
    Forward,
    Pool,
    Reader,
    ends_in_activation,
    explained,
    map_leaves,
    output_tensors,
    outputs_on,
    watch_logits,
)
from frappe_compress.model import Heads, Profile, profile, selects
from frappe_compress.sampling._guess import Guess, guess_scale, guess_shape
from frappe_compress.sampling._synthetic import InimitableError, check_imitable, is_blank

_ADVICE = "pass one real batch as example_input=, or better a data set as calibration="


@dataclass(frozen=True)
class Given:
    """The user's arguments about the model's inputs, as they came."""

    calibration: Any = None
    example_input: Any = None
    forward: Forward | None = None


@dataclass(frozen=True)
class Source:
    """Inputs that samples can be drawn from, and how the model runs on them.

    Attributes
    ----------
    origin
        The user's data, or the example that synthetic inputs imitate.
    example, joinable
        Two samples; or if samples cannot be split and joined, one of the user's batches.
    profile
        The model's pass over ``example``.
    channels_last
        Whether the model does the same on inputs in that layout, in which it runs faster.
    guess
        What ``origin`` came from, if the user gave no scale.
    """

    origin: Pool | Batch
    example: Batch
    joinable: bool
    profile: Profile
    channels_last: bool
    guess: Guess | None = None

    @classmethod
    def of(cls, model: nn.Module, origin: Pool | Batch) -> Source:
        first = origin.first if isinstance(origin, Pool) else origin
        name = "calibration" if isinstance(origin, Pool) else "example_input"
        check_finite([first], name)
        example, joinable = small_example(model, first, name)
        if selects(example.run(model)):
            example = replace(example, observe=Heads(model, example))
        elif ends_in_activation(model, example):
            example = replace(example, observe=watch_logits)
        channels_last = _takes_channels_last(model, example)
        return cls(origin, example, joinable, profile(model, example, name), channels_last)

    @property
    def single(self) -> Batch:
        """One sample, or the smallest batch that the model runs on."""
        return self.example[:1] if self.joinable else self.example

    @property
    def kind(self) -> str:
        return "real" if isinstance(self.origin, Pool) else "synthetic"


@dataclass(frozen=True)
class Inputs:
    """All that one call knows of the model's inputs.

    Attributes
    ----------
    example
        The user's, at whose size costs are counted.
    doubt
        What the user should be told if the source is a guess, or if none could be guessed.
    """

    forward: Forward | None
    example: Batch | None = None
    source: Source | None = None
    doubt: str = ""


def find_inputs(model: nn.Module, given: Given, example: Batch | None) -> Inputs:
    """The best inputs to be had. The ``example`` is the user's, or else a rule's."""
    forward = given.forward
    if given.calibration is not None:
        pool = Pool(Reader(model, forward, "calibration", example=example), given.calibration)
        return Inputs(forward, example, Source.of(model, pool))
    if example is None:
        return Inputs(forward, None, *_from_nothing(model, forward))
    try:
        return Inputs(forward, example, *_from_example(model, example))
    except InimitableError as error:
        if given.example_input is not None:
            raise
        # A rule's example may have been given for its size alone.
        doubt = f"the result is unchecked, and rests on the weights alone: {error}"
        return Inputs(forward, example, None, doubt)


def _from_nothing(model: nn.Module, forward: Forward | None) -> tuple[Source | None, str]:
    with suppress(Exception):  # a guess that fails is no fault of the user's
        shape = None if forward else guess_shape(model)
        if shape is not None:
            source, doubt = _guessed(model, shape, "compress got no inputs")
            if all(value.isfinite().all() for value in outputs_on(model, source.example)):
                return source, doubt
    return None, (
        "compress got no inputs and could not guess any, so the result is unchecked "
        f"and rests on the weights alone; {_ADVICE}"
    )


def _from_example(model: nn.Module, example: Batch) -> tuple[Source, str]:
    source = Source.of(model, example)
    if not is_blank(example):
        check_imitable(example)
        return source, ""
    problem = "example_input is constant, and shows no scale"
    first, *others = example.tensors()
    if example.forward or others or first.ndim < 3:
        raise InimitableError(f"{problem}; {_ADVICE}")
    return _guessed(model, tuple(first.shape[1:]), problem)


def _guessed(model: nn.Module, shape: tuple[int, ...], problem: str) -> tuple[Source, str]:
    guess = guess_scale(model, shape)
    values = guess.example.tensors()[0]
    return replace(Source.of(model, guess.example), guess=guess), (
        f"{problem}, so it worked with synthetic ones of a guessed kind (shape {shape}, mean "
        f"{values.mean():.2g}, deviation {values.std():.2g}); {_ADVICE}"
    )


def small_example(model: nn.Module, first: Batch, name: str) -> tuple[Batch, bool]:
    """Two samples that the model runs on, and True; or else the whole batch, and False."""
    first = replace(first, target=None)
    with suppress(Exception):
        pair = first[:2]
        output_tensors(Batch.join([pair[:1], pair[-1:]]).run(model))
        return pair, True
    with explained(first, name):
        output = first.run(model)
    output_tensors(output)
    return first, False


def _takes_channels_last(model: nn.Module, example: Batch) -> bool:
    """It does not if it calls ``view``, or draws noise, which follows the order in memory."""
    with suppress(Exception), seeded(0):
        state = torch.get_rng_state()
        to_channels_last(example).run(model)
        return torch.get_rng_state().equal(state)
    return False


def to_channels_last(batch: Batch) -> Batch:
    def arrange(value: Any) -> Any:
        if isinstance(value, np.ndarray) and value.ndim == 4 and value.dtype == np.float32:
            return arrange(torch.from_numpy(value.copy())).numpy()
        planar = isinstance(value, Tensor) and value.ndim == 4
        return value.to(memory_format=torch.channels_last) if planar else value

    args, kwargs = map_leaves(arrange, (batch.args, batch.kwargs))
    return replace(batch, args=args, kwargs=kwargs)


def check_finite(batches: Iterable[Batch], name: str = "calibration") -> None:
    for batch in batches:
        if batch.forward is not None:  # it may hold labels that are NaN
            continue
        for value in batch.tensors():
            if not (value.is_floating_point() and value.numel()):
                continue
            lowest, highest = value.aminmax()
            if not (lowest.isfinite() and highest.isfinite()):
                raise ValueError(f"{name} has NaN or infinite values; remove those samples")
