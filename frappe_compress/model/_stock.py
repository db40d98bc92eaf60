"""The stock layer that computes the same as a subclass or a weight-normalised layer."""

from __future__ import annotations

import inspect
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch.nn.utils import parametrize
from torch.overrides import TorchFunctionMode

from frappe_compress._state import in_eval, plain_tensors, seeded, set_mode
from frappe_compress.blocks import (
    CONVS,
    OPTIONS,
    PADDED,
    TRANSPOSED,
    Conv,
    Dense,
    Padded,
    Transposed,
)
from frappe_compress.model._intercept import norm_hooks

_STOCK = (*CONVS.values(), *TRANSPOSED.values(), nn.Linear)
_PRODUCTS = (
    *(F.conv1d, F.conv2d, F.conv3d, F.linear),
    *(F.conv_transpose1d, F.conv_transpose2d, F.conv_transpose3d),
)
_ARGUMENTS = ("input", "weight", "bias", "stride", "padding", "dilation", "groups")


def has_own_forward(layer: Dense) -> bool:
    stock = next(kind for kind in _STOCK if isinstance(layer, kind))
    return not isinstance(layer, Padded) and any(
        getattr(type(layer), method, None) is not getattr(stock, method, None)
        for method in ("forward", "_conv_forward")
    )


def is_normalised(layer: Dense) -> bool:
    """Whether weight norm or spectral norm, and nothing else, computes the weight."""
    if not parametrize.is_parametrized(layer):
        return bool(norm_hooks(layer))
    chains: Any = layer.parametrizations
    return all(
        name == "weight" and type(step).__name__ in ("_WeightNorm", "_SpectralNorm")
        for name, chain in chains.items()
        for step in chain
    )


def as_stock(layer: Dense) -> Dense | None:
    """``layer`` if it is plain, else a plain layer that was checked to equal it, else None."""
    if not (has_own_forward(layer) or is_normalised(layer)):
        return layer
    trained = any(p.requires_grad for p in layer.parameters())
    with seeded(0), plain_tensors(), in_eval(layer):
        for hook in norm_hooks(layer):
            hook(layer, None)  # the attribute may be older than the parameters
        if has_own_forward(layer):
            stock = _imitation(layer)
        else:
            stock = _build(layer, layer.weight, layer.bias, {})
    if stock is None:
        return None
    return stock.requires_grad_(trained).train(layer.training)


class _Recorder(TorchFunctionMode):
    """Keeps the arguments of the last padding and of the last product."""

    def __init__(self) -> None:
        super().__init__()
        self.padding: dict[str, Any] = {}
        self.product: dict[str, Any] = {}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is F.pad:
            self.padding = dict(zip(("input", "pad", "mode"), args, strict=False)) | (kwargs or {})
        elif func in _PRODUCTS:
            self.product = dict(zip(_ARGUMENTS, args, strict=False)) | (kwargs or {})
        return func(*args, **(kwargs or {}))


def _imitation(layer: Dense) -> Dense | None:
    """Watch the layer once to guess at stock layers, and return one that passes on new inputs."""
    allowed = {"output_size"} if isinstance(layer, Transposed) else set()
    if set(list(inspect.signature(layer.forward).parameters)[1:]) - allowed:
        return None  # other arguments could change what it computes
    with suppress(Exception):  # it may need inputs of another layout
        probes = list(_probes(layer))
        with _Recorder() as seen:
            layer.forward(probes[0].clone())
        for guess in _guesses(layer, seen):
            if _agree(layer, guess, probes):
                # It must also agree while training, which could move its buffers if it has any.
                set_mode(layer, training=not list(layer.buffers()))
                return guess if _agree(layer, guess, probes[:2]) else None
    return None


def _probes(layer: Dense) -> Iterator[Tensor]:
    """Inputs of sizes that the stride divides and does not, and of small and large values."""
    like = layer.weight
    for extra, scale in enumerate((1.0, 100.0, 0.01, 1.0)):
        if isinstance(layer, nn.Linear):
            shape = [2 + extra, layer.in_features]
        else:
            shape = [2, layer.in_channels]
            for axis, taps in enumerate(layer.kernel_size):
                shape.append(taps * layer.dilation[axis] + 2 + extra + axis)
        yield scale * torch.randn(shape, device="cpu").to(like)


def _guesses(layer: Dense, seen: _Recorder) -> Iterator[Dense]:
    weight = seen.product["weight"]
    bias = seen.product.get("bias")
    yield _build(layer, weight, bias, {})
    if not isinstance(layer, Conv):
        return
    options = {"padding": seen.product.get("padding", 0), "padding_mode": "zeros"}
    yield _build(layer, weight, bias, options)
    mode = seen.padding.get("mode", "constant")
    fixed = list(seen.padding.get("pad", ()))
    fixed += [0] * (2 * len(layer.kernel_size) - len(fixed))
    for sides in (fixed, []):  # no sides stand for TensorFlow's "same"
        padded: Any = _build(layer, weight, bias, options, PADDED)
        yield padded.padding_by(sides, mode)


def _build(
    layer: Dense, weight: Tensor, bias: Tensor | None, changes: dict[str, Any], kinds: Any = CONVS
) -> Dense:
    stock: Any
    if isinstance(layer, nn.Linear):
        stock = nn.Linear(layer.in_features, layer.out_features, device="meta")
    else:
        names = ["in_channels", "out_channels", *OPTIONS]
        if layer.transposed:
            names.append("output_padding")
            kinds = TRANSPOSED
        options = {name: getattr(layer, name) for name in names} | changes
        stock = kinds[len(layer.kernel_size)](**options, device="meta")
    stock.weight = nn.Parameter(weight.detach().clone())
    stock.bias = None if bias is None else nn.Parameter(bias.detach().clone())
    return stock  # type: ignore[no-any-return]


def _agree(layer: Dense, guess: Dense, probes: list[Tensor]) -> bool:
    for probe in probes:
        wanted = layer.forward(probe.clone())
        try:
            got = guess(probe)
        except RuntimeError:
            return False
        if not isinstance(wanted, Tensor) or wanted.shape != got.shape:
            return False
        limit = max(1e-5, 4 * torch.finfo(got.dtype).eps) * float(wanted.abs().max())
        if not float((got - wanted).abs().max()) <= limit:
            return False
    return True
