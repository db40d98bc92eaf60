"""Calibration inputs, held in memory and served in batches of any size."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import nn

from frappe_compress.data._inputs import Inputs, read_batches

# Reading stops at whichever comes first, so an endless or huge loader is fine.
MAX_SAMPLES = 2048
_MAX_BYTES = 2**30


@dataclass(frozen=True)
class Samples:
    """Runs of inputs. Neighbouring batches of one shape are merged into one run."""

    runs: list[Inputs]

    @classmethod
    def read(cls, model: nn.Module, data: Any) -> Samples:
        runs: list[list[Inputs]] = []
        count = size = 0
        for inputs, _ in read_batches(model, data, "calibration"):
            if not len(inputs):
                continue
            # A copy, since a loader may reuse its buffers.
            inputs = inputs[: MAX_SAMPLES - count].map(
                lambda value: value.detach().clone(memory_format=torch.contiguous_format)
            )
            if not all(value.isfinite().all() for value in inputs.tensors()):
                raise ValueError("calibration has NaN or infinite values; remove those samples")
            if runs and runs[-1][0].joins(inputs):
                runs[-1].append(inputs)
            else:
                runs.append([inputs])
            count += len(inputs)
            size += sum(value.nbytes for value in inputs.tensors())
            if count >= MAX_SAMPLES or size >= _MAX_BYTES:
                break
        if not runs:
            raise ValueError("calibration is empty; an iterator may have been used up already")
        return cls([Inputs.join(run) for run in runs])

    def __len__(self) -> int:
        return sum(map(len, self.runs))

    def __getitem__(self, rows: slice) -> Samples:
        start, stop, _ = rows.indices(len(self))
        kept = []
        for run in self.runs:
            if len(part := run[max(start, 0) : max(stop, 0)]):
                kept.append(part)
            start, stop = start - len(run), stop - len(run)
        return Samples(kept)

    def batches(self, elements: int, growth: float) -> Iterator[Inputs]:
        """Even batches whose size, times ``growth``, is at most ``elements`` (or one sample)."""
        for run in self.runs:
            each = sum(value.numel() for value in run.tensors()) / len(run)
            parts = -(-len(run) // max(1, int(elements / (each * growth))))
            yield from run.split(-(-len(run) // parts))
