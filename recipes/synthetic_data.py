"""The paper's synthetic benchmark: three families of three-way tensors with known ranks."""

import numpy as np

CEILING = 50
FAMILIES = {"sparse": 0.2, "dense": 0.3, "sparse, dense noise": 0.5}


def family_of(seed: int, index: int) -> str:
    return _family(np.random.default_rng([seed, index]))


def _family(rng: np.random.Generator) -> str:
    return str(rng.choice(list(FAMILIES), p=list(FAMILIES.values())))


def synthetic_tensor(seed: int, index: int) -> tuple[np.ndarray, int]:
    """A tensor and its rank: sides 10 to 100, ranks 1 to 50, and 2% to 10% noise."""
    rng = np.random.default_rng([seed, index])
    family = _family(rng)
    rank = int(rng.integers(1, CEILING + 1))
    sparsity = 0.0 if family == "dense" else rng.uniform(0.01, 0.5)
    shapes = [(side, rank) for side in rng.integers(10, 101, 3)]
    a, b, c = (rng.random(shape) * (rng.random(shape) >= sparsity) for shape in shapes)
    tensor = (a[:, None] * b) @ c.T
    noise = rng.standard_normal(tensor.shape) * ((tensor != 0) if family == "sparse" else 1)
    ratio = rng.uniform(0.02, 0.1) * np.linalg.norm(tensor) / np.linalg.norm(noise)
    return tensor + ratio * noise, rank
