"""Which nodes of an int8 graph to keep in float."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

from frappe_compress.onnx.quantize._int8 import Quantiser

if TYPE_CHECKING:
    from onnx import ModelProto

_SHARE = 0.15  # of the loss, which a node must cause to be harmful
_SHORTEST = 2  # nodes, such as a convolution and its activation


class _Stretch(NamedTuple):
    """Nodes that run in a row, and the loss with only them in int8."""

    loss: float
    nodes: list[str]


class Stretches:
    """Halves the stretch that loses most, again and again, in at most so many ``trials``.

    The losses of stretches roughly add up, and whole ones need few conversions.
    """

    def __init__(
        self, quantiser: Quantiser, loss: Callable[[ModelProto], float], trials: int
    ) -> None:
        self._quantiser, self._loss, self._trials = quantiser, loss, trials
        self._shortest_reached = len(quantiser.nodes) >> max((trials - 1) // 2, 0)

    @cached_property
    def _total(self) -> float:
        return self._loss(self._quantiser.graph())

    @cached_property
    def _stretches(self) -> list[_Stretch]:
        return [_Stretch(self._total, self._quantiser.nodes)]

    def _halve(self, notable: float) -> None:
        while self._trials > 2:  # the last one checks the result
            long = [stretch for stretch in self._stretches if len(stretch.nodes) > _SHORTEST]
            worst = max(long, default=None)
            if worst is None or worst.loss < notable:
                return
            self._stretches.remove(worst)
            nodes = worst.nodes
            for half in (nodes[: len(nodes) // 2], nodes[len(nodes) // 2 :]):
                self._stretches.append(_Stretch(self._loss(self._quantiser.graph(half)), half))
            self._trials -= 2

    def harmful(self, limit: float) -> list[str]:
        """The few nodes to keep in float, if rounding all of them takes the loss past ``limit``.

        A node has to cause a larger share of the loss than its share of the MACs. No trial is
        spent if there are too few to single one out.
        """
        if self._shortest_reached > _SHORTEST or self._total <= limit:
            return []
        quantiser, total = self._quantiser, min(self._total, 1)
        notable = max(_SHARE * total, limit / 4)
        self._halve(notable)
        floats = [
            node
            for loss, nodes in self._stretches
            if len(nodes) <= _SHORTEST
            and loss >= max(notable, quantiser.share_of_macs(nodes) * total)
            for node in nodes
        ]
        others = [node for node in quantiser.nodes if node not in floats]
        if not floats or not self._trials:
            return []
        return floats if self._loss(quantiser.graph(others)) < (1 - _SHARE) * self._total else []

    def leaving(self, share: float) -> list[str]:
        """The cheapest nodes to keep in float, so that the rest cause this share of the loss.

        There are none if only a file wholly in float would do.
        """
        self._halve(0.0)
        quantiser = self._quantiser

        def loss_for_gain(stretch: _Stretch) -> float:
            # Time goes to arithmetic, and to moving each node's values.
            moving = len(stretch.nodes) / len(quantiser.nodes)
            return stretch.loss / (quantiser.share_of_macs(stretch.nodes) + moving)

        room = share * sum(stretch.loss for stretch in self._stretches)
        floats = []
        for stretch in sorted(self._stretches, key=loss_for_gain):
            if stretch.loss <= room:
                room -= stretch.loss
            else:
                floats += stretch.nodes
        return floats if len(floats) < len(quantiser.nodes) else []
