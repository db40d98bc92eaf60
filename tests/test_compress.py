import copy
import random
import warnings

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.utils import parametrizations, prune

import frappe_compress as fc
from frappe_compress.fit import _sequential
from frappe_compress.pipeline import _compress
from tests.helpers import (
    assert_same_weights,
    digits,
    planted,
    ranks,
    relative,
    small_cnn,
    unchanged,
)


def test_one_call_finds_a_planted_rank():
    model = small_cnn()
    weight = torch.tensor(planted((16, 16, 3, 3), 5, noise=0.02)).float()
    model.features[2].weight.data = weight
    assert fc.compress(model, layer="features.2") is model
    assert ranks(model) == {"features.2": 5}
    assert relative(model.features[2].to_dense().weight, weight) < 0.021


@pytest.mark.parametrize(
    ("layer", "rank", "expected"),
    [
        (None, 3, {"features.0": 3, "features.2": 3, "features.5": 3}),
        (None, 9, {"features.2": 9, "features.5": 9}),
        ("features.[25]", 4, {"features.2": 4, "features.5": 4}),
        (["features.5", "head"], np.int64(2), {"features.5": 2, "head": 2}),
        (
            None,
            {"features.*": 2, "features.5": 6},
            {"features.0": 2, "features.2": 2, "features.5": 6},
        ),
    ],
)
def test_selection(layer, rank, expected):
    assert ranks(fc.compress(small_cnn(), layer, rank=rank)) == expected


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"layer": "features.4"}, r"is a ReLU; the nearest convolutions are: 'features.5'"),
        ({"layer": "feature.2"}, r"nearest convolutions are: 'features.2'"),
        ({"layer": "features"}, r"use 'features.\*'"),
        ({"layer": []}, "layer is empty"),
        ({"layer": 2}, "layer must be a name"),
        ({"rank": 0}, "rank must be at least 1"),
        ({"rank": -3}, "rank must be at least 1"),
        ({"rank": 0.5}, "rank must be a whole number"),
        ({"rank": True}, "rank must be a whole number"),
        ({"rank": fc.Frappe}, "not its class"),
        ({"rank": {"features.2": 0}}, r"rank\['features.2'\]"),
        ({"layer": "features.5", "rank": {"features.2": 2}}, "must cover the same layers"),
        ({"solver": "sgd"}, "solver must be one of"),
        ({"optimizer": "adam"}, "optimizer must be"),
        ({"calibration": []}, "calibration is empty"),
        ({"calibration": "images/"}, "calibration must be"),
        ({"calibration": torch.ones(4, 3, 8, 8)}, "cannot run on calibration"),
        ({"calibration": torch.full((4, 1, 8, 8), torch.nan)}, "calibration has NaN"),
    ],
)
def test_bad_arguments_name_the_cause_and_change_nothing(options, message):
    model = small_cnn()
    with unchanged(model), pytest.raises((ValueError, TypeError), match=message):
        fc.compress(model, **{"rank": 2, **options})


@pytest.mark.parametrize("value", [torch.nan, torch.inf])
def test_a_non_finite_weight_names_the_layer(value):
    model = small_cnn()
    model.features[5].weight.data[0, 0, 0, 0] = value
    with unchanged(model), pytest.raises(ValueError, match="'features.5' has 1 NaN or infinite"):
        fc.compress(model, rank=2)


class Doubling(nn.Conv2d):
    def forward(self, input):
        return 2 * super().forward(input)


ODD_LAYERS = {
    "depthwise": lambda: nn.Conv2d(8, 8, 3, groups=8),
    "own forward": lambda: Doubling(8, 8, 3),
    "parametrised": lambda: parametrizations.orthogonal(nn.Conv2d(8, 8, 3)),
    "pruned": lambda: prune.l1_unstructured(nn.Conv2d(8, 8, 3), "weight", 0.5),
    "lazy": lambda: nn.LazyConv2d(8, 3),
    "quantised": lambda: torch.ao.nn.quantized.Conv2d(8, 8, 3),
    "meta device": lambda: nn.Conv2d(8, 8, 3, device="meta"),
}


@pytest.mark.filterwarnings("ignore:.*quantiz")
@pytest.mark.parametrize("reason", ODD_LAYERS)
def test_odd_layers_are_refused_when_named_and_skipped_otherwise(reason):
    class Spare(nn.Module):
        def __init__(self):
            super().__init__()
            self.good, self.odd = nn.Conv2d(8, 8, 3), ODD_LAYERS[reason]()

        def forward(self, x):
            return self.good(x)

    model = Spare()
    with pytest.raises(ValueError, match=f"'odd' cannot be compressed: .*{reason}"):
        fc.compress(model, "odd", rank=2)
    assert ranks(fc.compress(model, rank=2)) == {"good": 2}
    assert reason in fc.summary(model, torch.ones(1, 8, 5, 5)).layers[1].note


def test_a_shared_module_stays_shared_and_tied_weights_are_refused():
    conv = nn.Conv2d(8, 8, 3)
    model = fc.compress(nn.Sequential(conv, nn.ReLU(), conv), "2", rank=2)
    assert isinstance(model[0], fc.CPConv)
    assert model[0] is model[2]
    tied = nn.Sequential(nn.Conv2d(8, 8, 3), nn.Conv2d(8, 8, 3))
    tied[1].weight = tied[0].weight
    with pytest.raises(ValueError, match="tied"):
        fc.compress(tied, "0", rank=2)


@pytest.mark.parametrize("calibrated", [False, True])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float16, torch.bfloat16])
def test_dtype_layout_freezing_and_mode_are_kept(dtype, calibrated):
    model = small_cnn().to(dtype, memory_format=torch.channels_last)
    model.features[2].requires_grad_(False).eval()
    inputs = torch.randn(8, 1, 8, 8, dtype=dtype)
    fc.compress(model, "features.[25]", rank=4, calibration=inputs if calibrated else None)
    frozen, free = model.features[2], model.features[5]
    assert model(inputs).dtype == dtype
    assert all(p.dtype == dtype for p in model.parameters())
    assert free[0].weight.stride() == (16, 1, 16, 16)
    assert not any(p.requires_grad for p in frozen.parameters())
    assert all(p.requires_grad for p in free.parameters())
    assert (frozen.training, frozen[0].training, free.training, free[0].training) == (0, 0, 1, 1)


@pytest.mark.parametrize("calibrated", [False, True])
@pytest.mark.parametrize(
    "context", [torch.no_grad, torch.inference_mode, lambda: torch.autocast("cpu")]
)
def test_blocks_made_in_any_context_are_the_same_and_can_train(context, calibrated):
    model, inputs = small_cnn(), torch.randn(8, 1, 8, 8)
    expected = fc.compress(copy.deepcopy(model), rank=3, calibration=inputs if calibrated else None)
    with context():
        fc.compress(model, rank=3, calibration=inputs.clone() if calibrated else None)
    assert_same_weights(model, expected)
    model(inputs).square().sum().backward()
    assert all(p.grad is not None for p in model.parameters())


def test_a_block_larger_than_the_layer():
    class Generous:
        def ranks(self, job):
            return {"features.2": 200, "features.5": 4}

    with pytest.warns(UserWarning, match="'features.2'.*larger than the layer"):
        assert ranks(fc.compress(small_cnn(), "features.2", rank=200)) == {"features.2": 200}
    model = fc.compress(small_cnn(), rank=Generous())
    assert ranks(model) == {"features.5": 4}
    assert "at rank 200 the block is larger" in str(fc.summary(model, torch.ones(1, 1, 8, 8)))


@pytest.mark.parametrize("wrap", [nn.DataParallel, lambda m: torch.compile(m, backend="eager")])
def test_wrapped_models_take_plain_names(wrap):
    model, inputs = small_cnn().eval(), torch.randn(2, 1, 8, 8)
    wrapped = wrap(model)
    wrapped(inputs)
    assert fc.compress(wrapped, "features.2", rank=2) is wrapped
    assert ranks(model) == {"features.2": 2}
    torch.testing.assert_close(wrapped(inputs), model(inputs))


def test_ddp_says_what_to_do():
    torch.distributed.init_process_group(
        "gloo", store=torch.distributed.HashStore(), rank=0, world_size=1
    )
    try:
        with pytest.raises(ValueError, match="compress model.module, then wrap it again"):
            fc.compress(nn.parallel.DistributedDataParallel(small_cnn()), "features.2", rank=2)
    finally:
        torch.distributed.destroy_process_group()


def test_compressing_twice():
    model = fc.compress(small_cnn(), "features.2", rank=8)
    for name in ("features.2", "features.2.0"):
        with pytest.raises(ValueError, match="already compressed"):
            fc.compress(model, name, rank=2)
    assert ranks(fc.compress(model, rank=2)) == {"features.0": 2, "features.2": 8, "features.5": 2}


def test_hooks_move_to_the_block_and_their_handles_still_work():
    model, calls = small_cnn(), []
    handle = model.features[2].register_forward_hook(lambda m, args, out: calls.append(out.shape))
    fc.compress(model, "features.2", rank=2)(torch.ones(2, 1, 8, 8))
    handle.remove()
    model(torch.ones(2, 1, 8, 8))
    assert calls == [(2, 16, 8, 8)]


def stepped(model, optimizer):
    optimizer.zero_grad()
    model(torch.randn(4, 1, 8, 8)).square().mean().backward()
    optimizer.step()


def test_an_earlier_optimizer_and_scheduler_train_the_factors():
    model = small_cnn()
    named = list(model.named_parameters())
    groups = [
        {"params": [(n, p) for n, p in named if (p.ndim > 1) == big]} for big in (True, False)
    ]
    optimizer = torch.optim.Adam(groups, 1e-2)
    scheduler = torch.optim.lr_scheduler.StepLR(optimizer, 1, 0.5)
    stepped(model, optimizer)
    moment = optimizer.state[model.head.weight]["exp_avg"].clone()
    fc.compress(model, "features.5", rank=4, optimizer=optimizer)
    for group, big in zip(optimizer.param_groups, (True, False), strict=True):
        assert [id(p) for p in group["params"]] == [
            id(p) for p in model.parameters() if (p.ndim > 1) == big
        ]
        assert len(group["param_names"]) == len(group["params"])
    assert torch.equal(optimizer.state[model.head.weight]["exp_avg"], moment)
    before = copy.deepcopy(model.features[5])
    scheduler.step()
    stepped(model, optimizer)
    assert not any(map(torch.equal, before.parameters(), model.features[5].parameters()))
    assert optimizer.state_dict()["param_groups"][0]["lr"] == 5e-3


@pytest.mark.parametrize(("home", "name"), [(_sequential, "from_factors"), (_compress, "set_note")])
def test_an_interruption_loses_nothing(monkeypatch, home, name):
    model = small_cnn()
    optimizer = torch.optim.Adam(model.parameters())
    stepped(model, optimizer)
    state, real = copy.deepcopy(optimizer.state_dict()), getattr(home, name)

    def interrupted(layer, *args):
        if name == "set_note" or layer is model.features[5]:
            raise KeyboardInterrupt
        return real(layer, *args)

    monkeypatch.setattr(home, name, interrupted)
    with unchanged(model), pytest.raises(KeyboardInterrupt):
        fc.compress(model, rank=9, optimizer=optimizer)
    assert list(map(id, optimizer.param_groups[0]["params"])) == list(map(id, model.parameters()))
    torch.testing.assert_close(optimizer.state_dict()["state"], state["state"])


def test_the_same_seed_gives_the_same_model_and_no_call_changes_global_state(trained, tmp_path):
    def state():
        return (
            torch.get_rng_state().tolist(),
            np.random.get_state()[1].tolist(),
            random.getstate(),
            torch.get_num_threads(),
            torch.get_default_dtype(),
            torch.is_grad_enabled(),
            torch.are_deterministic_algorithms_enabled(),
            set(map(str, torch.serialization.get_safe_globals())),
        )

    def run(seed):
        model = fc.compress(
            copy.deepcopy(trained), rank=fc.Budget(macs=0.5), calibration=loader, seed=seed
        )
        return fc.finetune(model, loader, seed=seed)

    images, labels = digits()[1]
    loader = torch.utils.data.DataLoader(
        torch.utils.data.TensorDataset(images[:64], labels[:64]), 32, shuffle=True
    )
    first, before, filters = run(0), state(), list(warnings.filters)
    assert_same_weights(first, run(0))
    assert not torch.equal(first(images), run(1)(images))
    assert warnings.filters == filters
    fc.compress(copy.deepcopy(trained), "features.2", solver="tensorly")
    fc.sweep(trained, "features.2", [2], loader, progress=False)
    fc.summary(first, images)
    fc.save(first, tmp_path / "model.safetensors")
    fc.load(trained, tmp_path / "model.safetensors")
    assert state() == before


def test_a_pick_that_nothing_checked_is_logged_as_such(trained, caplog):
    fc.compress(trained, "features.2")
    assert "weights alone" not in caplog.text and "of a guessed kind" in caplog.text
    fc.compress(nn.Sequential(nn.Conv2d(24, 24, 3)), "0")  # it reads features, and not pictures
    assert "weights alone" in caplog.text
