"""The layers of real networks, and what people do to a model after compressing it."""

import copy
import pickle

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.ao.quantization import fuse_modules
from torch.nn import functional as F
from torch.nn.utils import fusion, parametrizations
from torch.optim.swa_utils import AveragedModel

import frappe_compress as fc
from frappe_compress.blocks._layout import outputs_first
from frappe_compress.core._batch import Batch
from frappe_compress.model._cost import profile
from frappe_compress.model._patches import sample_patches, sample_rows
from tests.helpers import assert_same_weights, digits, macs, ranks, relative, small_cnn, unchanged

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*larger than the layer", "ignore:the compressed model is far", "ignore::FutureWarning"
)


@st.composite
def transposed(draw):
    axes, groups = draw(st.integers(1, 3)), draw(st.integers(1, 2))

    def each(low, high):
        return draw(st.tuples(*[st.integers(low, high)] * axes))

    stride = each(1, 3)
    extra = tuple(draw(st.integers(0, step - 1)) for step in stride)
    kind = (nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d)[axes - 1]
    layer = kind(
        3 * groups, 2 * groups, each(1, 3), stride, each(0, 1), extra, groups, False, each(1, 2)
    )
    return layer, torch.randn(2, 3 * groups, *each(4, 5))


@given(transposed())
@pytest.mark.slow
def test_a_transposed_block_equals_its_layer_and_costs_what_we_predict(case):
    layer, inputs = case
    outputs, model = layer(inputs), nn.Sequential(layer)
    positions = torch.arange(outputs.numel() // layer.out_channels)
    filters = outputs_first(layer, layer.weight).flatten(1).unflatten(0, (layer.groups, -1))
    products = sample_patches(layer, inputs, positions, outputs.shape) @ filters.mT
    torch.testing.assert_close(products, sample_rows(layer, outputs, positions))
    predicted = 6 * profile(model, Batch((inputs,), 2)).macs_per_rank(layer, "cp3")
    fresh = copy.deepcopy(model)
    block = fc.compress(model, "0", rank=6)[0]  # 2 × 3 components can hold any weight
    assert relative(block(inputs), outputs) < 0.02
    torch.testing.assert_close(block(inputs), block.to_dense()(inputs))
    assert macs(block, inputs) == predicted
    assert_same_weights(fc.load(fresh, model.state_dict()), model)


def test_output_size_reaches_a_transposed_block():
    class Up(nn.Module):
        def __init__(self):
            super().__init__()
            self.up = nn.ConvTranspose2d(8, 8, 3, 2, 1)

        def forward(self, x):
            return self.up(x, output_size=[10, 9])

    model, inputs = Up(), torch.randn(64, 1, 5, 5) * torch.randn(8, 1, 1)
    small = fc.compress(copy.deepcopy(model), rank=fc.Budget(params=0.5), calibration=inputs)
    assert relative(small(inputs), model(inputs)) < 0.05
    torch.testing.assert_close(torch.jit.script(small)(inputs), small(inputs))


class Causal(nn.Conv2d):
    def forward(self, x):
        return super().forward(F.pad(x, (2, 0, 1, 0), "replicate"))


class Standardised(nn.Conv2d):
    def forward(self, x):
        weight = self.weight - self.weight.mean((1, 2, 3), keepdim=True)
        return self._conv_forward(x, weight / weight.std((1, 2, 3), keepdim=True), self.bias)


def timm_layer(name, *args, **options):
    import timm.layers

    return getattr(timm.layers, name)(*args, **options)


LAYERS = {
    "causal": lambda: Causal(4, 4, 3),
    "standardised": lambda: Standardised(4, 4, 3, padding=1),
    "same": lambda: timm_layer("Conv2dSame", 4, 4, 3, 2),
    "same and standardised": lambda: timm_layer("ScaledStdConv2dSame", 4, 4, 3, 2),
    "weight norm": lambda: parametrizations.weight_norm(nn.Conv2d(4, 4, 3)),
    "spectral norm": lambda: parametrizations.spectral_norm(nn.Conv2d(4, 4, 3)),
    "old weight norm": lambda: nn.utils.weight_norm(nn.ConvTranspose2d(4, 4, 3)),
    "old spectral norm": lambda: nn.utils.spectral_norm(nn.Conv2d(4, 4, 3)),
}


@pytest.mark.parametrize("calibrated", [False, True])
@pytest.mark.parametrize("kind", LAYERS)
def test_a_layer_that_computes_a_convolution_is_compressed_as_it_runs(kind, calibrated, tmp_path):
    model, sizes = nn.Sequential(LAYERS[kind]()).eval(), [(8, 8), (7, 10)]
    for parameter in model.parameters():
        parameter.data += 0.05 * torch.randn_like(parameter)  # so that a stale weight would show
    inputs = [torch.randn(32, 4, *size) for size in sizes]
    twin = nn.Sequential(LAYERS[kind]()).eval()
    twin.load_state_dict(model.state_dict())
    optimizer = torch.optim.SGD(model.parameters(), 0.1)
    fc.compress(
        model, "0", rank=16, calibration=inputs[0] if calibrated else None, optimizer=optimizer
    )
    assert set(optimizer.param_groups[0]["params"]) == set(model.parameters())
    fc.save(model, tmp_path / "m.safetensors")
    loaded = fc.load(nn.Sequential(LAYERS[kind]()).eval(), tmp_path / "m.safetensors")
    for batch in inputs:
        assert relative(model(batch), twin(batch)) < 0.05
        for same in (loaded, model[0].to_dense(), pickle.loads(pickle.dumps(model))):
            torch.testing.assert_close(same(batch), model(batch), atol=1e-4, rtol=1e-4)


class Clipped(nn.Conv2d):
    def forward(self, x):
        return super().forward(x).clamp(max=6)


class Dropping(nn.Conv2d):
    def forward(self, x):
        return F.dropout(super().forward(x), 0.5, self.training)


class Masked(nn.Conv2d):
    def forward(self, x, mask=1):
        return super().forward(x * mask)


@pytest.mark.parametrize("kind", [Clipped, Dropping, Masked])
def test_a_subclass_that_does_more_is_named_when_a_budget_fails(kind):
    model = nn.Sequential(nn.Conv2d(8, 8, 3), kind(8, 8, 3))
    with (
        unchanged(model),
        pytest.raises(ValueError, match=f"'1': {kind.__name__} has its own forward"),
    ):
        fc.compress(model, rank=fc.Budget(params=0.3))


def rewritten(conv, norm):
    """Fusing as newer YOLO code does it: into the layer's own tensors."""
    gain = norm.weight / (norm.running_var + norm.eps).sqrt()
    conv.weight.data = (gain.diag() @ conv.weight.view(conv.out_channels, -1)).view(
        conv.weight.shape
    )
    conv.register_parameter("bias", nn.Parameter(norm.bias - gain * norm.running_mean))
    return conv


@pytest.mark.parametrize(
    "fuse",
    [
        lambda conv, norm: nn.Sequential(fusion.fuse_conv_bn_eval(conv, norm), nn.ReLU()),
        lambda conv, norm: fuse_modules(
            nn.Sequential(conv, norm, nn.ReLU()).eval(), ["0", "1", "2"]
        ),
        lambda conv, norm: nn.Sequential(rewritten(conv, norm), nn.ReLU()),
    ],
)
def test_batch_norm_fuses_into_a_block(trained, fuse):
    part, inputs = (
        fc.compress(trained, "features.2", rank=5).features[2:5],
        torch.randn(2, 16, 8, 8),
    )
    wanted = part(inputs)
    fused = fuse(part[0], part[1])
    torch.testing.assert_close(fused(inputs), wanted, atol=1e-5, rtol=1e-4)
    assert list(ranks(fused).values()) == [5]


def test_a_fuse_that_builds_a_new_layer_gets_the_same_outputs(trained):
    conv = fc.compress(trained, "features.5", rank=5).features[5]
    names = (
        "in_channels",
        "out_channels",
        "kernel_size",
        "stride",
        "padding",
        "dilation",
        "groups",
    )
    new, inputs = nn.Conv2d(*(getattr(conv, name) for name in names)), torch.randn(2, 16, 8, 8)
    new.requires_grad_(False).to(conv.weight.device).weight.copy_(conv.weight.clone())
    new.bias.copy_(conv.bias)
    torch.testing.assert_close(new(inputs), conv(inputs))


@torch.no_grad()
def test_a_write_to_the_weight_takes_effect_or_raises(trained):
    block = fc.compress(trained, "features.2", rank=5).features[2]
    expected = 6 * block.weight
    expected[3] = 0
    block.weight.mul_(2)
    block.weight.data *= 3
    block.weight[3] = 0
    torch.testing.assert_close(block.weight, expected)
    for write in (
        lambda: nn.init.kaiming_normal_(block.weight),
        lambda: block.weight.data.view(-1)[:5].zero_(),
        lambda: setattr(block, "weight", nn.Parameter(torch.ones(16, 16, 3, 3))),
        lambda: setattr(block.weight, "requires_grad", False),
    ):
        with (
            unchanged(block),
            pytest.raises(RuntimeError, match=r"block\.(to_dense|requires_grad_)"),
        ):
            write()


@pytest.mark.parametrize("layer", [None, "net.features.2"])
def test_an_averaged_copy_gets_the_same_blocks(trained, layer):
    class Averaging(nn.Module):
        def __init__(self):
            super().__init__()
            self.net, self.mean = trained, AveragedModel(trained)
            self.mean.module.features[2].weight.data *= 0.98

        def forward(self, x):
            return self.net(x) if self.training else self.mean(x)

    model = fc.compress(Averaging(), layer, rank=8, calibration=digits()[0][0][:64])
    assert ranks(model.net) == ranks(model.mean.module) != {}
    assert_same_weights(model.net.features[2], model.mean.module.features[2])
    assert model.net.features[2] is not model.mean.module.features[2]
    model.mean.update_parameters(model.net)


def test_two_towers_of_one_shape_are_not_copies():
    towers = nn.ModuleDict({"left": small_cnn(), "avg": small_cnn().requires_grad_(False)})
    fc.compress(towers, rank=4)
    assert relative(towers.left.features[2].weight, towers.avg.features[2].weight) > 0.5


def test_a_frozen_twin_is_taken_for_a_copy_with_a_word(trained):
    pair = nn.ModuleDict(
        {"student": trained, "teacher": copy.deepcopy(trained).requires_grad_(False)}
    )
    pair.teacher.features[2].weight.data += 0.01
    with pytest.warns(UserWarning, match="taken for an averaged copy"):
        fc.compress(pair, rank={"*.features.2": 4})
    assert_same_weights(pair.student, pair.teacher)
    assert not any(p.requires_grad for p in pair.teacher.parameters())


def test_a_model_rebuilt_from_its_config_gets_its_blocks_through_load(trained):
    dense = copy.deepcopy(trained.state_dict())
    state = fc.compress(trained, rank=4).state_dict()
    assert_same_weights(fc.load(small_cnn(), state), trained)
    with pytest.raises(RuntimeError, match=r"frappe_compress.load\(model"):
        trained.load_state_dict(dense, strict=False)
