"""Reading named arrays from .npy, .npz, .mat and weights files."""

from __future__ import annotations

import zipfile
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np
from torch import Tensor

from frappe_compress._checks import check_size
from frappe_compress.storage._weights import FileError, read_weights, reading


def read_arrays(
    path: Path, choose: Callable[[dict[str, Any]], Iterable[str]] = list
) -> dict[str, Any]:
    """Every numeric array in the file by name, as NumPy arrays or tensors.

    In a weights file, the limit on size holds for those that ``choose`` picks, given the shapes.
    """
    suffix = path.suffix.lower()
    if suffix not in (".npy", ".npz", ".mat"):
        shapes = _tensors(path, "meta")
        for name in choose(shapes):
            _check_size(shapes[name].shape, path)
        return _tensors(path, "cpu")
    with reading(path, suffix):
        if suffix == ".mat":
            arrays = _read_mat(path)
        elif suffix == ".npy":
            with path.open("rb") as file:
                arrays = {"tensor": _read_npy(file, path)}
        else:
            with zipfile.ZipFile(path) as archive:
                names = [name for name in archive.namelist() if name.endswith(".npy")]
                arrays = {name[:-4]: _read_npy(archive.open(name), path) for name in names}
    numeric = {
        name: array
        for name, array in arrays.items()
        if isinstance(array, np.ndarray) and array.dtype.kind in "biufc"
    }
    if not numeric:
        raise FileError(f"{path} holds no array of numbers")
    return numeric


def read_texts(path: Path) -> dict[str, np.ndarray | None]:
    """The arrays of strings in an .npz file. None stands for one of objects, which is not read."""
    if path.suffix.lower() != ".npz":
        return {}
    with reading(path, ".npz"), zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if name.endswith(".npy")]
        return {
            name[:-4]: _read_npy(archive.open(name), path, "US")
            for name in names
            if _header(archive.open(name))[1].kind in "USO"
        }


def _tensors(path: Path, device: str) -> dict[str, Any]:
    state = read_weights(path, device)
    return {name: value for name, value in state.items() if isinstance(value, Tensor)}


def _check_size(shape: Sequence[int], path: Path) -> None:
    try:
        check_size(shape, f"an array in {path}")
    except ValueError as error:
        raise FileError(str(error)) from None


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype[Any]]:
    npy = np.lib.format
    first = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(file)
    return shape, dtype


def _read_npy(file: IO[bytes], path: Path, kinds: str = "biufc") -> np.ndarray | None:
    """Check the header before anything is allocated. Arrays of objects are never unpickled."""
    shape, dtype = _header(file)
    if dtype.kind not in kinds:
        return None
    _check_size((*shape, dtype.itemsize) if dtype.kind in "US" else shape, path)
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)


def _read_mat(path: Path) -> dict[str, Any]:
    from scipy.io import loadmat, whosmat

    try:
        variables = whosmat(str(path))
    except NotImplementedError:
        raise FileError(f"{path} is a MATLAB 7.3 file; re-save it with save(..., '-v7')") from None
    for _, shape, _ in variables:
        _check_size(shape, path)
    names = [
        name for name, _, kind in variables if kind not in ("cell", "struct", "object", "sparse")
    ]
    arrays: dict[str, Any] = loadmat(str(path), variable_names=names)
    # MATLAB stores whole doubles as small integers, so give them their own type back.
    for name, _, kind in variables:
        if kind in ("double", "single") and np.isrealobj(arrays[name]):
            arrays[name] = arrays[name].astype(kind)
    return arrays
