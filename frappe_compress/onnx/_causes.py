"""Why a graph gives other outputs than its model."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn

from frappe_compress._state import same_noise
from frappe_compress.core import Batch
from frappe_compress.onnx._agreement import Case, as_numbers, excess
from frappe_compress.onnx._axes import FreeAxes, Sizes
from frappe_compress.onnx._graph import Graph
from frappe_compress.onnx._session import input_tensors
from frappe_compress.onnx._stateless import Calls, located
from frappe_compress.onnx._trace import Trace
from frappe_compress.onnx._values import values_in

SIZES_ADVICE = (
    "The model's forward must compute its sizes from x.shape, with no int(), len() or branch on "
    "them; or export one file for each size"
)


def cause_of(
    model: nn.Module, axes: FreeAxes, trace: Trace, graph: Graph, sizes: Sizes, case: Case
) -> str:
    """In words, or "" if none is found."""
    broken = [condition for condition in trace.conditions if not condition.holds(sizes)]
    if sizes != trace.sizes:
        usual, other = _calls(model, axes.batch_of(trace.sizes)), _calls(model, case.batch)
        for (call, shape), (other_call, other_shape) in zip(usual, other, strict=False):
            if call != other_call:
                break
            if len(shape) != len(other_shape):
                return f"{call} gives another number of axes there; name the axes that it drops"
            if broken and call.startswith("adaptive_") and max(shape[2:], default=1) > 1:
                return (
                    f"ONNX has no adaptive pooling, so {call} is written with the windows of the "
                    "example's size. Pool to one value, or export one file for each size"
                )
    operation = None
    with suppress(Exception):  # the program may not run at these sizes
        operation = _first_wrong_operation(trace, graph, case)
    if operation is not None:
        return f"the exporter's version of {operation} is not torch's; write it in another way"
    if broken:
        shortest = min((condition.text for condition in broken), key=len)
        return f"the trace holds only if {shortest}, as after a branch on a size. {SIZES_ADVICE}"
    return ""


def _calls(model: nn.Module, batch: Batch) -> list[tuple[str, torch.Size]]:
    with same_noise(), Calls(model) as recorder:
        batch.run(model)
    return list(recorder.calls)


class _Comparing(torch.fx.Interpreter):
    """Runs torch's program, and notes the nodes whose values the graph does not share."""

    def __init__(self, module: Any, values: dict[str, Tensor], tolerance: float) -> None:
        super().__init__(module)
        self._values, self._tolerance = values, tolerance
        self.wrong: list[Any] = []

    def run_node(self, node: Any) -> Any:
        value = super().run_node(node)
        if isinstance(value, Tensor) and node.name in self._values:
            got, wanted = as_numbers([self._values[node.name], value])
            if got.shape != wanted.shape or excess(got, wanted, self._tolerance):
                self.wrong.append(node)
        return value


def _first_wrong_operation(trace: Trace, graph: Graph, case: Case) -> str | None:
    """The exporter names a graph's values after the program's nodes."""
    program = trace.program
    made = {name for node in graph.nodes for name in node.output}
    nodes = [node for node in program.graph.nodes if isinstance(node.meta.get("val"), Tensor)]
    names = [node.name for node in nodes if node.name in made]
    values = dict(values_in(graph, names, [case.batch]))
    given = dict(zip(trace.names, input_tensors(case.batch.map(torch.clone)), strict=True))
    held = program.state_dict | program.constants
    inputs = [
        held[spec.target].clone() if spec.target else given.get(spec.arg.name)
        for spec in program.graph_signature.input_specs
    ]
    interpreter = _Comparing(program.graph_module, values, case.tolerance)
    interpreter.run(*inputs)
    if not interpreter.wrong:
        return None
    node = interpreter.wrong[0]
    while node.op == "call_function" and node.target.__name__ == "getitem":
        node = node.args[0]
    module, _ = [("", ""), *node.meta.get("nn_module_stack", {}).values()][-1]
    if case.batch.forward is not None:
        module = module.removeprefix("model").lstrip(".")
    return located(node.target.__name__.partition(".")[0], module)
