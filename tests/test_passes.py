"""The passes that a file has only if they make it faster. Each is exact."""

import itertools
from functools import partial

import onnx
import pytest
import torch
from torch import nn
from torch.nn import functional as F

import frappe_compress as fc
from frappe_compress.backends import INT8, OnnxRuntime, _runtime
from frappe_compress.core import Batch
from frappe_compress.onnx import FreeAxes, Session, checked_graph, products
from frappe_compress.onnx.passes import (
    lines_as_halves,
    lines_as_rows,
    pixels_as_channels,
    shuffle_transposed,
    volumes_as_slices,
)
from frappe_compress.onnx.passes._rewrite import fold_pads
from tests.helpers import fails_up_to, relative


def after(optional, model, *shapes):
    """The graph, once it is known to give the model's outputs at each shape."""
    example = torch.randn(shapes[0])
    axes = FreeAxes(model.eval(), Batch((example,), len(example)), shapes[0][2:] != shapes[1][2:])
    graph = checked_graph(model, axes).graph.copy()
    optional(graph)
    onnx.checker.check_model(graph.to_proto(), full_check=True)
    for inputs in map(torch.randn, shapes):
        got = Session(graph.to_proto())(inputs)
        torch.testing.assert_close(got, model(inputs), rtol=1e-4, atol=1e-4)
    return graph


def count(graph, kind):
    return sum(node.op_type == kind for node in graph.nodes)


class Branches(nn.Module):
    """Sums, joins, factors for each channel, a gate that broadcasts, and an instance norm."""

    def __init__(self, sides):
        super().__init__()
        conv = getattr(nn, f"Conv{sides}d")
        self.first = conv(2, 4, 3, padding=2, dilation=2)
        self.second = conv(4, 4, (2, 3, 1)[:sides], padding="same")
        self.depthwise = conv(8, 8, 3, padding=1, groups=8)
        self.norm = getattr(nn, f"InstanceNorm{sides}d")(8, affine=True)
        self.pool = getattr(nn, f"MaxPool{sides}d")(2, 1)
        self.gate, self.last = conv(8, 8, 1), conv(8, 3, 3, 2, 1)
        self.gain = nn.Parameter(torch.randn(4, *[1] * sides))

    def forward(self, x):
        x = F.elu(self.first(x))
        x = torch.cat([x, 1 - (x + self.gain * self.second(x)) / 3], 1)
        x = self.pool(self.norm(self.depthwise(x)))
        return self.last(x * self.gate(x.mean(list(range(2, x.ndim)), True)).sigmoid())


@pytest.mark.filterwarnings("ignore:Using padding='same'")
@fails_up_to("torch", "2.9", "its MaxPool1d fixes the length, so the export is refused")
def test_a_signal_becomes_a_row():
    graph = after(lines_as_rows, Branches(1), (2, 2, 12), (3, 2, 17), (1, 2, 5))
    assert all(len(conv.kernel) == 2 for conv in products(graph))
    assert count(graph, "Unsqueeze") == 2  # of the input, and of the mean


@pytest.mark.filterwarnings("ignore:Using padding='same'")
@pytest.mark.parametrize("channels_last", [False, True])
def test_a_volume_becomes_a_batch_of_slices(channels_last):
    slices = partial(volumes_as_slices, channels_last=channels_last)
    graph = after(slices, Branches(3), (2, 2, 6, 7, 8), (3, 2, 9, 4, 5), (1, 2, 3, 6, 6))
    assert [len(conv.kernel) for conv in products(graph)] == [2, 2, 3, 2, 2]


class Echoes(nn.Module):
    """Residual steps that reach further and further, the last of them only into the past."""

    def __init__(self):
        super().__init__()
        self.steps = nn.ModuleList(nn.Conv1d(2, 2, 3, padding=n, dilation=n) for n in (1, 4))
        self.causal = nn.Sequential(nn.ConstantPad1d((6, 0), 0.0), nn.Conv1d(2, 2, 3, dilation=3))

    def forward(self, x):
        for step in (*self.steps, self.causal):
            x = x + step(F.leaky_relu(x, 0.1))
        return x


@pytest.mark.filterwarnings("ignore:Using padding='same'")
@pytest.mark.parametrize("length", [5, 60, 61])
@pytest.mark.parametrize("model", [Echoes(), Branches(1)], ids=["echoes", "branches"])
def test_a_signal_becomes_two_rows(model, length):
    def halves(graph):
        fold_pads(graph)
        lines_as_halves(graph)

    graph = after(halves, model, (2, 2, length), (3, 2, length))
    assert all(len(conv.kernel) == 2 for conv in products(graph)[:3])
    assert isinstance(model, Branches) or count(graph, "Unsqueeze") == 1


@pytest.mark.filterwarnings("ignore:Using padding='same'")
@pytest.mark.parametrize(("width", "outputs"), [(36, 16), (34, 8), (33, 4)])
def test_a_thin_map_takes_neighbouring_pixels_as_channels(width, outputs):
    graph = after(pixels_as_channels, Branches(2), (2, 2, 7, width), (3, 2, 7, width))
    assert [len(conv.weight) for conv in products(graph)[:2]] == [outputs] * 2


def test_neighbouring_pixels_keep_their_norms_in_int8(tmp_path, monkeypatch):
    monkeypatch.setattr(_runtime, "_is_faster", lambda *_: True)
    norm = nn.BatchNorm2d(8)
    nn.init.uniform_(norm.weight, 0.5, 2)
    layers = nn.Conv2d(3, 8, 5, (2, 1), 2), nn.ReLU(), norm, nn.Conv2d(8, 16, 3, padding=1)
    model, inputs = nn.Sequential(*layers).eval(), torch.randn(32, 3, 6, 32)
    fc.export_onnx(model, inputs[:1], tmp_path / "q.onnx", precision="int8", calibration=inputs)
    proto = onnx.load(tmp_path / "q.onnx")
    assert {value.dims[0] for value in proto.graph.initializer if len(value.dims) == 4} == {32}
    assert relative(Session(proto)(inputs[:3]), model(inputs[:3])) < 0.05


@pytest.mark.parametrize(
    ("layer", "rewritten"),
    [
        (nn.ConvTranspose1d(3, 4, 16, 8, 4), True),
        (nn.ConvTranspose2d(3, 4, (3, 4), (2, 3), (1, 0), (1, 2), bias=False), True),
        (nn.ConvTranspose3d(3, 4, 2, 2), True),
        (nn.ConvTranspose2d(3, 4, 3), True),
        (nn.ConvTranspose1d(3, 4, 2, 2, output_padding=1), False),
        (nn.ConvTranspose1d(3, 3, 4, 2, groups=3), False),
        (nn.ConvTranspose1d(3, 4, 3, 2, dilation=2), False),
    ],
    ids=str,
)
def test_a_transposed_convolution_becomes_an_ordinary_one(layer, rewritten):
    sides = len(layer.kernel_size)
    shapes = (2, 3, *(5, 6, 4)[:sides]), (1, 3, *(7, 3, 5)[:sides])
    graph = after(shuffle_transposed, nn.Sequential(layer, nn.ReLU()), *shapes)
    assert count(graph, "ConvTranspose") == (not rewritten)


def upscaler(sides):
    conv, transposed = (getattr(nn, f"{kind}{sides}d") for kind in ("Conv", "ConvTranspose"))
    return nn.Sequential(
        *(conv(2, 18, 3, padding=1), nn.ELU(), conv(18, 8, 3, padding=1), nn.ReLU()),
        *(transposed(8, 4, 4, 2, 1), nn.ReLU(), conv(4, 2, 3)),
    ).eval()


@pytest.mark.parametrize("sides", [1, 2, 3])
def test_with_the_passes_every_product_runs_in_int8(sides, tmp_path, monkeypatch):
    monkeypatch.setattr(_runtime, "_is_faster", lambda *_: True)
    model, inputs = upscaler(sides), torch.randn(32, 2, *[6] * sides)
    fc.export_onnx(model, inputs[:1], tmp_path / "q.onnx", precision="int8", calibration=inputs)
    proto = onnx.load(tmp_path / "q.onnx")
    read = OnnxRuntime(INT8).integer_operands(proto)
    assert sum(name.endswith("_int8_weight") for name in read) == 4
    assert relative(Session(proto)(inputs[:3]), model(inputs[:3])) < 0.05


@pytest.mark.parametrize("pays", list(itertools.product([False, True], repeat=2)))
def test_a_pass_is_kept_only_if_it_makes_the_file_faster(pays, tmp_path, monkeypatch):
    def passes_in(proto):
        kinds = {node.op_type for node in proto.graph.node}
        return "ConvTranspose" not in kinds, "Unsqueeze" in kinds

    def timer(target, proto, batch):
        changes = zip(passes_in(proto), pays, strict=True)
        ms = 10 + sum(-1 if gains else 1 for used, gains in changes if used)
        return lambda: ms

    monkeypatch.setattr(OnnxRuntime, "timer", timer)
    model = nn.Sequential(nn.ConvTranspose1d(2, 2, 2, 2), nn.Conv1d(2, 2, 3))
    fc.export_onnx(model, torch.randn(1, 2, 6), tmp_path / "m.onnx")
    assert passes_in(onnx.load(tmp_path / "m.onnx")) == pays
