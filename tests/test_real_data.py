import copy
import hashlib
import json
import os
from pathlib import Path

import numpy as np
import pytest
import torch

import frappe_compress as fc
from frappe_compress.cli._main import main
from frappe_compress.data import cifar10
from recipes.common import ALEXNET, count_macs, images, trained, zoo_tasks
from recipes.peers import same_share_ranks, tensorly_tucker
from tests.helpers import ranks

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def cifar(real_data):
    return cifar10(real_data)


def test_the_committed_checkpoint_is_the_documented_one():
    assert ALEXNET.stat().st_size < 10**7
    assert (
        hashlib.sha256(ALEXNET.read_bytes()).hexdigest()
        in (ALEXNET.parent / "README.md").read_text()
    )


def test_alexnet_at_frappes_rank(cifar):
    model, data = trained("alexnet"), cifar.test.head(2000)
    dense = fc.evaluate(model, data)
    assert dense > 80
    assert fc.evaluate(fc.compress(model, layer="features.10"), data) > dense - 1
    assert 40 <= model.features[10].rank <= 80


def test_amino_has_rank_3_and_dorrit_raw_has_holes(real_data, capsys):
    assert fc.estimate_rank(np.load(real_data / "tensors/amino.npz")["tensor"]).rank == 3
    assert main(["rank", str(real_data / "tensors/dorrit_raw.npz")]) == 1
    assert "NaN values; fill them with --fill-nan" in capsys.readouterr().err


@pytest.mark.parametrize(("name", "floor"), [("resnet20", 90), ("resnet56", 92)])
def test_the_published_checkpoints_load(real_data, cifar, name, floor):
    assert fc.evaluate(trained(name, real_data / "resnet"), cifar.test.head(1000)) > floor


def test_resnet20_at_a_third_of_the_macs_beats_its_peers(real_data, cifar):
    dense, data = trained("resnet20", real_data / "resnet"), cifar.test.head(1000)
    ours = fc.compress(
        copy.deepcopy(dense), rank=fc.Budget(macs=1 / 3), calibration=images(cifar.train, 128)
    )
    plain = fc.compress(copy.deepcopy(dense), rank=same_share_ranks(dense, 1 / 3))
    assert 0.97 <= 3 * count_macs(ours) / count_macs(dense) <= 1
    peers = [fc.evaluate(peer, data) for peer in (plain, tensorly_tucker(dense, 1 / 3))]
    assert fc.evaluate(ours, data) > max(87, *peers)


def test_the_rank_of_a_layer_of_a_published_checkpoint(real_data, capsys):
    path = next(real_data.glob("resnet/resnet20*"))
    assert main(["rank", str(path), "--layer", "layer1.1.conv1", "--json"]) == 0
    weight = trained("resnet20", path.parent).layer1[1].conv1.weight
    assert json.loads(capsys.readouterr().out)["rank"] == fc.estimate_rank(weight).rank


@pytest.mark.parametrize(("name", "rank"), [("dorrit", 4), ("sugar", 3)])
def test_measured_tensors_are_within_one_of_their_ranks(real_data, name, rank):
    assert (
        abs(fc.estimate_rank(np.load(real_data / f"tensors/{name}.npz")["tensor"]).rank - rank) <= 1
    )


@pytest.mark.skipif(
    "FRAPPE_TEST_ZOO" not in os.environ, reason="set FRAPPE_TEST_ZOO to the zoo's folder"
)
def test_squeezenet_keeps_its_answers_at_two_thirds_of_the_macs():
    task = zoo_tasks(Path(os.environ["FRAPPE_TEST_ZOO"]))["squeezenet"]
    dense, inputs = task.model(), task.calibration()
    small = fc.compress(task.model(), rank=fc.Budget(macs=2 / 3), calibration=inputs[:48])
    assert "classifier.1" not in ranks(small)  # a head under a global pooling, which ruins it
    with torch.no_grad():
        same = small(inputs[-64:]).argmax(1) == dense(inputs[-64:]).argmax(1)
    assert same.float().mean() > 0.7


@pytest.mark.filterwarnings("ignore:the compressed model is far")
@pytest.mark.parametrize("share", [0.4, 0.25])
def test_the_interval_holds_resnet20s_true_drop(real_data, cifar, share):
    dense, inputs = trained("resnet20", real_data / "resnet"), images(cifar.train, 512)
    small = fc.compress(
        copy.deepcopy(dense), rank=fc.Budget(macs=share), calibration=inputs, effort=0.25
    )
    found = fc.summary(small, inputs[:1]).fidelity
    low, high = found.drop_interval
    assert found.doubts == () and high - low < 4
    assert low <= 91.73 - fc.evaluate(small, cifar.test) <= high  # the published dense score
