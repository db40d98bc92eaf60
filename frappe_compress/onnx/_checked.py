"""A model's graph that is right wherever it runs, or an error that says why there is none."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from torch import nn

from frappe_compress.model import Snapshot, restored
from frappe_compress.onnx._agreement import Case
from frappe_compress.onnx._axes import FreeAxes, Sizes
from frappe_compress.onnx._causes import SIZES_ADVICE, cause_of
from frappe_compress.onnx._conditions import witnesses
from frappe_compress.onnx._graph import Graph
from frappe_compress.onnx._portable import with_lowest_versions
from frappe_compress.onnx._resize import round_as_torch
from frappe_compress.onnx._session import Run, Session, name_outputs
from frappe_compress.onnx._trace import Trace, trace

if TYPE_CHECKING:
    from onnx import ModelProto

_AFFORDABLE = 2**22  # input values that a model is run on, unless the example is about as large
_MOST_TRACES = 3  # beyond a limit on a size, where there may be further branches


class _WrongError(ValueError):
    """``remedy`` holds the options of another trace, which may be right."""

    def __init__(self, text: str, *remedies: dict[str, Any]) -> None:
        super().__init__(text)
        self.remedies = remedies


@dataclass(frozen=True)
class CheckedGraph:
    """A graph, and the ``cases`` on which any rewrite of it must be right too."""

    graph: Graph
    cases: list[Case]
    output: Any  # the model's, for the smallest batch

    def check(self, proto: ModelProto, load: Callable[[ModelProto], Run], runtime: str) -> None:
        run = _loaded(proto, load, runtime)
        for case in self.cases:
            fault = case.fault(run(case.batch))
            if fault is not None:
                raise ValueError(
                    f"the graph is wrong on {case.batch.describe()} once it is laid out for "
                    f"{runtime}: {fault}"
                )


def checked_graph(model: nn.Module, axes: FreeAxes) -> CheckedGraph:
    with restored(model) as start:
        try:
            return _Check(model, axes, start).run(sizes=axes.usual)
        except _WrongError as error:
            for remedy in error.remedies:
                with suppress(Exception):
                    return _Check(model, axes, start).run(**{"sizes": axes.usual} | remedy)
            raise ValueError(str(error)) from error.__cause__


def _brief(error: Exception) -> str:
    return " ".join(str(error).split())[:300]


def _loaded(proto: ModelProto, load: Callable[[ModelProto], Run], runtime: str) -> Run:
    from onnx import checker

    try:
        checker.check_model(proto)
        return load(proto)
    except Exception as error:  # it has no kernels for some operations and dtypes
        text = f"{runtime} cannot run the exported graph: {_brief(error)}"
        raise _WrongError(text, {"opset": None}) from error


class _Check:
    """One trace, tried at the usual sizes and at those that break its conditions."""

    def __init__(self, model: nn.Module, axes: FreeAxes, start: Snapshot) -> None:
        self._model, self._axes, self._start = model, axes, start
        self._runs: dict[Any, bool] = {}  # by sizes, whether the model does

    def run(self, **options: Any) -> CheckedGraph:
        axes = self._axes
        self._options = options
        self._trace = self._traced(options["sizes"])
        self._check_free()
        self._graph = Graph(self._trace.proto)
        round_as_torch(self._graph, self._trace.floats())
        proto = with_lowest_versions(self._graph.to_proto())
        self._run = _loaded(proto, lambda each: Session(each, keep_memory=False).run, "onnxruntime")
        usual = [self._trace.sizes, *axes.batch_sizes(), *axes.others]
        cases = [case for sizes in usual for case in self._try(sizes, must_run=True)]
        if not cases[0].is_telling:
            raise ValueError("the model's outputs are NaN or infinite, so no file can be checked")
        self._try_conditions()
        del self._run
        self._start.restore()
        proto = self._graph.to_proto()
        output = axes.batch_of(axes.usual | axes.at_batch(axes.least)).run(self._model)
        name_outputs(proto, output)
        # An odd batch tries the model's own code. A rewrite treats all batches of several alike.
        cases = [case for case in cases if len(case.batch) <= 2 * axes.least]
        return CheckedGraph(Graph(proto), cases, output)

    def _traced(self, sizes: Sizes) -> Trace:
        self._start.restore()
        options: dict[str, Any] = self._options | {"sizes": sizes}
        try:
            return trace(self._model, self._axes, **options)
        finally:
            self._start.restore()  # or what the model stores would be the tracer's stand-ins

    def _check_free(self) -> None:
        axes, traced = self._axes, self._trace
        remedies: list[dict[str, Any]] = [{"strict": True}]
        if not all(map(traced.is_free, axes.batch)):
            raise _WrongError(
                "the model fixes its batch size during export, as len(x) or int(x.shape[0]) in a "
                "forward does; write x.shape[0], or -1 in a reshape",
                *remedies,
            )
        sides = [axis for group in axes.sides for axis in group if traced.is_read(axis)]
        if axes.sides and not sides:
            raise axes.no_other_sizes()
        for place, axis in (side for side in sides if not traced.is_free(side)):
            raise _WrongError(
                f"the exported graph does not work at other sizes: the model fixes axis {axis} of "
                f"{traced.names[place]} during export. {SIZES_ADVICE}",
                *remedies,
                self._traced_at(axes.others[0]),  # it may have a cache for the example's size
            )

    def _traced_at(self, sizes: Sizes) -> dict[str, Any]:
        return {"sizes": sizes | self._axes.at_batch(2 * self._axes.least)}

    def _try(self, sizes: Sizes, must_run: bool) -> Iterator[Case]:
        """The case, if it is new and the model runs on it. The file must then be right, or fail."""
        key = frozenset(sizes.items())
        if key in self._runs:
            return
        self._runs[key] = False
        self._start.restore()
        try:
            case = Case(self._model, self._axes.batch_of(sizes))
        except Exception:
            if sizes == self._trace.sizes:
                raise
            return
        self._runs[key] = True
        try:
            outputs = self._run(case.batch)
        except Exception as error:
            if must_run:
                raise self._wrong(sizes, case, _brief(error)) from error
            return
        fault = case.fault(outputs)
        if fault is not None:
            raise self._wrong(sizes, case, fault)
        yield case

    def _wrong(self, sizes: Sizes, case: Case, fault: str) -> _WrongError:
        traced = self._trace
        cause = cause_of(self._model, self._axes, traced, self._graph, sizes, case)
        text = f"{fault}. The cause: {cause}" if cause else fault
        if sizes == traced.sizes:
            return _WrongError(f"the exported graph is wrong: {text}")
        remedies: list[dict[str, Any]] = [{"strict": True}]
        where = "at another batch size"
        if self._traced_at(sizes)["sizes"] != traced.sizes:
            # A branch for odd sizes, as one that pads a skip connection, often serves all.
            remedies.insert(0, self._traced_at(sizes))
            where = "at other sizes"
        shapes = case.batch.describe()
        return _WrongError(
            f"the exported graph does not work {where}, such as {shapes}: {text}", *remedies
        )

    def _try_conditions(self) -> None:
        axes = self._axes
        affordable = max(_AFFORDABLE, 2 * axes.elements(axes.usual))
        traces = [self._trace]
        known: set[str] = set()
        for traced in traces:
            conditions = traced.conditions
            for condition, candidates in witnesses(axes, traced.sizes, conditions):
                for sizes in candidates if condition.text not in known else ():
                    small = axes.elements(sizes) <= affordable
                    if small:
                        list(self._try(sizes, must_run=False))
                        if not self._runs[frozenset(sizes.items())]:
                            continue
                    larger = axes.elements(sizes) > axes.elements(traced.sizes)
                    new = all(sizes != each.sizes for each in traces)
                    if larger and new and condition.limit and len(traces) <= _MOST_TRACES:
                        traces += self._trace_beyond(sizes, condition.text, compare=not small)
                    break
            known.update(condition.text for condition in conditions)

    def _trace_beyond(self, sizes: Sizes, limit: str, compare: bool) -> list[Trace]:
        """A trace needs no memory for values, so it can ``compare`` where a run cannot."""
        try:
            other = self._traced(sizes)
        except ValueError:
            return []
        if compare and other.operations() != self._trace.operations():
            raise ValueError(
                "the exported graph does not work at other sizes, since the model takes another "
                f"branch unless {limit}. {SIZES_ADVICE}"
            )
        return [other]
