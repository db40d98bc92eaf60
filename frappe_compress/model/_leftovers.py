"""The buffers that a FLOP counter or a profiler leaves behind, which no computation uses."""

from __future__ import annotations

from collections.abc import Iterable

from torch import nn

_KNOWN = {"total_ops", "total_params"}
_WEIGHTLESS = (nn.ReLU, nn.ReLU6, nn.LeakyReLU, nn.SiLU, nn.GELU, nn.MaxPool2d, nn.Dropout)
_CONVOLUTIONS = (nn.Conv1d, nn.Conv2d, nn.Conv3d)


def leftovers(model: nn.Module, entries: Iterable[str] | None = None) -> set[str]:
    """The attribute names of such buffers, among a state dict's ``entries`` or the model's own.

    A profiler puts the same ones in convolutions and in modules that compute without any.
    """
    modules = dict(model.named_modules(remove_duplicate=False))
    if entries is None:
        entries = dict(model.named_buffers(remove_duplicate=False))
    parts = [entry.rpartition(".") for entry in entries]

    def attributes_of(kinds: tuple[type, ...]) -> set[str]:
        return {attribute for owner, _, attribute in parts if isinstance(modules.get(owner), kinds)}

    everywhere = attributes_of(_WEIGHTLESS) & attributes_of(_CONVOLUTIONS)
    return (everywhere - {"weight", "bias"}) | _KNOWN
