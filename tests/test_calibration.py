import copy
import itertools

import pytest
import torch
from hypothesis import given
from torch import nn

import frappe_compress as fc
from frappe_compress.core._batch import Batch
from frappe_compress.fit import _layer, _sequential
from frappe_compress.fit._moments import Moments
from frappe_compress.fit._pass import trace
from frappe_compress.model._chain import find_chain
from frappe_compress.model._patches import sample_patches, sample_rows
from frappe_compress.sampling import _samples
from frappe_compress.sensitivity import _sensitivity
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
    x = torch.randn(1, 90, 400).double() + torch.arange(90)[:, None]
    y, weights = torch.randn(1, 90, 3).double(), torch.rand(90).double()
    moments = Moments(x[:, :10], y[:, :10])
    for rows in (slice(10), slice(10, 60), slice(60, 90)):
        moments.add(x[:, rows], y[:, rows], weights[rows])
    both = torch.cat([x[0], y[0]], 1)
    expected, (xx, yx, yy) = both.T.cov(correction=0, aweights=weights), moments.covariances(0)
    torch.testing.assert_close(torch.cat([xx, yx]), expected[:, :400])
    torch.testing.assert_close(yy, expected.diagonal()[400:])
    torch.testing.assert_close(torch.cat(moments.means(0)), weights @ both / weights.sum())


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


def test_a_chain_lets_late_layers_take_more_samples_than_early_ones_have_room_for(monkeypatch):
    model = ResNet(1).eval()
    inputs = nn.functional.interpolate(torch.randn(320, 3, 4, 4), 16)
    at_once = error(model, inputs[:64], rank=8, calibration=inputs[64:], effort=0.5)
    for home in (_samples, _sequential):
        monkeypatch.setattr(home, "HELD_VALUES", 24 * 6 * 16 * 16 * 16)
    for name in ("_BACKWARD_VALUES", "_STREAMED_VALUES"):
        monkeypatch.setattr(_samples, name, 2e4)
    sizes = {model.layer1[0]: [], model.layer3[0].bn2: []}
    dense = model(inputs[:64]).detach()
    for module in sizes:
        module.register_forward_pre_hook(lambda m, args: sizes[m].append(len(args[0])))
    fc.compress(model, rank=8, calibration=inputs[64:], effort=0.5)
    assert list(map(max, sizes.values())) == [24, 48]
    assert relative(model(inputs[:64]), dense) < 1.3 * at_once


def test_a_chain_is_found_only_where_modules_run_on_their_own():
    class Scaled(nn.Conv2d):
        def forward(self, x):
            return super().forward(x) * self.scale

    class Steering(nn.Sequential):
        def forward(self, x):
            self[1].scale = x.mean((1, 2, 3), keepdim=True)
            return super().forward(x)

    def links(model):
        layers = [m for m in model.modules() if isinstance(m, nn.Conv2d)]
        chain = find_chain(model.eval(), layers, Batch((torch.randn(2, 3, 8, 8),), 2))
        return [link.module for link in chain]

    model = ResNet(1)
    assert links(model) == [model.layer1[0], model.layer2[0], model.layer3[0]]
    assert links(Steering(nn.Conv2d(3, 3, 1), Scaled(3, 3, 1))) == []


@pytest.mark.parametrize("changes", [{"WIDEST": 8}, {"_WORK": 1.0}])
def test_a_wide_layer_is_still_improved(trained, monkeypatch, changes):
    for name, value in changes.items():
        for home in (_layer, _sensitivity):
            monkeypatch.setattr(home, name, value, raising=False)
    (images, _), (held_out, _) = digits()
    plain = error(trained, held_out, rank=5)
    assert error(trained, held_out, rank=5, calibration=images[:256]) < 0.8 * plain


def test_the_fit_runs_no_layer_that_a_block_cannot_reach(trained):
    counts = {trained.features[0]: 0, trained.head: 0}
    for layer in counts:
        layer.register_forward_pre_hook(
            lambda m, args: counts.update({m: counts[m] + len(args[0])})
        )
    fc.compress(trained, "features.2", rank=30, calibration=digits()[0][0][:400])
    assert counts[trained.features[0]] - counts[trained.head] == 2 * 300


def test_effort_scales_the_samples_and_the_summary_says_how_many(trained):
    class Huge(torch.utils.data.Dataset):
        def __len__(self):
            return 10**6

        def __getitem__(self, index):
            return digits()[0][0][index % 1280]

    used = []
    for effort in (0.05, 0.2):
        small = fc.compress(
            copy.deepcopy(trained), "features.2", rank=30, calibration=Huge(), effort=effort
        )
        table = fc.summary(small, digits()[0][0])
        used.append(table.fidelity.used)
        assert f"{used[-1]} of the 1,000,000 calibration inputs were used" in str(table)
    assert used[1] == pytest.approx(4 * used[0], rel=0.1)


@pytest.mark.parametrize("effort", [0, -1, float("nan"), float("inf"), "high", None, True])
def test_a_bad_effort_is_named(effort):
    with pytest.raises((ValueError, TypeError), match="effort must be a positive number"):
        fc.compress(small_cnn(), effort=effort)


def test_a_loader_is_used_as_it_is():
    images = [torch.randn(4, 5 + n % 2, 6) for n in range(32)]
    groups = [list(range(start, 32, 4)) for start in range(4)]  # each of one size

    def pairs_only(samples):
        assert len(samples) == 8
        return torch.stack(samples)

    for collate in (None, pairs_only):
        loader = torch.utils.data.DataLoader(images, batch_sampler=groups, collate_fn=collate)
        model = fc.compress(nn.Sequential(nn.Conv2d(4, 8, 3)), rank=3, calibration=loader)
        assert fc.summary(model, images[0][None]).fidelity.used == 32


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
    found = {names[layer] for layer in trace(model, names, example)[0]}
    assert found == {f"layer{stage}.0.conv2" for stage in (1, 2, 3)}
    leaky = Leaky()
    assert not trace(leaky, [leaky.conv], example)[0]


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
