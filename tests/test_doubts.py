"""Inputs that do not deserve confidence, and the verdict of the model that is handed over."""

import copy
import warnings

import pytest
import torch
from torch import nn
from torch.nn import functional as F

import frappe_compress as fc
from frappe_compress.core._batch import Batch
from frappe_compress.sampling import _guess
from frappe_compress.sampling._groups import find_groups
from frappe_compress.sampling._synthetic import like
from frappe_compress.search import _hedge
from tests.helpers import assert_same_weights, digits, planted, ranks, relative, small_cnn

IMAGES, LABELS = digits()[0]


def compressed(model, **options):
    """A compressed copy, its verdict, and the text of all warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        small = fc.compress(copy.deepcopy(model), **options)
    example = options.get("calibration", IMAGES)
    found = fc.summary(small, example if isinstance(example, torch.Tensor) else IMAGES).fidelity
    return small, found, " ".join(str(warning.message) for warning in caught)


def clips(pictures, frames):
    moved = [picture.roll(frame % 3 - 1, -1) for picture in pictures for frame in range(frames)]
    return torch.stack(moved) + 0.05 * torch.randn(len(moved), *pictures.shape[1:])


def pictures(count, shape=(3, 32, 32)):
    return Batch.join(like(Batch((torch.randn(2, *shape),), 2), count, 0)).args[0]


@pytest.mark.parametrize("shape", [(3, 32, 32), (1, 60, 90), (2, 500), (1, 12, 12, 12)])
def test_planted_groups_are_found(shape):
    frames = clips(pictures(12, shape), 5)
    if len(shape) > 2 and shape[-1] >= 16:
        frames[1::2] = frames[1::2].flip(-1)
    order = torch.randperm(60)
    groups = torch.tensor(find_groups(Batch((frames[order],), 60).split(1)))
    planted = order // 5
    assert torch.equal(groups[:, None] == groups, planted[:, None] == planted)


@pytest.mark.parametrize("wrap", [torch.clone, torch.utils.data.TensorDataset])
def test_no_clip_is_both_fitted_to_and_judged_on(wrap):
    frames, seen = clips(pictures(12), 10), []
    frames[:, 0, 0, 0] = torch.arange(120) // 10 / 100  # a mark on each clip
    model = nn.Sequential(nn.Conv2d(3, 8, 3))
    model.register_forward_pre_hook(lambda m, args: seen.append(args[0][:, 0, 0, 0].tolist()))
    with pytest.warns(UserWarning, match="count as only 12 distinct"):
        fc.compress(model, rank=8, calibration=wrap(frames))
    judged = set(seen[-1])
    fitted = {mark for marks in seen[:-2] if len(marks) > 2 for mark in marks}
    assert len(fitted) > 6 and judged and not judged & fitted
    assert fc.summary(model, frames).fidelity.distinct == len(judged)


@pytest.mark.parametrize(
    ("count", "length", "outputs", "tolerance_outputs"),
    [
        (40, 10, "classes", "classes"),
        (40, 10, "classes", None),
        (10, 30, None, None),
    ],
)
def test_clips_widen_the_interval_and_bind_tolerance(
    trained, count, length, outputs, tolerance_outputs
):
    frames = clips(IMAGES[:count], length)
    small, found, said = compressed(trained, rank=6, calibration=frames, outputs=outputs)
    lost = fc.evaluate(trained, digits()[1]) - fc.evaluate(small, digits()[1])
    assert found.drop_interval[0] <= lost <= found.drop_interval[1] and "distinct" in said
    rule = fc.Tolerance(1.0)
    small, _, said = compressed(trained, rank=rule, calibration=frames, outputs=tolerance_outputs)
    assert not ranks(small) and "distinct" in said


def test_one_clip_gives_no_figure(trained):
    _, found, said = compressed(trained, rank=6, calibration=clips(IMAGES[:1], 60))
    assert (found.drop, found.checked) == (None, False) and "only 1 distinct" in said


@pytest.mark.parametrize("change", [lambda x: 127.5 * (x + 1), lambda x: x / 60])
def test_a_wrong_scale_gives_no_figure_and_binds_tolerance(trained, change):
    inputs = change(IMAGES[:128])
    _, found, said = compressed(trained, rank=12, calibration=inputs)
    assert (found.drop, found.error_interval, found.checked) == (None, None, False)
    assert "scaled very differently" in said and str(found).startswith("The result is unchecked")
    for data in (None, (inputs, LABELS[:128])):
        small, _, said = compressed(trained, rank=fc.Tolerance(1.0, data), calibration=inputs)
        assert not ranks(small) and "scaled very differently" in said


def test_a_tolerances_own_labelled_data_are_checked_for_their_scale(trained):
    raw = 127.5 * (IMAGES[256:384] + 1), LABELS[256:384]
    small, _, said = compressed(trained, rank=fc.Tolerance(1.0, raw), calibration=IMAGES[:128])
    assert not ranks(small) and "scaled very differently" in said


@pytest.mark.parametrize(("factor", "cause"), [(255, "too large"), (1 / 255, "too small")])
def test_without_batch_norm_a_classifier_still_shows_a_wrong_scale(trained, factor, cause):
    trained.features[2] = nn.utils.fuse_conv_bn_eval(trained.features[2], trained.features[3])
    trained.features[3] = nn.Identity()
    assert compressed(trained, rank=12, calibration=IMAGES[:128])[1].doubts == ()
    _, found, said = compressed(trained, rank=12, calibration=factor * IMAGES[:128])
    assert found.drop is None and cause in said


def test_labels_that_the_model_gets_right_vouch_for_the_scale(trained):
    trained.features[3].running_var *= 25  # it still answers as before
    trained.features[3].weight.data *= 5
    assert not compressed(trained, rank=12, calibration=IMAGES[:256])[1].checked
    assert compressed(trained, rank=12, calibration=(IMAGES[:256], LABELS[:256]))[1].doubts == ()


def test_few_classes_are_named_and_widen_the_interval(trained):
    inputs = torch.cat([IMAGES[LABELS == 2], IMAGES[:12]])
    _, found, said = compressed(trained, rank=8, calibration=inputs)
    assert "few classes were seen" in said
    sound = compressed(trained, rank=8, calibration=IMAGES[: len(inputs)])[1]
    assert sound.doubts == ()
    assert found.drop is None or found.drop_interval[1] > 3 * found.drop


def test_a_layer_that_never_runs_stays_dense_unless_it_is_named(trained):
    class Gan(nn.Module):
        def __init__(self):
            super().__init__()
            self.generator, self.discriminator = trained, small_cnn()

        def forward(self, x):
            return self.generator(x)

    options = {"rank": fc.Budget(params=0.85), "calibration": IMAGES[:128]}
    small, found, _ = compressed(Gan(), **options)
    assert ranks(small.generator) and not ranks(small.discriminator) and found.error > 0
    small, _, said = compressed(Gan(), layer="discriminator.features.2", rank=4, calibration=IMAGES)
    assert ranks(small.discriminator) and "does not cover 'discriminator.features.2'" in said


def without_norm(scale):
    """It takes inputs of that ``scale``, and nothing in it says so."""
    layers = [nn.Conv2d(1, 16, 3), nn.ReLU(), nn.Conv2d(16, 16, 3), nn.ReLU(), nn.Conv2d(16, 2, 3)]
    layers[0].weight.data /= scale
    return nn.Sequential(*layers).eval()


@pytest.mark.parametrize("scale", [1, 255])
def test_a_guessed_scale_is_called_unchecked_and_is_no_worse_than_the_weights(scale):
    dense, inputs = without_norm(scale), scale * (IMAGES[:64] + 1) / 2
    small, found, said = compressed(dense, layer="2", rank=fc.Frappe(max_rank=8), effort=0.25)
    assert "unchecked" in said and "vouches" in said and not found.checked
    plain = fc.compress(copy.deepcopy(dense), "2", rank=small[2].rank)
    errors = [relative(model(inputs), dense(inputs)) for model in (small, plain)]
    assert errors[0] <= errors[1]


class Six(fc.Frappe):
    def ranks(self, job):
        return {"2": 6}


def test_a_fit_that_fails_on_another_scale_gives_way_to_the_weights(monkeypatch):
    monkeypatch.setattr(_guess, "drive", lambda model, batch: 1.0)  # so it guesses 0 to 1
    dense = without_norm(1)
    dense[0].bias.data[1:] = -5  # all channels but one wake only on large inputs
    dense[0].bias.data[0] = dense[2].bias.data[:] = 0
    dense[0].weight.data[0] -= dense[0].weight.data[0].mean()
    dense[2].weight.data[:, 1:] = torch.tensor(planted((16, 15, 3, 3), 6)) / 20
    options = {"layer": "2", "rank": Six(), "effort": 0.25}
    small = compressed(dense, **options)[0]
    assert_same_weights(small, fc.compress(copy.deepcopy(dense), "2", rank=small[2].rank))
    monkeypatch.setattr(_hedge.Hedge, "_reference", lambda self, _: self._references[0])
    unhedged, large = compressed(dense, **options)[0], 127.5 * (IMAGES[:64] + 1)
    errors = [relative(model(large), dense(large)) for model in (small, unhedged)]
    assert errors[0] < errors[1]


def test_a_whole_model_with_a_guessed_scale_is_called_unchecked():
    small, found, said = compressed(without_norm(1), rank=fc.Budget(params=0.5), effort=0.25)
    assert ranks(small) and "unchecked" in said and not found.checked


@pytest.mark.parametrize("validation", [None, digits()[1]])
def test_finetuning_with_a_teacher_renews_the_verdict(trained, validation, tmp_path):
    small, before, _ = compressed(trained, rank=4, calibration=IMAGES[:256])
    fc.finetune(small, digits()[0], teacher=trained, validation=validation, epochs=3)
    fc.save(small, tmp_path / "m.safetensors")
    found = fc.summary(fc.load(small_cnn(), tmp_path / "m.safetensors"), IMAGES).fidelity
    others = digits()[1][0]
    assert found.error == pytest.approx(100 * relative(small(others), trained(others)), rel=0.1)
    assert found.drop < before.drop and not found.outdated
    assert found.held_out == (validation is not None) == (found.doubts == ())


def test_another_network_as_teacher_gives_no_verdict(trained):
    small = compressed(trained, rank=4, calibration=IMAGES[:64])[0]
    fc.finetune(small, IMAGES[:256], teacher=nn.Sequential(trained), loss=F.mse_loss)
    assert fc.summary(small, IMAGES).fidelity.outdated


def test_a_batch_norm_that_counts_too_few_batches_still_remembers(trained):
    trained.features[3].num_batches_tracked.fill_(1)  # as in an averaged copy
    assert "batch norms" in compressed(trained, rank=12, calibration=255 * IMAGES[:64])[2]


def test_a_classifier_can_be_finetuned_on_its_maps(trained):
    small = compressed(trained, rank=4, calibration=IMAGES[:64])[0]
    fc.finetune(small, IMAGES[:256], teacher=trained, forward=lambda m, x: m.features[:4](x))
    found = fc.summary(small, IMAGES).fidelity
    assert found.drop is None and found.scaled_error > 0 and not found.outdated
