"""How much each value in a model's outputs matters, judged from the outputs alone."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn import functional as F

from frappe_compress.core import Batch

_OFF = -3.0  # a logit below this is a clear "no": under 5%
_LOWEST = -30.0  # no trained logit is typically below this, so such a channel is something else
_BACKGROUND = 0.02  # the weight left for values that are far from mattering
_SOFTNESS = 0.5  # the temperature of class scores, as a share of their deviation
_LOW_SCORES = 0.5  # every class gets this weight, plus one for its probability that averages 1
_TOGETHER = 0.8  # share of a common shift that is ignored
_UNLIKE = 10.0  # the factor between two deviations that cannot be of one kind
_FEWEST = 8  # values of a channel, below which its deviation is not known


def is_off(typical: Tensor) -> Tensor:
    """Whether channels with these typical values look like logits that are mostly off."""
    return (typical < _OFF) & (typical > _LOWEST)


def change_of(got: Tensor, dense: Tensor) -> Tensor:
    """An output of another shape counts as lost altogether."""
    if got.shape != dense.shape:
        return dense.float()
    return got.to(dense.device).float() - dense.float()


@dataclass(frozen=True)
class _Output:
    classes: bool = False  # whether it holds a row of class scores for each sample
    off: Tensor | None = None  # which channels of a map are logits that are off almost everywhere
    gates: Tensor | None = None  # which of those decide whether a position matters
    level: float = 1.0  # the mean activity of the gates
    energy: float = 1.0  # of the weighted signal in one value, on average
    axis: int = 1  # of a map's channels
    rare: bool = False  # whether some channel, as a logit or a probability, is usually off
    restored: bool = False  # whether it mostly repeats the input
    means: Tensor | None = None  # of each channel, unless their number varies
    scales: Tensor | None = None  # the deviation by which each channel's errors are judged

    @property
    def kind(self) -> str:
        if self.classes:
            return "class scores"
        if self.gates is not None:
            return "maps of logits that are mostly off"
        return "restored copies of the input" if self.restored else "plain values"

    def per_channel(self, figures: Tensor | None, value: Tensor) -> Tensor | float:
        """``figures`` laid along the channels of ``value``, or their mean if those do not fit."""
        if figures is None:
            return 1.0
        if value.ndim < 2 or value.shape[self.axis] != len(figures):
            return float(figures.mean())
        shape = [1] * value.ndim
        shape[self.axis] = -1
        return figures.to(value.device).view(shape)

    def weigh(self, change: Tensor, dense: Tensor) -> Tensor:
        """The part of a ``change`` in the ``dense`` output that matters. It is linear in that."""
        if self.classes:
            temperature = (_SOFTNESS * dense.std(1, keepdim=True)).clamp_min(1)
            shares = (dense / temperature).softmax(1)
            # Scores that move together keep their order.
            change = change - _TOGETHER * (change * shares).sum(1, keepdim=True)
            return change * (shares * dense.shape[1] + _LOW_SCORES).sqrt()
        change = change / self.per_channel(self.scales, change)
        return change if self.gates is None else change * self.attention(dense).sqrt_()

    def attention(self, dense: Tensor) -> Tensor:
        """The weight of each value in a map with gates."""
        assert self.off is not None and self.gates is not None
        dense = dense.movedim(self.axis, 1)
        weights = dense.sigmoid().mul_(2).clamp_(_BACKGROUND, 1)
        weights.masked_fill_((~self.off | self.gates).view(-1, *[1] * (dense.ndim - 2)), 1)
        weights.mul_(_activity(dense, self.gates) / self.level + _BACKGROUND)
        return weights.movedim(1, self.axis)


class Emphasis:
    """A squared error in which every output tensor has an equal say, and 1 is all of its signal.

    Each channel is judged on its own scale, and a value counts more the closer it is to deciding
    the answer. Among class scores, the high ones count most. In a map of logits that are almost
    always off, such as a detector's objectness, the positions count most where they are nearly on.
    An output that mostly repeats the input, such as a restored image, is judged against the part
    that the model changes.
    """

    def __init__(
        self,
        batches: Sequence[Batch],
        outputs: Sequence[Sequence[Tensor]],
        classes: Collection[int] = (),
    ) -> None:
        """``classes`` are the places of the outputs that are competing scores."""
        self._outputs = [
            _describe([value.detach().float() for value in values], batches, index in classes)
            for index, values in enumerate(zip(*outputs, strict=False))
        ]

    def __len__(self) -> int:
        return len(self._outputs)

    @property
    def kinds(self) -> list[str]:
        """What each output was taken for, in words."""
        return [output.kind for output in self._outputs]

    @property
    def rare(self) -> bool:
        """Whether some outputs may stand for classes that the samples seldom show."""
        return any(output.rare for output in self._outputs)

    def gates(self, index: int) -> tuple[int, Tensor | None]:
        """One output's axis of channels, and which of those decide whether a position matters."""
        return self._outputs[index].axis, self._outputs[index].gates

    def standardise(self, index: int, change: Tensor, dense: Tensor) -> tuple[Tensor, Tensor]:
        """A change in one output, and that output less its mean, in deviations of each channel."""
        output = self._outputs[index]
        scales = output.per_channel(output.scales, dense)
        return change / scales, (dense - output.per_channel(output.means, dense)) / scales

    def weigh(self, changes: Sequence[Tensor], dense: Sequence[Tensor]) -> list[Tensor]:
        """Changes in the outputs, scaled so that their squares add up to the loss."""
        return [
            kind.weigh(change.float(), value.detach().float())
            / math.sqrt(kind.energy * max(value.numel(), 1) * len(self._outputs))
            for kind, change, value in zip(self._outputs, changes, dense, strict=False)
        ]

    def loss(self, got: Sequence[Tensor], dense: Sequence[Tensor]) -> Tensor:
        pairs = zip(got, dense, strict=False)
        changes = [change_of(mine, theirs) for mine, theirs in pairs]
        return torch.stack([part.square().sum() for part in self.weigh(changes, dense)]).sum()


def _activity(value: Tensor, gates: Tensor) -> Tensor:
    """At each position, how near the nearest gate is to being on."""
    return value[:, gates].amax(1, keepdim=True).sigmoid()


def _channel_axis(value: Tensor) -> int:
    """1, or the last axis if its index tells a value's mean or scale, as in a list of boxes."""
    if value.ndim < 3 or value.shape[-1] < 2 or not value.numel():
        return 1
    last, first = (value.movedim(axis, 0).flatten(1) for axis in (-1, 1))
    explained = [rows.mean(1).var(correction=0) for rows in (last, first)]
    if explained[0] > max(explained[1], value.var(correction=0) / 3):
        return -1
    spreads = [rows.std(1, correction=0).clamp_min(1e-30).log() for rows in (last, first)]
    ranges = [float(spread.max() - spread.min()) for spread in spreads]
    return -1 if len(last) < len(first) and ranges[0] > ranges[1] + math.log(_UNLIKE) else 1


def _describe(values: list[Tensor], batches: Sequence[Batch], classes: bool) -> _Output:
    if classes:
        output = _Output(classes=True, rare=_any_off(_channels(values, 1)))
    else:
        output = _as_values(values)
    signal = 0.0
    repeats = 0.0
    for value, batch in zip(values, batches, strict=True):
        centre = value.mean() if classes else output.per_channel(output.means, value)
        signal += _mean_square(output.weigh(value - centre, value))
        repeats += _change(value, batch)
    if output.scales is not None:
        repeats /= _mean_square(output.scales)
    restored = 0 < repeats < signal
    energy = repeats if restored else signal
    return replace(output, energy=energy / len(values) or 1.0, restored=restored)


def _as_values(values: list[Tensor]) -> _Output:
    axis = _channel_axis(values[0])
    output = _Output(axis=axis)
    if min(value.ndim for value in values) > 2:
        maps = [value.movedim(axis, 1) for value in values]
        masks = find_gates(maps)
        if masks is not None:
            off, gates = masks
            level = sum(float(_activity(value, gates).mean()) for value in maps) / len(maps)
            output = replace(output, off=off, gates=gates, level=level, rare=True)
            return _with_gated_scales(output, values)
    rows = _channels(values, axis)
    return replace(output, means=rows.mean(1), scales=_deviations(rows), rare=_any_off(rows))


def _any_off(rows: Tensor) -> bool:
    means = rows.mean(1)
    probabilities = (rows.amin(1) >= 0) & (rows.amax(1) <= 1)
    return bool(is_off(torch.where(probabilities, means.logit(), means)).any())


def _channels(values: list[Tensor], axis: int) -> Tensor:
    """A row for each channel; or one for all, if they vary in number or have too few values."""
    values = [value for value in values if value.numel()] or [values[0].new_zeros(1)]
    widths = {value.shape[axis] if value.ndim > 1 else 0 for value in values}
    if len(widths) == 1 and values[0].ndim > 1:
        rows = torch.cat([value.movedim(axis, 0).flatten(1) for value in values], 1)
        if rows.shape[1] >= _FEWEST:
            return rows
    return torch.cat([value.flatten() for value in values])[None]


def _deviations(rows: Tensor) -> Tensor:
    """Each row's own. One that is mostly silent, as after a ReLU, gets at least the usual one."""
    deviations = rows.std(1, correction=0)
    live = deviations > 1e-6 * rows.mean(1).abs()
    if not live.any():
        return torch.full_like(deviations, float(rows.abs().max()) or 1.0)
    silent = (rows == rows.amin(1, keepdim=True)).float().mean(1) > 0.5
    usual = deviations[live].median()
    return torch.where(silent | ~live, deviations.clamp_min(usual), deviations)


def _with_gated_scales(output: _Output, values: list[Tensor]) -> _Output:
    """Each channel's mean and deviation at the few positions that the gates pick out.

    Those positions are far from the background, and always alike. Measured over all positions,
    every error would look small. Logits have a common unit, so they share the scale of those that
    are off. If a channel is far from that, such as a coordinate, the others keep their own.
    """
    assert output.off is not None
    sums = []
    for value in values:
        weights = output.attention(value).movedim(output.axis, 0).flatten(1).double()
        rows = value.movedim(output.axis, 0).flatten(1).double()
        sums.append(torch.stack([(weights * rows**power).sum(1) for power in range(3)]))
    weights, first, second = torch.stack(sums).sum(0)
    means = first / weights
    variances = (second / weights - means.square()).clamp_min(0)
    shared = (variances * weights)[output.off].sum() / weights[output.off].sum()
    own = ~output.off & (variances > 1e-12 * means.square())
    unlike = (variances[own] / shared).log().abs() > 2 * math.log(_UNLIKE)
    variances = torch.where(own & unlike.any(), variances, shared)
    return replace(output, means=means.float(), scales=variances.sqrt().float())


def _mean_square(value: Tensor) -> float:
    return float(value.square().mean()) if value.numel() else 0.0


def find_gates(values: list[Tensor]) -> tuple[Tensor, Tensor] | None:
    """Which channels are logits that are mostly off, and which of them are gates."""
    for value in values:
        is_map = value.ndim > 2 and math.prod(value.shape[2:]) > 1 and value.numel()
        if not is_map or value.shape[1] != values[0].shape[1]:
            return None
    rows = torch.cat([value.transpose(0, 1).flatten(1) for value in values], 1)
    odd_step = rows.shape[1] // 2**14 * 2 + 1
    rows = rows[:, ::odd_step]
    if rows.shape[1] < 256:
        return None
    ordered = rows.sort(1).values
    middle = ordered[:, rows.shape[1] // 2]
    off = is_off(middle)
    # The gates are the channels with the widest swing from off to on, such as objectness.
    swing = torch.where(off, ordered[:, -1].clamp_max(0) - middle, 0)
    if not swing.max() > -_OFF / 2:
        return None
    return off, swing >= 0.75 * swing.max()


def _change(value: Tensor, batch: Batch) -> float:
    """The mean square of an output less the input, if the two are pictures of one kind."""
    given = max(batch.tensors(), key=Tensor.numel, default=value.new_zeros(()))
    if not (3 <= value.ndim == given.ndim <= 5 and value.shape[:2] == given.shape[:2]):
        return math.inf
    mode = ("linear", "bilinear", "trilinear")[value.ndim - 3]
    return _mean_square(value - F.interpolate(given.to(value), value.shape[2:], mode=mode))
