"""One group of a layer at every rank, estimated from a few rough decompositions."""

from __future__ import annotations

import numpy as np
from torch import Tensor

from frappe_compress.cp._algebra import Factors, khatri_rao, rebuild, truncated_svd
from frappe_compress.cp._als import als
from frappe_compress.cp._regression import ROUNDING
from frappe_compress.cp._whitening import Whitening

_PROBES = (1 / 32, 1 / 8, 3 / 8)  # shares of the largest rank that saves anything
_ITERATIONS = (5, 12)
_WORK = 4e9  # MACs for one probe, within those bounds
_ROUGHNESS = 0.4  # the loss after a full fit to the data, as a share of a probe's
_UNSEEN = 0.5  # every output direction gets this weight, plus a measured one that averages 1

Pairs = tuple[Tensor, Tensor]


class Probes:
    """A weight's rough factors at a few ranks; for a matrix, its exact ones at all ranks."""

    def __init__(
        self, weight: Tensor, whitening: Whitening | None, largest: int, seed: int
    ) -> None:
        self._weight, self._whitening, self._largest = weight, whitening, largest
        white = weight if whitening is None else whitening.apply(weight)
        self._factors: dict[int, Factors] = {}
        if weight.ndim == 2:
            self._factors[min(weight.shape)] = truncated_svd(white, min(weight.shape))
        else:
            for rank in sorted({max(1, round(largest * share)) for share in _PROBES}):
                iterations = int(np.clip(_WORK / (2 * weight.numel() * rank), *_ITERATIONS))
                self._factors[rank] = als(white, rank, seed, iterations=iterations)
        for rank, factors in self._factors.items():
            if whitening is not None:
                factors[: len(whitening.roots)] = whitening.undo(factors)
            self._factors[rank] = [factor.to(weight.dtype) for factor in factors]

    def _error(self, factors: Factors) -> Tensor:
        return self._weight - rebuild(factors)

    def typical_errors(self) -> dict[int, Tensor]:
        """The weight's error, as (outputs, values in a patch), at a low rank and at a high one."""
        if self._weight.ndim > 2:
            ranks = min(self._factors), max(self._factors)
            return {rank: self._error(self._factors[rank]).flatten(1) for rank in ranks}
        (factors,) = self._factors.values()
        ranks = max(1, self._largest // 8), max(1, self._largest * 2 // 3)
        return {rank: self._error([factor[:, :rank] for factor in factors]) for rank in ranks}

    def losses(self, pairs: Pairs | None) -> np.ndarray:
        """At ranks 0 to the largest: the loss on ``pairs``, or else the whitened squared error."""
        if self._weight.ndim == 2:
            return self._nested(pairs)
        errors = [self._weight, *map(self._error, self._factors.values())]
        if pairs is None:
            white = errors if self._whitening is None else map(self._whitening.apply, errors)
            values = [float(error.double().square().sum()) for error in white]
        else:
            values, whole = [], float((pairs[1] @ self._weight.flatten(1).T).square().sum()) or 1.0
            for error in errors:
                moves = (change := pairs[1] @ error.flatten(1).T) * pairs[0]
                sums = (part.square().sum() for part in (moves.sum(1), moves, change / whole**0.5))
                values.append(float(_loss(*sums)))
        # Between the probes and past them, the loss falls by a fixed factor for each rank.
        ranks, span = [0, *self._factors], max(self._largest, 1)
        logs = np.minimum.accumulate(np.log(np.array(values) + 1e-300))
        beyond = logs[-1] + span * (logs[-1] - logs[-2]) / (ranks[-1] - ranks[-2])
        share = 1.0 if self._whitening is None else _ROUGHNESS
        known = [*ranks, ranks[-1] + span], [*logs, beyond]
        return np.asarray(share * np.exp(np.interp(np.arange(self._largest + 1), *known)))

    def missed(self, shares: Tensor) -> np.ndarray:
        """At the same ranks, the loss on inputs that the samples lack.

        Nothing is known of those, so it is the relative squared error of the filters themselves.
        ``shares`` says how much each output's filter counts.
        """
        shares = shares.to(self._weight)
        if self._weight.ndim == 2:  # the error at a rank is the sum of the later components
            ((outer, inner),) = self._factors.values()
            overlaps = ((outer.T * shares) @ outer) * (inner.T @ inner)
            errors = overlaps.flip(0, 1).cumsum(0).cumsum(1).diagonal().flip(0).tolist()
            ranks = list(range(len(errors) + 1))
        else:
            changes = [self._weight, *map(self._error, self._factors.values())]
            errors = [float(shares @ change.flatten(1).square().sum(1)) for change in changes]
            ranks = [0, *self._factors, self._largest + 1]
        losses = np.minimum.accumulate([*errors, 0]) * float(shares.sum()) / (errors[0] or 1)
        return np.interp(np.arange(self._largest + 1), ranks, losses)

    def rounding(self, pairs: Pairs | None) -> np.ndarray:
        """At the same ranks, the loss from int8 between a block's layers.

        Each component is rounded on its own, once after each layer but the last.
        """
        ranks, noises = [0], [0.0]
        for rank, (outer, *inner) in self._factors.items() if pairs else ():
            slopes, patches = pairs  # type: ignore[misc]
            spreads = (patches @ khatri_rao(inner)).square().mean(0)
            gains = (slopes @ outer).square().sum(0) * spreads
            sums = (ROUNDING * len(inner) * gains).cumsum(0).tolist()
            ranks += range(1, rank + 1) if len(inner) == 1 else [rank]
            noises += sums if len(inner) == 1 else sums[-1:]
        return np.asarray(np.interp(np.arange(self._largest + 1), ranks, noises))

    def _nested(self, pairs: Pairs | None) -> np.ndarray:
        """A matrix at one rank lacks exactly the later components, so all ranks come at once."""
        ((outer, inner),) = self._factors.values()

        def from_the_end(parts: Tensor) -> Tensor:
            return parts.flip(-1).cumsum(-1)

        if pairs is not None:
            slopes, values = pairs[0], pairs[1] @ inner
            joint = from_the_end((slopes @ outer) * values).square().sum(0)
            apart = from_the_end(((slopes.square() @ outer.square()) * values.square()).sum(0))
            sizes = outer.square().sum(0) * values.square()
            lost = from_the_end(sizes.sum(0))
            # A matrix drops whole directions, also those that only a rare class would need.
            unseen = from_the_end(slopes.square().mean(1) @ sizes)
            tails = _loss(joint, apart, lost / lost[-1].clamp_min(1e-38)) + _UNSEEN * unseen
        else:
            roots = self._whitening.roots if self._whitening else []
            white = [root.T @ f.double() for root, f in zip(roots, (outer, inner), strict=False)]
            outer, inner = *white, *(outer, inner)[len(white) :]
            tails = from_the_end(outer.square().sum(0) * inner.square().sum(0))
        curve = tails.cummax(0).values.flip(0)[: self._largest + 1]
        return np.asarray(curve.cpu().double().numpy())


def _loss(joint: Tensor, apart: Tensor, lost: Tensor) -> Tensor:
    """The loss, given the first-order one with and without cancellation between channels.

    Errors that cancel to first order stop doing so as they grow and switch units on or off. So the
    second counts in proportion to the share of the layer's output that is ``lost``.
    """
    return joint + lost.clamp_max(1) * apart
