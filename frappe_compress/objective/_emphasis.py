"""How much each value in a model's outputs matters, judged from the outputs alone."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn import functional as F

from frappe_compress.data._batch import Batch

_OFF = -3.0  # a logit below this is a clear "no": under 5%
_LOWEST = -30.0  # no trained logit is typically below this, so such a channel is something else
_BACKGROUND = 0.02  # the weight left for values that are far from mattering
_SOFTNESS = 0.5  # the temperature of class scores, as a share of their deviation
_LOW_SCORES = 0.5  # every class gets this weight, plus one for its probability that averages 1
_TOGETHER = 0.8  # share of a common shift that is ignored; not 1, as rows may not be class scores


def is_class_scores(outputs: Sequence[Tensor]) -> bool:
    """Whether a model's first output is one row of scores for each sample."""
    first = outputs[0]
    return first.ndim >= 2 and first.shape[1] >= 2 and math.prod(first.shape[2:]) == 1


def is_off(typical: Tensor) -> Tensor:
    """Whether channels with these typical values look like logits that are mostly off."""
    return (typical < _OFF) & (typical > _LOWEST)


@dataclass(frozen=True)
class _Output:
    classes: bool = False  # whether it holds a row of class scores for each sample
    off: Tensor | None = None  # which channels of a map are logits that are off almost everywhere
    gates: Tensor | None = None  # which of those decide whether a position matters
    level: float = 1.0  # the mean activity of the gates
    energy: float = 1.0  # of the weighted signal in one value, on average
    axis: int = 1  # of a map's channels
    restored: bool = False  # whether it mostly repeats the input

    @property
    def guess(self) -> str:
        if self.classes or self.gates is not None:
            return "class scores" if self.classes else "maps of logits that are mostly off"
        return "restored copies of the input" if self.restored else "plain values"

    def weigh(self, change: Tensor, dense: Tensor) -> Tensor:
        """The part of a ``change`` in the ``dense`` output that matters. It is linear in that."""
        if self.classes:
            temperature = (_SOFTNESS * dense.std(1, keepdim=True)).clamp_min(1)
            shares = (dense / temperature).softmax(1)
            # Scores that move together keep their order.
            change = change - _TOGETHER * (change * shares).sum(1, keepdim=True)
            return change * (shares * dense.shape[1] + _LOW_SCORES).sqrt()
        if self.off is None or self.gates is None:
            return change
        change, dense = change.movedim(self.axis, 1), dense.movedim(self.axis, 1)
        weights = dense.sigmoid().mul_(2).clamp_(_BACKGROUND, 1)
        weights.masked_fill_((~self.off | self.gates).view(-1, *[1] * (dense.ndim - 2)), 1)
        weights.mul_(_activity(dense, self.gates) / self.level + _BACKGROUND).sqrt_()
        return (change * weights).movedim(1, self.axis)


class Emphasis:
    """A squared error in which every output tensor has an equal say, and 1 is all of its signal.

    A value counts more the closer it is to deciding the answer. Among class scores, the high ones
    count most. In a map of logits that are almost always off, such as a detector's objectness, the
    positions count most where they are nearly on. An output that mostly repeats the input, such as
    a restored image, is judged against the part that the model changes.
    """

    def __init__(self, batches: Sequence[Batch], outputs: Sequence[Sequence[Tensor]]) -> None:
        self._outputs = [
            _describe([found[index] for found in outputs], batches)
            for index in range(min(map(len, outputs)))
        ]

    @property
    def guess(self) -> str:
        """What the outputs were taken for, in words."""
        return " and ".join(dict.fromkeys(output.guess for output in self._outputs))

    @property
    def sparse(self) -> bool:
        """Whether a few positions carry nearly all the loss."""
        return any(output.gates is not None for output in self._outputs)

    def weigh(self, changes: Sequence[Tensor], dense: Sequence[Tensor]) -> list[Tensor]:
        """Changes in the outputs, scaled so that their squares add up to the loss."""
        return [
            kind.weigh(change.float(), value.detach().float())
            / math.sqrt(kind.energy * max(value.numel(), 1) * len(self._outputs))
            for kind, change, value in zip(self._outputs, changes, dense, strict=False)
        ]

    def loss(self, got: Sequence[Tensor], dense: Sequence[Tensor]) -> Tensor:
        """An output of another shape counts as lost altogether."""
        pairs = zip(got, dense, strict=False)
        changes = [a.float() - b.float() if a.shape == b.shape else b for a, b in pairs]
        return torch.stack([part.square().sum() for part in self.weigh(changes, dense)]).sum()


def _activity(value: Tensor, gates: Tensor) -> Tensor:
    """At each position, how near the nearest gate is to being on."""
    return value[:, gates].amax(1, keepdim=True).sigmoid()


def _channel_axis(value: Tensor) -> int:
    """The last axis if its index explains most of the variance, as in a list of boxes; else 1."""
    if value.ndim < 3 or value.shape[-1] < 2 or not value.numel():
        return 1
    last, first = (value.movedim(n, 0).flatten(1).mean(1).var(correction=0) for n in (-1, 1))
    return -1 if last > max(first, value.var(correction=0) / 3) else 1


def _describe(values: list[Tensor], batches: Sequence[Batch]) -> _Output:
    values = [value.float() for value in values]
    kind = _Output(all(is_class_scores([value]) for value in values))
    axis = _channel_axis(values[0])
    if (
        found := find_gates([value.movedim(axis, 1) for value in values] if axis != 1 else values)
    ) is not None:
        values = [value.movedim(axis, 1) for value in values]
        level = sum(float(_activity(value, found[1]).mean()) for value in values) / len(values)
        kind = _Output(False, *found, level)
    centre = _centre(kind, values)
    signal = [_mean_square(kind.weigh(value - centre, value)) for value in values]
    changes = [_change(value, batch) for value, batch in zip(values, batches, strict=True)]
    energy = min(sum(signal), sum(changes) or math.inf) or sum(map(_mean_square, values))
    restored = energy == sum(changes)
    return replace(kind, energy=energy / len(values) or 1.0, axis=axis, restored=restored)


def _centre(kind: _Output, values: list[Tensor]) -> Tensor | float:
    """The constant from which an output's signal is measured.

    Where gates pick out a few positions, it is each channel's mean at those. Their distance from
    the background is large and always alike, and would make every error look small.
    """
    if kind.gates is None:
        return sum(float(value.mean()) for value in values if value.numel()) / len(values)
    sums = []
    for value in values:
        weights = kind.weigh(torch.ones_like(value), value).square_()
        axes = [0, *range(2, value.ndim)]
        sums.append(
            torch.stack([part.sum(axes, keepdim=True) for part in (weights * value, weights)])
        )
    weighted, total = torch.stack(sums).sum(0).unbind()
    return weighted / total


def _mean_square(value: Tensor) -> float:
    return float(value.square().mean()) if value.numel() else 0.0


def find_gates(values: list[Tensor]) -> tuple[Tensor, Tensor] | None:
    """Which channels are logits that are mostly off, and which of them are gates."""
    if any(
        v.ndim < 3
        or math.prod(v.shape[2:]) < 2
        or not v.numel()
        or v.shape[1] != values[0].shape[1]
        for v in values
    ):
        return None
    rows = torch.cat([value.transpose(0, 1).flatten(1) for value in values], 1)
    rows = rows[:, :: rows.shape[1] // 2**14 * 2 + 1]
    if rows.shape[1] < 256:
        return None
    ordered = rows.sort(1).values
    middle, top = ordered[:, rows.shape[1] // 2], ordered[:, -1]
    off = is_off(middle)
    # The gates are the channels with the widest swing from off to on, such as objectness.
    swing = torch.where(off, top.clamp_max(0) - middle, 0)
    return (off, swing >= 0.75 * swing.max()) if swing.max() > -_OFF / 2 else None


def _change(value: Tensor, batch: Batch) -> float:
    """The mean square of an output less the input, if the two are pictures of one kind."""
    given = max(batch.tensors(), key=Tensor.numel, default=value.new_zeros(()))
    if not (3 <= value.ndim == given.ndim <= 5 and value.shape[:2] == given.shape[:2]):
        return math.inf
    mode = ("linear", "bilinear", "trilinear")[value.ndim - 3]
    return _mean_square(value - F.interpolate(given.to(value), value.shape[2:], mode=mode))
