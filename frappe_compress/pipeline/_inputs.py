"""Where one call's inputs come from: the user's data, their example, or a guess."""

from __future__ import annotations

import math
import warnings
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import nn

from frappe_compress._progress import Progress
from frappe_compress.blocks._layout import Dense
from frappe_compress.data._batch import Batch, Forward
from frappe_compress.data._draw import Pool
from frappe_compress.data._outputs import output_tensors
from frappe_compress.data._reader import Reader
from frappe_compress.data._synthetic import InimitableError, is_blank, like
from frappe_compress.pipeline.calibration._excite import excite, recognises
from frappe_compress.pipeline.calibration._guess import guess_example, guess_shape, norm_misfit
from frappe_compress.pipeline.calibration._samples import Samples, check_finite, small_example

_MISFIT = math.log(8)  # between an example's scale and the one that batch norm remembers


@dataclass
class Inputs:
    """The arguments of ``compress`` that concern inputs.

    Attributes
    ----------
    borrowed
        Whether the example is a rule's, which may have been given for its size alone.
    doubt
        What the user should be told if the samples were guessed.
    """

    model: nn.Module
    calibration: Any
    example: Batch | None
    forward: Forward | None
    seed: int
    borrowed: bool = False
    doubt: str = ""

    @property
    def given(self) -> bool:
        return self.calibration is not None or self.example is not None

    def samples(self, layers: Collection[Dense], progress: Progress) -> Samples | None:
        """Real samples if there are any, else synthetic ones, or None if not even those."""
        if self.calibration is not None:
            pool = Pool(Reader(self.model, self.forward, "calibration"), self.calibration)
            if self.forward is None:
                check_finite(pool.first.split(64), "calibration")
            return Samples.collect(
                self.model,
                layers,
                pool.first,
                lambda count, split: pool.draw(count, self.seed, split),
                "real",
            )
        try:
            return self._synthetic(layers, progress)
        except InimitableError as error:
            if not self.borrowed:
                raise
            self.doubt = f"the result is unchecked, and rests on the weights alone: {error}"
            return None

    def _synthetic(self, layers: Collection[Dense], progress: Progress) -> Samples | None:
        if (example := self._example_to_imitate()) is None:
            return None
        samples = Samples.collect(
            self.model,
            layers,
            example,
            lambda count, split: like(example, count, self.seed, split),
            "synthetic",
        )
        if not recognises(output_tensors(samples.example.run(self.model))):
            return samples
        generator = torch.Generator("cpu").manual_seed(self.seed)
        parts: list[list[Batch]] = [[], []]
        groups = samples.small(samples.fit), samples.small(samples.held_out)
        with progress.stage("making synthetic inputs", sum(map(len, groups))) as tick:
            for part, batches in zip(parts, groups, strict=True):
                for batch in batches:
                    batch = excite(self.model, batch, generator)
                    part += batch.split(1) if samples.joinable else [batch]
                    tick(1)
        return replace(samples, fit=parts[0], held_out=parts[1])

    def _example_to_imitate(self) -> Batch | None:
        advice = "pass one real batch as example_input=, or better a data set as calibration="
        if (example := self.example) is None:
            shape = None if self.forward else guess_shape(self.model)
            if shape is None:
                self.doubt = (
                    "compress got no inputs and could not guess any, so the result is unchecked "
                    f"and rests on the weights alone; {advice}"
                )
                return None
            problem = "compress got no inputs"
        else:
            if example.forward is None:
                check_finite([example], "example_input")
            small = small_example(self.model, example, "example_input")[0]
            if not is_blank(example):
                if (norm_misfit(self.model, small) or 0) > _MISFIT:
                    warnings.warn(
                        "example_input is scaled very differently from the data that the model's "
                        f"batch norms were trained on, which can cost accuracy; {advice}",
                        stacklevel=2,
                    )
                return example
            problem = "example_input is constant, and shows no scale"
            if example.forward or len(example.tensors()) > 1 or example.tensors()[0].ndim < 3:
                raise InimitableError(f"{problem}; {advice}")
            shape = tuple(example.tensors()[0].shape[1:])
        guess = guess_example(self.model, shape)
        values = guess.tensors()[0]
        self.doubt = (
            f"{problem}, so it worked with synthetic ones of a guessed kind (shape {shape}, mean "
            f"{values.mean():.2g}, deviation {values.std():.2g}); {advice}"
        )
        return guess
