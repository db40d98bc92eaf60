"""A float graph as a quantise/dequantise graph, on onnxruntime's quantiser."""

from __future__ import annotations

import copy
import math
import tempfile
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from frappe_compress._state import quiet
from frappe_compress.data._batch import Batch
from frappe_compress.runtime._onnx import Session, feed

if TYPE_CHECKING:
    from onnx import ModelProto

_PRODUCTS = ("Conv", "Gemm", "MatMul")
# These are quantised only between products, to spare the conversions.
_LINKS = (
    *("Relu", "Clip", "LeakyRelu", "Sigmoid", "MaxPool", "AveragePool", "GlobalAveragePool"),
    *("Concat", "Resize", "Slice", "Pad", "Add", "Mul"),
)
_SHARE = 0.15  # of the loss, which a node must cause to be kept in float
_MOST_TRIALS = 24


def _candidates(proto: ModelProto) -> list[str]:
    """The nodes worth quantising, in the order in which they run.

    onnxruntime's default takes every node that it can. That includes the arithmetic inside
    normalisations, where 8 bits cannot hold a square or a sum with a constant.
    """
    constants = {value.name for value in proto.graph.initializer}
    constants |= {node.output[0] for node in proto.graph.node if node.op_type == "Constant"}
    quantised: set[str] = set()
    names = []
    for index, node in enumerate(proto.graph.node):
        node.name = f"{node.name or node.op_type}_{index}"
        if node.op_type in _PRODUCTS:
            wanted = node.input[1] in constants
        elif node.op_type in ("Add", "Mul", "Concat"):
            wanted = len(set(node.input)) > 1 and quantised.issuperset(node.input)
        else:
            wanted = node.op_type in _LINKS and node.input[0] in quantised
        if wanted:
            names.append(node.name)
            quantised.update(node.output)
    return names


class Quantiser:
    """Measures the range of every tensor once, and then quantises any set of ``nodes``."""

    def __init__(self, proto: ModelProto, batches: Sequence[Batch]) -> None:
        import onnx
        from onnxruntime.quantization import create_calibrator

        self._float = onnx.shape_inference.infer_shapes(proto)
        self.nodes = _candidates(self._float)
        names = [value.name for value in proto.graph.input]
        feeds = (feed(names, batch) for batch in batches)
        reader = type("Feeds", (), {"get_next": lambda _: next(feeds, None)})()
        with tempfile.TemporaryDirectory() as folder, quiet(""):
            onnx.save(self._float, source := Path(folder, "float.onnx"))
            calibrator = create_calibrator(
                source, [*_PRODUCTS, *_LINKS], str(Path(folder, "ranges.onnx"))
            )
            calibrator.collect_data(reader)
            self._ranges = calibrator.compute_data()

    def graph(self, nodes: Collection[str] | None = None) -> ModelProto:
        """Unsigned activations, and signed weights with a scale for each output channel.

        The weights have 7 bits. With 8, sums of products overflow on x86 CPUs without VNNI, and
        those with it are no faster.
        """
        from onnxruntime.quantization import QDQQuantizer, QuantType

        if not (nodes := self.nodes if nodes is None else nodes):
            return self._float
        with quiet(""):
            quantiser: Any = QDQQuantizer(
                copy.deepcopy(self._float),
                True,
                True,
                QuantType.QInt8,
                QuantType.QUInt8,
                copy.deepcopy(self._ranges),
                list(nodes),
                [],
                [*_PRODUCTS, *_LINKS],
                {},
            )
            quantiser.quantize_model()
        quantiser.model.topological_sort()
        return quantiser.model.model  # type: ignore[no-any-return]

    def careful_graph(
        self, loss: Callable[[ModelProto], float], limit: float
    ) -> tuple[ModelProto, list[str]]:
        """The graph, and the nodes kept in float because they take ``loss`` past ``limit``."""
        if (total := loss(best := self.graph())) <= limit:
            return best, []
        # Halve the stretch of nodes that loses most, until single ones are left.
        stretches, floats = [(total, self.nodes)], []
        for _ in range(_MOST_TRIALS // 2):
            stretches.sort(key=lambda stretch: stretch[0])
            if not stretches or stretches[-1][0] < max(_SHARE * min(total, 1), limit / 4):
                break
            nodes = stretches.pop()[1]
            for half in (nodes[: len(nodes) // 2], nodes[len(nodes) // 2 :]):
                lost = loss(self.graph(half))
                if len(half) > 2:
                    stretches.append((lost, half))
                elif lost >= max(_SHARE * min(total, 1), limit / 4):
                    floats += half
        if floats:
            other = self.graph([node for node in self.nodes if node not in floats])
            if loss(other) < (1 - _SHARE) * total:
                return other, floats
        return best, []

    def float_share(self, floats: Collection[str], batch: Batch) -> float:
        """The share of the MACs that stays in float, if the nodes ``floats`` do too."""
        from onnx import helper

        probe = copy.deepcopy(self._float)
        nodes = [n for n in probe.graph.node if n.op_type in (*_PRODUCTS, "ConvTranspose")]
        names = {name for node in nodes for name in (*node.input[:2], node.output[0])}
        del probe.graph.output[:]
        for name in names:
            probe.graph.node.append(helper.make_node("Shape", [name], [f"{name}_shape"]))
            probe.graph.output.append(helper.make_empty_tensor_value_info(f"{name}_shape"))
        if not nodes:
            return 0.0
        session = Session(probe)
        shapes = dict(
            zip(names, session.session.run(None, feed(session.names, batch)), strict=True)
        )

        def macs(node: Any) -> int:
            given, weight, result = (shapes[n].tolist() for n in (*node.input[:2], node.output[0]))
            each = math.prod(weight[1:]) if "Conv" in node.op_type else given[-1]
            return int(each * math.prod(given if node.op_type == "ConvTranspose" else result))

        kept = (node for node in nodes if node.name in floats or node.name not in self.nodes)
        return sum(map(macs, kept)) / (sum(map(macs, nodes)) or 1)
