import copy
import itertools

import pytest
import torch
from hypothesis import given
from torch import nn

import frappe_compress as fc
from frappe_compress.blocks._cost import profile
from frappe_compress.data._batch import Batch
from frappe_compress.pipeline.calibration import _layer_fit, _samples, _survey
from frappe_compress.pipeline.calibration._patches import Moments, sample_patches, sample_rows
from frappe_compress.pipeline.calibration._sequential import residual_layers
from models import ResNet
from tests.helpers import assert_same_weights, digits, ranks, relative, small_cnn
from tests.strategies import convolutions


@pytest.mark.filterwarnings("ignore:.*padding='same'")
@given(convolutions())
def test_patches_times_filters_give_the_convolutions_outputs(case):
    conv, inputs = case
    conv.bias = None
    outputs = conv(inputs)
    positions = torch.randperm(outputs.numel() // conv.out_channels)[:20]
    filters = conv.weight.flatten(1).unflatten(0, (conv.groups, -1))
    products = sample_patches(conv, inputs, positions, outputs.shape) @ filters.mT
    torch.testing.assert_close(products, sample_rows(conv, outputs, positions))


def test_running_moments_equal_those_of_all_the_data():
    x, y = (
        torch.randn(1, 90, 4).double() + torch.arange(90)[:, None],
        torch.randn(1, 90, 3).double(),
    )
    moments, weights = Moments(), torch.rand(90).double()
    for rows in (slice(10), slice(10, 60), slice(60, 90)):
        moments.add(x[:, rows], y[:, rows], weights[rows])
    expected = torch.cat([x[0], y[0]], 1).T.cov(correction=0, aweights=weights) * weights.sum()
    torch.testing.assert_close(torch.cat([moments.xx[0], moments.yx[0]]), expected[:, :4])
    torch.testing.assert_close(moments.yy[0], expected.diagonal()[4:])


def error(model, held_out, **options):
    return relative(fc.compress(copy.deepcopy(model), **options)(held_out), model(held_out))


@pytest.mark.parametrize("options", [{}, {"form": "cp4"}, {"solver": "tensorly"}])
def test_calibration_beats_the_weights_alone_on_other_inputs(trained, options):
    (images, _), (held_out, _) = digits()
    plain = error(trained, held_out, rank=5, **options)
    assert error(trained, held_out, rank=5, calibration=images[:256], **options) < 0.6 * plain


@pytest.mark.parametrize(
    ("layer", "shape"),
    [
        (lambda: nn.Conv1d(12, 12, 5, stride=2), (20,)),
        (lambda: nn.Conv2d(12, 12, 3, groups=2, padding=1, padding_mode="reflect"), (6, 6)),
        (lambda: nn.Conv3d(12, 12, 2), (4, 4, 4)),
        (lambda: nn.Conv2d(12, 12, 1), (5, 5)),
        (lambda: nn.Linear(12, 12), ()),
    ],
)
def test_inputs_of_low_rank_are_matched_though_the_weight_is_not(layer, shape):
    model, mix = nn.Sequential(layer()), torch.randn(12, 1)
    inputs = torch.einsum("cs,ns...->nc...", mix, torch.randn(1200, 1, *shape))
    rank = model[0].weight[0, 0].numel()
    assert error(model, inputs[1000:], layer="0", rank=rank, calibration=inputs[:1000]) < 0.02


def test_samples_spread_over_many_batches(trained, monkeypatch):
    (images, _), (held_out, _) = digits()
    at_once = error(trained, held_out, rank=5, calibration=images[:256])
    monkeypatch.setattr(_samples, "_FORWARD_BYTES", 3e5)
    monkeypatch.setattr(_samples, "_SAMPLES", (224, 1024))
    sizes = []
    trained.register_forward_pre_hook(lambda module, args: sizes.append(len(args[0])))
    assert error(trained, held_out, rank=5, calibration=images[:256]) < 1.3 * at_once
    assert sum(10 < size <= 40 for size in sizes) >= 12


def test_a_wide_layer_on_a_small_map_gets_more_samples_than_the_work_allows():
    def fitted(*tail):
        """The samples for the fit of a model with ResNet-18's work and this ending."""
        with torch.device("meta"):
            body = [nn.Conv2d(512, 512, 3, padding=1) for _ in range(4)]
            model, inputs = nn.Sequential(*body, *tail), torch.empty(2, 512, 14, 14)
        found = profile(model, Batch((inputs,), 2))
        return _samples._count(found, [m for m in model if isinstance(m, nn.Conv2d)], 2)

    plain = fitted()
    assert plain * 7 * 7 < 512 * 9 < plain * 14 * 14
    assert fitted(nn.Conv2d(512, 512, 3, 2, 1, device="meta")) * 7 * 7 > 512 * 9
    # A cheap gate with one position for each sample does not justify the extra work.
    assert fitted(nn.AdaptiveAvgPool2d(1), nn.Conv2d(512, 512, 1, device="meta")) == plain


def test_a_layer_too_wide_for_its_covariance_is_still_improved(trained, monkeypatch):
    for home in (_layer_fit, _survey):
        monkeypatch.setattr(home, "WIDEST", 8)
    (images, _), (held_out, _) = digits()
    assert error(trained, held_out, rank=5, calibration=images[:256]) < error(
        trained, held_out, rank=5
    )


class Stream(torch.utils.data.IterableDataset):
    def __init__(self, items):
        self.items = items

    def __iter__(self):
        return iter(self.items)


def test_every_kind_of_batch_gives_the_same_model(trained):
    images, labels = (part[:48] for part in digits()[0])
    pairs = list(zip(images.split(16), labels.split(16), strict=True))
    expected = fc.compress(copy.deepcopy(trained), "features.5", rank=4, calibration=images)
    for calibration in (
        images.numpy(),
        (images, labels),
        images.split(16),
        pairs,
        iter(pairs),
        torch.utils.data.TensorDataset(images, labels),
        Stream(pairs),
        Stream(list(zip(images, labels, strict=True))),
        [{"image": x, "label": y, "path": ["a"] * 16} for x, y in pairs],
    ):
        model = fc.compress(copy.deepcopy(trained), "features.5", rank=4, calibration=calibration)
        assert_same_weights(model, expected)


def test_an_endless_iterator_and_mixed_sizes():
    model = nn.Sequential(nn.Conv2d(8, 8, 3))
    batches = itertools.cycle([torch.randn(300, 8, 4, 4), torch.randn(200, 8, 5, 6)])
    assert ranks(fc.compress(model, rank=3, calibration=batches)) == {"0": 3}


class TwoHeads(nn.Module):
    def __init__(self):
        super().__init__()
        self.left, self.right, self.unused = (nn.Conv2d(8, 8, 3, padding=1) for _ in range(3))

    def forward(self, first, second):
        hidden = self.left(self.left(first).relu())
        return {"sum": hidden + self.right(second), "more": (hidden.mean(), first.argmax())}


@pytest.mark.parametrize(
    "pack",
    [lambda a, b: (a, b, 0), lambda a, b: ((a, b), 0), lambda a, b: {"second": b, "first": a}],
)
def test_several_inputs_and_outputs_and_a_layer_called_twice_or_never(pack):
    model, (first, second) = TwoHeads(), torch.randn(2, 64, 8, 6, 6).cumsum(2)
    plain = fc.compress(copy.deepcopy(model), rank=6)
    fitted = fc.compress(copy.deepcopy(model), rank=6, calibration=[pack(first, second)])
    assert ranks(fitted) == {"left": 6, "right": 6, "unused": 6}
    errors = [
        relative(m(first, second)["sum"], model(first, second)["sum"]) for m in (fitted, plain)
    ]
    assert errors[0] < 0.7 * errors[1]


def test_only_outputs_that_go_nowhere_but_a_sum_count_as_residual():
    class Leaky(nn.Module):
        def __init__(self):
            super().__init__()
            self.conv = nn.Conv2d(3, 3, 1)

        def forward(self, x):
            y = self.conv(x)
            return (y + x) * y

    model, example = ResNet(1).eval(), Batch((torch.randn(2, 3, 8, 8),), 2)
    names = {m: name for name, m in model.named_modules() if isinstance(m, nn.Conv2d)}
    found = {names[layer] for layer in residual_layers(model, names, example)}
    assert found == {f"layer{stage}.0.conv2" for stage in (1, 2, 3)}
    leaky = Leaky()
    assert not residual_layers(leaky, [leaky.conv], example)


def test_statistics_modes_hooks_gradients_and_inputs_are_left_alone():
    model, inputs = small_cnn(), torch.randn(32, 1, 8, 8)
    model.features.insert(0, nn.ReLU(inplace=True))
    model.head.eval().register_forward_hook(lambda *args: None)
    statistics, given = copy.deepcopy(model.features[4].state_dict()), inputs.clone()
    fc.compress(model, rank=fc.Budget(macs=0.5), calibration=given)
    torch.testing.assert_close(model.features[4].state_dict(), statistics, rtol=0, atol=0)
    assert torch.equal(given, inputs)
    assert [name for name, m in model.named_modules() if not m.training] == ["head"]
    assert [n for n, m in model.named_modules() if m._forward_hooks or m._forward_pre_hooks] == [
        "head"
    ]
    assert all(p.grad is None for p in model.parameters())
