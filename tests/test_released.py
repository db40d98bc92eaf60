"""Files that earlier releases wrote. They are fixtures, and must never be written again."""

import json
import shutil
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

import frappe_compress as fc
from frappe_compress.cli._main import main
from frappe_compress.lightning import FrappeCompression
from tests.helpers import ROOT, digits, ranks, small_cnn
from tests.lightning_parts import classifier, loader, trainer

DATA = ROOT / "tests" / "data"


def test_a_state_dict():
    model = fc.load(small_cnn(), DATA / "version1.pt").eval()
    assert ranks(model) == {"features.2": 4, "features.5": 3, "head": 4}
    output = model(torch.linspace(-1, 1, 64).view(1, 1, 8, 8))
    torch.testing.assert_close(output, torch.load(DATA / "version1.pt")["output"])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["version1.ckpt", "55c7645.ckpt"])
def test_a_lightning_checkpoint_resumes(tmp_path, name):
    module, run = (
        classifier()(),
        trainer(tmp_path, FrappeCompression("features.2", at_epoch=1, rank=4)),
    )
    run.fit(module, loader(), ckpt_path=DATA / name)
    assert ranks(module) == {"net.features.2": 4}
    assert run.optimizers[0].state[module.net.features[2][0].weight]["step"] == 6


def patterned():
    model = small_cnn().eval()
    for index, p in enumerate(model.parameters()):
        p.data = ((torch.arange(p.numel()) * (7 + index) % 23 - 11) / 64).view(p.shape)
    return model


def test_a_sweep_resumes(tmp_path):
    model, path = patterned(), shutil.copy(DATA / "version1_sweep.json", tmp_path)
    earlier = fc.Curve.read(path)
    curve = fc.sweep(model, "features.2", [2, 4], digits()[1], output=path, progress=False)
    assert curve.points[:1] == earlier.points and len(fc.Curve.read(path).points) == 2


def sweep_command(data):
    """Lay out the same weights and data as when the fixtures were written, in this folder."""
    torch.save(patterned().state_dict(), "dense.pt")
    images, labels = ((digits()[0][0][:60, 0] + 1) * 120).byte().numpy(), np.arange(60) % 3
    np.savez("digits.npz", images=images[:, None], labels=labels)
    for index, image in enumerate(images):
        (folder := Path("digits", "train" if index < 45 else "val", str(labels[index]))).mkdir(
            parents=True, exist_ok=True
        )
        Image.fromarray(image).save(folder / f"{index}.png")
    line = f"sweep tests.helpers:small_cnn --weights dense.pt --data {data} --shape 1,8,8"
    return f"{line} --layer features.2 -o curve.json".split()


@pytest.mark.parametrize("data", ["digits", "digits.npz"])
def test_a_sweep_from_the_command_line_resumes(data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    name = f"55c7645_cli_sweep_{'array' if '.' in data else 'folder'}.json"
    earlier = fc.Curve.read(shutil.copy(DATA / name, "curve.json"))
    assert main([*sweep_command(data), "--ranks", "2,4"]) == 0
    curve = fc.Curve.read("curve.json")
    assert curve.points[:1] == earlier.points and len(curve.points) == 2
    assert main([*sweep_command(data), "--ranks", "2,4,6", "--mean", "0.5"]) == 1


@pytest.mark.parametrize("path", sorted(DATA.glob("*sweep*.json")), ids=lambda path: path.name)
def test_every_sweep_opens_whole(path):
    saved, opened = json.loads(path.read_text()), json.loads(fc.Curve.read(path).to_json())
    assert saved["points"] and saved.items() <= opened.items()


@pytest.mark.parametrize("suffix", ["safetensors", "pt", "pickle"])
def test_a_model_of_55c7645_opens_whole(suffix):
    path, expected = DATA / f"55c7645.{suffix}", json.loads((DATA / "55c7645.json").read_text())
    if suffix == "pickle":
        model = torch.load(path, weights_only=False)
    else:
        model = fc.load(small_cnn(), path).eval()
    inputs = torch.linspace(-1, 1, 64).view(1, 1, 8, 8)
    torch.testing.assert_close(model(inputs)[0], torch.tensor(expected["output"]))
    assert ranks(model) == {"features.2": 4, "features.5": 3, "head": 4} and "rank=4" in str(model)
    if suffix != "pt":
        fields = json.loads(json.dumps(asdict(fc.summary(model, inputs).fidelity)))
        assert expected["fidelity"].items() <= fields.items()


def test_the_second_releases_file_keeps_its_added_bias_and_its_fidelity():
    model = fc.load(small_cnn(), DATA / "6ff3629.safetensors").eval()
    inputs = torch.linspace(-1, 1, 64).view(1, 1, 8, 8)
    assert model.features[2].bias is not None and fc.summary(model, inputs).fidelity.samples == 8
    expected = json.loads((DATA / "6ff3629.json").read_text())
    torch.testing.assert_close(model(inputs)[0], torch.tensor(expected))


def test_torch_loads_a_state_whose_blocks_have_an_added_bias():
    earlier = fc.load(small_cnn(), DATA / "6ff3629.safetensors").eval()
    images = digits()[0][0][:32]
    with pytest.warns(UserWarning):
        model = fc.compress(small_cnn(), rank=ranks(earlier), calibration=images).eval()
    assert model.features[2].bias is None
    model.load_state_dict(earlier.state_dict())
    assert torch.equal(model(images), earlier(images))
