"""The estimated drop, against simulated classifiers whose true drop is known."""

import copy
import json

import pytest
import safetensors
import safetensors.torch
import torch

import frappe_compress as fc
from frappe_compress.fidelity import _drop
from tests.helpers import digits, relative, small_cnn

pytestmark = pytest.mark.filterwarnings("ignore:the compressed model is far")


def simulated(noise, count=20000):
    """Ten scores of which the right one is raised, so that 85% of the answers are right."""
    labels = torch.randint(10, (count,))
    dense = torch.randn(count, 10) + 2.7 * torch.nn.functional.one_hot(labels)
    got = dense + noise * torch.randn(count, 10)
    lost = (dense.argmax(1) == labels).float() - (got.argmax(1) == labels).float()
    return got, dense, labels, 100 * float(lost.mean())


def estimated(got, dense, labels=None):
    return _drop.estimate(_drop.evidence(got, dense, labels), "real")


@pytest.mark.parametrize("noise", [0.1, 0.25, 0.5])
@pytest.mark.parametrize("labelled", [False, True])
def test_the_interval_mostly_holds_the_true_drop(noise, labelled):
    got, dense, labels, true = simulated(noise)
    found = [
        estimated(got[rows], dense[rows], labels[rows] if labelled else None)[1]
        for rows in torch.arange(12800).split(128)
    ]
    assert sum(low <= true <= high for low, high in found) >= 90
    assert all(high - low < max(4, 2 * true) for low, high in found)


def test_scale_shift_and_softmax_do_not_matter():
    got, dense, _, _ = simulated(0.3, 200)
    expected = estimated(got, dense)[0]
    for change in (lambda v: 7 * v - 3, lambda v: v.softmax(1)):
        assert estimated(change(got), change(dense))[0] == pytest.approx(expected, rel=1e-3)


def test_labels_are_used_unless_the_dense_model_misses_them():
    got, dense, labels, _ = simulated(0.5, 4000)
    without = estimated(got, dense)
    assert estimated(got, dense, (labels + 1) % 10) == without
    assert (
        estimated(got, dense, dense.argmax(1))[0] > 1.5 * without[0]
    )  # every change is then a loss


def test_few_inputs_give_a_wide_interval_and_none_a_confident_hundred(trained):
    widths = []
    for count in (8, 512):
        images = digits()[0][0][:count]
        small = fc.compress(copy.deepcopy(trained), "features.2", rank=50, calibration=images)
        table = fc.summary(small, images)
        low, high = table.fidelity.drop_interval
        widths.append(high - low)
        assert str(table).startswith("Expect to lose about") and "100.0%" not in str(table)
    assert widths[0] > 10 > 1 > widths[1]


def test_the_verdicts_inputs_are_seen_once_by_each_model_and_by_nothing_else(trained):
    images, seen = digits()[0][0][:256].clone(), []
    images[:, 0, 0, 0] = torch.arange(256) / 1e4  # a mark on each
    trained.register_forward_pre_hook(lambda m, args: seen.extend(args[0][:, 0, 0, 0].tolist()))
    fc.compress(trained, rank=fc.Budget(macs=0.5), calibration=images)
    last, earlier = seen[-128:], set(seen[:-128])
    assert last[:64] == last[64:] and len(set(last) - earlier) >= 62  # two serve as the example


def test_another_task_gets_its_error_with_an_interval(trained):
    dense, (images, _), (others, _) = trained.features, *digits()
    small = fc.compress(copy.deepcopy(dense), "2", rank=12, calibration=images[:400])
    found = fc.summary(small, images).fidelity
    low, high = found.error_interval
    assert low < 100 * relative(small(others), dense(others)) < high < 1.3 * low
    assert (found.drop, found.drop_interval, found.outputs) == (None, None, "plain values")


def test_a_file_from_before_the_estimate_keeps_its_fidelity(trained, tmp_path):
    fc.compress(trained, rank=8, calibration=digits()[0][0][:64])
    fc.save(trained, path := tmp_path / "m.safetensors")
    with safetensors.safe_open(path, "pt") as file:
        description = json.loads(file.metadata()["frappe_compress"])
    assert description["fidelity"]["drop"] > 0
    first_fields = "error", "agreement", "loss", "samples", "inputs", "outdated"
    description["fidelity"] = {name: description["fidelity"][name] for name in first_fields}
    safetensors.torch.save_file(
        trained.state_dict(), path, {"frappe_compress": json.dumps(description)}
    )
    table = fc.summary(fc.load(small_cnn(), path), digits()[0][0])
    assert (table.fidelity.drop, table.fidelity.error) == (None, description["fidelity"]["error"])
    assert str(table).startswith("The outputs differ")
