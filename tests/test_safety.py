"""Synthetic and guessed inputs, ``forward=``, and what the user is told of the result."""

import copy
import json
import re
import warnings

import pytest
import torch
from torch import nn

import frappe_compress as fc
from frappe_compress import _progress
from frappe_compress.core._batch import Batch
from frappe_compress.sampling._guess import guess_scale, guess_shape
from frappe_compress.sampling._synthetic import like
from tests.helpers import assert_same_weights, digits, macs, ranks, relative, small_cnn, unchanged


def told(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    return [str(warning.message) for warning in caught]


def test_a_named_layer_keeps_frappes_rank_but_is_fitted_and_checked(trained):
    dense, images = copy.deepcopy(trained), digits()[1][0]
    expected = fc.estimate_rank(trained.features[5].weight).rank
    plain = fc.compress(copy.deepcopy(dense), "features.5", rank=expected)
    assert told(lambda: fc.compress(trained, "features.5")) == []
    assert ranks(trained) == {"features.5": expected}
    assert relative(trained(images), dense(images)) < relative(plain(images), dense(images))
    assert "held-out synthetic inputs" in str(fc.summary(trained, images))
    assert "were not compared" in str(fc.summary(plain, images))


def test_a_named_layer_that_loses_much_is_told_a_rank_that_would_do(trained):
    dense, images = copy.deepcopy(trained), digits()[0][0]

    class Low(fc.Frappe):
        def ranks(self, job):
            return {"features.5": 8}

    (message,) = told(lambda: fc.compress(trained, "features.5", rank=Low()))
    assert ranks(trained) == {"features.5": 8} and "far from the dense" in message
    rank = int(re.search(r"Try rank=(\d+)", message)[1])
    better = fc.compress(copy.deepcopy(dense), "features.5", rank=rank, example_input=images[:1])
    assert fc.evaluate(better, digits()[1]) > fc.evaluate(dense, digits()[1]) - 1


def test_no_input_gives_one_warning_and_a_model_that_still_works(trained):
    before = fc.evaluate(trained, digits()[1])
    (message,) = told(lambda: fc.compress(trained))
    assert "example_input" in message and "(1, 8, 8)" in message
    assert ranks(trained)
    assert fc.evaluate(trained, digits()[1]) > before - 2


def test_inputs_that_cannot_be_guessed_lead_to_caution():
    model = nn.Sequential(nn.Conv2d(24, 24, 3), nn.ReLU(), nn.Conv2d(24, 24, 3))
    factors = torch.randn(3, 24, 3)
    model[2].weight.data = torch.einsum("or,ir,kr->oik", *factors[:2], factors[2, :9]).view(
        24, 24, 3, 3
    )
    (message,) = told(lambda: fc.compress(model))
    assert "example_input" in message
    assert list(ranks(model)) == ["2"]  # whose weight truly has a low rank


@pytest.mark.parametrize(("mean", "std"), [(0.45, 0.25), (0.0, 1.0), (115.0, 60.0)])
def test_batch_norm_tells_the_scale(mean, std):
    model = nn.Sequential(
        nn.Conv2d(3, 8, 3, 2), nn.BatchNorm2d(8, momentum=None), nn.Conv2d(8, 8, 3)
    )
    pictures = nn.functional.interpolate(torch.randn(64, 1, 8, 8).expand(-1, 3, -1, -1), 32)
    with torch.no_grad():
        model(pictures * std + mean)
        assert guess_shape(model.eval()) == (3, 32, 32)
        (guess,) = guess_scale(model, (3, 32, 32)).example.tensors()
    assert 0.6 < guess.std() / std < 1.5


def test_an_example_that_shows_no_scale_or_a_wrong_one_is_reported(trained):
    for example, words in (
        (torch.zeros(1, 1, 8, 8), "constant"),
        (255 * torch.rand(2, 1, 8, 8), "scaled very"),
    ):
        messages = told(lambda: fc.compress(copy.deepcopy(trained), rank=40, example_input=example))  # noqa: B023
        assert any(words in message for message in messages)


@pytest.mark.parametrize("shape", [(3, 40, 24), (2, 300), (1, 12, 12, 12)])
def test_synthetic_inputs_have_the_examples_scale_and_are_smooth(shape):
    example = Batch((50 * torch.randn(2, *shape) - 20, torch.tensor([4, 7])), 2)
    values, labels = Batch.join(like(example, 64, 0)).args
    assert values.shape == (64, *shape) and labels.tolist() == [4, 7] * 32
    assert abs(values.mean() + 20) < 15 and 35 < values.std() < 70
    assert values.diff().std() < 0.9 * values.std()  # white noise has 1.4


def test_synthetic_inputs_beat_the_weights_alone_and_say_what_they_were(trained):
    images, held_out = digits()[0][0], digits()[1][0]
    plain = fc.compress(copy.deepcopy(trained), "features.[25]", rank=16)
    fitted = copy.deepcopy(trained)
    told(lambda: fc.compress(fitted, "features.[25]", rank=16, example_input=images[:1]))
    errors = [relative(model(held_out), trained(held_out)) for model in (fitted, plain)]
    assert errors[0] < 0.8 * errors[1]
    assert "held-out synthetic inputs" in str(fc.summary(fitted, images[:1]))


def test_inputs_that_cannot_be_imitated_ask_for_calibration():
    model = nn.Sequential(nn.Embedding(9, 8), nn.Conv1d(5, 8, 3))
    with unchanged(model), pytest.raises(ValueError, match="pass calibration="):
        fc.compress(model, example_input=torch.arange(5)[None])
    # A rule's example may be there for its size alone, as in the first release.
    with pytest.warns(UserWarning, match="rests on the weights alone"):
        fc.compress(model, rank=fc.Budget(macs=0.5, example_input=torch.arange(5)[None]))
    assert ranks(model)


def test_fidelity_is_true_of_other_inputs_is_saved_and_goes_out_of_date(trained, tmp_path):
    (images, _), (held_out, _) = digits()
    small = fc.compress(copy.deepcopy(trained), "features.[25]", rank=20, calibration=images)
    found = fc.summary(small, images[:1]).fidelity
    assert found.error == pytest.approx(100 * relative(small(held_out), trained(held_out)), rel=0.2)
    same = (small(held_out).argmax(1) == trained(held_out).argmax(1)).float().mean()
    assert found.agreement == pytest.approx(100 * float(same), abs=3)
    assert (found.inputs, found.outdated) == ("real", False)
    fc.save(small, tmp_path / "small.safetensors")
    table = fc.summary(fc.load(small_cnn(), tmp_path / "small.safetensors"), images[:1])
    assert table.fidelity == found
    assert json.loads(table.to_json())["fidelity"]["error"] == found.error
    fc.report(table, tmp_path / "r.html")
    assert f"by {found.error:.1f}%" in (tmp_path / "r.html").read_text()
    small.head.weight.data *= 1.01
    assert "before the weights last changed" in str(fc.summary(small, images[:1]))


def test_an_explicit_rank_is_obeyed_and_a_large_loss_is_a_warning(trained):
    (message,) = told(lambda: fc.compress(trained, rank=1, calibration=digits()[0][0][:128]))
    assert set(ranks(trained).values()) == {1}
    assert "far from the dense" in message and "larger budget" in message


@pytest.mark.parametrize("classifier", [True, False])
def test_tolerance_without_labels(trained, classifier):
    (images, _), (held_out, _) = digits()
    dense = trained if classifier else trained.features
    small = fc.compress(copy.deepcopy(dense), rank=fc.Tolerance(5), calibration=images[:800])
    got, wanted = small(held_out), dense(held_out)
    changed = (
        (got.argmax(1) != wanted.argmax(1)).float().mean() if classifier else relative(got, wanted)
    )
    assert 0.005 < changed < 0.08
    assert macs(small, images[:1]) < macs(dense, images[:1])


def test_forward_settles_any_layout(trained):
    images = digits()[0][0][:96]
    batches = [{"meta": ["a"] * 32, "raw": {"pixels": part.numpy()}} for part in images.split(32)]

    def forward(model, batch):
        return model(torch.from_numpy(batch["raw"]["pixels"]))

    expected = fc.compress(copy.deepcopy(trained), rank=30, calibration=images)
    fc.compress(trained, rank=30, calibration=batches, forward=forward)
    torch.testing.assert_close(trained(images), expected(images), atol=0.3, rtol=0)
    assert fc.summary(trained, batches[0], forward=forward).total.macs == macs(trained, images[:1])


def test_forward_chooses_what_must_stay_the_same():
    model, inputs = nn.Sequential(nn.Conv2d(16, 16, 1)), torch.randn(128, 16, 5, 5)
    small = fc.compress(
        copy.deepcopy(model), rank=2, calibration=inputs, forward=lambda m, x: m(x)[:, :2]
    )
    assert relative(small(inputs)[:, :2], model(inputs)[:, :2]) < 0.1


def test_batches_that_cannot_be_split_are_used_whole(trained):
    def forward(model, batch):
        return model(batch["x"])[batch["rows"]]

    batches = [{"x": part, "rows": torch.arange(7, 12)} for part in digits()[0][0][:192].split(12)]
    small = fc.compress(
        copy.deepcopy(trained), "features.2", rank=30, calibration=batches, forward=forward
    )
    assert relative(*(model(digits()[1][0]) for model in (small, trained))) < 0.05


@pytest.mark.parametrize(
    ("forward", "message"),
    [
        (lambda model, batch: batch["img"], "forward= failed on a batch of calibration with"),
        (lambda model, batch: 1 / 0, "ZeroDivisionError"),
        (lambda model, batch: None, "must return float tensors, but gave NoneType"),
        (lambda model, batch: model(batch).argmax(1), "torch.int64"),
        (lambda model, batch: model(batch) * torch.nan, "NaN or infinite"),
        ("forward", "forward must be a function"),
    ],
)
def test_a_bad_forward_names_the_cause(forward, message):
    model = small_cnn()
    with unchanged(model), pytest.raises((ValueError, TypeError), match=message):
        fc.compress(model, rank=2, calibration=torch.randn(8, 1, 8, 8), forward=forward)


def test_the_bar_names_the_stage_and_the_time_left(trained, capsys, monkeypatch):
    options = {"rank": fc.Budget(macs=0.6), "calibration": digits()[0][0][:64]}
    monkeypatch.setattr(_progress, "_DELAY", 0)
    quiet = fc.compress(copy.deepcopy(trained), progress=False, **options)
    assert capsys.readouterr().err == ""
    assert_same_weights(fc.compress(trained, **options), quiet)
    shown = capsys.readouterr().err
    assert "measuring sensitivity" in shown and "fitting" in shown and " left" in shown


@pytest.mark.parametrize(
    "after",
    [
        lambda y: y.view(1, 8 * y.shape[2] * y.shape[3]),  # it takes only one image at a time
        lambda y: y.log(),  # NaN on what we guess
        lambda y: torch.from_numpy(y.numpy()).flatten(1),  # no backward pass
    ],
)
def test_a_named_layer_gets_its_block_where_guessed_inputs_fail(after):
    class Awkward(nn.Sequential):
        def forward(self, x):
            return after(super().forward(x))

    model = Awkward(nn.Conv2d(3, 16, 3, 4), nn.Conv2d(16, 8, 3))
    told(lambda: fc.compress(model, "1", rank=fc.Frappe(max_rank=4), effort=0.1))
    assert ranks(model) == {"1": 4}
