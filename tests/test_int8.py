"""int8 that is next to lossless, and files that other programs can use."""

from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import onnx
import onnxruntime
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from onnx import helper, numpy_helper
from torch import nn
from torch.nn import functional as F

import frappe_compress as fc
from frappe_compress.core._batch import Batch
from frappe_compress.onnx._graph import Graph
from frappe_compress.onnx._products import products
from frappe_compress.onnx._session import Session
from frappe_compress.onnx._trace import export
from frappe_compress.onnx.quantize import Stretches, _int8
from frappe_compress.onnx.quantize._gptq import Rounding
from frappe_compress.onnx.quantize._ranges import equalise
from tests.helpers import digits, largest_pair, relative


def run(path, inputs):
    session = onnxruntime.InferenceSession(path)
    arrays = session.run(None, {session.get_inputs()[0].name: inputs.numpy()})
    names = [output.name for output in session.get_outputs()]
    return dict(zip(names, map(torch.from_numpy, arrays), strict=True))


def product_of(conv):
    weights = [numpy_helper.from_array(p.detach().numpy(), n) for n, p in conv.named_parameters()]
    options = {"strides": conv.stride, "dilations": conv.dilation, "pads": conv.padding * 2}
    node = helper.make_node("Conv", ["x", "weight", "bias"], ["y"], group=conv.groups, **options)
    ends = ([helper.make_tensor_value_info(name, 1, None)] for name in "xy")
    return products(Graph(helper.make_model(helper.make_graph([node], "", *ends, weights))))[0]


def rounded(conv, inputs=None):
    rounding = Rounding(product := product_of(conv))
    if inputs is not None:
        rounding.add(product.patches(inputs, 10**4, torch.Generator()))
    return rounding.finish(0.1)


@given(st.data())
def test_patches_are_the_convolutions_and_no_pair_of_weights_overflows(data):
    def each(low, high):
        return data.draw(st.tuples(*[st.integers(low, high)] * 2))

    (groups, outputs), inputs = each(1, 3), data.draw(st.sampled_from([1, 2, 3, 40, 41]))
    shape = groups * inputs, groups * outputs, each(1, 3), each(1, 2), each(0, 2), each(1, 2)
    conv, images = nn.Conv2d(*shape, groups), torch.rand(2, groups * inputs, 7, 6)
    conv.weight.data += data.draw(st.sampled_from([0, 1, -1]))  # so that all have one sign
    product = product_of(conv)
    patches = product.patches(images, 10**4, torch.Generator())
    sums = torch.einsum("gpit,goit->pgo", patches, torch.tensor(product.filters)).flatten(1)
    wanted = conv(images).movedim(1, -1).flatten(0, 2)
    torch.testing.assert_close(sums + conv.bias, wanted, rtol=1e-4, atol=1e-3)
    levels = rounded(conv, images).levels
    if groups > 1 and inputs == outputs == 1:
        assert abs(levels).max() == 127
    else:
        assert largest_pair(levels) <= 128 and abs(levels).max() >= 60


def test_rounding_with_the_covariance_beats_the_nearest_levels_on_new_inputs():
    conv, mixing = nn.Conv2d(40, 8, 3), torch.randn(40, 40) * torch.logspace(0, -2, 40)
    smooth = F.avg_pool2d(torch.randn(96, 40, 12, 12), 3, 1)
    seen, new = (1 + torch.einsum("dc,nchw->ndhw", mixing, smooth)).split(64)

    def error(result):
        levels, steps, bias = map(torch.tensor, result)
        return relative(F.conv2d(new, levels * steps.view(-1, 1, 1, 1), bias), conv(new))

    assert error(rounded(conv, seen)) < 0.3 * error(rounded(conv))


def test_a_dead_filter_keeps_its_bias():
    conv = nn.Conv2d(4, 2, 3)
    conv.weight.data[0] *= 1e-12
    conv.weight.data[1] = 0
    _, steps, bias = rounded(conv, torch.rand(4, 4, 5, 5))
    assert abs(bias / (0.1 * steps)).max() < 2**31
    np.testing.assert_allclose(bias, conv.bias.detach(), atol=1e-6)


class Residual(nn.Module):
    """The sum's first channel is far larger than the others, and counts no more."""

    def __init__(self, tapped=False):
        super().__init__()
        self.stem, self.branch = nn.Conv2d(3, 16, 3), nn.Conv2d(16, 16, 3, padding=1)
        self.head, self.tapped = nn.Conv2d(16, 16, 1), tapped
        for maker in (self.stem, self.branch):
            maker.weight.data[0] *= 100
        for user in (self.branch, self.head):
            user.weight.data[:, 0] /= 100

    def forward(self, x):
        x = self.stem(x).relu()
        total = (x + self.branch(x)).relu()
        return self.head(total) + x.tanh() if self.tapped else self.head(total)


@pytest.mark.parametrize("tapped", [False, True])
def test_equalising_a_residual_sum_changes_no_output(tapped):
    model, inputs = Residual(tapped).eval(), torch.randn(8, 3, 10, 10)
    batch = Batch((inputs,), len(inputs))
    graph = Graph(export(model, batch))
    equalise(graph, [batch])
    torch.testing.assert_close(Session(graph.to_proto())(inputs), model(inputs), rtol=0, atol=1e-4)
    unchanged = np.array_equal(products(graph)[0].weight, model.stem.weight.detach())
    assert unchanged == tapped


def test_equalising_keeps_one_large_channel_of_a_sum_from_drowning_the_others(monkeypatch):
    model, (seen, new) = Residual().eval(), torch.randn(96, 3, 10, 10).split(64)
    batch = Batch((seen,), len(seen))
    graph = Graph(export(model, batch))

    def error():
        quantised = _int8.Quantiser(graph, [batch], [batch[:32]]).graph()
        return relative(Session(quantised)(new), model(new))

    equalised = error()
    monkeypatch.setattr(_int8, "equalise", lambda *_: None)
    assert equalised < 0.25 * error()


class Loud(nn.Module):
    """A channel is far larger than the others, before something that is no ReLU."""

    def __init__(self, between):
        super().__init__()
        self.stem, self.depthwise = nn.Conv2d(3, 8, 3), nn.Conv2d(8, 8, 3, groups=8)
        self.gate, self.between = nn.Conv2d(3, 8, 10), between
        self.stem.weight.data[0] *= 100
        self.depthwise.weight.data[0] /= 100

    def forward(self, x):
        if self.between == "gate":
            return self.depthwise(self.gate(x).sigmoid() * self.stem(x).relu())
        return self.depthwise(getattr(nn.functional, self.between)(self.stem(x)))


@pytest.mark.parametrize(
    ("between", "fused"), [("hardswish", False), ("elu", False), ("gate", False), ("silu", True)]
)
def test_one_large_channel_is_equalised_around_smooth_activations_and_gates(
    between, fused, monkeypatch
):
    model, (seen, new) = Loud(between).eval(), torch.randn(96, 3, 10, 10).split(64)
    batch = Batch((seen,), len(seen))
    graph = Graph(export(model, batch))
    exact = graph.copy()
    equalise(exact, [batch], fused)
    torch.testing.assert_close(Session(exact.to_proto())(new), model(new), rtol=0, atol=1e-4)

    def error():
        quantised = _int8.Quantiser(graph, [batch], [batch[:32]], fused).graph()
        return relative(Session(quantised)(new), model(new))

    equalised = error()
    monkeypatch.setattr(_int8, "equalise", lambda *_: None)
    assert equalised < 0.25 * error()


def test_for_fused_kernels_only_what_products_read_is_rounded():
    model, inputs = Residual(tapped=True).eval(), torch.randn(8, 3, 10, 10)
    batch = Batch((inputs,), len(inputs))
    nodes = _int8.Quantiser(Graph(export(model, batch)), [batch], [batch], True).graph().graph.node
    makers = {node.output[0]: node.op_type for node in nodes}
    rounded = [makers.get(node.input[0]) for node in nodes if node.op_type == "QuantizeLinear"]
    assert rounded == [None, "Relu", "Relu"]


@pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="a sum is equalised only half way, so the export keeps these layers in float",
)
def test_one_large_channel_in_a_residual_sum_does_not_drown_the_others(tmp_path):
    model, inputs, path = Residual().eval(), torch.randn(96, 3, 10, 10), tmp_path / "m.onnx"
    fc.export_onnx(model, inputs[:1], path, precision="int8", calibration=inputs[:64])
    (output,) = run(path, inputs[64:]).values()
    assert relative(output, model(inputs[64:])) < 0.1
    operations = [node.op_type for node in onnx.load(path).graph.node]
    assert operations.count("QuantizeLinear") >= 5  # so nothing was left in float


class Detections(NamedTuple):
    joined: torch.Tensor
    x: torch.Tensor


class Detector(nn.Module):
    """Boxes in pixels beside scores from 0 to 1, from two layers and from one."""

    def __init__(self):
        super().__init__()
        self.body = nn.Sequential(nn.Conv2d(3, 16, 3), nn.ReLU())
        self.boxes, self.scores, self.both = (nn.Conv2d(16, count, 1) for count in (4, 2, 2))
        self.boxes.weight.data *= 600
        self.both.weight.data[0] *= 600
        self.both.bias.data[0] = 5000

    def forward(self, x):
        x = self.body(x)
        return Detections(torch.cat([self.boxes(x), self.scores(x).sigmoid()], 1), self.both(x))


def test_each_output_keeps_its_range_and_its_name(tmp_path):
    model, inputs, path = Detector().eval(), torch.randn(96, 3, 10, 10), tmp_path / "m.onnx"
    verdict = fc.export_onnx(model, inputs[:1], path, precision="int8", calibration=inputs[:64])
    outputs = run(path, inputs[64:])
    assert list(outputs) == ["joined", "x_out"]  # the input is called x
    errors = [
        (got - wanted).square().mean((0, 2, 3)).sqrt() / wanted.std((0, 2, 3))
        for got, wanted in zip(outputs.values(), model(inputs[64:]), strict=True)
    ]
    assert torch.cat(errors).max() < 0.06
    worst = max(100 * error.square().mean().sqrt().item() for error in errors)
    assert verdict.scaled_error == pytest.approx(worst, rel=0.3)


def test_outputs_of_a_forward_keep_their_keys(trained, tmp_path):
    def forward(model, batch):
        scores = model(batch)
        return {"linear": scores + 1, "extra": [scores.relu()]}

    images = digits()[0][0][:4]
    fc.export_onnx(trained, images, tmp_path / "m.onnx", forward=forward)
    outputs = run(tmp_path / "m.onnx", images)
    assert list(outputs) == ["linear", "extra_0"]
    torch.testing.assert_close(outputs["linear"], trained(images) + 1)


def test_a_final_sigmoid_does_not_change_the_verdict(trained, tmp_path):
    images, errors = digits()[0][0][:256], []
    trained[-1].weight.data /= 4  # far from where a sigmoid saturates
    for model in (trained, nn.Sequential(trained, nn.Sigmoid())):
        options = {"precision": "int8", "calibration": images, "outputs": "values"}
        errors.append(fc.export_onnx(model, images, tmp_path / "m.onnx", **options).scaled_error)
    assert errors[1] == pytest.approx(errors[0], rel=0.01)


@pytest.mark.filterwarnings("error")
def test_a_bfloat16_model_gives_a_file_that_runs(trained, tmp_path):
    images, model = digits()[0][0][:8], trained.bfloat16()
    fc.export_onnx(model, images.bfloat16(), tmp_path / "m.onnx")
    (output,) = run(tmp_path / "m.onnx", images).values()
    assert relative(output, model(images.bfloat16()).float()) < 0.02
    assert next(model.parameters()).dtype == torch.bfloat16


def test_the_length_of_a_waveform_is_free(tmp_path):
    model = nn.Sequential(nn.Unflatten(1, (1, -1)), nn.Conv1d(1, 4, 9, 2), nn.ReLU()).eval()
    fc.export_onnx(model, torch.randn(2, 64), tmp_path / "m.onnx", any_size=True)
    (output,) = run(tmp_path / "m.onnx", longer := torch.randn(3, 201)).values()
    torch.testing.assert_close(output, model(longer))


@pytest.mark.parametrize(("trials", "found"), [(8, []), (10, ["12", "13"])])
def test_harmful_nodes_are_sought_only_with_trials_enough_to_find_them(trials, found):
    nodes, tried = list(map(str, range(32))), []
    quantiser = SimpleNamespace(
        nodes=nodes, graph=lambda some=nodes: some, share_of_macs=lambda some: len(some) / 32
    )

    def loss(rounded):
        tried.append(rounded)
        return float("13" in rounded)

    assert Stretches(quantiser, loss, trials).harmful(0.01) == found
    assert len(tried) == (trials if found else 0)
