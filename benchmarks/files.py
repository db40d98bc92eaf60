"""ONNX files as another program would run and time them, and the stock routes to them."""

import copy
import json
import statistics
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import onnx
import onnxruntime
import torch
from onnxruntime import quantization
from torch import Tensor, nn

_ROUNDS, _BURST_SECONDS, _SLOW_MS = 6, 0.12, 10


class Deployed:
    """A file that is called like its model."""

    def __init__(self, path: Path) -> None:
        self._graph = path.read_bytes()
        self.load()

    def load(self) -> None:
        settings = onnxruntime.SessionOptions()
        settings.intra_op_num_threads = torch.get_num_threads()
        # Sessions take turns on the same cores, so none may spin while another runs.
        settings.add_session_config_entry("session.force_spinning_stop", "1")
        self._session = onnxruntime.InferenceSession(self._graph, settings)
        self._input = self._session.get_inputs()[0].name

    def _run(self, inputs: Any) -> Any:
        return self._session.run(None, {self._input: inputs})

    def __call__(self, batch: Tensor) -> Any:
        tensors = list(map(torch.from_numpy, self._run(batch.contiguous().numpy())))
        return tensors[0] if len(tensors) == 1 else tensors


class InOpenVino(Deployed):
    """With the settings in an ONNX file's metadata, or else those given, or else OpenVINO's own."""

    def __init__(self, path: Path, config: dict[str, str] | None = None) -> None:
        entries = onnx.load(path).metadata_props if path.suffix == ".onnx" else ()
        stated = {entry.key: entry.value for entry in entries}
        self._config = json.loads(stated.get("openvino_config", "null")) or config or {}
        self._path = path
        self.load()

    def load(self) -> None:
        import openvino

        config = self._config | {"INFERENCE_NUM_THREADS": torch.get_num_threads()}
        self._compiled = openvino.Core().compile_model(self._path, "CPU", config)
        self._one_by_one = self._compiled.input().get_partial_shape()[0].is_static

    def _run(self, inputs: Any) -> Any:
        if self._one_by_one and len(inputs) > 1:
            outputs = (self._run(each[None]) for each in inputs)
            return [np.concatenate(parts) for parts in zip(*outputs, strict=True)]
        return self._compiled(inputs).to_tuple()


@torch.no_grad()
def _burst(model: Callable[[Tensor], Any], batch: Tensor) -> float:
    """The median milliseconds of some runs in a row."""
    times: list[float] = []
    while len(times) < 3 or sum(times) < _BURST_SECONDS:
        start = time.perf_counter()
        model(batch)
        times.append(time.perf_counter() - start)
    return 1000 * statistics.median(times)


def milliseconds(files: Sequence[Callable[[Tensor], Any]], batch: Tensor) -> list[float]:
    """The median of seven measurements, or three of slow files. For each, they are loaded anew."""

    def measurement() -> list[float]:
        for file in files:
            if isinstance(file, Deployed):
                file.load()
        rounds = [[_burst(file, batch) for file in files] for _ in range(_ROUNDS)]
        first = statistics.median(times[0] for times in rounds)
        shares = ([time / times[0] for time in times] for times in rounds)
        return [first * statistics.median(column) for column in zip(*shares, strict=True)]

    measurements = [measurement()]
    measurements += [measurement() for _ in range(2 if min(measurements[0]) > _SLOW_MS else 6)]
    return [statistics.median(column) for column in zip(*measurements, strict=True)]


class _Feeds:
    def __init__(self, inputs: Tensor) -> None:
        self._batches = iter(inputs.split(max(1, 2**19 // inputs[0].numel())))

    def get_next(self) -> dict[str, Any] | None:
        batch = next(self._batches, None)
        return None if batch is None else {"input": batch.contiguous().numpy()}


def plain_export(model: nn.Module, inputs: Tensor, any_size: bool, path: Path) -> None:
    free = {0: torch.export.Dim("batch")}
    if any_size:
        free |= dict.fromkeys(range(2, inputs.ndim), torch.export.Dim.AUTO)
    options: dict[str, Any] = {"opset_version": 18, "external_data": False, "verbose": False}
    example = (inputs[:2].contiguous(),)
    model = copy.deepcopy(model)
    for weight in model.parameters():  # with the channels last, the graph has a needless gather
        weight.data = weight.data.clone(memory_format=torch.contiguous_format)
    torch.onnx.export(model, example, path, input_names=["input"], dynamic_shapes=[free], **options)


def nncf_int8(model: nn.Module, inputs: Tensor, any_size: bool, path: Path) -> None:
    """With its defaults, for one input at a time. ``path`` ends in .xml."""
    import nncf
    import openvino

    plain_export(model, inputs, any_size, path.with_suffix(".onnx"))
    plain = openvino.Core().read_model(path.with_suffix(".onnx"))
    plain.reshape([1, inputs.shape[1], *(-1 if any_size else side for side in inputs.shape[2:])])
    feeds = [each.contiguous().numpy() for each in inputs.split(1)]
    openvino.save_model(nncf.quantize(plain, nncf.Dataset(feeds)), path, compress_to_fp16=False)


def quantize_static(model: nn.Module, inputs: Tensor, any_size: bool, path: Path) -> None:
    """As onnxruntime's manual advises: a step for each channel, and 7 bits only without VNNI."""
    plain_export(model, inputs, any_size, path)
    quantization.quant_pre_process(path, path, skip_symbolic_shape=True)
    quantization.quantize_static(
        path,
        path,
        _Feeds(inputs),
        per_channel=True,
        reduce_range=not torch.cpu._is_vnni_supported(),
        activation_type=quantization.QuantType.QUInt8,
    )
