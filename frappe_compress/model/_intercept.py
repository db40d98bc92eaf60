"""The one place that comes between a model and its layers: to watch, reroute or replace them."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize
from torch.nn.utils.spectral_norm import SpectralNorm
from torch.nn.utils.weight_norm import WeightNorm

from frappe_compress._state import overridden
from frappe_compress.core import Batch

Forward = Callable[..., Tensor]  # as ``intercepted`` hands it out

# A block takes over these very dictionaries, so hooks keep firing and their handles keep working.
_HOOKS = (
    "_forward_pre_hooks",
    "_forward_pre_hooks_with_kwargs",
    "_forward_hooks",
    "_forward_hooks_with_kwargs",
    "_forward_hooks_always_called",
    "_backward_pre_hooks",
    "_backward_hooks",
    "_is_full_backward_hook",
)


def norm_hooks(layer: nn.Module) -> list[Any]:
    """The hooks by which old-style weight norm and spectral norm set the layer's weight."""
    hooks = layer._forward_pre_hooks.values()
    return [hook for hook in hooks if isinstance(hook, WeightNorm | SpectralNorm)]


def swap(model: nn.Module, blocks: Mapping[Any, nn.Module], undo: ExitStack) -> None:
    """Replace each layer under all of its names. Closing ``undo`` reverses every change."""
    for layer, block in blocks.items():
        for name in _HOOKS:
            setattr(block, name, getattr(layer, name))
        norms = norm_hooks(layer)
        if norms:
            hooks = layer._forward_pre_hooks.items()
            kept = [(key, hook) for key, hook in hooks if hook not in norms]
            block._forward_pre_hooks = OrderedDict(kept)
        if norms or parametrize.is_parametrized(layer):
            vars(block)["_had_norm"] = True
    relink(model, blocks, undo)


def relink(model: nn.Module, blocks: Mapping[Any, nn.Module], undo: ExitStack) -> None:
    """The same, but every module keeps its own hooks."""
    for parent in list(model.modules()):
        for name, child in list(parent._modules.items()):
            if child is not None and child in blocks:
                undo.callback(parent._modules.__setitem__, name, child)
                parent._modules[name] = blocks[child]


def wiring_of(model: nn.Module) -> Callable[[], AbstractContextManager[None]]:
    """A function that gives the model today's modules again, for the length of a ``with``."""
    slots = [(parent._modules, dict(parent._modules)) for parent in model.modules()]

    @contextmanager
    def rewired() -> Iterator[None]:
        with ExitStack() as undo:
            for children, then in slots:
                undo.callback(children.update, dict(children))
                children.update(then)
            yield

    return rewired


@contextmanager
def swapped(model: nn.Module, blocks: Mapping[Any, nn.Module]) -> Iterator[None]:
    """Hold the blocks in the model for the length of a ``with``."""
    with ExitStack() as undo:
        swap(model, blocks, undo)
        yield


@contextmanager
def intercepted(layers: Iterable[nn.Module], call: Callable[..., Any]) -> Iterator[None]:
    """Run ``call(layer, forward, input)`` in place of each layer's ``forward``.

    ``forward(input)`` runs the layer as it would have run, and ``forward(input, block)`` runs a
    block with the same further arguments. Attributes and hooks stay, and unlike a hook this also
    sees a model that calls ``layer.forward`` itself.
    """

    def stand_in(layer: nn.Module, own: Any, /, *args: Any, **kwargs: Any) -> Any:
        first = args[0] if args else kwargs.pop(next(iter(kwargs)))

        def forward(input: Any, block: nn.Module | None = None) -> Any:
            run = own if block is None else block.forward
            return run(input, *args[1:], **kwargs)

        return call(layer, forward, first)

    with ExitStack() as undo:
        for layer in layers:
            method = partial(stand_in, layer, layer.forward)
            undo.enter_context(overridden(layer, "forward", method))
        yield


def rerouted(blocks: Mapping[Any, nn.Module]) -> AbstractContextManager[None]:
    """Run each block in place of its layer's ``forward``, while the layer stays in the model."""
    return intercepted(blocks, lambda layer, forward, input: forward(input, blocks[layer]))


@contextmanager
def watched(layers: Iterable[nn.Module], see: Callable[[Any, Tensor], Any]) -> Iterator[None]:
    """Call ``see(layer, input)`` before each of the layers runs."""

    def call(layer: nn.Module, forward: Forward, input: Tensor) -> Any:
        see(layer, input)
        return forward(input)

    with intercepted(layers, call):
        yield


class Stop(BaseException):
    """Ends a run early. No ``except Exception`` in a model catches it."""


def stopped_at(module: nn.Module, run: Callable[[], Any]) -> Tensor:
    """What ``module`` is first called with. Nothing from there on runs."""

    def stop(module: nn.Module, args: tuple[Any, ...]) -> None:
        raise Stop(args[0])

    try:
        with module.register_forward_pre_hook(stop, prepend=True):
            run()
    except Stop as stopped:
        return stopped.args[0]  # type: ignore[no-any-return]
    raise ValueError("the model runs other layers on some inputs than on the first ones")


class Value(NamedTuple):
    """Equal for the same tensor, unless that was changed in place."""

    identity: int
    version: int
    shape: torch.Size


@dataclass
class Traced:
    """One call of a module. Its ``input`` or ``output`` is None unless that is one tensor."""

    module: nn.Module
    input: Value | None
    output: Value | None = None
    children: list[Traced] = field(default_factory=list)


def traced(model: nn.Module, batch: Batch) -> Traced:
    """Every call of a module in one run, as a tree."""
    stack = [Traced(model, None)]
    alive = []

    def value(*given: Any) -> Value | None:
        if len(given) != 1 or not isinstance(given[0], Tensor):
            return None
        tensor = given[0]
        alive.append(tensor)  # so that its id stays its own
        return Value(id(tensor), tensor._version, tensor.shape)

    def enter(module: nn.Module, args: Any, kwargs: Any) -> None:
        call = Traced(module, None if kwargs else value(*args))
        stack[-1].children.append(call)
        stack.append(call)

    def leave(module: nn.Module, args: Any, output: Any) -> None:
        stack.pop().output = value(output)

    with ExitStack() as hooks:
        for module in list(model.modules())[1:]:
            hooks.enter_context(
                module.register_forward_pre_hook(enter, prepend=True, with_kwargs=True)
            )
            hooks.enter_context(module.register_forward_hook(leave))
        batch.run(model)
    return stack[0]
