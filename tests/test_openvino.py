"""OpenVINO as the runtime. Files are loaded here as a user would load them."""

import json
import sys
from importlib.util import find_spec

import onnx
import onnxruntime
import pytest
import torch
from torch import nn

import frappe_compress as fc
from frappe_compress.backends import File, _openvino
from frappe_compress.backends._benchmark import TARGETS
from frappe_compress.backends._layer_graph import layer_graph
from frappe_compress.blocks import placeholder
from frappe_compress.cli._main import main
from frappe_compress.model import Call
from tests.helpers import digits, python, ranks, relative, unchanged

pytestmark = pytest.mark.skipif(not find_spec("openvino"), reason="needs OpenVINO")

(IMAGES, _), TEST = digits()
HINT = "INFERENCE_PRECISION_HINT"


def config_of(path):
    stated = {entry.key: entry.value for entry in onnx.load(path).metadata_props}
    return json.loads(stated["openvino_config"])


def run(path, inputs):
    compiled = _openvino._core().compile_model(path, "CPU", config_of(path))
    return torch.from_numpy(compiled(inputs.numpy())[0])


@pytest.fixture
def ms(monkeypatch):
    """A file's time depends only on its precision."""
    times = {"float32": 4.0, "int8": 2.0, "bfloat16": 3.0}
    monkeypatch.setattr(File, "timer", lambda file, batch: lambda: times[file.target.precision])
    monkeypatch.setattr("frappe_compress.search.goals._fastest._ROUNDS", 0)
    return times


def test_a_float_file_says_how_to_get_float_answers(trained, tmp_path):
    path = tmp_path / "m.onnx"
    fc.export_onnx(trained, IMAGES[:1], path, runtime="openvino", metadata={"mine": 1})
    assert config_of(path) == {HINT: "f32"} and len(onnx.load(path).metadata_props) == 2
    torch.testing.assert_close(run(path, TEST[0]), trained(TEST[0]), rtol=1e-4, atol=1e-4)


@pytest.mark.filterwarnings("error:.*stay in float")
def test_an_int8_file_is_judged_as_it_will_run(trained, tmp_path):
    path = tmp_path / "q.onnx"
    options = {"precision": "int8", "runtime": "openvino", "calibration": IMAGES}
    found = fc.export_onnx(trained, IMAGES[:1], path, **options)
    error = relative(run(path, TEST[0]), trained(TEST[0]))
    assert 0 < error < 0.05 and found.error == pytest.approx(100 * error, rel=0.3)


@pytest.mark.parametrize("winner", ["int8", "bfloat16"])
def test_the_result_and_the_file_name_the_setting_to_deploy_with(trained, tmp_path, ms, winner):
    precisions = _openvino.OpenVino().precisions()
    if winner not in precisions:
        pytest.skip("needs a CPU with bfloat16")
    ms[winner], path = 1.0, tmp_path / "m.onnx"
    with unchanged(trained):
        result = fc.fastest(trained, IMAGES, path, runtime="openvino", progress=False)
    assert [each.precision for each in result.candidates] == list(precisions)
    assert (result.runtime, result.precision, result.speedup) == ("openvino", winner, 4)
    assert result.config == config_of(path) and f"{HINT}={result.config[HINT]}" in str(result)
    assert (b"QuantizeLinear" in path.read_bytes()) == (winner == "int8")
    error = relative(run(path, TEST[0]), trained(TEST[0]))
    assert result.fidelity.error == pytest.approx(100 * error, rel=0.3) and error > 1e-4
    result.candidates[0].save(path)
    assert config_of(path) == {HINT: "f32"}


@pytest.mark.slow
@pytest.mark.parametrize("runtime", ["openvino", "openvino-int8"])
def test_budgets_and_summaries_are_timed_in_it(runtime, monkeypatch):
    monkeypatch.setattr("frappe_compress.backends.OnnxRuntime.prepared", None)
    convs = [torch.nn.Conv2d(128, 128, 5, padding=2) for _ in range(2)]
    model, inputs = torch.nn.Sequential(*convs), torch.randn(16, 128, 16, 16)
    budget = fc.Budget(latency=0.8, runtime=runtime)
    fc.compress(model, rank=budget, calibration=inputs, effort=0.1)
    assert ranks(model)
    assert f"In {runtime} at batch 1" in str(
        fc.summary(model, inputs, batch_size=1, runtime=runtime)
    )


def test_the_export_command_takes_it(trained, tmp_path, capsys):
    path, weights = tmp_path / "m.onnx", tmp_path / "dense.pt"
    torch.save(trained.state_dict(), weights)
    arguments = "export tests.helpers:small_cnn --shape 1,8,8 --runtime openvino -o"
    assert main([*arguments.split(), str(path), "--weights", str(weights)]) == 0
    assert "openvino and torch differ" in capsys.readouterr().out and config_of(path)


def test_an_unknown_or_missing_runtime_is_an_error_before_any_work(tmp_path, monkeypatch):
    model, path = torch.nn.Conv2d(3, 3, 3), tmp_path / "m.onnx"
    model.forward = None
    monkeypatch.setitem(sys.modules, "openvino", None)
    for call in (fc.fastest, fc.export_onnx):
        with pytest.raises(ValueError, match=r"onnxruntime.*openvino.*tensorrt"):
            call(model, IMAGES, path, runtime="tensorrt")
        with pytest.raises(ImportError, match=r"pip install .*openvino"):
            call(model, IMAGES, path, runtime="openvino")
    with pytest.raises(ImportError, match=r"pip install .*openvino"):
        fc.Budget(latency=0.5, runtime="openvino-int8")
    assert not path.exists()


@pytest.mark.slow
def test_its_telemetry_is_never_imported(tmp_path):
    (tmp_path / "openvino_telemetry.py").write_text("print('imported'); raise ImportError")
    ours = "from frappe_compress.backends._openvino import OpenVino; OpenVino().version()"
    for code, printed in (("import openvino", True), (ours, False)):
        code = f"import sys; sys.path.insert(0, {str(tmp_path)!r}); {code}"
        assert ("imported" in python("-c", code).stdout) == printed


@pytest.mark.parametrize("rank", [None, 16])
def test_a_layer_is_timed_with_the_int8_kernels_that_it_has_in_a_file(rank):
    layer, target = nn.Conv2d(32, 32, 3, padding=1), TARGETS["openvino-int8"]
    layer = layer if rank is None else placeholder(layer, rank, "cp3")
    graph = layer_graph(layer, (1, 32, 9, 7), spatial=True, int8=True, fused=target.fuses)
    weights = {value.name for value in graph.graph.initializer if len(value.dims) == 4}
    assert weights and weights <= target.integer_operands(graph)


def test_a_volumes_blocks_can_be_timed_in_int8():
    layer, shape = nn.Conv3d(16, 16, 3, padding=1), (1, 16, 6, 6, 6)
    modules = layer, placeholder(layer, 8, "cp3")
    timers = TARGETS["openvino-int8"].layer_timers(layer, modules, Call(0, shape, shape, True))
    assert all(timer() > 0 for timer in timers)


class Joined(nn.Module):
    def __init__(self, mode):
        super().__init__()
        self.left, self.right = (nn.Conv2d(16, 8, 3, padding=1) for _ in range(2))
        self.last = nn.Conv2d(16, 4, 1)
        self.moves = nn.Sequential(nn.MaxPool2d(2), nn.Upsample(scale_factor=2, mode=mode))

    def forward(self, x):
        return self.last(self.moves(torch.cat([self.left(x).relu(), self.right(x).relu()], 1)))


@pytest.mark.filterwarnings("error:.*stay in float")
@pytest.mark.parametrize(("mode", "roundings"), [("nearest", 3), ("bilinear", 4)])
def test_values_that_are_only_moved_are_not_rounded_again(tmp_path, mode, roundings):
    torch.manual_seed(0)
    model, inputs, path = Joined(mode).eval(), torch.randn(64, 16, 8, 8), tmp_path / "m.onnx"
    options = {"precision": "int8", "runtime": "openvino", "calibration": inputs}
    fc.export_onnx(model, inputs[:1], path, **options)
    kinds = [node.op_type for node in onnx.load(path).graph.node]
    assert kinds.count("QuantizeLinear") == roundings and "Slice" not in kinds
    (elsewhere,) = onnxruntime.InferenceSession(path).run(None, {"x": inputs.numpy()})
    for outputs in (run(path, inputs), torch.from_numpy(elsewhere)):
        assert relative(outputs, model(inputs)) < 0.03
