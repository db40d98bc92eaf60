"""fastest with epochs= and reference=. Time is made up, as in test_fastest.py."""

import copy
import dataclasses
import json
import logging
from functools import partial

import numpy as np
import onnx
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, Dataset, TensorDataset

import frappe_compress as fc
from frappe_compress._progress import Progress
from frappe_compress._settings import Settings
from frappe_compress.blocks import placeholder, widened
from frappe_compress.core import Pool, Reader
from frappe_compress.data import Batches
from frappe_compress.sampling import Source, TrainingSet, indexed, sample
from frappe_compress.search import _distil, next_bound
from frappe_compress.search.goals import _trained
from frappe_compress.training._objective import Objective
from tests.helpers import digits, macs, ranks, relative, small_cnn, unchanged
from tests.test_fastest import accuracy, cli, clock, run  # noqa: F401

(IMAGES, LABELS), TEST = digits()
QUICK = {"effort": 0.25, "progress": False}
pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture(autouse=True)
def one_look(monkeypatch):
    monkeypatch.setattr(_trained, "_LOOKS", 1)


@pytest.mark.xfail(strict=True, reason="the margin for trained blocks leaves a gain of 3% here")
@pytest.mark.slow
def test_training_buys_a_tenth_more_speed(trained, tmp_path):
    call = partial(fc.fastest, trained, (IMAGES, LABELS), tmp_path / "f.onnx", drop=2, **QUICK)
    assert call(epochs=8).speedup > 1.1 * call().speedup


@pytest.mark.slow
def test_training_buys_speed_within_the_same_drop(trained, tmp_path, capsys):
    plain = fc.fastest(trained, (IMAGES, LABELS), tmp_path / "plain.onnx", drop=2, **QUICK)
    path = tmp_path / "trained.onnx"
    with unchanged(trained):
        result = fc.fastest(trained, (IMAGES, LABELS), path, drop=2, epochs=8, effort=0.25)
    assert result.chosen.name == "trained blocks, int8" and result.speedup > plain.speedup
    assert accuracy(path) >= fc.evaluate(trained, TEST) - 2
    assert relative(run(path, TEST[0]), result.model(TEST[0])) < 0.05
    assert result.chosen.macs == pytest.approx(macs(result.model, TEST[0]) / macs(trained, TEST[0]))
    said = capsys.readouterr().err
    assert said.index("8 epochs takes about") < said.index("trained blocks")
    fc.save(result.model, tmp_path / "m.safetensors")
    assert ranks(fc.load(small_cnn(), tmp_path / "m.safetensors")) == ranks(result.model)


def numbered(count=400):
    """Noise whose label is its own number."""
    return torch.randn(count, 1, 12, 12), torch.arange(count)


class Noisy(Dataset):
    """No two readings of a sample are alike."""

    def __len__(self):
        return 400

    def __getitem__(self, index):
        return torch.randn(1, 12, 12), index


def backwards(samples):
    return torch.utils.data.default_collate(samples[::-1])


def judged_and_trained_on(data, own=()):
    model = nn.Sequential(nn.Conv2d(1, 4, 3), nn.Flatten(), nn.Linear(400, 10)).eval()
    reader = Reader(model, None, "calibration")
    loader = indexed(reader, data)
    with torch.no_grad():
        source = Source.of(model, Pool(reader, loader))
        samples = sample(model, (), source, Settings(trains=True), planned=True, confirms=True)
    training = TrainingSet.of(reader, loader, samples, own, Progress())
    judged = {int(each.target) for each in (*samples.plan, *samples.verdict)}
    passes = [
        torch.cat([batch.target for batch in reader.batches(training.loader(True))]).tolist()
        for _ in range(2)
    ]
    assert passes[0] != passes[1] and sorted(passes[0]) == sorted(passes[1])
    return judged, set(passes[0])


@pytest.mark.parametrize(
    "data",
    [
        numbered,
        Noisy,
        lambda: DataLoader(Noisy(), 16, shuffle=True),
        lambda: DataLoader(Noisy(), 16, collate_fn=backwards),
        lambda: Batches(*numbered(), 32, shuffle=True, augment=True),
        lambda: list(DataLoader(TensorDataset(*numbered()), 50)),
        lambda: iter(DataLoader(Noisy(), 50)),
    ],
    ids=["tensors", "data set", "loader", "own collate", "Batches", "list", "iterator"],
)
def test_inputs_that_judge_are_never_trained_on(data):
    judged, trained_on = judged_and_trained_on(data())
    assert len(judged) >= 150 and len(trained_on) >= 150 and not judged & trained_on
    assert len(judged | trained_on) >= 390


def test_nor_are_copies_of_them_or_of_the_users_own_data():
    images, _ = numbered(2000)
    own = Pool(Reader(nn.Conv2d(1, 4, 3), None, "data"), images[:100]).draw(100, 0)
    frames = torch.cat([images, images + 0.01 * torch.randn_like(images)])
    judged, trained_on = judged_and_trained_on((frames, torch.arange(4000) % 2000), own)
    assert len(trained_on) > 500 and not trained_on & (judged | set(range(100)))


@pytest.mark.parametrize("groups", [1, 2])
@pytest.mark.parametrize("form", ["cp3", "cp4"])
def test_a_widened_block_gives_the_same_outputs_and_its_new_components_learn(groups, form):
    block = placeholder(nn.Conv2d(8, 12, 3, stride=2, groups=groups), 3, form)
    wider, inputs = widened(block, 5), torch.randn(2, 8, 9, 9)
    assert wider.rank == 5 and relative(wider(inputs), block(inputs)) < 1e-6
    wider(inputs).square().sum().backward()
    assert wider[-1].weight.grad[:, 3:].abs().min() > 0


@pytest.mark.slow
@pytest.mark.parametrize(
    "recovery",
    [
        pytest.param(
            _trained._RECOVERY,
            marks=pytest.mark.xfail(
                not torch.cpu._is_avx512_bf16_supported(),
                strict=True,
                reason="on such a CPU, no second plan is trained",
            ),
        ),
        3.0,  # a bolder first plan is followed by a second
    ],
)
def test_a_later_plan_starts_from_what_was_learnt(trained, tmp_path, monkeypatch, recovery):
    heads, train = [], _distil.Distiller.train

    def watched(distiller, student):
        heads.append(student.head.weight.clone())
        train(distiller, student)
        heads.append(student.head.weight.clone())

    monkeypatch.setattr(_distil.Distiller, "train", watched)
    monkeypatch.setattr(_trained, "_NEAR", 0.999)
    monkeypatch.setattr(_trained, "_RECOVERY", recovery)
    monkeypatch.setattr(_trained, "_WORTH_A_TRAINING", 9.0)
    fc.fastest(trained, IMAGES, tmp_path / "f.onnx", drop=2, epochs=4, **QUICK)
    assert heads[0].equal(trained.head.weight) and not heads[1].equal(heads[0])
    assert heads[2].equal(heads[1])


@pytest.mark.parametrize("count", [1, 60])
def test_too_few_inputs_are_refused_with_the_number_that_is_needed(trained, tmp_path, count):
    with pytest.raises(ValueError, match=f"has {count} inputs.*at least 84 are needed"):
        fc.fastest(trained, IMAGES[:count], tmp_path / "f.onnx", epochs=1)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"epochs": -1}, "epochs must be at least 0"),
        ({"epochs": 1.5}, "epochs must be a whole number"),
        ({"reference": "model.pt"}, "reference"),
        ({"reference": nn.Conv2d(1, 2, 3)}, "reference gives outputs of shape"),
        ({"metadata": {"mean": torch.ones(3)}}, r"metadata\['mean'\]"),
        ({"metadata": ["cat"]}, "metadata must be a dict"),
    ],
)
def test_bad_options_are_named(trained, tmp_path, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fc.fastest(trained, IMAGES, tmp_path / "f.onnx", **options)


@pytest.mark.slow
def test_a_run_that_diverges_falls_back_to_untrained_plans(trained, tmp_path, monkeypatch):
    call, steps = Objective.__call__, iter(range(10**6))
    monkeypatch.setattr(
        Objective, "__call__", lambda *args: call(*args) * (1 if next(steps) < 90 else torch.nan)
    )
    result = fc.fastest(trained, IMAGES, tmp_path / "f.onnx", drop=3, epochs=5, **QUICK)
    assert result.chosen.name == "blocks, int8" and "diverged" in str(result)
    assert accuracy(result.path) >= fc.evaluate(trained, TEST) - 3


@pytest.mark.slow
def test_labels_that_cannot_be_used_leave_the_teacher(trained, tmp_path):
    boxes = torch.rand(len(IMAGES), 4)
    trained.requires_grad_(False)
    result = fc.fastest(trained, (IMAGES, boxes), tmp_path / "f.onnx", drop=3, epochs=1, **QUICK)
    assert "teacher alone" in str(result) and "trained blocks" in str(result)


def test_ctrl_c_keeps_the_earlier_file_and_offers_the_best_so_far(
    trained, tmp_path, monkeypatch, caplog
):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(Objective, "__call__", interrupt)
    path = tmp_path / "f.onnx"
    path.write_bytes(b"earlier")
    with pytest.raises(KeyboardInterrupt), unchanged(trained), caplog.at_level(logging.WARNING):
        fc.fastest(trained, IMAGES, path, drop=2, epochs=1, **QUICK)
    assert path.read_bytes() == b"earlier" and "f.kept1.onnx" in caplog.text
    assert accuracy(tmp_path / "f.kept1.onnx") >= fc.evaluate(trained, TEST) - 2


def compressed(model, rank):
    layers = ["features.2", "features.5"]
    return fc.compress(copy.deepcopy(model), layers, rank=rank, calibration=IMAGES, **QUICK)


def test_loss_and_speed_count_against_the_reference(trained, tmp_path):
    small, path = compressed(trained, 16), tmp_path / "f.onnx"
    names = {"class_names": list("0123456789")}
    with unchanged(small), unchanged(trained):
        result = fc.fastest(small, IMAGES, path, drop=3, reference=trained, metadata=names, **QUICK)
    kinds = ["dense, float32", "dense, int8", "as given, float32", "as given, int8"]
    assert [candidate.name for candidate in result.candidates[:4]] == kinds
    assert result.chosen.name == "as given, int8" and "faster than int8 alone" in str(result)
    assert result.chosen.macs == pytest.approx(macs(small, TEST[0]) / macs(trained, TEST[0]))
    assert result.fidelity.error / 100 == pytest.approx(
        relative(run(path, IMAGES), trained(IMAGES)), rel=0.15
    )
    for number, candidate in enumerate(result.candidates):
        candidate.save(other := tmp_path / f"{number}.onnx")
        assert other.stat().st_size == candidate.bytes == dataclasses.asdict(candidate)["bytes"]
        assert {p.key: json.loads(p.value) for p in onnx.load(other).metadata_props} == names
    assert relative(run(tmp_path / "0.onnx", TEST[0]), trained(TEST[0])) < 1e-5
    assert f"{result.chosen.bytes / 1e6:.3f}" in str(result)


@pytest.mark.slow
def test_the_reference_wins_over_a_model_that_has_lost_too_much(trained, tmp_path):
    ruined, data = compressed(trained, 2), (IMAGES, LABELS)
    result = fc.fastest(ruined, data, tmp_path / "f.onnx", reference=trained, **QUICK)
    assert result.chosen.name == "dense, int8" and not ranks(result.model)


@pytest.mark.slow
def test_a_model_with_blocks_is_never_called_dense(trained, tmp_path):
    small = compressed(trained, 16)
    result = fc.fastest(small, IMAGES, tmp_path / "f.onnx", drop=5, outputs="values", **QUICK)
    text = str(result).replace(str(tmp_path), "") + str(result.fidelity)
    assert "dense" not in text and "reference=" in text and result.candidates[0].macs < 0.7


def test_distilling_features_brings_them_closer_to_the_teachers(trained):
    def error(features):
        small = compressed(trained, 4)
        options = {"teacher": trained, "epochs": 3, "features": features, "progress": False}
        fc.finetune(small, (IMAGES, LABELS), **options)
        return relative(small.features(TEST[0]), trained.features(TEST[0]))

    assert error(True) < 0.95 * error(False)
    with pytest.raises(ValueError, match="features needs teacher"):
        fc.finetune(trained, (IMAGES, LABELS), features=True)


def test_export_writes_metadata(trained, tmp_path):
    fc.export_onnx(trained, IMAGES[:2], tmp_path / "f.onnx", metadata={"mean": [0.5], "é": "ü"})
    properties = onnx.load(tmp_path / "f.onnx").metadata_props
    assert {p.key: json.loads(p.value) for p in properties} == {"mean": [0.5], "é": "ü"}


@pytest.mark.slow
@pytest.mark.parametrize("output", ["f.onnx", "f.safetensors"])
def test_what_the_command_trains_is_held_to_drop(cli, tmp_path, monkeypatch, output):  # noqa: F811
    def spoil(distiller, student):
        student.head.weight.data.normal_()

    monkeypatch.setattr(_distil.Distiller, "train", spoil)
    np.savez("digits.npz", images=IMAGES.numpy(), labels=LABELS.numpy())
    facts = cli("compress", f"--data digits.npz --drop 3 --epochs 1 --effort 0.25 -o {output}")
    assert facts.get("onnx_accuracy", facts["accuracy"]) >= facts["dense_accuracy"] - 3


@pytest.mark.slow
def test_the_command_trains_a_compressed_model_towards_its_reference(cli, trained, tmp_path):  # noqa: F811
    np.savez("digits.npz", images=IMAGES.numpy(), labels=LABELS.numpy())
    fc.save(compressed(trained, 5), tmp_path / "small.safetensors")
    line = "--weights small.safetensors --reference dense.pt --data digits.npz --drop 4"
    facts = cli("fastest", f"{line} --epochs 8 --effort 0.25 -o f.onnx")
    losses = {candidate["name"]: candidate["loss"] for candidate in facts["candidates"]}
    assert losses["trained further, int8"] < losses["as given, int8"]
    assert facts["onnx_accuracy"] >= facts["dense_accuracy"] - 4


def test_a_failed_confirmation_calls_for_a_small_step_back():
    searched, unconfirmed = (1.0, 1.03), (0.8, 1.1)
    bound = next_bound(_trained._rising([searched, unconfirmed]), 1.0, 0.6)
    assert bound == pytest.approx(0.8 * 0.8 / 1.1)
