import itertools

import numpy as np
import pytest

from frappe_compress.rank._paper_features import feature_names, features
from tests.helpers import planted


def naive(tensor):
    """The paper's section on features, slice by slice."""

    def over_slices(source, measure):
        found = []
        for mode in range(source.ndim):
            values = measure([np.take(source, i, mode) for i in range(source.shape[mode])])
            found += [np.min(values), np.median(values), np.max(values)]
        return found

    def correlations(slices):
        pairs = itertools.combinations(slices, 2)
        return [
            np.corrcoef(a.ravel(), b.ravel())[0, 1] if a.std() * b.std() else 0 for a, b in pairs
        ]

    found = [*tensor.shape, np.count_nonzero(tensor)]
    found += over_slices(tensor, lambda slices: [np.count_nonzero(s) for s in slices])
    if tensor.ndim == 3:
        found += over_slices(tensor, lambda slices: [np.linalg.matrix_rank(s) for s in slices])
    scaled = (tensor - tensor.min()) / (tensor.max() - tensor.min())
    for step in range(1, 10):
        found += over_slices(scaled <= step / 10, lambda slices: [s.sum() for s in slices])
    return found + over_slices(tensor, correlations)


@pytest.mark.parametrize("kind", ["noisy", "exact", "sparse"])
@pytest.mark.parametrize(
    ("shape", "count"),
    [((7, 9, 8), 112), ((70, 4, 3), 112), ((10, 8, 3, 3), 137), ((3, 4, 2, 5, 3), 171)],
)
def test_features_equal_a_naive_loop(shape, count, kind):
    tensor = planted(shape, 2, noise=0.1 * (kind != "exact")).astype(np.float32)
    if kind == "sparse":
        tensor[np.random.default_rng(0).random(shape) < 0.6] = 0
        tensor[0] = 0
    assert len(feature_names(len(shape))) == count
    np.testing.assert_allclose(features(tensor), naive(tensor), atol=1e-4)
