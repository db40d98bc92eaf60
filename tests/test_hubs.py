"""``timm:`` and ``hf:`` models, from folders, and from a hub that cannot be reached."""

import json
import os

import numpy as np
import pytest
from PIL import Image

from frappe_compress.cli import _hubs
from frappe_compress.cli._main import main
from frappe_compress.cli._parser import parser
from frappe_compress.cli._task import Task

os.environ["HF_HUB_OFFLINE"] = "1"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """A small Hugging Face classifier in ``net``, and photographs of two of its classes."""
    import transformers

    monkeypatch.chdir(tmp_path)
    sizes = {"embedding_size": 16, "hidden_sizes": [16], "depths": [1], "layer_type": "basic"}
    config = transformers.ResNetConfig(id2label={0: "tench", 1: "lorry, truck", 2: "cat"}, **sizes)
    transformers.ResNetForImageClassification(config).save_pretrained("net")
    statistics = {"image_mean": [0.1, 0.2, 0.3], "image_std": [0.5] * 3, "crop_pct": 0.8}
    transformers.ConvNextImageProcessor(size={"shortest_edge": 24}, **statistics).save_pretrained(
        "net"
    )
    rng = np.random.default_rng(0)
    for index in range(24):
        (path := tmp_path / "photos" / ("cat", "truck")[index % 2]).mkdir(
            parents=True, exist_ok=True
        )
        Image.fromarray(rng.integers(0, 255, (4, 5, 3), np.uint8)).resize((50, 40)).save(
            path / f"{index}.png"
        )


def test_size_statistics_and_class_names_are_the_published_ones(folder):
    task = Task(
        args := parser().parse_args(["export", "hf:net", "--data", "photos", "-o", "m.onnx"])
    )
    assert (tuple(args.shape), args.mean, args.crop) == (
        (3, 24, 24),
        pytest.approx([0.1, 0.2, 0.3]),
        0.8,
    )
    assert set(next(iter(task.data.train))[1].tolist()) == {1, 2}


@pytest.mark.slow
def test_from_a_name_to_a_file_and_one_last_sentence(folder, capsys, tmp_path):
    line = "compress hf:net --data photos/cat --macs 0.7 --effort 0.25 --any-size"
    line += " -o fast.onnx --report r.html"
    assert main(line.split()) == 0
    first, *_, last = capsys.readouterr().out.splitlines()
    assert first.startswith("Expect to lose about") and first in (tmp_path / "r.html").read_text()
    assert "measured in onnxruntime, and is expected to lose" in last


def test_timms_facts_come_with_weights_of_ones_own(folder, capsys):
    import timm
    import torch

    torch.save(timm.create_model("test_resnet").state_dict(), "own.pt")
    line = "compress timm:test_resnet --weights own.pt --rank 4 -o s --json"
    assert main(line.split()) == 0
    stem = json.loads(capsys.readouterr().out)["layers"][0]
    assert stem["dense_macs"] == stem["dense_params"] * 80 * 80  # its published size is 160


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("timm:resnet5O.a1_in1k", "unknown to timm; the nearest names are resnet50.a1_in1k"),
        ("timm:resnet26.bt_in1k", "no network"),
        ("hf:someone/something", "no network"),
        ("hf:./no/such/folder", "is unknown"),
    ],
)
def test_an_unknown_name_is_told_from_a_missing_network(name, words, capsys, monkeypatch, tmp_path):
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path))
    assert main(["compress", name, "-o", str(tmp_path / "s")]) == 1
    assert words in capsys.readouterr().err


def test_a_missing_library_gets_its_install_line(capsys, monkeypatch, tmp_path):
    monkeypatch.setattr(_hubs, "find_spec", lambda name: None)
    assert main(["compress", "hf:net", "-o", str(tmp_path / "s")]) == 1
    assert "pip install transformers" in capsys.readouterr().err


def test_other_models_still_need_weights(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["compress", "resnet18", "-o", "s"])
    assert "--weights is required" in capsys.readouterr().err
