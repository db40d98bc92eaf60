"""Running a stretch of a graph on another view of its values, in which kernels are faster."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from frappe_compress.onnx import Graph, Node, attribute

ELEMENTWISE = (
    *("Relu", "LeakyRelu", "Clip", "Elu", "Selu", "Softplus", "Mish", "Erf"),
    *("Sigmoid", "Tanh", "HardSwish", "HardSigmoid"),
)
FOLLOWING = (*ELEMENTWISE, "Add", "Sub", "Mul", "Div", "Concat")


class View(ABC):
    """A stretch starts at a node that the view ``takes``, and goes on through elementwise ones.

    Attributes
    ----------
    held
        For each value that exists in the view, its name there.
    """

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.held: dict[str, str] = {}

    @abstractmethod
    def takes(self, node: Node) -> bool: ...

    @abstractmethod
    def adapt(self, node: Node, source: str) -> None:
        """Change a node that was taken. It now reads the view of ``source``."""

    @abstractmethod
    def enter(self, name: str) -> str:
        """Append the nodes that view a value."""

    @abstractmethod
    def leave(self, name: str, source: str) -> None:
        """Append the nodes that give ``name``, which was made from ``source``, from its view."""

    @abstractmethod
    def constant(self, value: np.ndarray) -> np.ndarray | None:
        """As it broadcasts in the view, if it can."""

    def joins(self, node: Node, viewed: list[str]) -> bool:
        """Whether a node with several operands pairs them in the view as it did before."""
        return True

    def apply(self) -> None:
        graph = self.graph
        nodes, graph.nodes = graph.nodes, []
        for node in nodes:
            name = node.output[0]
            if len(node.output) == 1 and self.takes(node):
                source = node.input[0]
                if source not in self.held:
                    self.held[source] = self.enter(source)
                node.input[0] = self.held[source]
                self.adapt(node, source)
            elif self._follows(node):
                source = next(operand for operand in node.input if operand in self.held)
                node.input[:] = [self._viewed(operand) for operand in node.input]
            else:
                graph.nodes.append(node)
                continue
            node.output[0] = self.held[name] = graph.new_name(f"{name}_viewed")
            graph.nodes.append(node)
            self.leave(name, source)  # which is dropped unless something reads it
        graph.prune()

    def _follows(self, node: Node) -> bool:
        viewed = [name for name in node.input if name in self.held]
        if not viewed or node.op_type not in FOLLOWING:
            return False
        if node.op_type in ELEMENTWISE:
            return bool(viewed == node.input[:1])
        if not self.joins(node, viewed):
            return False
        if node.op_type == "Concat":
            return len(viewed) == len(node.input) and attribute(node, "axis") == 1
        if len(viewed) == 2:
            return True
        other = self.graph.constants.get(next(n for n in node.input if n not in self.held))
        return other is not None and (not other.ndim or self.constant(other) is not None)

    def _viewed(self, name: str) -> str:
        value = self.graph.constants.get(name)
        if value is not None and value.ndim:
            return self.graph.new_constant(name, self.constant(value))
        return self.held.get(name, name)


def with_axes(value: np.ndarray, count: int) -> np.ndarray | None:
    """With leading axes of one, up to ``count`` axes."""
    return value.reshape((1,) * (count - value.ndim) + value.shape) if value.ndim <= count else None
