"""Model to ONNX."""

from __future__ import annotations

import warnings
from importlib.util import find_spec
from typing import Any

import torch
from torch import nn

from frappe_compress._checks import check_model
from frappe_compress._files import PathLike, replacing
from frappe_compress._state import in_mode, quiet, seeded
from frappe_compress.blocks._support import unwrap
from frappe_compress.data._inputs import read_example


def export_onnx(model: nn.Module, example_input: Any, path: PathLike) -> None:
    """Write ``model``, in eval mode, as one ONNX file with a free batch size."""
    check_model(model)
    if not all(map(find_spec, ("onnx", "onnxscript", "onnxruntime"))):
        raise ImportError('ONNX export needs the onnx extra: pip install ".[onnx]" in the checkout')
    inner = unwrap(model)
    # torch.export would take a batch of one for a constant.
    inputs = read_example(inner, example_input).repeated(2).to(inner)
    shapes, batch = torch.export.ShapesCollection(), torch.export.Dim("batch")
    for tensor in inputs.tensors():
        if len(tensor) == len(inputs):
            shapes[tensor] = {0: batch}
    with (
        replacing(path) as scratch,
        seeded(0),
        in_mode(inner, False),
        quiet("torch.onnx"),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore", FutureWarning)
        torch.onnx.export(
            inner,
            inputs.args,
            scratch,
            kwargs=inputs.kwargs,
            dynamic_shapes=shapes.dynamic_shapes(inner, inputs.args, inputs.kwargs),
            dynamo=True,
            external_data=False,
            verbose=False,
        )


class OnnxModel(nn.Module):
    """An ONNX file in onnxruntime, callable like the model that it came from."""

    def __init__(self, path: PathLike) -> None:
        import onnxruntime

        super().__init__()
        settings = onnxruntime.SessionOptions()
        settings.intra_op_num_threads = torch.get_num_threads()
        # Idle threads that spin would slow whatever runs between two calls.
        settings.add_session_config_entry("session.force_spinning_stop", "1")
        self.session = onnxruntime.InferenceSession(str(path), settings, ["CPUExecutionProvider"])

    def forward(self, *inputs: torch.Tensor) -> torch.Tensor:
        names = [given.name for given in self.session.get_inputs()]
        feed = {name: value.numpy() for name, value in zip(names, inputs, strict=True)}
        return torch.from_numpy(self.session.run(None, feed)[0])
