"""``drop`` is a ceiling, and a judge that could not fail is refused."""

import copy
import math

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, TensorDataset

import frappe_compress as fc
from frappe_compress.data import Batches
from frappe_compress.evaluation._evaluator import ByOutputs, Loss
from frappe_compress.evaluation._folds import split_into_folds
from frappe_compress.fidelity import _drop
from frappe_compress.fidelity._meaning import _compete
from tests.helpers import digits, macs, ranks, unchanged
from tests.test_fastest import Keyed, accuracy, cli, clock  # noqa: F401
from tests.test_verdict import simulated

(IMAGES, LABELS), TEST = digits()
QUICK = {"effort": 0.25, "progress": False}


def share_right(model, data):
    return float((model(data[0]).argmax(1) == data[1]).float().mean())


def percent_right(model, data):
    return 100 * share_right(model, data)


def squared_error(model, data):
    return float((model(data[0]).softmax(1) - F.one_hot(data[1], 10)).square().mean())


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"data": TEST, "metric": share_right}, "units"),
        ({"data": TEST, "metric": squared_error}, "sign"),
        ({"data": (TEST[0], (TEST[1] + 1) % 10)}, "labels are probably numbered"),
        ({"data": TEST, "metric": lambda model, data: 7.0}, "model that it is given"),
    ],
)
def test_a_judge_that_passes_a_ruined_model_is_refused(trained, tmp_path, options, words):
    (path := tmp_path / "m.onnx").write_text("earlier")
    with unchanged(trained):
        with pytest.raises(ValueError, match=words):
            fc.compress(trained, rank=fc.Tolerance(1, **options), calibration=IMAGES[:128], **QUICK)
        with pytest.raises(ValueError, match=words):
            fc.fastest(trained, IMAGES[:128], path, **options, **QUICK)
    assert path.read_text() == "earlier"


@pytest.mark.filterwarnings("ignore:no layer was replaced")
@pytest.mark.parametrize("metric", [None, percent_right])
def test_fifteen_labels_pass_no_ruined_plan(trained, metric):
    rule = fc.Tolerance(1, (TEST[0][:15], TEST[1][:15]), metric)
    small = fc.compress(copy.deepcopy(trained), rank=rule, calibration=IMAGES, **QUICK)
    assert fc.evaluate(trained, TEST) - fc.evaluate(small, TEST) <= 1.2  # one digit is 0.2
    assert bool(ranks(small)) == (metric is None)  # only class labels have the estimate to help


def interval(got, dense, labels):
    return _drop.estimate(_drop.evidence(got, dense, labels), "real")[1]


def test_four_unlucky_labels_of_300_reject_no_harmless_file():
    dense = 8 * F.one_hot(LABELS[:300]) + torch.randn(300, 10)
    dense[:4] = 4 * F.one_hot(LABELS[:4], 10) + 3.99 * F.one_hot((LABELS[:4] + 1) % 10, 10)
    got = dense + 0.05 * torch.randn(300, 10)
    got[:4] = dense[:4] + 0.05 * F.one_hot((LABELS[:4] + 1) % 10, 10)
    assert (got.argmax(1) != LABELS[:300]).sum() == 4
    assert interval(got, dense, LABELS[:300])[1] < 0.5


def test_labels_of_learnt_inputs_do_not_flatter_but_new_ones_count():
    got, dense, labels, _ = simulated(0.5, 8000)
    without = interval(got, dense, None)[1]
    kept = got.argmax(1) == dense.argmax(1)
    got, dense, labels = 9 * got[kept], 9 * dense[kept], labels[kept]
    assert interval(got, dense, dense.argmax(1))[1] >= 0.99 * interval(got, dense, None)[1]
    assert interval(got, dense, labels)[1] < 0.2 * without


def test_a_winner_that_fails_on_unseen_inputs_gives_way_to_the_next(trained, tmp_path, monkeypatch):
    confirm, refused = ByOutputs.confirm, []

    def strict_at_first(evaluator, runnable):
        refused.append(runnable)
        return Loss(2.1, 2.6) if len(refused) == 1 else confirm(evaluator, runnable)

    rule = fc.Tolerance(2)
    first = fc.compress(copy.deepcopy(trained), rank=rule, calibration=IMAGES, **QUICK)
    monkeypatch.setattr(ByOutputs, "confirm", strict_at_first)
    second = fc.compress(copy.deepcopy(trained), rank=rule, calibration=IMAGES, **QUICK)
    assert macs(first, IMAGES[:1]) < macs(second, IMAGES[:1]) < macs(trained, IMAGES[:1])
    assert fc.summary(second, IMAGES).fidelity.drop_interval[1] <= 2
    refused.clear()
    result = fc.fastest(trained, IMAGES, tmp_path / "m.onnx", drop=2, **QUICK)
    (failed,) = (candidate for candidate in result.candidates if candidate.bound == 2.6)
    assert not failed.passed and failed.ms < result.chosen.ms < result.candidates[0].ms
    assert result.fidelity.drop_interval[1] <= 2
    assert fc.evaluate(trained, TEST) - accuracy(result.path) <= 2


def test_few_inputs_are_said_to_cost_speed(trained, tmp_path):
    result = fc.fastest(trained, IMAGES[:160], tmp_path / "m.onnx", **QUICK)
    assert "more inputs would buy more speed" in str(result)


@pytest.mark.parametrize("classes", [2, 3, 5])
def test_a_new_head_with_few_classes_is_recognised(trained, classes):
    rows = classes > LABELS
    features, trained.head = trained[:2](IMAGES[rows]).detach(), nn.Linear(256, classes)
    optimizer = torch.optim.Adam(trained.head.parameters(), 1e-3)
    for _ in range(30):
        optimizer.zero_grad()
        F.cross_entropy(trained.head(features), LABELS[rows]).backward()
        optimizer.step()
    fc.compress(trained, rank=24, calibration=IMAGES[rows], **QUICK)
    assert fc.summary(trained, IMAGES).fidelity.drop is not None


def test_many_classes_whose_scores_are_mostly_negative_are_recognised():
    scores = 1.5 * torch.randn(64, 1000, dtype=torch.float64) - 4
    scores[range(64), range(64)] += 10
    assert ((scores > 0).sum(1) > 1).double().mean() > 0.5 and _compete(scores, "real")


def test_a_row_of_scores_in_doubt_is_said_before_and_after(trained, tmp_path):
    trained.head = nn.Linear(256, 5)
    with pytest.warns(UserWarning, match="outputs='classes'"):
        result = fc.fastest(trained, IMAGES[:128], tmp_path / "m.onnx", **QUICK)
    assert "outputs='classes'" in str(result)
    with pytest.warns(UserWarning, match="outputs='classes'"):
        fc.compress(trained, rank=fc.Tolerance(20), calibration=IMAGES[:128], **QUICK)
    result = fc.fastest(trained, IMAGES[:128], tmp_path / "m.onnx", outputs="values", **QUICK)
    assert "outputs=" not in str(result)


def keyed():
    from tests.helpers import small_cnn

    return Keyed(small_cnn())


def keyed_metric(model, data):
    right = [model(images)["scores"].argmax(1) == labels for images, labels in data]
    return 100 * float(torch.cat(right).float().mean())


@pytest.mark.slow
def test_the_command_scores_a_file_whose_model_returns_a_dict(cli, trained, capsys):  # noqa: F811
    from frappe_compress.cli._main import main

    np.savez("labelled.npz", images=IMAGES.numpy(), labels=LABELS.numpy())
    torch.save(Keyed(trained).state_dict(), "keyed.pt")
    line = "fastest tests.test_promise:keyed --weights keyed.pt --data labelled.npz --drop 4"
    assert (
        main(f"{line} --metric tests.test_promise:keyed_metric --effort .25 -o f.onnx".split()) == 0
    )
    assert "Test keyed_metric: 100 -> 9" in capsys.readouterr().out


def test_a_metric_that_fails_on_files_is_named(trained, tmp_path):
    def on_its_device(model, data):
        return percent_right(model, (data[0].to(next(model.parameters()).device), data[1]))

    def only_for_the_dense_model(model, data):
        close = torch.allclose(model(data[0]), trained(data[0]), atol=1e-3)
        return 50.0 if close else math.nan

    for metric, words in ((on_its_device, "no parameters"), (only_for_the_dense_model, "NaN")):
        with pytest.raises(ValueError, match=words):
            fc.fastest(
                trained, IMAGES[:128], tmp_path / "m.onnx", data=TEST, metric=metric, **QUICK
            )
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("data", "labels_of"),
    [
        ((TEST[0], torch.arange(517)), lambda fold: fold[1]),
        ({"x": TEST[0].numpy(), "y": np.arange(517)}, lambda fold: torch.tensor(fold["y"])),
        (Batches(TEST[0], torch.arange(517)), lambda fold: torch.cat([y for _, y in fold])),
        (TensorDataset(torch.arange(517)), lambda fold: torch.stack([y for (y,) in fold])),
        (list(torch.arange(517).split(10)), torch.cat),
        (
            DataLoader(torch.arange(517), 8, shuffle=True),
            lambda fold: torch.cat(list(fold))[: len(fold.dataset) :],
        ),
    ],
)
def test_folds_are_of_the_datas_own_kind_and_hold_each_input_once(data, labels_of):
    folds, _ = split_into_folds(data)
    assert len(folds) == 16
    assert sorted(torch.cat(list(map(labels_of, folds))).tolist()) == list(range(517))
