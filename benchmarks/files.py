"""ONNX files as another program would run and time them, and onnxruntime's own int8."""

import statistics
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import onnxruntime
import torch
from onnxruntime import quantization
from torch import Tensor, nn

_ROUNDS, _BURST_SECONDS = 6, 0.12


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

    def __call__(self, batch: Tensor) -> Any:
        arrays = self._session.run(None, {self._input: batch.contiguous().numpy()})
        tensors = list(map(torch.from_numpy, arrays))
        return tensors[0] if len(tensors) == 1 else tensors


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
    """The median of seven measurements. For each, files are loaded anew and take turns."""

    def measurement() -> list[float]:
        for file in files:
            if isinstance(file, Deployed):
                file.load()
        rounds = [[_burst(file, batch) for file in files] for _ in range(_ROUNDS)]
        first = statistics.median(times[0] for times in rounds)
        shares = ([time / times[0] for time in times] for times in rounds)
        return [first * statistics.median(column) for column in zip(*shares, strict=True)]

    measurements = [measurement() for _ in range(7)]
    return [statistics.median(column) for column in zip(*measurements, strict=True)]


class _Feeds:
    def __init__(self, inputs: Tensor) -> None:
        self._batches = iter(inputs.split(max(1, 2**19 // inputs[0].numel())))

    def get_next(self) -> dict[str, Any] | None:
        batch = next(self._batches, None)
        return None if batch is None else {"input": batch.contiguous().numpy()}


def quantize_static(model: nn.Module, inputs: Tensor, any_size: bool, path: Path) -> None:
    """As onnxruntime's manual advises: a step for each channel, and 7 bits only without VNNI."""
    free = {0: torch.export.Dim("batch")}
    if any_size:
        free |= dict.fromkeys(range(2, inputs.ndim), torch.export.Dim.AUTO)
    options: dict[str, Any] = {"opset_version": 18, "external_data": False, "verbose": False}
    example = (inputs[:2].contiguous(),)
    torch.onnx.export(model, example, path, input_names=["input"], dynamic_shapes=[free], **options)
    quantization.quant_pre_process(path, path, skip_symbolic_shape=True)
    quantization.quantize_static(
        path,
        path,
        _Feeds(inputs),
        per_channel=True,
        reduce_range=not torch.cpu._is_vnni_supported(),
        activation_type=quantization.QuantType.QUInt8,
    )
