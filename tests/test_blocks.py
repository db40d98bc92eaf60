import copy

import numpy as np
import pytest
import tensorly as tl
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from tensorly.decomposition import parafac
from torch import nn

from frappe_compress import CPConv, CPLinear, compress, decompose
from frappe_compress.core._batch import Batch
from frappe_compress.model._cost import profile
from tests.helpers import macs, planted, relative
from tests.strategies import convolutions, forms

pytestmark = pytest.mark.filterwarnings("ignore:.*larger than the layer", "ignore:.*padding='same'")


def rebuilt(conv, cp):
    """The original layer, with the weight that tensorly rebuilds from the factors."""
    dense = copy.deepcopy(conv)
    dense.weight.data = torch.tensor(tl.cp_to_tensor(cp)).view(conv.weight.shape)
    return dense


@settings(max_examples=100)
@given(convolutions(), forms, st.integers(1, 5))
def test_a_block_equals_its_dense_rebuild_and_costs_what_we_predict(case, form, rank):
    conv, inputs = case
    model = nn.Sequential(conv)
    predicted = rank * profile(model, Batch((inputs,), 2)).macs_per_rank(conv, form)
    block = compress(model, "0", rank=rank, form=form)[0]
    assert all(type(stage) is type(conv) for stage in block)
    expected = rebuilt(conv, block.to_cp())(inputs)
    torch.testing.assert_close(block(inputs), expected)
    torch.testing.assert_close(block.to_dense()(inputs), expected)
    assert macs(block, inputs) == predicted


@pytest.mark.parametrize("form", ["cp3", "cp4"])
@pytest.mark.parametrize(
    "options",
    [
        {"kernel_size": 3, "stride": (2, 1), "dilation": (2, 3), "padding": 2},
        {"kernel_size": (1, 7), "padding": "same", "padding_mode": "circular"},
        {"kernel_size": 4, "padding": "same", "padding_mode": "reflect", "bias": False},
        {"kernel_size": 11, "stride": 4, "padding": "valid"},
        {"kernel_size": 1, "stride": 2, "padding": 1, "padding_mode": "replicate"},
        {"kernel_size": 3, "groups": 2, "padding": 1},
    ],
)
def test_from_cp_takes_any_result(options, form):
    conv, inputs = nn.Conv2d(4, 6, **options), torch.randn(2, 4, 15, 16)
    cp = decompose(conv.weight, 2, form=form)
    cp.weights = np.array([-3.0, 0.5], np.float32)
    torch.testing.assert_close(CPConv.from_cp(conv, cp)(inputs), rebuilt(conv, cp)(inputs))


def test_from_cp_takes_tensorlys_own_result_and_refuses_a_misfit():
    conv = nn.Conv2d(4, 6, 3)
    cp = parafac(
        conv.weight.detach().numpy(), 3, init="random", normalize_factors=True, random_state=0
    )
    block = CPConv.from_cp(conv, cp)
    assert [stage.kernel_size for stage in block] == [(1, 1), (3, 1), (1, 3), (1, 1)]
    assert block.error == pytest.approx(relative(tl.cp_to_tensor(cp), conv.weight), rel=1e-4)
    with pytest.raises(ValueError, match="does not fit"):
        CPConv.from_cp(nn.Conv2d(5, 6, 3), cp)
    with pytest.raises(TypeError, match="CPTensor"):
        CPConv.from_cp(conv, 3)


def test_groups_are_decomposed_one_by_one():
    conv = nn.Conv2d(12, 16, 3, groups=2)
    halves = [planted((8, 6, 3, 3), 2, seed=seed) for seed in (0, 1)]
    conv.weight.data = torch.tensor(np.concatenate(halves)).float()
    block = compress(nn.Sequential(conv), "0", rank=2)[0]
    assert relative(block.to_dense().weight, conv.weight) < 1e-3


def test_a_linear_layer_becomes_two():
    linear, inputs = nn.Linear(12, 10), torch.randn(3, 5, 12)
    block = compress(nn.Sequential(linear), "0", rank=4)[0]
    assert isinstance(block, CPLinear)
    left, values, right = torch.linalg.svd(linear.weight)
    expected = inputs @ (left[:, :4] * values[:4] @ right[:4]).T + linear.bias
    torch.testing.assert_close(block(inputs), expected)


def test_a_parent_that_reads_the_weight_still_trains():
    block = compress(nn.Sequential(nn.Conv2d(8, 8, 3)), "0", rank=3)[0]
    inputs = torch.randn(1, 8, 5, 5)
    direct = nn.functional.conv2d(inputs, block.weight, block.bias)
    torch.testing.assert_close(direct, block(inputs))
    direct.sum().backward()
    assert all(p.grad.abs().sum() > 0 for p in block.parameters())


@pytest.mark.parametrize("weight", [torch.zeros, torch.ones, torch.randn])
def test_an_over_ranked_block_trains_at_an_ordinary_rate(weight):
    model = nn.Sequential(nn.Conv2d(8, 8, 3, bias=False))
    model[0].weight.data = 0.1 * weight(8, 8, 3, 3)
    compress(model, "0", rank=100)
    inputs, losses = torch.randn(8, 8, 8, 8), []
    targets = nn.functional.conv2d(inputs, 0.1 * torch.randn(8, 8, 3, 3))
    optimizer = torch.optim.SGD(model.parameters(), 0.05, momentum=0.9)
    for _ in range(60):
        optimizer.zero_grad()
        losses.append(nn.functional.mse_loss(model(inputs), targets))
        losses[-1].backward()
        optimizer.step()
    assert losses[-1] < losses[0]
