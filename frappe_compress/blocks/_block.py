"""The modules that replace a convolution or a linear layer."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Optional, TypeVar, cast

import torch
from torch import Tensor, nn
from torch.jit import is_scripting  # type: ignore[attr-defined]

from frappe_compress._checks import check_choice, check_rank
from frappe_compress._settings import FORMS
from frappe_compress._state import is_capturing, plain_tensors, seeded
from frappe_compress.blocks import _strips
from frappe_compress.blocks._fusion import register
from frappe_compress.blocks._layout import (
    CONVS,
    TRANSPOSED,
    Conv,
    Dense,
    Layout,
    Transposed,
    outputs_first,
)
from frappe_compress.blocks._padded import PADDED, Padded, pad
from frappe_compress.blocks._weight import RebuiltWeight, filter_scales
from frappe_compress.cp import Factors, balance, from_tensorly, rebuild, to_tensorly

if TYPE_CHECKING:
    from tensorly.cp_tensor import CPTensor

B = TypeVar("B", bound="CPBlock")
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

    __jit_unused_properties__: ClassVar[list[str]] = ["weight", "bias", "rank", "_groups"]
    _replaces: ClassVar[Any]

    def __init__(self, layer: Dense, rank: int, form: str = "cp3", bias: bool = False) -> None:
        self._check_layer(layer)
        check_choice(form, "form", FORMS)
        super().__init__()
        self.form = "cp3" if isinstance(layer, Transposed) else form
        self.error: float | None = None
        self._had_bias = layer.bias is not None  # earlier releases' calibration added one
        with plain_tensors():
            self.extend(self._build(layer, check_rank(rank), bias or layer.bias is not None))
            self.to_empty(device=layer.weight.device).to(layer.weight.dtype)
            _copy_memory_format(layer.weight, self)
        self.requires_grad_(layer.weight.requires_grad).train(layer.training)
        if layer.bias is not None:
            cast(Tensor, self.bias).requires_grad_(layer.bias.requires_grad)

    @classmethod
    def _check_layer(cls, layer: Any) -> None:
        if not isinstance(layer, cls._replaces):
            raise TypeError(f"{cls.__name__} cannot replace a {type(layer).__name__}")

    def _build(self, layer: Any, rank: int, bias: bool) -> list[nn.Module]:
        raise NotImplementedError

    def _empty_dense(self) -> Dense:
        raise NotImplementedError

    def __getitem__(self, index: int | slice) -> Any:
        layers = list(self)
        return nn.Sequential(*layers[index]) if isinstance(index, slice) else layers[index]

    # Sizes are read from the layers, so that they stay true when another tool prunes those.
    @property
    def rank(self) -> int:
        return int(self[-1].weight.shape[1])

    @property
    def _groups(self) -> int:
        return int(getattr(self[-1], "groups", 1))

    @property
    def weight(self) -> Tensor:
        """The dense weight, rebuilt, for code that reads it instead of calling the layer.

        Scaling its filters, in place or by assignment, scales the block. Other writes raise.
        """
        weight = outputs_first(self, self._filters())
        if is_capturing() or type(weight) is not Tensor:
            return weight
        return RebuiltWeight.of(weight, self._write)

    def _filters(self) -> Tensor:
        filters = torch.cat([rebuild(factors) for factors in self._factors()])
        return filters.view(*filters.shape[:2], *getattr(self, "kernel_size", ()))

    def _write(self, weight: Tensor) -> None:
        with plain_tensors():
            self._scale_filters(
                filter_scales(self._filters(), outputs_first(self, weight.detach()))
            )

    def _scale_filters(self, scales: Tensor) -> None:
        last = self[-1].weight.data
        last.mul_(scales.view(-1, *[1] * (last.ndim - 1)).to(last.dtype))

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "weight":
            self._write(value)
        elif name == "bias":
            self[-1].bias = value
        else:
            super().__setattr__(name, value)

    def register_parameter(self, name: str, param: nn.Parameter | None) -> None:
        if name in ("weight", "bias"):
            setattr(self, name, param)
        else:
            super().register_parameter(name, param)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        if f"{prefix}weight" in state:
            raise RuntimeError(
                f"{prefix}weight is a dense weight, but the layer is compressed; use "
                "frappe_compress.load(model, state_dict), which makes the model fit the weights"
            )
        # Earlier releases' calibration gave every block a bias.
        if self.bias is None and f"{prefix}{len(self) - 1}.bias" in state:
            weight = self[-1].weight
            self[-1].bias = nn.Parameter(weight.new_zeros(len(weight)), weight.requires_grad)
        super()._load_from_state_dict(state, prefix, *args)

    @property
    def bias(self) -> Tensor | None:
        return cast("Tensor | None", self[-1].bias)

    def _factors(self) -> list[Factors]:
        matrices = [outputs_first(stage, stage.weight).flatten(1) for stage in self[:]]
        groups = []
        for group in range(self._groups):
            *inner, outputs = (matrix.chunk(self._groups)[group] for matrix in matrices)
            groups.append([outputs, *(factor.T for factor in inner)])
        return groups

    def _stage_weights(self, groups: Sequence[Factors]) -> list[Tensor]:
        """The weight of each stage that holds the factors of these groups."""
        outputs, *others = zip(*groups, strict=True)
        matrices = [torch.cat([factor.T for factor in mode]) for mode in others]
        weights = []
        for stage, matrix in zip(self[:], [*matrices, torch.cat(outputs)], strict=True):
            shape = outputs_first(stage, stage.weight).shape
            weights.append(outputs_first(stage, matrix.reshape(shape)))
        return weights

    def _assign(self, groups: Sequence[Factors], bias: Tensor | None) -> None:
        with plain_tensors():
            for stage, weight in zip(self[:], self._stage_weights(groups), strict=True):
                stage.weight.copy_(weight)
            if self.bias is not None and bias is not None:
                self.bias.copy_(bias)

    def to_dense(self) -> Dense:
        """Return the stock layer that computes the same function."""
        with plain_tensors():
            like = self[-1].weight
            dense = self._empty_dense().to_empty(device=like.device).to(like.dtype)
            dense.weight.copy_(outputs_first(self, self._filters()))
            if dense.bias is not None and self.bias is not None:
                dense.bias.copy_(self.bias).requires_grad_(self.bias.requires_grad)
            _copy_memory_format(self[0].weight, dense)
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
            if isinstance(conv, Transposed):
                raise TypeError("from_cp takes no transposed convolution; use compress")
            sides = tuple(map(len, factors))
            shape = tuple(conv.weight.shape)
            form = "cp4" if len(sides) > 3 else "cp3"
            layout = Layout.of(conv, form)
            while len(factors) > len(layout.shape) and len(factors[-1]) == 1:
                scale = factors.pop()
                factors[0] = factors[0] * scale
            if tuple(map(len, factors)) != (shape[0], *layout.shape[1:]):
                raise ValueError(f"cp has shape {sides}, which does not fit a weight of {shape}")
            if not all(factor.isfinite().all() for factor in factors):
                raise ValueError("cp has NaN or infinite values; decompose the weight again")
            outputs, *inner = factors
            groups = [balance([rows, *inner]) for rows in outputs.chunk(layout.groups)]
            return cast(B, from_factors(conv, groups, form, conv.bias))

    def extra_repr(self) -> str:
        text = f"rank={self.rank}, form={self.form!r}"
        if vars(self).get("_had_norm"):  # torch's error on removing a norm prints the module
            text += ", weight norm folded in (call remove_weight_norm first, before compress)"
        return text


class CPConv(CPBlock):
    """A CP-decomposed ``Conv1d``, ``Conv2d`` or ``Conv3d``.

    ``cp3`` is 1×1, depthwise k×k, 1×1. ``cp4`` has one depthwise layer for each kernel axis. A 1×1
    convolution becomes two. The block has the dense layer's attributes, such as ``stride``.

    References
    ----------
    Lebedev et al., "Speeding-up convolutional neural networks using fine-tuned CP-decomposition".
    """

    _replaces: ClassVar[Any] = Conv
    _options: ClassVar[tuple[str, ...]] = OPTIONS
    _kinds: ClassVar[Any] = CONVS  # of the stages that carry the options, by spatial axes

    @property
    def in_channels(self) -> int:
        return self[0].in_channels  # type: ignore[no-any-return]

    @property
    def out_channels(self) -> int:
        return self[-1].out_channels  # type: ignore[no-any-return]

    def _build(self, layer: Conv, rank: int, bias: bool) -> list[nn.Module]:
        for name in ("transposed", "output_padding", *OPTIONS):
            setattr(self, name, getattr(layer, name))
        axes = len(layer.kernel_size)
        width = rank * layer.groups
        options = {name: getattr(layer, name) for name in self._options}
        pointwise = partial(CONVS[axes], kernel_size=1, groups=layer.groups, device="meta")
        sliding = partial(self._kinds[axes], bias=False, device="meta")
        last = pointwise(width, layer.out_channels, bias=bias)
        if math.prod(layer.kernel_size) == 1:
            return [sliding(layer.in_channels, width, **options), last]
        # The first layer has no bias, so padding of any mode commutes with it.
        first = pointwise(layer.in_channels, width, bias=False)
        options["groups"] = width
        if self.form == "cp3":
            return [first, sliding(width, width, **options), last]
        kernels = [sliding(width, width, **_one_axis(options, axis)) for axis in range(axes)]
        return [first, *kernels, last]

    def forward(self, input: Tensor) -> Tensor:
        if not is_scripting():  # noqa: SIM102 (TorchScript skips only a condition of this form)
            if _strips.suits(self, input):
                return _strips.run(self, input)
        for stage in self:
            input = stage(input)
        return input

    def _empty_dense(self, kinds: Any = None) -> Dense:
        names = ("in_channels", "out_channels", *self._options)
        options = {name: getattr(self, name) for name in names}
        conv = (kinds or self._kinds)[self[0].weight.ndim - 2]
        return cast(Conv, conv(**options, bias=self.bias is not None, device="meta"))


class CPTransposedConv(CPConv):
    """A transposed convolution as a 1×1 layer, a depthwise transposed one, and a 1×1 layer."""

    _replaces = Transposed
    _options = (*OPTIONS, "output_padding")
    _kinds = TRANSPOSED

    def forward(self, input: Tensor, output_size: Optional[list[int]] = None) -> Tensor:  # noqa: UP045
        for stage in self:
            if hasattr(stage, "_takes_output_size"):
                input = stage(input, output_size)
            else:
                input = stage(input)
        return input

    def _build(self, layer: Any, rank: int, bias: bool) -> list[nn.Module]:
        stages = super()._build(layer, rank, bias)
        vars(stages[-2])["_takes_output_size"] = True  # an attribute that TorchScript can see
        return stages


class CPPaddedConv(CPConv):
    """A block for a convolution that pads its input in a way of its own; see ``Padded``."""

    _replaces = Padded

    def _build(self, layer: Any, rank: int, bias: bool) -> list[nn.Module]:
        self.extra_padding, self.extra_mode = layer.extra_padding, layer.extra_mode
        self.reach, self.steps = layer.reach, layer.steps
        return super()._build(layer, rank, bias)

    def forward(self, input: Tensor) -> Tensor:
        kernel = 1 if len(self) > 2 else 0  # pad just before it, where channels are few
        for index, stage in enumerate(self):
            if index == kernel:
                input = pad(input, self.extra_padding, self.extra_mode, self.reach, self.steps)
            input = stage(input)
        return input

    def _empty_dense(self, kinds: Any = None) -> Dense:
        dense: Any = super()._empty_dense(PADDED)
        return cast(Dense, dense.padding_by(self.extra_padding, self.extra_mode))


class CPLinear(CPBlock):
    """A linear layer as two thinner ones."""

    _replaces = nn.Linear

    @property
    def in_features(self) -> int:
        return self[0].in_features  # type: ignore[no-any-return]

    @property
    def out_features(self) -> int:
        return self[-1].out_features  # type: ignore[no-any-return]

    def _build(self, layer: nn.Linear, rank: int, bias: bool) -> list[nn.Module]:
        return [
            nn.Linear(layer.in_features, rank, False, device="meta"),
            nn.Linear(rank, layer.out_features, bias, device="meta"),
        ]

    def _empty_dense(self) -> Dense:
        return nn.Linear(self.in_features, self.out_features, self.bias is not None, device="meta")


register([CPConv, CPTransposedConv, CPPaddedConv, CPLinear])


def has_blocks(model: nn.Module) -> bool:
    return any(isinstance(module, CPBlock) for module in model.modules())


def empty_block(layer: Dense, rank: int, form: str, bias: bool) -> CPBlock:
    for kind in (CPLinear, CPTransposedConv, CPPaddedConv):
        if isinstance(layer, kind._replaces):
            return kind(layer, rank, form, bias)
    return CPConv(layer, rank, form, bias)


def placeholder(layer: Dense, rank: int, form: str) -> CPBlock:
    """A block that takes as long as a fitted one. Its weights keep values at an ordinary size."""
    block = empty_block(layer, rank, form, True)
    with seeded(0), plain_tensors():
        for weight in block.parameters():
            noise = torch.randn(weight.shape, device="cpu") / weight[0].numel() ** 0.5
            weight.copy_(noise * (0.1 if weight.ndim == 1 else 1.0))
    return block


def widened(block: CPBlock, rank: int) -> CPBlock:
    """A block with the same outputs and more components, which add nothing until they learn."""
    extra = rank - block.rank
    groups = []
    with seeded(0), plain_tensors():
        for outputs, *inner in block._factors():
            fresh = [torch.randn(len(f), extra).to(f) * f.square().mean().sqrt() for f in inner]
            pairs = zip(
                (outputs, *inner), (outputs.new_zeros(len(outputs), extra), *fresh), strict=True
            )
            groups.append([torch.cat(pair, 1) for pair in pairs])
    wider = from_factors(block._original(), groups, block.form, block.bias)
    wider.error = block.error
    return wider


def from_factors(
    layer: Dense, groups: Sequence[Factors], form: str, bias: Tensor | None
) -> CPBlock:
    """Build the block for ``layer`` from the factors of each group."""
    rank = groups[0][0].shape[1]
    block = empty_block(layer, rank, form, bias is not None)
    block._assign(groups, bias)
    with plain_tensors():
        weight = outputs_first(layer, layer.weight).double()
        distance = float((block._filters().double() - weight).norm())
        block.error = distance / (float(weight.norm()) or 1.0)
    return block


def _one_axis(options: dict[str, Any], axis: int) -> dict[str, Any]:
    """Keep the options of one spatial axis, and make the others neutral."""
    kept = dict(options)
    for name, neutral in (("kernel_size", 1), ("stride", 1), ("dilation", 1), ("padding", 0)):
        if isinstance(options[name], str):
            continue
        values = [neutral] * len(options[name])
        values[axis] = options[name][axis]
        kept[name] = tuple(values)
    return kept


def _copy_memory_format(weight: Tensor, module: nn.Module) -> None:
    """Make ``module`` channels-last if ``weight`` is. Only strides tell for a 1×1 kernel."""
    if weight.ndim < 4 or weight.stride(1) != 1 or weight.stride(-1) == 1:
        return
    layout = torch.channels_last if weight.ndim == 4 else torch.channels_last_3d
    module.to(memory_format=layout)
