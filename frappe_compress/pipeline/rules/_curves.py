"""The estimated loss of a layer at every rank."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from frappe_compress.cp._algebra import rebuild
from frappe_compress.cp._als import als
from frappe_compress.pipeline._job import Job
from frappe_compress.pipeline.calibration._layer_fit import dense_groups

_PROBES = (1 / 32, 1 / 8, 1 / 4, 1 / 2)  # shares of the largest rank that saves anything
_SWEEPS = 15


def loss_curve(job: Job, name: str) -> np.ndarray:
    """Loss at ranks 0 to the largest that saves weights.

    With calibration it estimates the squared error in the model's outputs. Without, it is the
    relative squared error of the weight.
    """
    layer, layout = job.layers[name], job._layout(name)
    weights = list(dense_groups(layer, layout.shape))
    if job._calibrator is None:
        scale = float(layer.weight.double().norm()) or 1.0
        weights = [weight / scale for weight in weights]
    else:
        survey = job._calibrator.surveys[layer]
        weights = [survey.whiten(weight, group) for group, weight in enumerate(weights)]
    curves = [_squared_errors(w, layout.largest_saving_rank, job._seed) for w in weights]
    return np.asarray(np.sum(curves, axis=0))


def _squared_errors(tensor: Tensor, largest: int, seed: int) -> np.ndarray:
    tensor = tensor / (scale := float(tensor.abs().max()) or 1.0)
    if tensor.ndim == 2:
        short = (tensor if len(tensor) <= tensor.shape[1] else tensor.T).double()
        tails = torch.linalg.eigvalsh(short @ short.T).clamp_min(0).cumsum(0).flip(0)
        return np.asarray(tails[: largest + 1].cpu().numpy() * scale**2)
    ranks = sorted({max(1, round(largest * share)) for share in _PROBES})
    errors = [tensor] + [
        tensor - rebuild([f.to(tensor.dtype) for f in als(tensor, rank, seed, sweeps=_SWEEPS)])
        for rank in ranks
    ]
    logs = np.minimum.accumulate(np.log([float(e.square().sum()) + 1e-30 for e in errors]))
    ranks = [0, *ranks]
    slope = (logs[-1] - logs[-2]) / (ranks[-1] - ranks[-2])
    beyond = logs[-1] + slope * largest
    logs = np.interp(np.arange(largest + 1), [*ranks, ranks[-1] + largest], [*logs, beyond])
    return np.asarray(np.exp(logs) * scale**2)
