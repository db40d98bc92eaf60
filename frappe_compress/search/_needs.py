"""What a rank rule needs of the stages before it, so that they need not know its type."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import nn

from frappe_compress.core import Batch, Forward


@dataclass(frozen=True)
class Needs:
    """A built-in rule has these as its ``_needs``. The defaults are for a user's rule.

    Attributes
    ----------
    chooses
        Whether it chooses the ranks itself. It then gets inputs, guessed ones if need be.
    compares
        Whether it then compares plans with the dense model, and so needs samples set aside.
    confirms
        Whether it must show on those that a limit is kept, and so needs many.
    ranks_named
        Whether it gives a rank to every layer that the user named.
    insists
        Whether its ranks are obeyed even where a block is larger than its layer.
    size_for
        The unit, if it has one that cannot be counted without the inputs' size.
    share
        Of the MACs or the time, if it must keep no more.
    example_input
        Its own, which comes before that of ``compress``.
    spare_example
        Gives an example for the model and its ``forward``, for when ``compress`` has no inputs.
    """

    chooses: bool = True
    compares: bool = True
    confirms: bool = False
    ranks_named: bool = False
    insists: bool = False
    size_for: str | None = None
    share: float | None = None
    example_input: Any = None
    spare_example: Callable[[nn.Module, Forward | None], Batch | None] | None = None


def needs_of(rule: Any) -> Needs:
    needs = getattr(rule, "_needs", None)
    if isinstance(needs, Needs):
        return needs
    return Needs(example_input=getattr(rule, "example_input", None))
