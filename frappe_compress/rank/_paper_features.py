"""The paper's features: 112 for order 3, and 137 for order 4, which has no slice ranks."""

from __future__ import annotations

import numpy as np
import torch

THRESHOLDS = tuple(step / 10 for step in range(1, 10))


def feature_names(order: int) -> list[str]:
    """Names as ``group: detail``, in the paper's order."""

    def per_mode(group: str) -> list[str]:
        stats = ("min", "median", "max")
        return [f"{group}: mode {mode} {stat}" for mode in range(order) for stat in stats]

    return [
        *(f"size: mode {mode}" for mode in range(order)),
        "non-zeros: total",
        *per_mode("non-zeros"),
        *(per_mode("slice rank") if order == 3 else ()),
        *(name for threshold in THRESHOLDS for name in per_mode(f"threshold {threshold}")),
        *per_mode("correlation"),
    ]


def features(tensor: np.ndarray) -> np.ndarray:
    """The feature vector of a float32 tensor. It is fastest when the sides are in rising order."""
    scaled = tensor - tensor.min()
    scaled /= scaled.max() or 1
    counts = [_slice_counts(tensor != 0)]
    counts += [_slice_counts(scaled <= np.float32(threshold)) for threshold in THRESHOLDS]
    # (masks, modes, 3)
    spreads = np.stack([_spread(np.stack(mode)) for mode in zip(*counts, strict=True)], axis=1)
    modes = range(tensor.ndim)
    ranks = [_spread(_slice_ranks(tensor, mode)) for mode in modes] if tensor.ndim == 3 else []
    scaled -= scaled.mean()
    correlations = [_spread(_slice_correlations(scaled, mode)) for mode in modes]
    parts = [tensor.shape, [counts[0][0].sum()], spreads[0], *ranks, spreads[1:], *correlations]
    return np.concatenate([np.ravel(part) for part in parts], dtype=np.float64)


def _spread(values: np.ndarray) -> np.ndarray:
    """Minimum, median and maximum along the last axis."""
    ordered, count = np.sort(values), values.shape[-1]
    median = (ordered[..., (count - 1) // 2] + ordered[..., count // 2]) / 2
    return np.stack([ordered[..., 0], median, ordered[..., -1]], axis=-1)


def _slice_counts(mask: np.ndarray) -> list[np.ndarray]:
    """For each mode, the number of true values in each slice."""
    counts = [np.array([np.count_nonzero(part) for part in mask])]
    # Summing the first mode away in the narrowest integers keeps the passes over the data cheap.
    rest = mask.view(np.uint8).sum(0, dtype=np.min_scalar_type(len(mask)))
    most = len(mask)
    while rest.ndim > 1:
        most *= len(rest)
        counts.append(rest.reshape(len(rest), -1).sum(1, dtype=np.uint32))
        rest = rest.sum(0, dtype=np.min_scalar_type(most))
    return [count.astype(np.int64) for count in (*counts, rest)]


def _slice_correlations(tensor: np.ndarray, mode: int) -> np.ndarray:
    """Pearson correlation of every pair of slices; 0 where one is constant, or there is no pair."""
    side = tensor.shape[mode]
    if side == 1:
        return np.zeros(1)
    if mode == tensor.ndim - 1:
        rows = tensor.reshape(-1, side).T
    else:
        rows = np.moveaxis(tensor, mode, 0).reshape(side, -1)
    gram, precise = _covariances(rows)
    if not precise:  # shifting by an entry is exact for a constant slice, unlike the mean
        gram, _ = _covariances(rows - rows[:, :1])
    scale = np.sqrt(gram.diagonal().clip(0))
    scale = np.where(scale > 0, scale, np.inf)
    return np.asarray((gram / scale / scale[:, None])[~np.tri(side, dtype=bool)])


def _covariances(rows: np.ndarray) -> tuple[np.ndarray, bool]:
    """Centred products of the rows, and whether every row varies enough for float32 to tell."""
    # BLAS is slow at a matrix product with only a few rows.
    raw = rows @ rows.T if len(rows) > 8 else np.stack([rows @ row for row in rows])
    sums = rows @ np.ones(rows.shape[1], rows.dtype)
    centred = raw - np.outer(sums, sums / rows.shape[1])
    return centred, bool(np.all(centred.diagonal() > 0.05 * raw.diagonal()))


def _slice_ranks(tensor: np.ndarray, mode: int) -> np.ndarray:
    """Matrix ranks at float32 tolerance. One Cholesky test clears the many of full rank."""
    slices = torch.from_numpy(np.moveaxis(tensor, mode, 0).astype(np.float64, order="C"))
    if slices.shape[1] > slices.shape[2]:
        slices = slices.mT
    tolerance = (slices.shape[2] * float(np.finfo(np.float32).eps)) ** 2
    grams = slices @ slices.mT
    diagonal = grams.diagonal(dim1=1, dim2=2)
    ranks = (diagonal > 0).sum(1)
    shift = torch.where(diagonal > 0, -tolerance * diagonal.sum(1, keepdim=True), 1.0)
    doubtful = torch.linalg.cholesky_ex(grams + shift.diag_embed()).info > 0
    values = torch.linalg.eigvalsh(grams[doubtful])
    ranks[doubtful] = (values > tolerance * values[:, -1:]).sum(1)
    return ranks.numpy()
