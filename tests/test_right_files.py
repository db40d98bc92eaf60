"""A file is right wherever it runs, or the call fails with the cause and the earlier file stays."""

import collections
import copy
import math
import random
import signal
from pathlib import Path

import onnx
import onnxruntime
import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torchvision.ops import DeformConv2d

import frappe_compress as fc
from tests.helpers import ROOT, fails_up_to, python, relative, unchanged

OLD_RESIZE = fails_up_to("torch", "2.9", "its file differs at some sizes, so the export is refused")


class Net(nn.Module):
    """``function(self, x)``, with a convolution at hand."""

    def __init__(self, function, stride=1, **parts):
        super().__init__()
        self.function, self.conv = function, nn.Conv2d(3, 3, 3, stride, 1)
        for name, part in parts.items():
            setattr(self, name, part)
        self.eval()

    def forward(self, x):
        return self.function(self, x)


@pytest.fixture
def path(tmp_path):
    (tmp_path / "m.onnx").write_bytes(b"earlier")
    return tmp_path / "m.onnx"


def runner(path):
    session = onnxruntime.InferenceSession(path)
    names = [given.name for given in session.get_inputs()]

    def run(*inputs):
        feed = {name: value.numpy() for name, value in zip(names, inputs, strict=True)}
        return torch.from_numpy(session.run(None, feed)[0])

    return run


def assert_right(model, path, *shapes):
    run = runner(path)
    for shape in shapes:
        inputs = torch.randn(shape)
        torch.testing.assert_close(run(inputs), model(inputs), atol=5e-4, rtol=1e-4)


def assert_refused(model, example, path, words, **options):
    with unchanged(model), pytest.raises(ValueError, match=words):
        fc.export_onnx(model, example, path, **options)
    assert list(path.parent.iterdir()) == [path] and path.read_bytes() == b"earlier"


def free_axes(path):
    inputs = onnx.load(path).graph.input
    return [[bool(side.dim_param) for side in v.type.tensor_type.shape.dim] for v in inputs]


@pytest.mark.parametrize("precision", ["float32", "int8"])
@pytest.mark.parametrize(
    "branch_last",
    [False, pytest.param(True, marks=fails_up_to("torch", "2.9", "a branch must return a tuple"))],
)
def test_a_file_holds_no_folder_and_no_source(path, precision, branch_last):
    def secret(m, x):
        if branch_last:
            return torch.cond(x.sum() > 0, torch.sin, torch.cos, (m.conv(x),))
        return m.conv(*torch.cond(x.sum() > 0, lambda y: (y.sin(),), lambda y: (y.cos(),), (x,)))

    inputs = torch.randn(16, 3, 8, 8)
    fc.export_onnx(Net(secret), inputs[:1], path, precision=precision, calibration=inputs)
    for private in (str(ROOT), Path(__file__).stem, ".py", "secret", "site-packages", "m.conv("):
        assert private.encode() not in path.read_bytes()


@pytest.mark.parametrize(
    "function",
    [
        lambda m, x: m.pool(m.conv(x)),
        lambda m, x: (640 * m.conv(x), m.pool(x) / 100),
        lambda m, x: torch.cat([640 * m.conv(x)[..., ::2, ::2], m.pool(x)], 1),
        lambda m, x: (m.conv(x), (m.pool(x) > 0.5).long()),
    ],
)
@pytest.mark.parametrize("example", [torch.rand, torch.zeros])
@pytest.mark.slow
def test_an_operation_that_is_exported_wrongly_is_named(path, function, example):
    model = Net(function, pool=nn.AvgPool2d(2, divisor_override=1))
    assert_refused(model, example(1, 3, 8, 8), path, "avg_pool2d in 'pool' is not torch's")


@fails_up_to("onnxruntime", "1.22", "it has no DeformConv, so the export is refused")
def test_a_deformable_convolution_is_valid_and_right(path):
    parts = {"offsets": nn.Conv2d(3, 18, 3, padding=1), "deform": DeformConv2d(3, 4, 3, padding=1)}
    model = Net(lambda m, x: m.deform(x, m.offsets(x)), **parts)
    fc.export_onnx(model, torch.randn(1, 3, 8, 8), path)
    onnx.checker.check_model(path, full_check=True)
    assert_right(model, path, (1, 3, 8, 8), (3, 3, 8, 8))


@pytest.mark.parametrize("example", [torch.rand, torch.zeros])
@pytest.mark.slow
def test_adaptive_pooling_at_any_size_is_named(path, example):
    model = Net(lambda m, x: m.pool(m.conv(x)), pool=nn.AdaptiveAvgPool2d(2))
    words = "adaptive_avg_pool2d in 'pool'"
    assert_refused(model, example(1, 3, 8, 8), path, words, any_size=True)


@pytest.mark.parametrize(
    ("branch", "words"),
    [
        (lambda x: x.shape[-1] > 256, r"x.shape\[3\] <= 256"),
        (lambda x: x.shape[2] < 6, r"x.shape\[2\] >= 6"),
        (lambda x: x.shape[2] > 100 and x.shape[3] > 700, "other sizes"),
        (lambda x: x.shape[2] * x.shape[3] > 3e7, "another branch"),
        (lambda x: x.shape[3] % 64 == 7, r"x.shape\[3\] % 64"),
        (lambda x: x.shape[0] == 1, r"batch size.*x.shape\[0\]"),
        (lambda x: x.shape[0] > 16, r"x.shape\[0\] <= 16"),
    ],
)
@pytest.mark.slow
def test_a_branch_on_a_size_is_refused(path, branch, words):
    model = Net(lambda m, x: m.conv(x) * (2 if branch(x) else 1))
    assert_refused(model, torch.randn(2, 3, 16, 16), path, words, any_size=True)


@pytest.mark.slow
def test_a_branch_that_serves_every_size_is_taken(path):
    def skip(m, x):
        up = F.interpolate(m.conv(x), scale_factor=2)
        return x + (up if up.shape == x.shape else up[..., : x.shape[2], : x.shape[3]])

    model = Net(skip, stride=2)
    fc.export_onnx(model, torch.randn(1, 3, 16, 16), path, any_size=True)
    assert_right(model, path, (1, 3, 16, 16), (2, 3, 17, 30), (1, 3, 30, 9), (1, 3, 5, 5))


@pytest.mark.slow
def test_a_squeeze_of_the_batch_is_right_or_named(path):
    head = nn.Linear(3, 2)
    model = Net(lambda m, x: m.head(m.conv(x).mean((2, 3), keepdim=True).squeeze()), head=head)
    assert_refused(model, torch.randn(2, 3, 8, 8), path, "squeeze in the model's forward")
    model = Net(lambda m, x: m.conv(x).mean((2, 3), keepdim=True).squeeze())
    fc.export_onnx(model, torch.randn(2, 3, 8, 8), path)
    assert_right(model, path, (1, 3, 8, 8), (4, 3, 8, 8))


@pytest.mark.parametrize(
    "resize",
    [
        lambda y, x: F.interpolate(y, x.shape[2:]),
        lambda y, x: F.interpolate(y, (33, 46)),
        lambda y, x: F.interpolate(y, x.shape[2:], mode="nearest-exact"),
        lambda y, x: F.interpolate(x, scale_factor=0.7),
        pytest.param(lambda y, x: F.interpolate(x, scale_factor=(1.1, 3)), marks=OLD_RESIZE),
        lambda y, x: F.interpolate(x, scale_factor=0.7, mode="bilinear"),
        lambda y, x: F.interpolate(x, scale_factor=0.7, mode="bicubic", align_corners=True),
        lambda y, x: F.interpolate(x, scale_factor=0.7, recompute_scale_factor=True),
        pytest.param(
            lambda y, x: F.interpolate(x, (int(x.shape[2] * 1.4), math.ceil(x.shape[3] * 1.1))),
            marks=OLD_RESIZE,
        ),
    ],
)
@pytest.mark.slow
def test_a_resize_is_right_at_every_size(path, resize):
    model = Net(lambda m, x: resize(m.conv(x), x), stride=3)
    fc.export_onnx(model, torch.randn(1, 3, 24, 24), path, any_size=True)
    assert_right(model, path, *((1, 3, side, 400 - side) for side in range(16, 384)))


def test_a_resize_of_one_size_is_right_where_onnxruntime_would_round_otherwise(path):
    model = Net(lambda m, x: F.interpolate(m.conv(x), (82, 46)))
    fc.export_onnx(model, torch.randn(1, 3, 2, 14), path)
    assert_right(model, path, (2, 3, 2, 14))


def in_a_buffer(m, x):
    joined = torch.cat([m.tail.expand(x.shape[0], -1, -1, -1), x], 3)
    m.tail.copy_(x[:1, ..., -2:])
    return m.conv(joined)


def in_an_attribute(m, x):
    earlier, m.last = x if m.last is None else m.last, x
    return m.conv(x + earlier)


def in_a_delay_line(m, x):
    m.line.append(x.mean())
    return m.conv(x) + m.line[0]


@pytest.mark.parametrize(
    ("function", "name"),
    [(in_a_buffer, "tail"), (in_an_attribute, "last"), (in_a_delay_line, "line")],
)
def test_a_state_between_calls_is_named(path, function, name):
    line = collections.deque(torch.zeros(9), 9)
    model = Net(function, last=None, line=line)
    model.register_buffer("tail", torch.zeros(1, 3, 8, 2))
    inputs = torch.randn(40, 3, 8, 8)
    assert_refused(model, inputs[:1], path, f"state between calls, in '{name}")
    with pytest.raises(ValueError, match=f"state between calls, in '{name}"):
        fc.fastest(model, inputs, path, progress=False)
    assert model.last is None and not any(line) and not model.tail.any()


@fails_up_to("torch", "2.9", "it cannot export a forward that appends to the model's list")
def test_what_a_forward_stores_or_counts_stays_out_of_the_model(path):
    def busy(m, x):
        m.calls += 1
        m.conv.weight.data.clamp_(-0.1, 0.1)
        m.conv.bias.data = m.conv.bias.data.clamp(min=0)
        if m.grid is None or m.grid.shape[0] != x.shape[3]:
            m.grid = torch.arange(x.shape[3])
        m.seen.append(x)
        return m.conv(x) + m.grid

    model = Net(busy, grid=None, seen=[])
    model.register_buffer("calls", torch.zeros(()))
    with unchanged(model):
        fc.export_onnx(model, torch.randn(1, 3, 8, 8), path, any_size=True)
    assert model.grid is None and model.seen == []
    assert_right(model, path, (2, 3, 5, 11))


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda m, x: F.dropout(m.conv(x), 0.3), "dropout in the model's forward"),
        (lambda m, x: m.conv(x) + m.noisy(x), "randn_like in 'noisy'"),
        (lambda m, x: m.conv(x) * random.random(), "Python's"),
    ],
)
def test_chance_in_eval_mode_is_named(path, function, words):
    model = Net(function, noisy=Net(lambda m, x: torch.randn_like(x)))
    assert_refused(model, torch.randn(1, 3, 8, 8), path, f"random numbers.*{words}")


class Remembering(nn.Module):
    def __init__(self):
        super().__init__()
        self.frame, self.memory = nn.Conv2d(3, 3, 3, padding=1), nn.Conv2d(3, 3, 3, padding=1)

    def forward(self, frame, memory=None):
        return self.frame(frame) + (0 if memory is None else self.memory(memory))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("in_one_piece", [False, True])
@pytest.mark.slow
def test_an_optional_input_is_used_or_named(path, in_one_piece):
    model, (frames, memories) = Remembering().eval(), torch.randn(2, 48, 3, 8, 8)
    batches = list(zip(frames.split(8), memories.split(8), strict=True))
    data, example = (frames, memories) if in_one_piece else batches, (frames[:1], memories[:1])
    fc.export_onnx(model, example, path, precision="int8", calibration=data)
    assert relative(runner(path)(frames, memories), model(frames, memories)) < 0.05
    with pytest.raises(ValueError, match="argument 'memory'"):
        fc.fastest(model, data, path, progress=False)
    with pytest.raises(ValueError, match="argument 'memory'"):
        fc.export_onnx(model, list(example), path)
    with_targets = [(*batch, batch[0]) for batch in batches]
    fc.fastest(model, with_targets, path, effort=0.25, progress=False)
    assert relative(runner(path)(frames, memories), model(frames, memories)) < 0.05


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.conv, self.gru = nn.Conv1d(2, 4, 3), nn.GRU(4, 5, 2, batch_first=True)

    def forward(self, x, state):
        return self.gru(self.conv(x).transpose(1, 2), state)


@pytest.mark.parametrize("count", [1, 2, 3])
@pytest.mark.slow
def test_a_recurrent_state_has_its_batch_on_the_second_axis(path, count):
    model = Recurrent().eval()
    fc.export_onnx(model, (torch.randn(count, 2, 9), torch.zeros(2, count, 5)), path)
    assert free_axes(path) == [[True, False, False], [False, True, False]]
    for size in (1, 4):
        inputs = torch.randn(size, 2, 9), torch.randn(2, size, 5)
        assert relative(runner(path)(*inputs), model(*inputs)[0]) < 1e-5


def test_text_lines_keep_their_height(path):
    model = Net(lambda m, x: m.read(m.conv(x).flatten(1, 2).mT), read=nn.Linear(24, 5))
    fc.export_onnx(model, torch.randn(1, 3, 8, 20), path, any_size=True)
    assert free_axes(path) == [[True, False, False, True]]
    assert_right(model, path, (3, 3, 8, 77))


def test_a_second_input_at_half_size(path):
    class Guided(Net):
        def forward(self, x, guide, style):
            return (self.conv(x) + guide) * style[..., None, None]

    model = Guided(None, stride=2)
    example = torch.randn(1, 3, 16, 16), torch.randn(1, 3, 8, 8), torch.randn(1, 3)
    fc.export_onnx(model, example, path, any_size=True)
    assert free_axes(path) == [[True, False, True, True]] * 2 + [[True, False]]
    inputs = torch.randn(2, 3, 21, 40), torch.randn(2, 3, 11, 20), torch.randn(2, 3)
    assert relative(runner(path)(*inputs), model(*inputs)) < 1e-5


def test_the_verdict_of_int8_covers_the_other_sizes(path):
    model = Net(lambda m, x: m.last(m.conv(x).relu().cumsum(3)), last=nn.Conv2d(3, 3, 1))
    inputs = torch.randn(64, 3, 16, 16)
    with pytest.warns(UserWarning, match=r"on inputs of \(1, 3, 48, 80\)"):
        verdict = fc.export_onnx(
            model, inputs[:1], path, precision="int8", calibration=inputs, any_size=True
        )
    other = torch.randn(8, 3, 48, 80)
    true = 100 * relative(runner(path)(other), model(other))
    assert 20 < true < 1.1 * verdict.error


@pytest.mark.filterwarnings("ignore")
@pytest.mark.slow
@fails_up_to("torch", "2.9", "it cannot export a forward that stores a tensor in the model")
def test_side_outputs_from_training_do_not_stop_fastest(path):
    def storing(m, x):
        m.heads[0] = m.conv(x)
        return m.heads[0].relu()

    model, inputs = Net(storing, heads=[None]), torch.randn(48, 3, 8, 8)
    model(inputs)
    stored = model.heads[0]
    fc.fastest(model, inputs, path, effort=0.25, progress=False)
    assert model.heads[0] is stored and not stored.is_leaf
    assert relative(runner(path)(inputs), model(inputs)) < 0.05


@pytest.mark.parametrize("precision", ["float32", "int8"])
def test_a_float64_model_is_written_in_float32(path, precision):
    gain = torch.rand(3, 1, 1, dtype=torch.float64)
    model = Net(lambda m, x: m.conv(x * m.gain), gain=gain).double()
    inputs = torch.randn(32, 3, 8, 8, dtype=torch.float64)
    with unchanged(model):
        fc.export_onnx(model, inputs[:1], path, precision=precision, calibration=inputs)
    assert relative(runner(path)(inputs.float()), model(inputs)) < 0.05


@pytest.mark.parametrize(
    ("mode", "opset", "ir"), [("zeros", 13, 7), ("reflect", 18, 8), ("circular", 19, 9)]
)
def test_the_versions_are_the_lowest_that_are_valid(path, mode, opset, ir):
    model = nn.Sequential(nn.Conv2d(3, 4, 3, padding=1, padding_mode=mode)).eval()
    fc.export_onnx(model, torch.randn(1, 3, 8, 8), path)
    file = onnx.load(path)
    assert [(each.domain, each.version) for each in file.opset_import] == [("", opset)]
    assert file.ir_version == ir
    onnx.checker.check_model(file, full_check=True)
    assert_right(model, path, (2, 3, 8, 8))


@pytest.mark.filterwarnings("error:.*stay in float")
@pytest.mark.parametrize(
    "middle",
    [
        lambda m, x: F.hardtanh(m.conv(x)),
        lambda m, x: F.hardtanh(m.conv(x), -0.3, 1.1),
        lambda m, x: m.conv(x).clamp(min=1e-3),
        lambda m, x: torch.cat([F.relu6(9 * m.conv(x)), m.other(9 * x).relu()], 1)[:, 1:4],
        lambda m, x: torch.cat([F.relu6(m.conv(9 * x)), m.other(9 * x).relu()], 1)[:, 1:4],
    ],
)
@pytest.mark.slow
def test_int8_runs_in_int8_whatever_the_activation(path, middle):
    parts = {"other": nn.Conv2d(3, 3, 1), "last": nn.Conv2d(3, 3, 3)}
    model, inputs = Net(lambda m, x: m.last(middle(m, x)), **parts), torch.randn(32, 3, 8, 8)
    fc.export_onnx(model, inputs[:1], path, precision="int8", calibration=inputs)
    settings = onnxruntime.SessionOptions()
    settings.optimized_model_filepath = str(path.with_name("fused.onnx"))
    settings.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_ENABLE_EXTENDED
    onnxruntime.InferenceSession(path, settings)
    kinds = {node.op_type for node in onnx.load(settings.optimized_model_filepath).graph.node}
    assert {kind for kind in kinds if "Conv" in kind} == {"QLinearConv"}
    assert relative(runner(path)(inputs), model(inputs)) < 0.05


def test_the_share_in_float_is_what_the_runtime_does(path, monkeypatch):
    monkeypatch.setattr("frappe_compress.onnx.quantize._int8._within", lambda grid, limits: grid)
    model = Net(lambda m, x: m.last(F.hardtanh(m.conv(x))), last=nn.Conv2d(3, 3, 3, padding=1))
    inputs = torch.randn(32, 3, 8, 8)
    with pytest.warns(UserWarning, match="57% of the MACs stay in float"):  # with the idle channel
        fc.export_onnx(model, inputs[:1], path, precision="int8", calibration=inputs)


@pytest.mark.skipif(not Path("/proc/self/status").exists(), reason="reads Linux's peak memory")
@pytest.mark.slow
def test_int8_needs_no_more_memory_for_a_deeper_model(path):
    code = """
import re, sys, torch, frappe_compress as fc
from torch import nn
inputs = torch.rand(3, 8, 400, 640)
layers = [f() for _ in range(int(sys.argv[1])) for f in (lambda: nn.Conv2d(8, 8, 3, 1, 1), nn.ReLU)]
model = nn.Sequential(*layers)
fc.export_onnx(model, inputs[:1], sys.argv[2], precision="int8", calibration=inputs)
print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""
    shallow, deep = (int(python("-c", code, depth, path).stdout) for depth in (6, 30))
    assert deep - shallow < 150_000  # kB; the further values take 390,000


@pytest.mark.skipif(not hasattr(signal, "SIGXFSZ"), reason="needs POSIX limits")
def test_a_file_that_cannot_be_written_is_named(path):
    import resource

    model, limits = nn.Sequential(nn.Conv2d(64, 64, 3)), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, limits[1]))
    try:
        with pytest.raises(OSError, match="cannot write .*m.onnx: File too large"):
            fc.export_onnx(model, torch.randn(1, 64, 4, 4), path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert list(path.parent.iterdir()) == [path] and path.read_bytes() == b"earlier"


def test_harmless_rounding_is_no_reason_to_refuse(path):
    """Thresholds flip, scores are tiny, and half precision rounds in every layer."""

    def brittle(m, x):
        y = m.conv(x)
        return y, y.argmax(1), (y * 50).round(), (y - 18).sigmoid(), y.log(), 1000 + y / 1000

    model = Net(brittle)
    fc.export_onnx(model, torch.randn(1, 3, 200, 200), path)
    assert_right(lambda x: model(x)[0], path, (1, 3, 200, 200))
    half, inputs = copy.deepcopy(model.conv).half(), torch.randn(2, 3, 8, 8).half()
    fc.export_onnx(nn.Sequential(half, nn.Tanh(), half), inputs, path)
    assert relative(runner(path)(inputs), half(half(inputs).tanh())) < 0.01
