"""Model to file."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from frappe_compress._checks import check_model
from frappe_compress._files import PathLike, replacing
from frappe_compress._limits import MAX_HEADER_BYTES
from frappe_compress.model import plain_name, unwrap
from frappe_compress.storage._format import describe

_OTHERWISE = "use torch.save(model.state_dict(), path), which load also reads"


def save(model: nn.Module, path: PathLike) -> None:
    """Write the weights and a description of the blocks to one safetensors file, atomically."""
    from safetensors import SafetensorError
    from safetensors.torch import save_file

    check_model(model)
    state = unwrap(model).state_dict()
    tensors = {plain_name(name): _storable(name, value) for name, value in state.items()}
    with replacing(path) as scratch:
        try:
            save_file(tensors, scratch, describe(model, tensors))
        except SafetensorError as error:
            raise OSError(f"could not write {path}: {error}") from error
        with scratch.open("rb") as file:
            header = int.from_bytes(file.read(8), "little")
        if header > MAX_HEADER_BYTES:  # load would refuse the file
            raise ValueError(
                f"the model's {len(tensors):,} tensors need a header of {header:,} bytes, "
                f"above the limit of {MAX_HEADER_BYTES:,}; {_OTHERWISE}"
            )


def _storable(name: str, value: Any) -> Tensor:
    if not isinstance(value, Tensor):
        kind = f"{type(value).__name__}, not a tensor"
    elif is_lazy(value) or value.is_meta:
        raise ValueError(f"{name!r} has no values yet; load the weights, or run the model once")
    elif value.layout != torch.strided:
        kind = "sparse tensor"
    elif value.is_quantized or value.dtype in (torch.complex32, torch.complex128):
        kind = f"{value.dtype} tensor"
    else:
        # Always a copy: safetensors refuses tensors that share memory.
        return value.to("cpu", copy=True, memory_format=torch.contiguous_format)
    raise TypeError(f"the model's state {name!r} is a {kind}; {_OTHERWISE}")
