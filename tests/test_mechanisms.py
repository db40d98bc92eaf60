"""Each mechanism that accuracy rests on, on a network built to need it, switched on and off."""

import copy
import warnings

import onnx
import pytest
import torch
from scipy.optimize import minimize
from torch import nn

import frappe_compress as fc
from frappe_compress.backends._exporter import Exporter
from frappe_compress.core._batch import Batch
from frappe_compress.cp import _regression
from frappe_compress.fidelity import _emphasis
from frappe_compress.fit import _layer, _sequential
from frappe_compress.onnx._graph import Graph
from frappe_compress.onnx._session import Session
from frappe_compress.sampling import _counts, _samples
from frappe_compress.sensitivity import _losses, _sensitivity
from tests.helpers import digits, ranks, relative

pytestmark = pytest.mark.filterwarnings("ignore:the compressed model is far")
LOW = fc.Frappe(max_rank=4)


@pytest.fixture
def on_and_off(monkeypatch):
    """Measure with a mechanism, and again with its attribute replaced."""

    def run(measure, home, name, replacement):
        on = measure()
        monkeypatch.setattr(home, name, replacement)
        return on, measure()

    return run


def error(model, inputs, **options):
    small = fc.compress(copy.deepcopy(model), calibration=inputs[64:], **options)
    return relative(small(inputs[:64]), model(inputs[:64]))


def test_a_block_repairs_the_error_of_its_shortcut(on_and_off):
    class Sum(nn.Module):
        def __init__(self):
            super().__init__()
            self.shortcut, self.branch = nn.Conv2d(16, 8, 1), nn.Conv2d(16, 8, 3, padding=1)

        def forward(self, x):
            return self.shortcut(x).clone() + self.branch(x)

    model, inputs = Sum(), torch.randn(192, 16, 6, 6)
    rank, trace = {"shortcut": 1, "branch": 32}, _sequential.trace
    on, off = on_and_off(
        lambda: error(model, inputs, rank=rank),
        _sequential,
        "trace",
        lambda *args: (set(), trace(*args)[1]),
    )
    assert on < 0.7 * off


def test_a_block_repairs_the_layers_before_it():
    model = nn.Sequential(nn.Conv2d(8, 16, 1), nn.Conv2d(16, 4, 3))
    # A channel that the first block drops repeats a kept one a pixel later.
    line = torch.randn(320, 4, 8, 9)
    inputs = torch.cat([3 * line[..., 1:], line[..., :-1]], 1)
    together = error(model, inputs, rank={"0": 4, "1": 24})
    apart = copy.deepcopy(model)
    for index, rank in enumerate((4, 24)):
        apart[index] = fc.compress(
            copy.deepcopy(model), str(index), rank=rank, calibration=inputs[64:]
        )[index]
    assert together < 0.8 * relative(apart(inputs[:64]), model(inputs[:64]))


def test_the_metric_spends_rank_on_the_outputs_that_are_read(on_and_off):
    model = nn.Sequential(nn.Conv2d(16, 16, 1), nn.Conv2d(16, 2, 1))
    inputs = torch.randn(192, 16, 6, 6)
    on, off = on_and_off(
        lambda: error(model, inputs, layer="0", rank=2),
        _sensitivity.Sensitivity,
        "metric",
        lambda self, group, like: torch.eye(16).double(),
    )
    assert on < 0.5 * off


def test_positions_that_are_read_get_the_attention(on_and_off):
    class Corner(nn.Sequential):
        def forward(self, x):
            return self[0](x)[:, :, :2, :2]

    inputs = 2 * torch.randn(192, 12, 8, 8)
    inputs[:, 2:, :2, :2] = 0  # two channels suffice there, but nowhere else
    model = Corner(nn.Conv2d(12, 12, 1))
    on, off = on_and_off(
        lambda: error(model, inputs, layer="0", rank=2), _sensitivity, "_EVEN_SHARE", 1e4
    )
    assert on < 0.7 * off


def misjudgement(model, inputs, name, rank):
    """The factor between a layer's measured loss and the estimate of it."""
    ratios = []

    class Asking:
        def ranks(self, job):
            ratios.append(job.fidelity({name: rank}).loss / job.loss(name, rank))
            return {name: rank}

    fc.compress(copy.deepcopy(model), name, rank=Asking(), calibration=inputs)
    return max(ratios[0], 1 / ratios[0])


def test_errors_that_add_up_under_a_global_pooling_are_seen(on_and_off):
    model = nn.Sequential(nn.Conv2d(24, 24, 1), nn.AdaptiveAvgPool2d(1), nn.Flatten())
    inputs = torch.randn(512, 24, 1, 1) + 0.3 * torch.randn(512, 24, 6, 6)
    on, off = on_and_off(
        lambda: misjudgement(model, inputs, "0", 6),
        _losses,
        "coherences",
        lambda *_: {},
    )
    assert on < 2.5 < 10 < off


def test_few_samples_of_many_channels_do_not_mislead_an_estimate(on_and_off, monkeypatch):
    monkeypatch.setattr(_counts, "_BACKWARD", 32 * 128 * (128 + 30))  # the work of 32 samples
    model = nn.Sequential(nn.Conv2d(128, 128, 1))
    weight = torch.randn(128, 8) @ torch.randn(8, 128) + 0.5 * torch.randn(128, 128)
    model[0].weight.data = weight.view(128, 128, 1, 1)
    inputs = torch.randn(1024, 128, 1, 1)
    on, off = on_and_off(
        lambda: misjudgement(model, inputs, "0", 16), _sensitivity, "_SCARCE_DAMPING", 0.0
    )
    assert on < 0.8 * off


def test_an_error_may_add_up_where_the_layers_own_output_does_not():
    """Pooling averages the strong inputs away, and keeps the weak ones that a block drops."""
    model = nn.Sequential(nn.Conv2d(24, 24, 1), nn.AdaptiveAvgPool2d(1), nn.Flatten())
    strong = 10 * torch.randn(512, 4, 12, 12)
    strong -= strong.mean((2, 3), keepdim=True)
    weak = torch.randn(512, 20, 1, 1).expand(-1, -1, 12, 12)
    assert misjudgement(model, torch.cat([strong, weak], 1), "0", 4) < 2.5


@pytest.mark.parametrize("context", ["trial", "no_grad", "inference_mode"])
def test_a_loss_is_the_same_wherever_a_rule_first_asks_for_it(context):
    model = nn.Sequential(nn.Conv2d(24, 24, 1), nn.AdaptiveAvgPool2d(1), nn.Flatten())
    inputs = torch.randn(128, 24, 1, 1) + 0.3 * torch.randn(128, 24, 6, 6)
    losses = []

    class Asking:
        def __init__(self, context):
            self.context = context

        def ranks(self, job):
            with job.trial({"0": 3}) if self.context == "trial" else getattr(torch, self.context)():
                losses.append(job.loss("0", 6))
            return {"0": 6}

    for rule in (Asking("enable_grad"), Asking(context)):
        fc.compress(copy.deepcopy(model), "0", rank=rule, calibration=inputs)
    assert losses[0] == pytest.approx(losses[1], rel=1e-4)


def test_a_layer_too_wide_for_a_covariance_is_fitted_to_its_samples(on_and_off, monkeypatch):
    monkeypatch.setattr(_layer, "WIDEST", 64)
    monkeypatch.setattr(_sensitivity, "WIDEST", 64)
    model = nn.Sequential(nn.Conv1d(16, 16, 9))
    # Each channel is a wave of its own frequency, which no product of two covariances can say.
    steps = torch.arange(40) * torch.linspace(0.1, 2.5, 16)[:, None]
    inputs = torch.sin(steps + 2 * torch.pi * torch.rand(512, 16, 1))
    on, off = on_and_off(lambda: error(model, inputs, rank=12), _layer, "_SAMPLED_STEPS", 0)
    assert on < 0.9 * off


def test_a_wrong_estimate_is_found_and_the_plan_made_again(trained, monkeypatch):
    true = _losses.Losses._curve

    def misleading(self, layer, *rest):
        return true(self, layer, *rest) * (1e-4 if layer.stride == (2, 2) else 1)

    class Replanning:
        def ranks(self, job):
            budget = fc.Budget(macs=0.4)
            job.correct(budget.ranks(job))
            return budget.ranks(job)

    monkeypatch.setattr(_losses.Losses, "_curve", misleading)
    inputs = digits()[0][0][:320]
    on, off = (error(trained, inputs, rank=rule) for rule in (Replanning(), fc.Budget(macs=0.4)))
    assert on < 0.5 * off


def test_a_detectors_rare_positives_count_without_a_hint(on_and_off):
    inputs = torch.randn(256, 12, 10, 10)
    objects = torch.rand(256, 1, 10, 10) < 0.02
    inputs[:, :1] = 14 * objects - 11.0
    inputs[:, 1:4] *= objects  # what describes an object is silent in the background
    inputs[:, 4:] *= ~objects
    model = nn.Sequential(nn.Conv2d(12, 12, 1, bias=False))
    model[0].weight.data[0, :, 0, 0], model[0].weight.data[1:, 0] = torch.eye(12)[0], 0

    def on_objects():
        small = fc.compress(copy.deepcopy(model), "0", rank=4, calibration=inputs[64:])
        return relative(*((m(inputs[:64]) * objects[:64])[:, 1:] for m in (small, model)))

    on, off = on_and_off(on_objects, _emphasis, "find_gates", lambda values: None)
    assert on < 0.3 * off


def two_lively_channels():
    return torch.randn(256, 24, 6, 6) * torch.tensor([3, 3, *[0.01] * 22]).view(24, 1, 1)


@pytest.mark.parametrize("kernel", [1, 3])
@pytest.mark.parametrize("forward", [None, lambda model, x: model(x).sigmoid().flatten(2)])
def test_classes_that_the_samples_never_show_keep_their_filters(on_and_off, kernel, forward):
    head = nn.Conv2d(24, 24, kernel)
    nn.init.orthogonal_(head.weight)
    nn.init.constant_(head.bias, -6)
    objects = 9 * head.weight.detach()  # each switches one class on

    def classes_found():
        small = nn.Sequential(copy.deepcopy(head))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "no layer was replaced")
            fc.compress(small, rank=LOW, calibration=two_lively_channels(), forward=forward)
        return int((small(objects).flatten(1).diagonal() > 0).sum())

    on, off = on_and_off(classes_found, _losses, "rare_filters", lambda measured: {})
    assert on == 24 and off < 12


def test_a_last_layer_is_not_guarded_if_no_output_is_off():
    model = nn.Sequential(nn.Conv2d(24, 24, 1))
    nn.init.constant_(model[0].bias, -6)
    fc.compress(model, rank=LOW, calibration=two_lively_channels(), forward=lambda m, x: m(x) + 6)
    assert ranks(model) == {"0": 4}


def test_quiet_channels_of_a_hidden_layer_are_not_taken_for_classes():
    model = nn.Sequential(nn.Conv2d(24, 24, 1), nn.Conv2d(24, 24, 1))
    nn.init.constant_(model[0].bias, -6)
    fc.compress(model, "0*", rank=LOW, calibration=two_lively_channels())
    assert ranks(model) == {"0": 4}


def test_a_detectors_signal_is_what_no_constant_output_can_give():
    maps = torch.randn(32, 4, 10, 10) + torch.tensor([0.0, 9.0, 0.0, -6.0]).view(4, 1, 1)
    maps[:, 0] = 14 * (torch.rand(32, 10, 10) < 0.02) - 11.0
    emphasis = _emphasis.Emphasis([Batch((torch.zeros(32, 1),), 32)], [[maps]])

    def loss(constants):
        guess = torch.tensor(constants).view(4, 1, 1).expand_as(maps)
        return float(emphasis.loss([guess], [maps]))

    assert minimize(loss, [0.0] * 4, method="Powell").fun == pytest.approx(1, rel=0.01)


def test_a_restored_picture_is_judged_by_what_it_changes(on_and_off):
    class Restoring(nn.Sequential):
        def forward(self, x):
            return x + 0.03 * super().forward(x)

    model = Restoring(
        nn.Conv2d(1, 24, 3, padding=1),
        nn.ReLU(),
        nn.Conv2d(24, 24, 3, padding=1),
        nn.ReLU(),
        nn.Conv2d(24, 1, 1),
    )
    inputs = torch.randn(64, 1, 12, 12)

    def loss():
        small = fc.compress(copy.deepcopy(model), "2", rank=1, calibration=inputs)
        return fc.summary(small, inputs).fidelity.loss

    on, off = on_and_off(loss, _emphasis, "_change", lambda value, batch: float("inf"))
    assert off < 1e-3 < 0.02 < on


def test_a_block_keeps_the_mean_that_a_relu_gives(on_and_off):
    model, inputs = nn.Sequential(nn.Conv2d(16, 16, 3), nn.ReLU()), torch.randn(128, 16, 8, 8)

    def shortfall():
        small = fc.compress(copy.deepcopy(model), "0", rank=24, calibration=inputs)
        return 1 - (small(inputs).mean() / model(inputs).mean()).item()

    on, off = on_and_off(shortfall, _layer, "_MOST_GAIN", 1.0)
    assert 0 < on < 0.7 * off


def test_synthetic_inputs_are_nudged_to_many_answers(on_and_off, trained):
    trained.head.bias.data[3] += 6  # so that plain shapes mostly look like a three

    def variety():
        answers = []
        with trained.register_forward_hook(lambda m, a, out: answers.append(out.argmax(1))):
            fc.compress(
                copy.deepcopy(trained), "features.2", rank=30, example_input=digits()[0][0][:8]
            )
        return (answers[-1] != 3).float().mean()

    on, off = on_and_off(variety, _samples, "recognises", lambda outputs: False)
    assert on > off + 0.1


def test_the_default_rule_spares_what_frappe_alone_would_ruin(trained):
    images, held_out = digits()[0][0], digits()[1]
    rule = fc.Frappe(max_rank=2)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fc.RankWarning)
        alone = fc.compress(copy.deepcopy(trained), ["features.2", "features.5"], rank=rule)
    checked = fc.compress(copy.deepcopy(trained), rank=rule, example_input=images[:4])
    assert ranks(checked) and min(ranks(checked).values()) > 2
    scores = [fc.evaluate(model, held_out) for model in (alone, checked, trained)]
    assert scores[0] + 20 < scores[2] < scores[1] + 1.5


def rounded(block, inputs):
    """The block's output with one 8-bit scale for each tensor, and a 7-bit one for each filter."""
    for stage in block:
        step = stage.weight.abs().amax((1, 2, 3), keepdim=True) / 63
        weight = (stage.weight / step).round() * step
        inputs = stage._conv_forward(inputs, weight, stage.bias)
        step = (inputs.max() - inputs.min()) / 255
        inputs = inputs if stage is block[-1] else (inputs / step).round() * step
    return inputs


def with_exact_ends(path):
    """The int8 file without the rounding of its input and output, which ``rounded`` omits too."""
    graph = Graph(onnx.load(path))
    readers = graph.readers()
    first, *_, last = (node for node in graph.nodes if node.op_type == "QuantizeLinear")
    for node in (first, last):
        (back,) = readers[node.output[0]]
        graph.replace(back, [graph.new_node("Identity", node.input[:1], back.output[0])])
    return Session(graph.to_proto())


@pytest.mark.parametrize("peer", ["unprepared", "unpenalised"])
@pytest.mark.slow
def test_blocks_survive_rounding(on_and_off, monkeypatch, tmp_path, peer):
    monkeypatch.setattr(Exporter, "floats", lambda *_: [])  # so that all of it is rounded
    model = nn.Sequential(nn.Conv2d(16, 16, 3))
    fading = torch.logspace(0, -1.5, 16)
    inputs = torch.einsum(
        "dc,nchw->ndhw", torch.randn(16, 16) * fading, torch.randn(96, 16, 12, 12)
    )
    inputs = nn.functional.avg_pool2d(inputs, 3, 1)

    def harms():
        block = fc.compress(copy.deepcopy(model), "0", rank=48, calibration=inputs)[0]
        path = tmp_path / "block.onnx"
        fc.export_onnx(block, inputs[:1], path, precision="int8", calibration=inputs)
        outputs = with_exact_ends(path)(inputs), rounded(block, inputs)
        return [relative(output, block(inputs)) for output in outputs]

    (both, unprepared), (unpenalised, _) = on_and_off(harms, _regression, "ROUNDING", 1e-9)
    assert both < 0.9 * {"unprepared": unprepared, "unpenalised": unpenalised}[peer]


def test_a_detectors_loss_does_not_depend_on_where_its_channels_are():
    maps = torch.randn(32, 6, 10, 10) + torch.tensor([0.0, 0, 0, -6, -6, -6]).view(6, 1, 1)
    maps[:, 2] = 14 * (torch.rand(32, 10, 10) < 0.02) - 11.0
    noisy, losses = maps + torch.randn_like(maps) * (maps[:, 2:3] < 0), []
    for arrange in (torch.clone, lambda v: v.permute(0, 2, 3, 1), lambda v: v.flatten(2).mT):
        emphasis = _emphasis.Emphasis([Batch((torch.zeros(32, 1),), 32)], [[arrange(maps)]])
        losses.append(float(emphasis.loss([arrange(noisy)], [arrange(maps)])))
        assert emphasis.kinds == ["maps of logits that are mostly off"]
    assert losses == pytest.approx([losses[0]] * 3, rel=1e-4)
