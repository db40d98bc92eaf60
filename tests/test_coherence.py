"""The factor for errors that add up across positions, against a naive loop."""

import copy
import itertools

import pytest
import torch
from torch import nn

from frappe_compress.sensitivity._coherence import _Error
from frappe_compress.sensitivity._gradients import LayerCall

LAYERS = {
    "plain": (lambda: nn.Conv2d(4, 6, 3, padding=1), (3, 4, 5, 6)),
    "grouped": (lambda: nn.Conv2d(4, 6, (3, 2), stride=2, groups=2), (3, 4, 7, 6)),
    "reflected": (lambda: nn.Conv1d(4, 6, 3, padding=2, padding_mode="reflect"), (3, 4, 7)),
    "transposed": (lambda: nn.ConvTranspose2d(4, 6, 3, stride=2), (3, 4, 3, 4)),
    "grouped and transposed": (
        lambda: nn.ConvTranspose2d(4, 6, 3, stride=2, output_padding=1, groups=2),
        (3, 4, 3, 4),
    ),
    "linear": (lambda: nn.Linear(4, 6), (3, 5, 4)),
}


def with_error_as_weight(layer, error, mean_patch):
    """Written filter by filter, in the order that torch documents for each kind of layer."""
    other = copy.deepcopy(layer).requires_grad_(False)
    groups, outputs, _ = error.shape
    for group, output in itertools.product(range(groups), range(outputs)):
        channel = group * outputs + output
        if getattr(layer, "transposed", False):
            target = other.weight.chunk(groups)[group][:, output]
        else:
            target = other.weight[channel]
        target.copy_(error[group, output].view(target.shape))
        other.bias[channel] = -error[group, output] @ mean_patch[group, 0]
    return other


def naive_factor(moves):
    """``moves`` is (samples, channels, positions)."""
    whole = sum(sample.sum() ** 2 for sample in moves)
    whole_apart = sum(position.sum() ** 2 for sample in moves for position in sample.T)
    by_channel = sum(channel.sum() ** 2 for sample in moves for channel in sample)
    by_channel_apart = moves.square().sum()
    return float(whole / whole_apart + by_channel / by_channel_apart) / 2


@pytest.mark.parametrize("kind", LAYERS)
def test_the_factor_equals_that_of_a_naive_loop(kind):
    build, shape = LAYERS[kind]
    layer = build()
    weight = layer.weight.detach().clone()
    groups = getattr(layer, "groups", 1)
    error = torch.randn(weight.numel()).view(groups, 6 // groups, -1)
    mean_patch = torch.randn(groups, 1, error.shape[2])
    inputs = torch.randn(shape) + 1
    outputs = layer(inputs).detach()
    gradient = torch.randn_like(outputs) + 1

    followed = _Error(layer, error, mean_patch)
    for rows in (slice(0, 2), slice(2, 3)):
        followed.add(LayerCall(inputs[rows], outputs[rows], gradient[rows]))

    moves = with_error_as_weight(layer, error, mean_patch)(inputs) * gradient
    moves = moves.mT if kind == "linear" else moves.flatten(2)
    assert followed.factor == pytest.approx(naive_factor(moves), rel=1e-4)
    assert torch.equal(layer.weight, weight)
