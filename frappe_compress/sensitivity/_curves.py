"""One group of a layer at every rank, estimated from a few rough decompositions."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np
import torch
from torch import Tensor

from frappe_compress.cp import ROUNDING, Factors, Whitening, als, rebuild, truncated_svd
from frappe_compress.sensitivity._sensitivity import Pairs

_HIGHEST = 3 / 8  # the highest probe, as a share of the largest rank that saves anything
_MOST_WORK = 8e9  # its rank times the weight's size, at most
_PROBES = (1 / 12, 1 / 3, 1)  # as shares of the highest
_ITERATIONS = (5, 12)
_WORK = 4e9  # MACs for one probe, within those bounds
_ROUGHNESS = 0.4  # the loss after a full fit to the data, as a share of a probe's


class Probes:
    """A weight's rough factors at a few ranks; for a matrix, its exact ones at all ranks.

    The factors are of the whitened weight. Each method gives a figure for every rank from 0 to
    ``largest``.
    """

    def __init__(
        self, weight: Tensor, whitening: Whitening | None, largest: int, seed: int
    ) -> None:
        self._weight = weight
        self._whitening = whitening
        self._white = weight if whitening is None else whitening.apply(weight)
        self._every_rank = np.arange(largest + 1)
        self._factors: dict[int, Factors] = {}
        if weight.ndim == 2:
            self._factors[min(weight.shape)] = truncated_svd(self._white, min(weight.shape))
            return
        highest = min(_HIGHEST * largest, _MOST_WORK / weight.numel())
        for rank in sorted({max(1, round(highest * share)) for share in _PROBES}):
            iterations = int(np.clip(_WORK / (2 * weight.numel() * rank), *_ITERATIONS))
            self._factors[rank] = als(self._white, rank, seed, iterations=iterations)

    def losses(self, pairs: Pairs | None) -> np.ndarray:
        """The loss on the ``pairs``, or without any the squared error of the whitened weight."""
        if self._weight.ndim == 2:
            return np.asarray(self._nested(pairs).cpu().numpy()[: len(self._every_rank)])
        if pairs is None:
            errors = _errors(self._white, self._factors.values())
            squares = np.array([float(error.double().square().sum()) for error in errors])
        else:
            squares = self._on_pairs(pairs).cpu().numpy()
        # Between the probes and past them, the loss falls by a fixed factor for each rank.
        ranks = [0, *self._factors]
        logs = np.minimum.accumulate(np.log(squares + 1e-300))
        slope = (logs[-1] - logs[-2]) / (ranks[-1] - ranks[-2])
        beyond = slope * (self._every_rank - ranks[-1]).clip(0)
        share = 1.0 if self._whitening is None else _ROUGHNESS
        return np.asarray(share * np.exp(np.interp(self._every_rank, ranks, logs) + beyond))

    def _on_pairs(self, pairs: Pairs) -> Tensor:
        """The loss at rank 0, and at each probe's."""
        joint, apart, lost = [], [], []
        for error in _errors(self._weight, self._plain_factors()):
            change = (pairs.patches @ error.flatten(1).T).double()
            moves = change * pairs.gradients
            joint.append(moves.sum(1).square().sum())
            apart.append(moves.square().sum())
            lost.append(change.square().sum())
        return _loss(torch.stack(joint), torch.stack(apart), torch.stack(lost))

    def _nested(self, pairs: Pairs | None) -> Tensor:
        """A matrix at one rank lacks exactly the later components, so all ranks come at once."""
        if pairs is None:
            (factors,) = self._factors.values()
            return _tails(_energies(factors))
        ((outer, inner),) = self._plain_factors()
        outer = outer.to(pairs.patches.dtype)
        components = pairs.patches @ inner.to(outer.dtype)
        joint = _tails((pairs.gradients @ outer) * components).double().square().sum(0)
        apart = _tails((pairs.gradients.square() @ outer.square() * components.square()).sum(0))
        lost = _tails(components.square().sum(0) * outer.square().sum(0))
        return _loss(joint, apart, lost).flip(0).cummax(0).values.flip(0)

    def errors(self) -> dict[int, Tensor]:
        """What a block gets wrong at rank 0 and at a middling rank, as (outputs, patch values)."""
        rank = max(self._factors)
        if self._weight.ndim == 2:
            rank = max(1, round(_HIGHEST * self._every_rank[-1]))
        factors = [factor[:, :rank] for factor in self._plain_factors()[-1]]
        whole, rest = _errors(self._weight, [factors])
        return {0: whole.flatten(1), rank: rest.flatten(1)}

    def _plain_factors(self) -> list[Factors]:
        """Those of the weight itself."""
        assert self._whitening is not None
        return list(map(self._whitening.undo, self._factors.values()))

    def rounding(self) -> np.ndarray:
        """The loss from int8 between a block's layers.

        Each component is rounded on its own, once after each layer but the last.
        """
        if self._whitening is None:
            return np.zeros(len(self._every_rank))
        ranks, energies = [0], [0.0]
        for rank, factors in self._factors.items():
            totals = _energies(factors).cumsum(0).tolist()
            if self._weight.ndim == 2:
                ranks += range(1, rank + 1)
                energies += totals
            else:
                ranks.append(rank)
                energies.append(totals[-1])
        roundings = self._weight.ndim - 1
        return np.asarray(ROUNDING * roundings * np.interp(self._every_rank, ranks, energies))

    def missed(self, shares: Tensor) -> np.ndarray:
        """The loss on inputs that the samples lack.

        Nothing is known of those, so it is the relative squared error of the filters themselves.
        ``shares`` says how much each output's filter counts.
        """
        shares = shares.to(self._weight.device).double()
        probes = self._plain_factors()
        if self._weight.ndim == 2:  # the error at a rank is the sum of the later components
            ((outer, inner),) = probes
            overlaps = ((outer.T * shares) @ outer) * (inner.T @ inner)
            errors = overlaps.flip(0, 1).cumsum(0).cumsum(1).diagonal().flip(0).tolist()
            ranks = list(range(len(errors) + 1))
        else:
            changes = _errors(self._weight, probes)
            squares = [change.double().flatten(1).square().sum(1) for change in changes]
            errors = [float(shares @ filters) for filters in squares]
            ranks = [0, *self._factors, len(self._every_rank)]
        losses = np.minimum.accumulate([*errors, 0]) * float(shares.sum()) / (errors[0] or 1)
        return np.asarray(np.interp(self._every_rank, ranks, losses))


def _errors(tensor: Tensor, probes: Iterable[Factors]) -> Iterator[Tensor]:
    """At rank 0, and with the factors of each probe."""
    yield tensor
    for factors in probes:
        yield tensor - rebuild([factor.to(tensor.dtype) for factor in factors])


def _loss(joint: Tensor, apart: Tensor, lost: Tensor) -> Tensor:
    """By rank from 0, given the first-order loss with and without cancellation between channels.

    Errors that cancel to first order stop doing so as they grow and switch units on or off. So the
    second counts in proportion to the share of the layer's output that is ``lost``.
    """
    share = lost / lost[0].clamp_min(1e-38)
    return joint + share.clamp_max(1) * apart


def _tails(parts: Tensor) -> Tensor:
    """Along the last axis, the sum of each value and all those after it."""
    return parts.flip(-1).cumsum(-1).flip(-1)


def _energies(factors: Factors) -> Tensor:
    """The squared norm of each component."""
    return torch.stack([factor.square().sum(0) for factor in factors]).prod(0)
