"""Building the files of models that take the same inputs, and checking each against torch."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor, nn

from frappe_compress._settings import VALUES
from frappe_compress._warn import warn
from frappe_compress.data._batch import Batch
from frappe_compress.objective._compare import Judge
from frappe_compress.objective._fidelity import HARMLESS
from frappe_compress.objective._meaning import decide
from frappe_compress.runtime._file import INT8, File, plain_answer, plain_reference
from frappe_compress.runtime._graph import Graph
from frappe_compress.runtime._int8 import Quantiser
from frappe_compress.runtime._onnx import batch_step, export, name_outputs, spatial_axes
from frappe_compress.runtime._rewrite import rewrite
from frappe_compress.sampling._samples import Samples

if TYPE_CHECKING:
    from onnx import ModelProto

ROUNDING_SAMPLES = 128  # that ranges and covariances are measured on

_log = logging.getLogger("frappe_compress")
_SAME = 1.0  # percent by which a float graph's outputs may differ from torch's
_MUCH_FLOAT = 0.1  # share of an int8 file's MACs


class Exporter:
    """For models in eval mode. int8 needs ``samples`` that are for files."""

    def __init__(self, example: Batch, any_size: bool, samples: Samples | None = None) -> None:
        self.example = replace(example, observe=None)
        self.samples = samples
        self.has_other_sizes = False
        if samples is not None:
            # Calibration inputs may have another size, such as crops. Then a file must take both.
            drawn = (*samples.fit[:ROUNDING_SAMPLES], *samples.plan, *samples.verdict)
            self.has_other_sizes = any(_sizes(batch) != _sizes(example) for batch in drawn)
        self._any_size = any_size or self.has_other_sizes
        self._stretched: list[Batch] = []

    def build(self, model: nn.Module, precision: str) -> File:
        """The file, with any nodes that rounding harms kept in float, and a word about those."""
        graph = self.trace(model)
        if precision != INT8:
            return self.float_file(model, graph)
        quantiser = self.quantiser(model, graph)
        file = self.int8_file(model, quantiser, self.harmful_nodes(model, quantiser))
        _tell_of_floats(file)
        return file

    def trace(self, model: nn.Module) -> Graph:
        """The graph as torch exports it, once it is known to take any batch size."""
        if self._any_size and not self._stretched:
            self._stretched = _other_sizes(model, self.example)
        proto = export(model, self.example, any_size=self._any_size)
        if not _has_free_batch(proto):
            with suppress(Exception):
                proto = export(model, self.example, strict=True, any_size=self._any_size)
        if not _has_free_batch(proto):
            raise ValueError(
                "the model fixes its batch size during export, as len(x) or int(x.shape[0]) in a "
                "forward does; write x.shape[0], or -1 in a reshape"
            )
        step = batch_step(model, self.example)
        name_outputs(proto, self.example.repeated(2 * step).run(model))
        return Graph(proto)

    def float_file(self, model: nn.Module, graph: Graph) -> File:
        return self._checked(model, rewrite(graph, int8=False))

    def quantiser(self, model: nn.Module, graph: Graph) -> Quantiser:
        assert self.samples is not None
        graph = rewrite(graph, int8=True)
        self._checked(model, graph)
        drawn = self.samples.fit[:ROUNDING_SAMPLES]
        batches = [batch.to(model) for batch in self.samples.batches(drawn)]
        some = drawn[: math.ceil(len(drawn) / 2)]
        first = [batch.to(model) for batch in self.samples.batches(some)]
        return Quantiser(graph, batches, first)

    def harmful_nodes(self, model: nn.Module, quantiser: Quantiser) -> list[str]:
        assert self.samples is not None
        reference = plain_reference(model, self.samples.checks(), self.samples.judge)
        return quantiser.harmful_nodes(lambda g: reference.compare(File(g).answer).loss, HARMLESS)

    def int8_file(self, model: nn.Module, quantiser: Quantiser, floats: Sequence[str] = ()) -> File:
        graph = quantiser.graph([node for node in quantiser.nodes if node not in floats])
        file = File(graph, INT8, tuple(floats), quantiser.float_share(floats))
        for other in self._stretched:
            _error(model, file, other, "in int8 at other sizes")
        return file

    def _checked(self, model: nn.Module, graph: Graph) -> File:
        """The float file, once it is known to give the model's outputs."""
        file = File(graph.to_proto())
        example = self.example
        try:
            _ = file.session
        except Exception as error:  # it has no kernels for some operations and dtypes
            text = f"onnxruntime cannot run the file, so it is unchecked: {error}"
            warn(text)
            return file
        count = 3 if example.elements() < 2**20 * len(example) else 1
        batch = example.repeated(count * batch_step(model, example)).to(model)
        off = _error(model, file, batch, "at another batch size")
        if off > _SAME:
            text = f"onnxruntime's outputs differ from torch's by {off:.3g}% on the example"
            warn(text)
        for other in self._stretched:
            off = _error(model, file, other, "at other sizes")
            if off > _SAME:
                raise _fixed("at other sizes", other, f"its outputs are {off:.3g}% off")
        return file


def _sizes(batch: Batch) -> list[tuple[int, ...]]:
    """The shapes of the inputs for one sample. With a ``forward``, only of the largest."""
    tensors = batch.tensors()
    if batch.forward is not None:  # the others may be labels, which the file does not take
        tensors = sorted(tensors, key=Tensor.numel)[-1:]
    return [
        tuple(value.shape[1:] if len(value) == len(batch) else value.shape) for value in tensors
    ]


def _tell_of_floats(file: File) -> None:
    text = f"{file.float_share:.0%} of the MACs stay in float"
    if file.floats:
        text += f", such as {', '.join(file.floats)}, which rounding harms"
    _log.info("%s", text)
    if file.float_share > _MUCH_FLOAT:
        warn(
            f"{text}, so the int8 file gains less time. onnxruntime has no int8 kernel for "
            "transposed convolutions or for products of two activations"
        )


def _error(model: nn.Module, file: File, batch: Batch, where: str) -> float:
    try:
        got = file.answer(batch)
    except Exception as error:
        raise _fixed(where, batch, " ".join(str(error).split())[:200]) from error
    with suppress(ValueError):  # an example of zeros may well give NaN
        wanted = plain_answer(model, batch)
        judge = Judge(decide([batch], [wanted], "real", VALUES))
        return judge.compare([(batch, got, wanted)]).error
    return 0.0


def _fixed(where: str, batch: Batch, cause: str) -> ValueError:
    return ValueError(
        f"the exported graph does not work {where}, such as {batch.describe()}: {cause}. The "
        "model's forward must compute its sizes from x.shape, with no int(), len() or branch on "
        "them; or export one file for each size, with torch.onnx.export"
    )


def _other_sizes(model: nn.Module, example: Batch) -> list[Batch]:
    """The example stretched to two sizes that the model takes: an odd one too, if it takes any."""
    example = example[: batch_step(model, example)].to(model)

    def stretched(times: int, steps: Sequence[int]) -> Iterator[Batch]:
        def stretch(value: Tensor) -> Tensor:
            for axis, step in zip(spatial_axes(value, example), [*steps] * 2, strict=False):
                side = times * value.shape[axis] + step
                rows = torch.arange(side, device=value.device) * value.shape[axis] // side
                value = value.index_select(axis, rows)
            return value

        with suppress(Exception):
            batch = example.map(stretch)
            batch.run(model)
            if batch.elements() != example.elements():
                yield batch

    batches = [*stretched(1, (3, 5)), *stretched(1, (32, 64))] or [*stretched(2, (0, 0))]
    if not batches:
        raise ValueError(
            f"the model cannot take other sizes than {example.describe()}; "
            "a linear layer after a flatten is the usual cause"
        )
    return batches


def _has_free_batch(graph: ModelProto) -> bool:
    shapes = (value.type.tensor_type.shape.dim for value in graph.graph.input)
    return any(shape[0].dim_param for shape in shapes if shape)
