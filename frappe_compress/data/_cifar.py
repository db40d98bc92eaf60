"""CIFAR-10 in either official format."""

from __future__ import annotations

import os
import pickle
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from frappe_compress.data._batches import Batches

# The ImageNet statistics, which most published CIFAR-10 checkpoints also use.
MEAN = (0.485, 0.456, 0.406)
STD = (0.229, 0.224, 0.225)

_TRAIN = [f"data_batch_{i}" for i in range(1, 6)]
_PIXELS = 3 * 32 * 32


class Splits(NamedTuple):
    """Training batches are shuffled; the other two keep their order."""

    train: Batches
    validation: Batches
    test: Batches


class DataUnavailableError(FileNotFoundError):
    """No folder was given, and the download failed."""


def cifar10(folder: str | os.PathLike[str] | None = None, *, batch_size: int = 128) -> Splits:
    """Load CIFAR-10, normalised. The last tenth of the training images is the validation split.

    Parameters
    ----------
    folder
        Holds the binary or the Python batches, itself or one level down. The default is
        ``$CIFAR10_DIR``; without that, torchvision downloads the set to the user's cache.
    """
    given = folder or os.environ.get("CIFAR10_DIR")
    root = find_cifar10(Path(given or _download()))
    if root is None:
        raise FileNotFoundError(
            f"no CIFAR-10 in {given}: expected data_batch_1 "
            "or data_batch_1.bin there, or in a cifar-10-batches-* folder inside it"
        )
    images, labels = _read(root, _TRAIN)
    cut = len(images) - len(images) // 10
    return Splits(
        Batches(images[:cut], labels[:cut], batch_size, MEAN, STD, shuffle=True, augment=True),
        Batches(images[cut:], labels[cut:], batch_size, MEAN, STD),
        Batches(*_read(root, ["test_batch"]), batch_size, MEAN, STD),
    )


def find_cifar10(folder: Path) -> Path | None:
    for root in (folder, folder / "cifar-10-batches-bin", folder / "cifar-10-batches-py"):
        if (root / "data_batch_1.bin").is_file() or (root / "data_batch_1").is_file():
            return root
    return None


def _download() -> Path:
    from platformdirs import user_cache_path
    from torchvision.datasets import CIFAR10

    folder = user_cache_path("frappe-compress") / "cifar10"
    try:
        CIFAR10(str(folder), download=True)
    except (OSError, RuntimeError) as error:
        raise DataUnavailableError(
            f"CIFAR-10 could not be downloaded ({error}); "
            "pass the folder that holds it, or set CIFAR10_DIR"
        ) from error
    return folder


def _read(root: Path, names: list[str]) -> tuple[Tensor, Tensor]:
    binary = (root / "data_batch_1.bin").is_file()
    parts = []
    for name in names:
        path = root / (f"{name}.bin" if binary else name)
        pixels, labels = _read_binary(path) if binary else _read_python(path)
        if not len(labels) or labels.min() < 0 or labels.max() > 9:
            raise ValueError(f"{path} is not a CIFAR-10 batch: its labels are not 0 to 9")
        parts.append((pixels.reshape(-1, 3, 32, 32), labels))
    images, labels = (np.concatenate(column) for column in zip(*parts, strict=True))
    return torch.from_numpy(images), torch.from_numpy(labels).long()


def _read_binary(path: Path) -> tuple[np.ndarray, np.ndarray]:
    raw = np.fromfile(path, np.uint8)
    if raw.size % (_PIXELS + 1):
        raise ValueError(f"{path} is cut off: {raw.size} bytes is no whole number of images")
    records = raw.reshape(-1, _PIXELS + 1)
    return records[:, 1:], records[:, 0]


class _ArraysOnly(pickle.Unpickler):
    """Unpickles NumPy arrays and nothing else, so that no code from the file runs."""

    def find_class(self, module: str, name: str) -> Any:
        if module in ("numpy.core.multiarray", "numpy._core.multiarray") and name == "_reconstruct":
            return np.empty(0).__reduce__()[0]
        if (module, name) in (("numpy", "ndarray"), ("numpy", "dtype"), ("_codecs", "encode")):
            return super().find_class(module, name)
        raise pickle.UnpicklingError(f"it refers to {module}.{name}")


def _read_python(path: Path) -> tuple[np.ndarray, np.ndarray]:
    with path.open("rb") as file:
        try:
            batch = _ArraysOnly(file, encoding="latin1").load()
            batch = {k.decode() if isinstance(k, bytes) else k: v for k, v in batch.items()}
            labels = np.asarray(batch["labels"], np.int64)
            return np.asarray(batch["data"], np.uint8).reshape(len(labels), _PIXELS), labels
        except Exception as error:  # a damaged pickle can raise almost anything
            raise ValueError(f"{path} is not a CIFAR-10 batch: {error}") from error
