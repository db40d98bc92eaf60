"""Checkpoints with several sets of weights, and with entries that are no weights."""

import pytest
import torch

import frappe_compress as fc
from tests.helpers import ranks, small_cnn

pytestmark = pytest.mark.filterwarnings("error")


def under(prefix, state):
    return {prefix + name: value for name, value in state.items()}


def holds(model, state):
    return all(value.equal(state[name]) for name, value in model.state_dict().items())


@pytest.mark.parametrize(
    ("pack", "key"),
    [
        (lambda raw, ema: {"state_dict": raw, "state_dict_ema": ema}, "state_dict_ema"),
        (lambda raw, ema: {"model": raw, "model_ema": under("module.", ema)}, "model_ema"),
        (lambda raw, ema: {"params": raw, "params_ema": ema}, "params_ema"),
        (lambda raw, ema: {"net": raw, "ema": {"module": ema, "updates": 3}}, "ema"),
        (lambda raw, ema: {"state_dict": under("net.", raw) | under("ema.", ema)}, "ema"),
        (lambda raw, ema: raw | under("shadow.", ema), "shadow"),
    ],
)
def test_averaged_weights_are_named_and_can_be_chosen(tmp_path, pack, key):
    raw, ema = small_cnn().state_dict(), small_cnn().state_dict()
    torch.save(pack(raw, ema), tmp_path / "c.pt")
    with pytest.warns(UserWarning, match=f"were taken.*pass key='[^']*{key}"):
        assert holds(fc.load(small_cnn(), tmp_path / "c.pt"), raw)
    assert holds(fc.load(small_cnn(), tmp_path / "c.pt", key=key), ema)


def test_equal_copies_are_no_choice():
    state = small_cnn().state_dict()
    assert holds(fc.load(small_cnn(), {"model": state, "best": state}), state)


def test_a_tie_and_a_wrong_key_name_the_keys():
    source = {"student": small_cnn().state_dict(), "teacher": small_cnn().state_dict()}
    with pytest.raises(ValueError, match="twice, under 'student' and 'teacher'"):
        fc.load(small_cnn(), source)
    with pytest.raises(ValueError, match="no weights under 'ema'.*'student', 'teacher'"):
        fc.load(small_cnn(), source, key="ema")
    assert holds(fc.load(small_cnn(), source, key="teacher"), source["teacher"])


def counted(model, names):
    for module in model.modules():
        for name in names:
            module.register_buffer(name, torch.zeros(3, dtype=torch.float64))
    return model


@pytest.mark.parametrize("names", [("total_ops", "total_params"), ("input_shape", "MAdd")])
@pytest.mark.parametrize("in_file", [False, True])
def test_a_flop_counters_buffers_are_ignored(in_file, names):
    saved = fc.compress(small_cnn(), "features.2", rank=4).eval()
    model = small_cnn().eval()
    counted(saved if in_file else model, names)
    fc.load(model, under("module.", saved.state_dict()))
    inputs = torch.randn(2, 1, 8, 8)
    assert ranks(model) == {"features.2": 4} and model(inputs).equal(saved(inputs))


def test_a_buffer_that_the_model_no_longer_saves_is_ignored():
    state = small_cnn().state_dict()
    model = small_cnn()
    model.register_buffer("positions", torch.arange(8), persistent=False)
    assert holds(fc.load(model, state | {"positions": torch.arange(8)}), state)


def test_other_entries_are_named_but_more_weights_are_refused():
    state = small_cnn().state_dict()
    extras = {"step": torch.tensor(5), "epoch": 3, "criterion.weight": torch.ones(10)}
    with pytest.warns(UserWarning, match="no place for .*step"):
        assert holds(fc.load(small_cnn(), state | extras), state)
    with pytest.raises(ValueError, match="another architecture"):
        fc.load(small_cnn(), state | {"features.2.bias": torch.ones(16)})
    with pytest.raises(ValueError, match="another architecture"):  # an activation that learned
        fc.load(small_cnn(), state | {"features.1.beta": torch.ones(8)})


def test_a_model_that_a_flop_counter_has_seen_can_be_compressed():
    model = counted(small_cnn(), ("input_shape", "MAdd"))
    assert ranks(fc.compress(model, "features.2", rank=4)) == {"features.2": 4}
