"""An ONNX file, before or after it is written: run it, time it, save it."""

from __future__ import annotations

import copy
import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, is_dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

from torch import Tensor, nn

from frappe_compress._files import PathLike, write_bytes
from frappe_compress.backends._clock import Timer
from frappe_compress.backends._runtime import Runtime
from frappe_compress.core import Answer, Batch, comparable, from_values, map_tensors
from frappe_compress.evaluation import shuffled
from frappe_compress.onnx import Run

if TYPE_CHECKING:
    from onnx import ModelProto

_METRIC_HINT = (
    "A metric gets each file as a module that can only be called, and has no parameters or other "
    "attributes of your model"
)


@dataclass(eq=False)
class File:
    """A ``Runnable`` whose outputs have the form of the model's ``example_output``.

    Attributes
    ----------
    floats
        The nodes of an int8 file that stay in float since rounding harms them.
    resizings
        Functions that give a batch another size at which it is judged, if it is for any size.
    """

    graph: ModelProto
    target: Runtime
    example_output: Any = None
    floats: tuple[str, ...] = ()
    resizings: Sequence[Callable[[Batch], Batch]] = ()
    is_ruined: bool = False
    is_trained: bool = False

    @cached_property
    def _loaded(self) -> Run:
        return self.target.load(self.graph)

    def unload(self) -> None:
        vars(self).pop("_loaded", None)

    def _run(self, batch: Batch) -> list[Tensor]:
        try:
            tensors = self._loaded(batch)
        except Exception as error:
            cause = " ".join(str(error).split())[:200]
            raise ValueError(
                f"the file cannot run on inputs of shape {batch.describe()} ({cause}). If their "
                "size differs from the example's, pass any_size=True"
            ) from error
        return list(map(shuffled, tensors)) if self.is_ruined else tensors

    def output(self, batch: Batch) -> Any:
        tensors, form = iter(self._run(batch)), self.example_output
        if is_dataclass(form) and not isinstance(form, Mapping | type):
            twin = copy.copy(form)
            vars(twin).update(map_tensors(lambda _: next(tensors), vars(form)))
            return twin
        return map_tensors(lambda _: next(tensors), form)

    def answer(self, batch: Batch) -> Answer:
        outputs = comparable(self._run(batch))
        if batch.observe is None:
            return from_values(outputs)
        answer: Answer = batch.observe(None, lambda: outputs)
        return answer

    @contextmanager
    def as_module(self) -> Iterator[nn.Module]:
        try:
            yield _FileModule(self)
        except (StopIteration, AttributeError) as error:
            raise ValueError(f"the metric failed with {error!r}. {_METRIC_HINT}") from error

    def ruined(self) -> File:
        return replace(self, is_ruined=True)

    def timer(self, batch: Batch) -> Timer:
        return self.target.timer(self.graph, batch)

    def content(self, metadata: Mapping[str, Any] | None = None) -> bytes:
        if self.target.config():
            metadata = {**(metadata or {}), f"{self.target.runtime}_config": self.target.config()}
        graph = copy.deepcopy(self.graph) if metadata else self.graph
        for key, value in as_properties(metadata).items():
            graph.metadata_props.add(key=key, value=value)
        return bytes(graph.SerializeToString())

    def save(self, path: PathLike, metadata: Mapping[str, Any] | None = None) -> None:
        write_bytes(path, self.content(metadata))


def as_properties(metadata: Mapping[str, Any] | None) -> dict[str, str]:
    """Each value as JSON."""
    if metadata is not None and not isinstance(metadata, Mapping):
        raise TypeError(f"metadata must be a dict, got {type(metadata).__name__}")
    properties = {}
    for key, value in (metadata or {}).items():
        if not isinstance(key, str):
            raise TypeError(f"the keys of metadata must be strings, got {key!r}")
        try:
            properties[key] = json.dumps(value, allow_nan=False)
        except (TypeError, ValueError) as error:
            raise type(error)(f"metadata[{key!r}] cannot be written as JSON: {error}") from error
    return properties


class _FileModule(nn.Module):
    def __init__(self, file: File) -> None:
        super().__init__()
        self._file, self.training = file, False

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        return self._file.output(Batch(args, 1, kwargs))
