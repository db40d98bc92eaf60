"""Every rank estimator of the paper behind one signature."""

import warnings

import numpy as np

import frappe_compress as fc

METHODS = ("matched", "paper", "normo", "autoten", "ard")


def estimate(method: str, tensor: np.ndarray, ceiling: int | None) -> int:
    """Nothing is cached, so that timings include the published method's training."""
    if method not in ("matched", "paper"):
        return fc.Baseline(method, ceiling or 100).estimate(tensor)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fc.RankWarning)
        return fc.estimate_rank(tensor, method=method, max_rank=ceiling, cache=False).rank
