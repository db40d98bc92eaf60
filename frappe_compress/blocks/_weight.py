"""The dense weight that a block shows to code which reads or writes ``layer.weight``."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from frappe_compress.core import leaves, map_leaves

_FREEZING = (
    "a block's weight is rebuilt from its factors at each reading, so it has no gradient of its "
    "own to switch; call block.requires_grad_(...), or use block.parameters()"
)


class RebuiltWeight(Tensor):
    """A rebuilt weight, or a view of one, that hands any change in place back to its block."""

    _whole: Tensor
    _write: Callable[[Tensor], None]

    @classmethod
    def of(
        cls, weight: Tensor, write: Callable[[Tensor], None], whole: Tensor | None = None
    ) -> Tensor:
        rebuilt = weight.as_subclass(cls)
        rebuilt._whole = weight if whole is None else whole
        rebuilt._write = write
        return rebuilt

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        name = getattr(func, "__name__", "")
        source = next(value for value in leaves((args, kwargs)) if isinstance(value, cls))
        target = kwargs.get("out", next(leaves((args, kwargs))))
        setting = func.__self__.__name__ if name == "__set__" else None
        if isinstance(target, cls) and "requires_grad" in (setting, name.rstrip("_")):
            raise RuntimeError(_FREEZING)
        with torch._C.DisableTorchFunctionSubclass():
            if setting == "data" and isinstance(target, cls):
                return target._write(args[1])
            if name in ("__repr__", "__deepcopy__", "__reduce_ex__"):  # copies are plain tensors
                return func(source.detach().as_subclass(Tensor), *args[1:], **kwargs)
            result = func(*args, **kwargs)
            if isinstance(target, cls) and ("out" in kwargs or _works_in_place(name)):
                target._write(target._whole.detach())
            if name in ("numpy", "__array__"):
                result.flags.writeable = False
            if isinstance(result, Tensor | tuple) and not isinstance(result, torch.Size):
                return map_leaves(source._watch, result)
            return result

    def _watch(self, value: Any) -> Any:
        """Go on watching a result if it shares this weight's memory."""
        plain = type(value) is Tensor and value.layout == torch.strided
        shared = plain and value.untyped_storage()._cdata == self._whole.untyped_storage()._cdata
        return self.of(value, self._write, self._whole) if shared else value


def _works_in_place(name: str) -> bool:
    operators = ("add", "sub", "mul", "truediv", "floordiv", "div", "pow", "mod")
    special = name == "__setitem__" or name in [f"__i{operator}__" for operator in operators]
    return special or (name.endswith("_") and not name.endswith("__"))


def filter_scales(old: Tensor, new: Tensor) -> Tensor:
    """The factor by which each filter of ``old`` gives that of ``new``; else an error."""
    if new.shape == old.shape:
        precision = max(1e-5, 4 * torch.finfo(old.dtype).eps)
        old = old.flatten(1).double()
        new = new.flatten(1).to(old.device).double()
        scales = (old * new).sum(1) / old.square().sum(1).clamp_min(1e-300)
        misses = (new - scales[:, None] * old).norm(dim=1)
        if (misses <= precision * new.norm(dim=1)).all():
            return scales
    raise RuntimeError(
        "a compressed layer's weight can only be scaled filter by filter, as fusing batch norm "
        "does. For any other change, make it before compress, change the factors in "
        "block.parameters(), or put block.to_dense() in the block's place"
    )
