"""Budgets in time, int8 and strips. Time is a made-up clock here, so that no test can flake."""

import copy
import itertools
import platform
import subprocess
import sys
from importlib.util import find_spec
from types import SimpleNamespace

import numpy as np
import onnx
import onnxruntime
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.utils.flop_counter import FlopCounterMode

import frappe_compress as fc
from frappe_compress import _cache
from frappe_compress.backends import _benchmark, _clock, _heap, _target
from frappe_compress.backends._layer_graph import layer_graph, spliced
from frappe_compress.backends._onnxruntime import OnnxRuntime
from frappe_compress.backends._runtime import graph_and_calls
from frappe_compress.backends._target import Torch
from frappe_compress.blocks import _strips
from frappe_compress.blocks._block import placeholder
from frappe_compress.blocks._padded import PADDED
from frappe_compress.core._batch import Batch
from frappe_compress.model._cost import Call
from frappe_compress.model._intercept import swapped
from frappe_compress.onnx import _session, _trace
from frappe_compress.search import _latency
from frappe_compress.search.goals import _budget
from frappe_compress.sweeps._curve import Point
from tests.helpers import digits, ranks, relative, unchanged

pytestmark = pytest.mark.filterwarnings("ignore:the compressed model is far")


def run(path, inputs):
    session = onnxruntime.InferenceSession(path)
    return torch.from_numpy(session.run(None, {session.get_inputs()[0].name: inputs.numpy()})[0])


def test_taking_turns_cancels_a_slow_spell():
    slowness = itertools.chain.from_iterable(
        [value] * 2 for value in itertools.cycle([1, 1, 5, 9, 1])
    )
    dense, small = _clock.take_turns([lambda: 10 * next(slowness), lambda: 4 * next(slowness)], 0)
    assert (dense, small) == (10, 4)


def test_layers_timed_in_a_slow_spell_can_be_compared_with_others(tmp_path, monkeypatch):
    monkeypatch.setenv("FRAPPE_CACHE_DIR", str(tmp_path))

    def dense_ms(channels, slowness):
        monkeypatch.setattr(_target, "timed", lambda run, device: slowness * run().numel())
        call = Call(0, (1, 4, 5, 5), (1, channels, 3, 3), False)
        return _benchmark.time_layer(
            (nn.Conv2d(4, channels, 3),) * 2, call, "cp3", [2], Torch(), 0
        )[0]

    assert (dense_ms(8, slowness=1), dense_ms(16, slowness=3)) == pytest.approx((72, 144))


@pytest.mark.parametrize(
    ("system", "shares", "expected"),
    [(0.0, [0.7], 0.7), (0.4, [0.7, 0.9], 0.9), (0.4, [0.7, 0.6], 0.7)],
)
def test_a_share_that_met_page_faults_is_also_measured_without(
    system, shares, expected, monkeypatch
):
    clock = iter([SimpleNamespace(user=5, system=1), SimpleNamespace(user=6, system=1 + system)])
    monkeypatch.setattr(_heap, "os", SimpleNamespace(times=lambda: next(clock)))
    assert _heap.in_slower_state(iter(shares).__next__, 2**20) == expected


FAULTS = """
import resource
from frappe_compress.backends._heap import reusing_memory

def faults():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    bytearray(2**26)
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

print(faults())
with reusing_memory(2**27):
    print(faults())
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="the behaviour is glibc's")
def test_a_hole_in_the_heap_is_reused_without_page_faults():
    before, inside = map(int, subprocess.check_output([sys.executable, "-c", FAULTS]).split())
    assert inside < before / 4


def test_a_local_response_norm_is_exported_with_roots(tmp_path):
    model = nn.Sequential(nn.Conv2d(3, 8, 3), nn.LocalResponseNorm(5, alpha=2.0))
    fc.export_onnx(model, inputs := 3 * torch.randn(2, 3, 8, 8), path := tmp_path / "norm.onnx")
    assert "Pow" not in {node.op_type for node in onnx.load(path).graph.node}
    assert relative(run(path, inputs), model(inputs)) < 1e-5


def wide():
    convs = [nn.Conv2d(8, 48, 1), *(nn.Conv2d(48, 48, k, padding="same") for k in (3, 3, 5))]
    return nn.Sequential(*(part for conv in convs for part in (conv, nn.ReLU()))).eval()


def made_up_ms(layer, rank=None, form="cp3"):
    """Time comes in steps of 16 ranks, a 1×1 block never pays, and cp4 does for a large kernel."""
    side = layer.kernel_size[0]
    if rank is None:
        return 10.0
    return (
        11.0
        if side == 1
        else 1 + -(-rank // 16) * (0.8 if form == "cp3" else 0.5 if side > 3 else 1.2)
    )


def model_ms(model):
    """Only 70% of a layer's saving shows in the whole model."""
    blocks = [m for m in model if isinstance(m, fc.CPConv)]
    return 40 - 0.7 * sum(10 - made_up_ms(b, b.rank, b.form) for b in blocks)


@pytest.fixture
def clock(monkeypatch):
    def time_layer(layers, call, form, ranks, runtime, seconds):
        return [made_up_ms(layers[1], rank, form) for rank in (None, *ranks)]

    def model_timers(target, model, batch):
        return lambda blocks, around: model_ms([blocks.get(layer, layer) for layer in model])

    monkeypatch.setattr(_latency, "time_layer", time_layer)
    monkeypatch.setattr(Torch, "model_timers", model_timers)
    monkeypatch.setattr(_latency, "cached", lambda kind, settings, measure: measure())
    monkeypatch.setattr(_latency, "compare", lambda timers: timers)
    monkeypatch.setattr(_latency, "at_usual_speed", lambda timers, *how: timers)


@pytest.mark.parametrize("share", [0.65, 0.8])
def test_a_latency_budget_is_corrected_on_the_whole_model(clock, share):
    model = fc.compress(wide(), rank=fc.Budget(latency=share), calibration=torch.randn(16, 8, 6, 6))
    assert 0.92 * share <= model_ms(model) / 40 <= 1.02 * share
    assert all(rank % 16 == 0 for rank in ranks(model).values())
    assert "no faster" in fc.summary(model, torch.ones(1, 8, 6, 6)).layers[0].note


def test_one_lucky_timing_does_not_pass_a_slow_plan(clock, monkeypatch):
    luck = itertools.chain([0.93], itertools.repeat(1))
    monkeypatch.setattr(_latency, "compare", lambda timers: [timers[0], next(luck) * timers[1]])
    model = fc.compress(wide(), rank=fc.Budget(latency=0.8), calibration=torch.randn(16, 8, 6, 6))
    assert model_ms(model) / 40 <= 1.02 * 0.8


@pytest.mark.slow
def test_a_budget_holds_for_the_exported_file(clock, monkeypatch):
    """Real blocks take a tenth longer here than those with made-up weights."""

    def file_ms(file, batch):
        kernels = [v.dims for v in file.graph.graph.initializer if v.dims[1:2] == [1]]
        return (1.1 if kernels else 1) * model_ms(current)

    def build(job, ranks, *_, **__):
        with job.trial(ranks) as model:
            current[:] = list(model)
        ms = file_ms(real(job, ranks, OnnxRuntime()), None)
        return SimpleNamespace(timer=lambda batch: ms)

    current, real = [], fc.Job.build
    monkeypatch.setattr(OnnxRuntime, "model_timers", Torch.model_timers)
    monkeypatch.setattr(fc.Job, "build", build)
    monkeypatch.setattr(_budget, "compare", lambda timers: timers)
    rule = fc.Budget(latency=0.85, runtime="onnxruntime")
    model = fc.compress(wide(), rank=rule, calibration=torch.randn(16, 8, 6, 6))
    assert 0.9 * 0.85 <= 1.1 * model_ms(model) / 40 <= 0.85


def test_the_form_is_chosen_by_its_time(clock):
    model = wide()
    first, second = torch.randn(2, 48, 64)
    model[6].weight.data = (
        torch.einsum("or,ir,hr,wr->oihw", first, second, *torch.randn(2, 5, 64)) / 300
    )
    fc.compress(model, "6", rank=fc.Budget(latency=0.89), calibration=torch.randn(16, 8, 6, 6))
    assert model[6].form == "cp4"


def test_a_latency_budget_out_of_reach_gives_the_best_share(clock):
    model = wide()
    with unchanged(model), pytest.raises(ValueError, match="best share reached is latency=0.57"):
        fc.compress(model, rank=fc.Budget(latency=0.3), example_input=torch.randn(1, 8, 6, 6))


def test_int8_counts_the_rounding_in_the_loss(trained):
    seen = []

    class Asking:
        def ranks(self, job):
            seen.extend(job.loss("features.2", 16, unit) for unit in ("macs", "onnxruntime-int8"))
            return {"features.2": 16}

    fc.compress(trained, rank=Asking(), calibration=digits()[0][0][:64])
    assert seen[0] < seen[1] < 2 * seen[0]


@pytest.mark.parametrize("runtime", _benchmark.RUNTIMES)
def test_each_shape_is_timed_once_for_a_runtime_and_a_thread_count(runtime, tmp_path, monkeypatch):
    monkeypatch.setenv("FRAPPE_CACHE_DIR", str(tmp_path))

    def times():
        call = Call(0, (1, 16, 6, 6), (1, 16, 4, 4), False)
        return _benchmark.time_layer(
            (nn.Conv2d(16, 16, 3),) * 2, call, "cp3", [4, 16], _benchmark.TARGETS[runtime], 0
        )

    first = times()
    _cache._memory.clear()
    assert len(first) == 3 and min(first) > 0 and times() == first
    threads = torch.get_num_threads()
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads + 1)
    assert times() != first
    assert len(list(tmp_path.iterdir())) == 4  # the layer and the yardstick, twice


@pytest.mark.parametrize(
    "layer",
    [
        nn.Conv2d(8, 4, (3, 2), (2, 1), (1, 2), (2, 1)),
        nn.ConvTranspose2d(8, 4, 3, 2, 1, 1),
        nn.Conv2d(8, 4, 3, padding=2, padding_mode="reflect"),
        PADDED[2](8, 4, 3, 2).padding_by([], "constant"),
        PADDED[2](8, 4, 3).padding_by([2, 0, 1, 0], "replicate"),
    ],
)
def test_a_layers_graph_does_the_layers_work(layer):
    graph = layer_graph(layer, (1, 8, 9, 7), spatial=True, int8=True, fused=False)
    feed = {"input": np.zeros((1, 9, 7, 8), np.uint8)}
    (output,) = _session.Session(graph).session.run(None, feed)
    assert output.shape == layer(torch.ones(1, 8, 9, 7)).permute(0, 2, 3, 1).shape


@pytest.mark.parametrize("runtime", _benchmark.RUNTIMES)
@pytest.mark.slow
def test_a_summary_times_any_runtime(trained, runtime, monkeypatch):
    if runtime.startswith("openvino") and not find_spec("openvino"):
        pytest.skip("needs OpenVINO")
    if runtime.endswith("bfloat16") and "bfloat16" not in _benchmark.TARGETS[runtime].precisions():
        pytest.skip("needs a CPU with bfloat16")
    monkeypatch.setattr(_benchmark, "_MODEL_SECONDS", 0)
    table = fc.summary(
        fc.compress(trained, rank=4), torch.randn(1, 1, 8, 8), batch_size=2, runtime=runtime
    )
    assert table.total.ms > 0 and f"In {runtime} at batch 2" in str(table)


def test_a_missing_onnxruntime_says_how_to_install_it(monkeypatch):
    monkeypatch.setattr(_session, "find_spec", lambda name: None)
    with pytest.raises(ImportError, match="pip install"):
        fc.Budget(latency=0.5, runtime="onnxruntime")


def test_int8_is_a_standard_graph_that_keeps_the_accuracy(trained, tmp_path):
    (images, _), (held_out, labels) = digits()
    fc.compress(trained, "features.[25]", rank=24, calibration=images[:256])
    with unchanged(trained):
        found = fc.export_onnx(
            trained, images[:1], tmp_path / "q.onnx", precision="int8", calibration=images
        )
    graph = onnx.load(tmp_path / "q.onnx").graph
    makers = {node.output[0]: node.op_type for node in graph.node}
    convs = [node for node in graph.node if node.op_type == "Conv"]
    assert len(convs) == 7 and {node.domain for node in graph.node} == {""}
    assert {makers[name] for node in convs for name in node.input[:2]} == {"DequantizeLinear"}
    outputs = run(tmp_path / "q.onnx", held_out)
    assert (
        100 * (outputs.argmax(1) == labels).float().mean() > fc.evaluate(trained, digits()[1]) - 1
    )
    assert found.error == pytest.approx(100 * relative(outputs, trained(held_out)), rel=0.5)


def test_int8_leaves_normalisations_and_outliers_in_float(tmp_path):
    convs = [nn.Conv2d(8, 8, 3, padding=1) for _ in range(5)]
    convs[2].weight.data[0] *= (
        3000  # a loud channel that nothing reads sets the whole tensor's scale
    )
    convs[3].weight.data[:, 0] = 0
    model = nn.Sequential(convs[0], nn.ReLU(), nn.LocalResponseNorm(5, 0.01), *convs[1:]).eval()
    inputs = 30 * torch.randn(64, 8, 6, 6)
    fc.export_onnx(
        model, torch.randn(1, 8, 6, 6), tmp_path / "q.onnx", precision="int8", calibration=inputs
    )
    assert relative(run(tmp_path / "q.onnx", inputs), model(inputs)) < 0.06
    assert "QuantizeLinear" in {node.op_type for node in onnx.load(tmp_path / "q.onnx").graph.node}


def test_int8_warns_of_a_loss_that_it_cannot_avoid(tmp_path, monkeypatch):
    monkeypatch.setattr("frappe_compress.backends._exporter._MOST_TRIALS", 0)
    model, inputs = nn.Sequential(nn.Conv2d(4, 4, 3)).eval(), torch.randn(32, 4, 6, 6)
    model[0].weight.data[:, 0], inputs[:, 0] = 0, 1e4
    with pytest.warns(UserWarning, match="int8 takes the file far"):
        fc.export_onnx(model, inputs[:1], tmp_path / "q.onnx", precision="int8", calibration=inputs)


def test_bad_exports_write_nothing(trained, tmp_path):
    inputs = torch.randn(4, 1, 8, 8)
    for options, message in (
        ({"precision": "int8"}, "needs calibration"),
        ({"precision": "int4"}, "precision must be"),
        ({"precision": "int8", "calibration": inputs * torch.nan}, "NaN"),
    ):
        with pytest.raises(ValueError, match=message):
            fc.export_onnx(trained, inputs, tmp_path / "q.onnx", **options)
    assert not list(tmp_path.iterdir())


def test_a_forward_that_uses_len_exports_for_any_batch_or_says_why_not(tmp_path):
    class Counting(nn.Sequential):
        def forward(self, x):
            return self[0](x).reshape(len(x), -1)

    model, inputs = Counting(nn.Conv2d(2, 3, 3)).eval(), torch.randn(5, 2, 4, 4)
    try:
        fc.export_onnx(model, inputs[:1], tmp_path / "m.onnx")
    except ValueError as error:
        assert torch.__version__ < "2.14" and "len(x)" in str(error)
    else:
        torch.testing.assert_close(run(tmp_path / "m.onnx", inputs), model(inputs))


def test_export_takes_forward_and_drops_what_it_ignores(trained, tmp_path):
    images, labels = (part[:5] for part in digits()[0])
    fc.export_onnx(
        trained,
        {"y": labels, "x": images},
        tmp_path / "m.onnx",
        forward=lambda m, b: m(b["x"]).softmax(1),
    )
    torch.testing.assert_close(run(tmp_path / "m.onnx", images), trained(images).softmax(1))


@given(st.data())
def test_strips_equal_the_dense_rebuild(data):
    def each(low, high):
        return data.draw(st.tuples(*[st.integers(low, high)] * 2))

    kernel = each(2, 4)
    groups, bias = data.draw(st.integers(1, 2)), data.draw(st.booleans())
    conv = nn.Conv2d(4, 6, kernel, each(1, 3), each(0, kernel[0] - 1), each(1, 2), groups, bias)
    layout = data.draw(st.sampled_from([torch.contiguous_format, torch.channels_last]))
    block = fc.compress(nn.Sequential(conv), "0", rank=2)[0]
    inputs = torch.randn(3, 4, *each(8, 70)).contiguous(memory_format=layout)
    with pytest.MonkeyPatch.context() as patch, torch.no_grad():
        patch.setattr(_strips, "_LARGE", 0)
        patch.setattr(_strips, "_STRIP", data.draw(st.sampled_from([1, 2000])))
        assert _strips.suits(block, inputs)
        output = block(inputs)
        torch.testing.assert_close(output, block.to_dense()(inputs))
        assert output.is_contiguous(memory_format=layout)
        torch.testing.assert_close(torch.vmap(block)(inputs[None])[0], output)
        hooked = copy.deepcopy(block)
        hooked[1].register_forward_hook(lambda *args: None)
        assert not _strips.suits(hooked, inputs)


def test_the_rank_axis_has_whole_numbers():
    points = [Point(rank, 1, 1, 80.0) for rank in (1, 2, 3)]
    axes = fc.plot_sweep(fc.Curve(["a"], 90.0, 9, 9, 1.0, points)).axes[0]
    assert [label.get_text() for label in axes.get_xticklabels()] == ["1", "2", "3"]


class Slowed(nn.Conv2d):
    repeats = 1

    def forward(self, x):
        return [super(Slowed, self).forward(x) for _ in range(self.repeats)][-1]


def test_a_layer_is_keyed_and_timed_by_all_that_it_does(tmp_path, monkeypatch):
    monkeypatch.setenv("FRAPPE_CACHE_DIR", str(tmp_path))

    def flops(run, device):
        with FlopCounterMode(display=False) as counter:
            run()
        return counter.get_total_flops()

    monkeypatch.setattr(_target, "timed", flops)
    call, times = Call(0, (1, 4, 5, 5), (1, 4, 3, 3), False), []
    for repeats in (1, 3):
        (layer := Slowed(4, 4, 3)).repeats = repeats
        times += _benchmark.time_layer((layer, nn.Conv2d(4, 4, 3)), call, "cp3", [], Torch(), 0)
    assert times[1] == pytest.approx(3 * times[0])


def test_a_spliced_graph_has_the_layers_of_an_exported_one(trained):
    batch, layer = Batch((digits()[0][0][:1],), 1), trained.features[5]
    blocks = {layer: placeholder(layer, 4, "cp4")}
    graph = spliced(*graph_and_calls(trained, batch), blocks)
    with swapped(trained, blocks):
        exported = _trace.export(trained, batch)

    def layers(proto):
        shapes = {value.name: list(value.dims) for value in proto.graph.initializer}
        return [
            (n.op_type, shapes[n.input[1]] if n.op_type == "Conv" else 0) for n in proto.graph.node
        ]

    assert layers(graph) == layers(exported)
    assert _session.Session(graph).outputs(batch)[0].shape == (1, 10)


def test_a_spliced_block_keeps_the_padding_that_came_before_its_layer():
    model = nn.Sequential(nn.ZeroPad2d((0, 1, 3, 4)), nn.Conv2d(4, 4, 3, padding=1)).eval()
    batch, blocks = Batch((torch.ones(1, 4, 5, 5),), 1), {model[1]: placeholder(model[1], 2, "cp3")}
    graph = spliced(*graph_and_calls(model, batch), blocks)
    assert _session.Session(graph).outputs(batch)[0].shape == batch.run(model).shape
