"""Reading weights from the files that users bring. No code from a file runs."""

from __future__ import annotations

import json
import pickle
import re
import warnings
from collections import OrderedDict
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from frappe_compress._files import PathLike
from frappe_compress._limits import MAX_HEADER_BYTES
from frappe_compress.model import plain_name
from frappe_compress.storage import _format

_CONTAINERS = ("state_dict", "model_state_dict", "model", "net")
_DEEPEST = 4  # keys that may lead to a state dict
_FOLDER_FILES = ("model.safetensors", "pytorch_model.bin", "diffusion_pytorch_model.safetensors")
_RESAVE = (
    "Loading it would run code from the file. Where you trust it, load it yourself and "
    "re-save it with torch.save(model.state_dict(), path)"
)


class FileError(ValueError):
    """A file that cannot be used, with the cause in its message."""


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Turn whatever a parser raises on damaged input into one clear error."""
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder, not a {kind} file")
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except (FileError, PermissionError):
        raise
    except Exception as error:
        cause = str(error).strip().split("\n")[0].split(". ")[0][:160] or type(error).__name__
        raise FileError(f"{path} is cut off, damaged or not a {kind} file ({cause})") from error


class Checkpoint(NamedTuple):
    """The state dicts in a file, and the description of its blocks if ``save`` wrote one.

    Attributes
    ----------
    entries
        By the keys that lead to each, joined with dots.
    usual
        The one that is bare or under a usual key, if any is.
    """

    entries: dict[str, dict[str, Any]]
    usual: str | None
    description: dict[str, Any]


def read_weights(source: PathLike, device: str = "cpu") -> dict[str, Any]:
    """One flat state dict: the usual one, or else all of them under their keys."""
    entries, usual, _ = read_checkpoint(source, device)
    if usual is not None:
        return entries[usual]
    return {f"{key}.{name}": state[name] for key, state in entries.items() for name in state}


def read_checkpoint(source: PathLike | Mapping[str, Any], device: str = "cpu") -> Checkpoint:
    """On the device ``"meta"``, only the names and shapes in a file are read."""
    if isinstance(source, Mapping):
        return _checkpoint(source, "source")
    if not isinstance(source, str) and not hasattr(source, "__fspath__"):
        raise TypeError(f"source must be a path or a state_dict, got {type(source).__name__}")
    path = Path(source)
    if path.is_dir():
        return _read_folder(path)
    with reading(path, "weights"):
        with path.open("rb") as file:
            start = file.read(9)
        zipped = start.startswith(b"PK\x03\x04")
        if zipped or start[8:] != b"{":
            return _checkpoint(_unpickle(path, zipped, device), str(path))
        tensors, metadata = _read_safetensors(path, int.from_bytes(start[:8], "little"), device)
    if _format.KEY not in metadata:
        return _checkpoint(tensors, str(path))
    return Checkpoint({"": tensors}, "", _format.parse(metadata[_format.KEY], tensors, str(path)))


def _read_folder(folder: Path) -> Checkpoint:
    """The weights that Hugging Face's ``save_pretrained`` wrote, in one file or in shards."""
    for name in _FOLDER_FILES:
        if (folder / name).is_file():
            return read_checkpoint(folder / name)
        index = folder / f"{name}.index.json"
        if index.is_file():
            with reading(index, "shard index"):
                homes = json.loads(index.read_bytes())["weight_map"]
                shards = {Path(home).name for home in homes.values()}
            state: dict[str, Any] = {}
            for shard in sorted(shards):
                state |= read_weights(folder / shard)
            return Checkpoint({"": state}, "", {})
    raise IsADirectoryError(f"{folder} is a folder, and holds none of {', '.join(_FOLDER_FILES)}")


def _read_safetensors(
    path: Path, header: int, device: str
) -> tuple[dict[str, Tensor], dict[str, str]]:
    from safetensors import safe_open

    if header > MAX_HEADER_BYTES:
        raise FileError(
            f"{path} is damaged or too large: it claims a header of {header:,} bytes, "
            f"above the limit of {MAX_HEADER_BYTES:,}"
        )
    if device == "meta":
        with path.open("rb") as start:
            entries = json.loads(start.read(8 + header)[8:])
        entries.pop("__metadata__", None)
        return {name: torch.empty(entries[name]["shape"], device=device) for name in entries}, {}
    with safe_open(path, "pt") as file:
        names = file.keys()
        return {name: file.get_tensor(name) for name in names}, file.metadata() or {}


class _Inert:
    """Stands in for any class that a checkpoint names, such as that of a hyperparameter."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        pass

    def __setstate__(self, state: Any) -> None:
        pass


class _InertDict:
    """The same for a kind of dict: torch's unpickler sets items only on the stock ones."""

    def __new__(cls, *args: Any) -> Any:
        return OrderedDict()


def _stand_in(name: str) -> tuple[type, str]:
    mapping = name.lower().endswith("dict") and not name.startswith("torch.nn.")
    return _InertDict if mapping else _Inert, name


def _unpickle(path: Path, zipped: bool, device: str) -> Any:
    foreign: list[str] = []
    try:
        if zipped:
            foreign = torch.serialization.get_unsafe_globals_in_checkpoint(path)
        # An open file, since torch.load would trust a path's suffix over its content.
        with torch.serialization.safe_globals([*map(_stand_in, foreign)]), path.open("rb") as file:
            return torch.load(file, map_location=device, weights_only=True, mmap=False)
    except (pickle.UnpicklingError, ValueError) as error:
        names = foreign or re.findall(r"GLOBAL (\S+)", str(error))
        if "torchscript" in str(error):
            cause = "is a TorchScript model"
        elif f"Unsupported operand {pickle.FRAME[0]}" in str(error):
            cause = "seems to use a pickle_protocol above 3, which torch cannot read safely"
        elif isinstance(error, pickle.UnpicklingError) and names:
            cause = f"holds a pickled model or object ({names[0]})"
        else:
            raise FileError(f"{path} is cut off, damaged or not a weights file") from error
        raise FileError(f"{path} {cause}. {_RESAVE}") from error


def renamed(state: Mapping[str, Any], rename: Callable[[str], str | None]) -> dict[str, Any]:
    """``state`` under other names, and without those that get None. Modules keep their versions."""
    result: Any = OrderedDict()
    result._metadata = {}
    for name, value in state.items():
        new = rename(str(name))
        if new is not None:
            result[new] = value
    for module, version in getattr(state, "_metadata", {}).items():
        new = rename(f"{module}." if module else "")
        if new is not None:
            result._metadata[new.removesuffix(".")] = version
    return result  # type: ignore[no-any-return]


def _checkpoint(content: Any, source: str) -> Checkpoint:
    if isinstance(content, Tensor):
        content = {"tensor": content}
    usual = _usual_key(content, source)
    entries = dict(_state_dicts(content))
    if not entries:
        raise FileError(f"{source} holds no weights, bare or under {', '.join(_CONTAINERS)}")
    return Checkpoint(
        entries, usual if usual in entries else None, _format.from_checkpoint(content)
    )


def _usual_key(content: Any, source: str) -> str:
    if isinstance(content, _Inert | torch.nn.Module):
        raise FileError(f"{source} holds a whole pickled model. {_RESAVE}")
    for key in _CONTAINERS if isinstance(content, Mapping) else ():
        if isinstance(content.get(key), Mapping | _Inert | torch.nn.Module):
            return f"{key}.{_usual_key(content[key], source)}".rstrip(".")
    return ""


def _state_dicts(content: Any, keys: tuple[str, ...] = ()) -> Iterator[tuple[str, dict[str, Any]]]:
    """Every dict in ``content`` that holds tensors under names."""
    if not isinstance(content, Mapping) or len(keys) > _DEEPEST:
        return
    if any(isinstance(value, Tensor) for value in content.values()):
        yield ".".join(keys), renamed(content, plain_name)
    for key, value in content.items():
        if isinstance(key, str):
            yield from _state_dicts(value, (*keys, key))
