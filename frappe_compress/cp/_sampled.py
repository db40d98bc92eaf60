"""The regression of ``_regression.py`` for inputs that are too many for their covariance.

Each step runs the components on the samples themselves, and takes its gradient from autograd.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce

import torch
from torch import Tensor

from frappe_compress.cp._algebra import Factors, cholesky, contract, solve
from frappe_compress.cp._lbfgs import Point, minimise
from frappe_compress.cp._regression import ROUNDING, unit_inner
from frappe_compress.cp._whitening import Whitening, multiply_modes

Features = Callable[[Factors], Tensor]  # from inner factors to (samples, rank)


def regress_on_samples(
    features: Features,
    targets: Tensor,
    weight: Tensor,
    whitening: Whitening,
    prior: float,
    start: Factors,
    steps: int,
) -> Factors:
    """Improve the factors ``start`` of the whitened ``weight``, and return the weight's own.

    Rows of ``features`` and ``targets`` are scaled so that sums over them are means. The distance
    from the weight counts too, ``prior`` times as much as the error on the samples.
    """
    targets = multiply_modes(targets, whitening.roots[:1], 1)
    white = whitening.apply(weight).to(targets.dtype)
    norm = math.sqrt(float(targets.square().sum() + prior * white.square().sum())) or 1.0

    def white_features(inner: Factors) -> Tensor:
        return features(whitening.undo(inner, first=1))

    inputs_last = white.movedim(1, -1).contiguous() / norm
    objective = _Objective(white_features, targets / norm, inputs_last, prior)
    point = minimise(objective, unit_inner(start), steps)
    return whitening.undo([point.outer * norm, *point.inner])


@dataclass
class _Objective:
    features: Features
    targets: Tensor
    weight: Tensor  # as (outputs, *kernel, inputs)
    prior: float

    def __call__(self, inner: Factors) -> Point:
        leaves = [factor.detach().requires_grad_() for factor in inner]
        with torch.enable_grad():
            features = self.features(leaves)
            normal, right = self._pull_of_prior(leaves)
        samples_normal = (features.T @ features).double()
        samples_right = (self.targets.T @ features).double()
        whole_normal = samples_normal + normal
        whole_right = samples_right + right
        outer = solve(cholesky(whole_normal, ROUNDING * len(inner)), whole_right)
        # The output factor is optimal, so the gradient need not follow how it would change.
        gram = outer.T @ outer
        gram.diagonal().mul_(1 + ROUNDING * len(inner))
        by_feature = features @ gram.to(features) - self.targets @ outer.to(features)
        slopes = by_feature, gram / 2, -outer
        gradients = torch.autograd.grad((features, normal, right), leaves, slopes)
        return Point(inner, outer, 1 - float((outer * whole_right).sum()), torch.cat(gradients))

    def _pull_of_prior(self, inner: Factors) -> tuple[Tensor, Tensor]:
        """Both sides of the normal equations that fit the output factor to the weight."""
        normal = reduce(torch.mul, [factor.T @ factor for factor in inner])
        partial = self.weight @ inner[0].to(self.weight.dtype)
        right = contract(partial, inner, keep=0).double()
        return self.prior * normal, self.prior * right
