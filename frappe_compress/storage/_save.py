"""Model to file."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from frappe_compress._checks import check_model
from frappe_compress._files import PathLike, replacing
from frappe_compress.blocks._support import plain_name, unwrap
from frappe_compress.storage._format import describe


def save(model: nn.Module, path: PathLike) -> None:
    """Write the weights and a description of the blocks to one safetensors file, atomically."""
    from safetensors import SafetensorError
    from safetensors.torch import save_file

    check_model(model)
    tensors = {}
    for name, value in unwrap(model).state_dict().items():
        if not isinstance(value, Tensor):
            raise TypeError(
                f"the model's state {name!r} is a {type(value).__name__}, not a tensor; "
                "use torch.save(model.state_dict(), path), which load also reads"
            )
        # Always a copy: safetensors refuses tensors that share memory.
        tensors[plain_name(name)] = value.to(
            "cpu", copy=True, memory_format=torch.contiguous_format
        )
    with replacing(path) as scratch:
        try:
            save_file(tensors, scratch, describe(model, tensors))
        except SafetensorError as error:
            raise OSError(f"could not write {path}: {error}") from error
