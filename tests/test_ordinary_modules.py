"""What other libraries do to a model after it has been compressed."""

import copy

import pytest
import torch
from torch import nn
from torch.ao import quantization
from torch.nn.utils import prune

import frappe_compress as fc
from tests.helpers import digits, macs, params, ranks, relative

pytestmark = pytest.mark.filterwarnings("ignore")


def test_timm_reparameterises_a_calibrated_model():
    from timm.models.byobnet import RepVggBlock
    from timm.utils import reparameterize_model

    dense = nn.Sequential(RepVggBlock(16, 16), RepVggBlock(16, 16)).eval()
    inputs = torch.rand(64, 16, 6, 6) + 1
    small = fc.compress(copy.deepcopy(dense), "*.conv_kxk.conv", rank=12, calibration=inputs).eval()
    assert len(ranks(small)) == 2 and relative(small(inputs), dense.eval()(inputs)) < 0.1
    assert relative(reparameterize_model(small)(inputs), small(inputs)) < 1e-5


def test_a_block_without_a_bias_still_gives_its_layers_mean():
    dense, inputs = nn.Sequential(nn.Conv2d(16, 16, 3, bias=False)), torch.randn(64, 16, 6, 6) + 3
    small = fc.compress(copy.deepcopy(dense), rank=8, calibration=inputs)
    assert small[0].bias is None
    assert relative(*(model(inputs).mean((0, 2, 3)) for model in (small, dense))) < 0.02


@pytest.fixture
def small(trained):
    return fc.compress(
        trained, ["features.2", "features.5"], rank=24, calibration=digits()[0][0][:128]
    )


def test_torch_pruning_then_summary_and_to_dense(small):
    import torch_pruning as tp

    inputs = digits()[1][0][:4]
    importance = tp.importance.GroupMagnitudeImportance()
    tp.pruner.BasePruner(
        small, inputs, importance, pruning_ratio=0.25, ignored_layers=[small.head]
    ).step()
    block, total = small.features[2], fc.summary(small, inputs).total
    assert (block.in_channels, block.rank, block.out_channels) == (12, 18, 12)
    assert (total.params, total.macs) == (params(small), macs(small, inputs[:1]))
    values = small.features[:2](inputs)
    torch.testing.assert_close(block.to_dense()(values), block(values), atol=1e-4, rtol=1e-4)


def test_torchs_own_pruning_of_the_factors(small):
    block, values = small.features[5], torch.randn(2, 16, 8, 8)
    for stage in block:
        prune.l1_unstructured(stage, "weight", 0.3)
    torch.testing.assert_close(block.to_dense()(values), block(values), atol=1e-4, rtol=1e-4)


def test_eager_quantisation(small):
    images = digits()[1][0]
    model = nn.Sequential(quantization.QuantStub(), small, quantization.DeQuantStub()).eval()
    model.qconfig = quantization.get_default_qconfig()
    (prepared := quantization.prepare(model))(images)
    assert (
        fc.evaluate(quantization.convert(prepared), digits()[1])
        > fc.evaluate(small, digits()[1]) - 3
    )


def test_a_scripted_model_can_read_a_blocks_channels():
    class Reading(nn.Module):
        def __init__(self):
            super().__init__()
            self.conv = nn.Conv2d(8, 6, 3)

        def forward(self, x):
            return self.conv(x) / self.conv.out_channels

    model, inputs = fc.compress(Reading(), rank=2), torch.randn(1, 8, 5, 5)
    torch.testing.assert_close(torch.jit.script(model)(inputs), model(inputs))
