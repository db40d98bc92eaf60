"""The modules that replace a convolution or a linear layer."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar, cast

import torch
from torch import Tensor, nn

from frappe_compress._checks import check_choice, check_rank
from frappe_compress._state import plain_tensors
from frappe_compress.blocks._layout import Conv, Dense, Layout
from frappe_compress.cp._algebra import Factors, balance, rebuild
from frappe_compress.cp._decompose import FORMS
from frappe_compress.cp._tensorly import from_tensorly, to_tensorly

if TYPE_CHECKING:
    from tensorly.cp_tensor import CPTensor

B = TypeVar("B", bound="CPBlock")
_CONVS = {1: nn.Conv1d, 2: nn.Conv2d, 3: nn.Conv3d}
OPTIONS = ("kernel_size", "stride", "padding", "dilation", "groups", "padding_mode")


class CPBlock(nn.Sequential):
    """Stock layers in a row: the input factor, any kernel factors, then the output factor.

    The constructor leaves the weights unset. Use ``compress``, ``load`` or ``from_cp``.

    Attributes
    ----------
    rank
        Components in each group of channels.
    form
        ``"cp3"`` or ``"cp4"``.
    error
        Relative distance from the dense weight when the block was fitted, if known.
    """

    __jit_unused_properties__: ClassVar[list[str]] = ["weight", "bias"]
    _replaces: ClassVar[Any]

    def __init__(self, layer: Dense, rank: int, form: str = "cp3", bias: bool = False) -> None:
        self._check_layer(layer)
        check_choice(form, "form", FORMS)
        super().__init__()
        self.rank = check_rank(rank)
        self.form = form
        self.error: float | None = None
        self._shape = tuple(layer.weight.shape)
        self._had_bias = layer.bias is not None  # calibration may add one
        self._groups: int = getattr(layer, "groups", 1)
        with plain_tensors():
            self.extend(self._build(layer, bias or layer.bias is not None))
            self.to_empty(device=layer.weight.device).to(layer.weight.dtype)
            if layout := _memory_format(layer.weight):
                self.to(memory_format=layout)
        self.requires_grad_(layer.weight.requires_grad).train(layer.training)
        if layer.bias is not None:
            cast(Tensor, self.bias).requires_grad_(layer.bias.requires_grad)

    @classmethod
    def _check_layer(cls, layer: Any) -> None:
        if not isinstance(layer, cls._replaces):
            raise TypeError(f"{cls.__name__} cannot replace a {type(layer).__name__}")

    def _build(self, layer: Any, bias: bool) -> list[nn.Module]:
        raise NotImplementedError

    def _empty_dense(self) -> Dense:
        raise NotImplementedError

    def __getitem__(self, index: int | slice) -> Any:
        layers = list(self)
        return nn.Sequential(*layers[index]) if isinstance(index, slice) else layers[index]

    @property
    def weight(self) -> Tensor:
        """The dense weight, rebuilt, for parents that read it instead of calling the layer."""
        return torch.cat([rebuild(factors) for factors in self._factors()]).view(self._shape)

    @property
    def bias(self) -> Tensor | None:
        return cast("Tensor | None", self[-1].bias)

    def _factors(self) -> list[Factors]:
        first, *kernel, last = (stage.weight.flatten(1).chunk(self._groups) for stage in self[:])
        return [
            [last[group], first[group].T, *(axis[group].T for axis in kernel)]
            for group in range(self._groups)
        ]

    def _assign(self, groups: Sequence[Factors], bias: Tensor | None) -> None:
        outputs, *others = zip(*groups, strict=True)
        matrices = [torch.cat([factor.T for factor in mode]) for mode in others]
        with plain_tensors():
            for stage, matrix in zip(self[:], [*matrices, torch.cat(outputs)], strict=True):
                stage.weight.copy_(matrix.reshape(stage.weight.shape))
            if self.bias is not None and bias is not None:
                self.bias.copy_(bias)

    def to_dense(self) -> Dense:
        """Return the stock layer that computes the same function."""
        with plain_tensors():
            like = self[-1].weight
            dense = self._empty_dense().to_empty(device=like.device).to(like.dtype)
            dense.weight.copy_(self.weight)
            if dense.bias is not None and self.bias is not None:
                dense.bias.copy_(self.bias).requires_grad_(self.bias.requires_grad)
            if layout := _memory_format(self[0].weight):
                dense.to(memory_format=layout)
        dense.weight.requires_grad_(like.requires_grad)
        return dense.train(self.training)

    def _original(self) -> Dense:
        """A layer shaped like the one that was replaced."""
        dense = self.to_dense()
        if not self._had_bias:
            dense.bias = None
        return dense

    def to_cp(self) -> CPTensor:
        """Return the factors of the whole weight; with g groups they have g × rank components."""
        with plain_tensors():
            outputs, *others = zip(*self._factors(), strict=True)
            factors = [torch.block_diag(*outputs), *(torch.cat(mode, 1) for mode in others)]
            dtype = torch.promote_types(factors[0].dtype, torch.float32)
            return to_tensorly([factor.to(dtype) for factor in factors])

    @classmethod
    def from_cp(cls: type[B], conv: Dense, cp: Any) -> B:
        """Build the block for ``conv`` from any tensorly CP result of its weight.

        ``cp`` has a factor for each axis of the weight (``cp4``), or one factor for the flattened
        kernel (``cp3``). Its weights need not be 1. ``conv`` is not changed.
        """
        cls._check_layer(conv)
        with plain_tensors():
            factors = [factor.to(conv.weight.device) for factor in from_tensorly(cp)]
            sides, shape = tuple(len(factor) for factor in factors), tuple(conv.weight.shape)
            form = "cp4" if len(sides) > 3 else "cp3"
            layout = Layout.of(conv, form)
            while len(factors) > len(layout.shape) and len(factors[-1]) == 1:
                scale = factors.pop()
                factors[0] = factors[0] * scale
            if tuple(len(factor) for factor in factors) != (shape[0], *layout.shape[1:]):
                raise ValueError(f"cp has shape {sides}, which does not fit a weight of {shape}")
            if not all(factor.isfinite().all() for factor in factors):
                raise ValueError("cp has NaN or infinite values; decompose the weight again")
            groups = [balance([rows, *factors[1:]]) for rows in factors[0].chunk(layout.groups)]
            return cast(B, from_factors(conv, groups, form, conv.bias))

    def extra_repr(self) -> str:
        return f"rank={self.rank}, form={self.form!r}"


class CPConv(CPBlock):
    """A CP-decomposed ``Conv1d``, ``Conv2d`` or ``Conv3d``.

    ``cp3`` is 1×1, depthwise k×k, 1×1. ``cp4`` has one depthwise layer for each kernel axis. A 1×1
    convolution becomes two. The block has the dense layer's attributes, such as ``stride``.

    References
    ----------
    Lebedev et al., "Speeding-up convolutional neural networks using fine-tuned CP-decomposition".
    """

    _replaces = Conv

    def _build(self, layer: Conv, bias: bool) -> list[nn.Module]:
        for name in ("in_channels", "out_channels", *OPTIONS):
            setattr(self, name, getattr(layer, name))
        conv, groups = _CONVS[len(layer.kernel_size)], layer.groups
        width = self.rank * groups
        options = {name: getattr(layer, name) for name in OPTIONS}

        def stage(inputs: int, outputs: int, bias: bool = False, **given: Any) -> nn.Module:
            settings = {"kernel_size": 1, "groups": groups, **given}
            return cast(nn.Module, conv(inputs, outputs, bias=bias, device="meta", **settings))

        last = stage(width, layer.out_channels, bias)
        if math.prod(layer.kernel_size) == 1:
            return [stage(layer.in_channels, width, **options), last]
        # The first layer has no bias, so padding of any mode commutes with it.
        options["groups"] = width
        axes = range(len(layer.kernel_size))
        spatial = [options] if self.form == "cp3" else [_one_axis(options, axis) for axis in axes]
        return [stage(layer.in_channels, width), *(stage(width, width, **o) for o in spatial), last]

    def _empty_dense(self) -> Dense:
        options = {name: getattr(self, name) for name in ("in_channels", "out_channels", *OPTIONS)}
        conv = _CONVS[len(self._shape) - 2]
        return cast(Conv, conv(**options, bias=self.bias is not None, device="meta"))


class CPLinear(CPBlock):
    """A linear layer as two thinner ones."""

    _replaces = nn.Linear

    def _build(self, layer: nn.Linear, bias: bool) -> list[nn.Module]:
        self.in_features, self.out_features = layer.in_features, layer.out_features
        return [
            nn.Linear(layer.in_features, self.rank, False, device="meta"),
            nn.Linear(self.rank, layer.out_features, bias, device="meta"),
        ]

    def _empty_dense(self) -> Dense:
        return nn.Linear(self.in_features, self.out_features, self.bias is not None, device="meta")


def empty_block(layer: Dense, rank: int, form: str, bias: bool) -> CPBlock:
    return (CPLinear if isinstance(layer, nn.Linear) else CPConv)(layer, rank, form, bias)


def from_factors(
    layer: Dense, groups: Sequence[Factors], form: str, bias: Tensor | None
) -> CPBlock:
    """Build the block for ``layer`` from the factors of each group."""
    block = empty_block(layer, groups[0][0].shape[1], form, bias is not None)
    block._assign(groups, bias)
    with plain_tensors():
        weight = layer.weight.double()
        block.error = float((block.weight.double() - weight).norm()) / (float(weight.norm()) or 1.0)
    return block


def _one_axis(options: dict[str, Any], axis: int) -> dict[str, Any]:
    """Keep the options of one spatial axis, and make the others neutral."""
    kept = dict(options)
    for name, neutral in (("kernel_size", 1), ("stride", 1), ("dilation", 1), ("padding", 0)):
        if not isinstance(options[name], str):
            kept[name] = tuple(v if n == axis else neutral for n, v in enumerate(options[name]))
    return kept


def _memory_format(weight: Tensor) -> torch.memory_format | None:
    """The channels-last format, if ``weight`` has it. Only strides tell for a 1×1 kernel."""
    if weight.ndim < 4 or weight.stride(1) != 1 or weight.stride(-1) == 1:
        return None
    return torch.channels_last if weight.ndim == 4 else torch.channels_last_3d
