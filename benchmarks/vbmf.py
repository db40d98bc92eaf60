"""The rank that empirical variational Bayes matrix factorisation keeps (Nakajima et al., 2013)."""

import numpy as np


def vbmf_rank(matrix: np.ndarray) -> int:
    short, long = sorted(matrix.shape)
    energies = np.linalg.svd(matrix.astype(np.float64), compute_uv=False) ** 2 / long + 1e-30
    aspect = short / long
    knee = 2.5129 * np.sqrt(aspect)
    threshold = (1 + knee) * (1 + aspect / knee)

    def free_energy(variance: float) -> float:
        x = energies / variance
        excess = x[x > threshold] - 1 - aspect
        tau = (excess + np.sqrt(excess**2 - 4 * aspect)) / 2
        return float(
            np.sum(x - np.log(x)) + np.sum(np.log1p(tau) + aspect * np.log1p(tau / aspect) - tau)
        )

    most = min(int(np.ceil(short / (1 + aspect))) - 1, short - 1)
    lowest = max(energies[most] / threshold, energies[most:].mean())
    variance = min(np.geomspace(lowest, energies.mean(), 500), key=free_energy)
    return int(np.sum(energies / variance > threshold))
