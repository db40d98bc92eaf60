"""Models that can tell a block from the layer that it stood in for, and models that are odd."""

import copy

import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torchvision.models.feature_extraction import create_feature_extractor

import frappe_compress as fc
from frappe_compress.pipeline import _compress
from tests.helpers import digits, macs, planted, ranks, relative, unchanged

pytestmark = pytest.mark.filterwarnings("ignore:the compressed model is far")


def conv():
    """A layer that a block of rank 4 holds exactly."""
    layer = nn.Conv2d(16, 16, 3, padding=1)
    weight = torch.tensor(planted((16, 16, 3, 3), 4, seed=int(torch.randint(99, ())))).float()
    layer.weight.data = weight / weight.flatten(1).norm(dim=1).mean()
    return layer


class Odd(nn.Module):
    """Two ordinary layers, and one that ``use(model, x)`` runs."""

    def __init__(self, use):
        super().__init__()
        self.first, self.odd, self.last, self.use = conv(), conv(), conv(), use
        self.listed = [self.odd]

    def forward(self, x):
        return self.last(self.use(self, self.first(x).relu()).relu())


def masking(model, x):
    x = model.odd(x)
    return x * (torch.arange(6) < 4) if isinstance(model.odd, nn.Conv2d) else x


USES = {
    "its weight or its type": masking,
    "fails with a block": lambda m, x: m.odd(x) + m.odd._conv_forward(x, m.odd.weight / 2, None),
    "outside its modules": lambda m, x: m.listed[0](x),
    "without calling it": lambda m, x: F.conv2d(x, m.odd.weight, padding=1),
    "rebuilding that costs": lambda m, x: m.odd(x.to(m.odd.weight.dtype)),
}
INPUTS = torch.randn(96, 16, 6, 6, generator=torch.Generator().manual_seed(0))


def assert_as_promised(small, dense, share, inputs=INPUTS):
    assert macs(small, inputs) <= share * macs(dense, inputs)
    assert relative(small(inputs), dense(inputs)) < 0.05
    assert fc.summary(small, inputs).fidelity.error < 5


@pytest.mark.parametrize("reason", USES)
def test_a_layer_at_fault_stays_dense_and_the_budget_is_met_elsewhere_or_refused(reason):
    dense = Odd(USES[reason]).eval()
    with unchanged(dense), pytest.raises(ValueError, match=f"impossible.*'odd': .*{reason}"):
        fc.compress(dense, rank=fc.Budget(macs=0.2), calibration=INPUTS)
    small = fc.compress(copy.deepcopy(dense), rank=fc.Budget(macs=0.6), calibration=INPUTS)
    assert set(ranks(small)) == {"first", "last"}
    assert reason in fc.summary(small, INPUTS).layers[1].note
    assert_as_promised(small, dense, 0.6)


@pytest.mark.parametrize("reason", list(USES)[:3])
def test_a_named_layer_at_fault_is_refused(reason):
    model = Odd(USES[reason])
    with unchanged(model), pytest.raises(ValueError, match=f"'odd' cannot be .*{reason}"):
        fc.compress(model, "odd", rank=4, calibration=INPUTS)


@pytest.mark.parametrize("reason", list(USES)[3:])
def test_a_named_layer_whose_weight_is_read_still_gets_its_block(reason):
    dense = Odd(USES[reason])
    small = fc.compress(copy.deepcopy(dense), "odd", rank=4, calibration=INPUTS)
    assert ranks(small) == {"odd": 4} and relative(small(INPUTS), dense(INPUTS)) < 0.05


def test_the_last_stage_finds_what_the_first_trial_missed(monkeypatch):
    real, calls = _compress.find_faults, []

    def blind_at_first(*args):
        calls.append(args)
        return real(*args) if len(calls) > 1 else {}

    monkeypatch.setattr(_compress, "find_faults", blind_at_first)
    dense = Odd(masking).eval()
    small = fc.compress(copy.deepcopy(dense), rank=fc.Budget(macs=0.5), calibration=INPUTS)
    assert "odd" not in ranks(small)
    assert_as_promised(small, dense, 0.5)


def test_a_layer_that_is_run_through_its_forward_is_compressed():
    dense = Odd(lambda m, x: m.odd.forward(x))
    small = fc.compress(copy.deepcopy(dense), rank=fc.Budget(macs=0.2), calibration=INPUTS)
    assert_as_promised(small, dense, 0.2)


def test_a_complex_output_counts():
    class Spectral(nn.Sequential):
        def forward(self, x):
            return x.mean(1), torch.fft.rfft2(self[0](x))

    dense = Spectral(nn.Conv2d(16, 16, 3))
    small = fc.compress(copy.deepcopy(dense), rank=2, calibration=INPUTS)
    true = 100 * relative(*(torch.view_as_real(model(INPUTS)[1]) for model in (small, dense)))
    assert fc.summary(small, INPUTS).fidelity.error == pytest.approx(true, rel=0.1)


@pytest.mark.parametrize("library", ["torch", "numpy"])
def test_noise_that_the_model_draws_is_not_taken_for_error(library):
    import numpy as np

    def noisy(model, x):
        drawn = (
            torch.randn_like(x) if library == "torch" else torch.tensor(np.random.rand(*x.shape))
        )
        return model.odd(x + 2 * drawn.float())

    dense, outputs = Odd(noisy).eval(), []
    small = fc.compress(copy.deepcopy(dense), rank=fc.Budget(macs=0.2), calibration=INPUTS)
    for model in (small, dense):
        torch.manual_seed(1), np.random.seed(1)
        outputs.append(model(INPUTS))
    assert relative(*outputs) < 0.05


def test_noise_that_no_seed_repeats_is_reported():
    generator = torch.Generator()
    model = Odd(lambda m, x: m.odd(x + torch.randn(x.shape, generator=generator)))
    with pytest.warns(UserWarning, match="between two runs with the same seeds"):
        fc.compress(model, rank=4, calibration=INPUTS)


def test_a_model_that_switches_graphs_is_run_in_eval_mode_and_given_back(trained):
    class Dropping(nn.Sequential):
        def forward(self, x):
            return F.dropout(self[0](x), 0.9, self.training)

    model = create_feature_extractor(Dropping(trained), {"dropout": "scores"}).train()
    graph = model.graph
    assert fc.evaluate(model, digits()[1]) == fc.evaluate(trained, digits()[1])
    fc.compress(model, rank=fc.Budget(macs=0.6), calibration=digits()[0][0][:256])
    assert model.training and model.graph is graph
    assert fc.evaluate(model, digits()[1]) > 90


@pytest.mark.parametrize(
    "example",
    [
        torch.randn(1, 3, 9, 9).contiguous(memory_format=torch.channels_last),
        torch.randn(1, 9, 9, 3).permute(0, 3, 1, 2),
        torch.randn(1, 3, 9, 9).mT,
    ],
)
def test_an_example_in_any_memory_layout(example):
    model = nn.Sequential(nn.Conv2d(3, 16, 3), conv())
    assert ranks(fc.compress(model, "1", rank=4, example_input=example, effort=0.1)) == {"1": 4}


def test_a_budget_that_must_come_out_of_pointwise_layers_warns_before_any_fitting(
    monkeypatch, caplog
):
    model = nn.Sequential(
        nn.Conv2d(16, 64, 1), nn.Conv2d(64, 64, 3, groups=64), nn.Conv2d(64, 64, 1)
    )
    monkeypatch.setattr(_compress, "sample", lambda *args, **options: 1 / 0)
    caplog.set_level("INFO", "frappe_compress")
    with (
        pytest.warns(UserWarning, match="1×1 layers.*smaller input or int8"),
        pytest.raises(ZeroDivisionError),
    ):
        fc.compress(model, rank=fc.Budget(macs=0.7), calibration=INPUTS)
    assert "0% of the MACs are in layers that shrink well, 92% in 1×1" in caplog.text


def test_a_layer_that_is_never_used_does_not_upset_a_budget():
    dense = Odd(lambda m, x: x)
    small = fc.compress(copy.deepcopy(dense), rank=fc.Budget(macs=0.3), calibration=INPUTS)
    assert fc.summary(small, INPUTS).layers[1].note == "it is never called"
    assert_as_promised(small, dense, 0.3)
