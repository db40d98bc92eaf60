"""What outputs are taken for, and what follows from that."""

import copy

import pytest
import torch
from torch import nn
from torch.nn import functional as F

import frappe_compress as fc
from frappe_compress.lightning import FrappeCompression
from tests.helpers import digits, ranks, relative, unchanged

pytestmark = pytest.mark.filterwarnings("ignore:the compressed model is far")
IMAGES = digits()[0][0][:256]


class Then(nn.Module):
    def __init__(self, net, after):
        super().__init__()
        self.net, self.after = copy.deepcopy(net), after

    def forward(self, x):
        return self.after(self.net(x))


def verdict(model, inputs=IMAGES, **options):
    small = fc.compress(copy.deepcopy(model), calibration=inputs, **{"rank": 12} | options)
    return fc.summary(small, IMAGES).fidelity


@pytest.mark.parametrize(
    "ending",
    [
        nn.Softmax(1),
        nn.LogSoftmax(1),
        nn.Sigmoid(),
        lambda y: y.sigmoid_(),
        lambda y: {"p": F.softmax(y[:, :, None], 1).flatten(1)},
    ],
)
@pytest.mark.slow
def test_a_final_activation_changes_neither_the_plan_nor_the_fit(trained, ending):
    options = {"rank": fc.Budget(macs=0.4), "calibration": IMAGES[:128], "effort": 0.25}
    plain = fc.compress(Then(trained, nn.Identity()), **options)
    ended = fc.compress(Then(trained, ending), **options)
    assert ranks(ended) == ranks(plain)
    assert relative(ended.net(IMAGES), plain.net(IMAGES)) < 1e-4
    drops = [fc.summary(model, IMAGES).fidelity.drop for model in (ended, plain)]
    assert drops[0] == pytest.approx(drops[1], rel=1e-3)


def test_a_softmax_by_hand_gets_nearly_the_same_verdict(trained):
    by_hand = verdict(Then(trained, lambda y: y.exp() / y.exp().sum(1, keepdim=True)))
    assert by_hand.drop == pytest.approx(verdict(trained).drop, rel=0.3)


def test_the_error_is_that_of_what_the_user_gets(trained):
    dense = Then(trained.features, nn.Sigmoid())
    small = fc.compress(copy.deepcopy(dense), "net.2", rank=12, calibration=IMAGES)
    found = fc.summary(small, IMAGES).fidelity
    assert found.error == pytest.approx(100 * relative(small(IMAGES), dense(IMAGES)), rel=0.15)
    assert found.outputs == "plain values before a final sigmoid"


def test_an_activation_that_is_not_the_last_step_is_left_alone(trained):
    def decoded(y):
        y = y.sigmoid()
        y[:, :2] *= 640
        return y

    for after in (decoded, lambda y: y.softmax(1)[:, :3], lambda y: y * y.sigmoid()):
        assert "final" not in verdict(Then(trained, after)).outputs


def with_head(trained, targets, loss):
    model, features = copy.deepcopy(trained), trained[:2](digits()[0][0]).detach()
    model.head = nn.Linear(256, targets.shape[1])
    optimizer = torch.optim.Adam(model.head.parameters(), 1e-2)
    for _ in range(100):
        optimizer.zero_grad()
        loss(model.head(features), targets).backward()
        optimizer.step()
    return model


@pytest.mark.parametrize("kind", ["features", "projection", "unit", "labels", "numbers", "bump"])
def test_only_competing_classes_get_points(trained, kind):
    labels = digits()[0][1][:, None]
    bits = (labels >> torch.arange(4) & 1).float()
    bumps = torch.exp(-((6 * labels - torch.arange(60)) / 3).square())
    models = {
        "features": lambda: trained[:2],
        "projection": lambda: nn.Sequential(*trained[:2], nn.Linear(256, 32)),
        "unit": lambda: Then(trained[:2], lambda y: 30 * F.normalize(F.layer_norm(y, [256]))),
        "labels": lambda: with_head(trained, bits, F.binary_cross_entropy_with_logits),
        "numbers": lambda: with_head(trained, torch.cat([labels, 9 - labels / 3], 1), F.mse_loss),
        "bump": lambda: with_head(trained, bumps, F.binary_cross_entropy_with_logits),
    }
    found = verdict(models[kind]())
    assert (found.drop, found.agreement) == (None, None)
    assert found.scaled_error > 0 and "points" not in str(found)


def test_outputs_overrides_the_evidence(trained):
    assert verdict(trained).outputs == "class scores"
    assert verdict(trained, outputs="values").drop is None
    assert verdict(trained[:2], outputs="classes").drop is not None


def test_labels_show_that_two_scores_compete(trained):
    pair, (images, labels) = Then(trained, lambda y: y[:, [3, 8]]), digits()[0]
    rows = (labels == 3) | (labels == 8)
    assert verdict(pair, (images[rows], (labels[rows] == 8).long())).drop is not None


def test_a_bad_outputs_lists_the_choices(trained, tmp_path):
    calls = [
        lambda: fc.compress(trained, outputs="logits"),
        lambda: fc.export_onnx(trained, IMAGES, tmp_path / "m.onnx", outputs=1),
        lambda: FrappeCompression(outputs="class"),
    ]
    for call in calls:
        with unchanged(trained), pytest.raises(ValueError, match="one of 'classes', 'values'"):
            call()
    with unchanged(trained), pytest.raises(ValueError, match="needs one row"):
        fc.compress(trained.features, rank=4, calibration=IMAGES, outputs="classes")


@pytest.mark.parametrize(
    ("arrange", "axis"),
    [
        (lambda y: y.mean((2, 3)), 1),
        (torch.clone, 1),
        (lambda y: y.flatten(2).mT, 2),
    ],
)
def test_a_small_score_counts_beside_a_large_coordinate(arrange, axis):
    layer = nn.Conv2d(16, 5, 1)
    layer.weight.data *= torch.tensor([300, 300, 300, 300, 0.1]).view(5, 1, 1, 1)
    layer.weight.data[1:4] = layer.weight.data[0]  # so that rank 2 is exact
    layer.weight.data[1:4] += 0.02 * 300 * torch.randn(3, 16, 1, 1) / 7
    layer.bias.data[:4] += 1000
    dense, inputs = Then(nn.Sequential(layer), arrange), torch.randn(256, 16, 6, 6)
    small = fc.compress(copy.deepcopy(dense), rank=2, calibration=inputs)
    wanted, got = (model(inputs).movedim(axis, 0).flatten(1) for model in (dense, small))
    errors = 100 * (got - wanted).square().mean(1).sqrt() / wanted.std(1)
    assert errors.max() < 10
    found = fc.summary(small, inputs).fidelity
    assert found.scaled_error == pytest.approx(errors.square().mean().sqrt().item(), rel=0.25)


def test_tolerance_sees_past_an_offset(trained):
    dense = nn.Sequential(*trained[:2], nn.Linear(256, 2))
    dense[-1].bias.data[0] = 1000
    small = fc.compress(copy.deepcopy(dense), rank=fc.Tolerance(10), calibration=IMAGES)
    others = digits()[1][0]
    errors = (small(others) - dense(others)).square().mean(0).sqrt() / dense(others).std(0)
    assert ranks(small) and errors.max() < 0.15


def test_values_beside_classes_get_a_figure_of_their_own(trained):
    found = verdict(Then(trained, lambda y: (y, y.mean(1))))
    assert found.drop > 0 and found.scaled_error > 0
    assert "points" in str(found) and "the other outputs" in str(found)


@pytest.mark.slow
def test_an_int8_export_takes_the_outputs_for_what_compress_did(trained, tmp_path):
    images = digits()[0][0][:128]
    fc.compress(trained, "features.2", rank=40, calibration=images, outputs="values")
    options = {"precision": "int8", "calibration": images}
    inherited = fc.export_onnx(trained, images[:1], tmp_path / "m.onnx", **options)
    told = fc.export_onnx(trained, images[:1], tmp_path / "m.onnx", outputs="classes", **options)
    assert inherited.drop is None and inherited.scaled_error > 0
    assert told.drop is not None
