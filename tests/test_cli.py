import json
from argparse import Namespace
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch
from PIL import Image
from torchvision.models import googlenet, squeezenet1_1

import frappe_compress as fc
from frappe_compress.backends import _benchmark
from frappe_compress.cli import _models
from frappe_compress.cli._build import open_model
from frappe_compress.cli._main import main
from frappe_compress.search import _job, _latency
from frappe_compress.search.goals import _budget
from tests.helpers import digits, planted, python, ranks, small_cnn

MODEL = "tests.helpers:small_cnn --weights dense.pt"


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch, trained):
    monkeypatch.chdir(tmp_path)
    torch.save(
        {"state_dict": {f"module.{k}": v for k, v in trained.state_dict().items()}}, "dense.pt"
    )
    np.savez("digits.npz", images=digits()[0][0].numpy(), labels=digits()[0][1].numpy())

    def run(line, status=0):
        assert main([*line.split(), "--json"]) == status, capsys.readouterr().err
        out, err = capsys.readouterr()
        return err.splitlines()[-1] if status else json.loads(out)

    return run


def test_rank_of_every_kind_of_tensor_file(cli):
    tensor = np.round(100 * planted((16, 16, 3, 3), 5))
    np.save("a.npy", np.asfortranarray(tensor.astype(np.int32)))
    np.savez("a.npz", tensor=tensor, axis=np.arange(16), name="text")
    scipy.io.savemat("a.mat", {"X": tensor, "title": "text"})
    torch.save(torch.tensor(tensor).float(), "a.pt")
    results = [cli(f"rank a.{suffix}") for suffix in ("npy", "npz", "mat", "pt")]
    assert results[0]["rank"] == 5
    assert all(result == results[0] for result in results)
    np.save("bool.npy", tensor > 0)
    np.save("float.npy", (tensor > 0) * 1.0)
    assert cli("rank bool.npy") == cli("rank float.npy")

    tensor[0, 0, 0, :2] = np.nan
    np.save("holes.npy", tensor)
    assert "2 NaN values; fill them with --fill-nan" in cli("rank holes.npy", 1)
    assert cli("rank holes.npy --fill-nan 0 --plot why.png")["shape"] == [16, 16, 3, 3]


def test_rank_and_inspect_of_a_checkpoint(cli, trained):
    expected = fc.estimate_rank(trained.features[2].weight).rank
    assert cli("rank dense.pt --layer features.2")["rank"] == expected
    layers = {layer["name"]: layer for layer in cli("inspect dense.pt")["layers"]}
    assert (layers["features.2"]["rank"], layers["features.2"]["params"]) == (expected, 2304)


@pytest.mark.slow
def test_compress_then_export_keep_the_accuracy(cli, tmp_path):
    made = cli(
        f"compress {MODEL} --data digits.npz --macs 1/2 --epochs 1 -o s.safetensors --report r.html"
    )
    assert 0.485 <= made["total"]["macs"] / made["total"]["dense_macs"] <= 0.5
    exported = cli(
        "export tests.helpers:small_cnn --weights s.safetensors --data digits.npz -o s.onnx"
    )
    assert made["accuracy"] == exported["accuracy"] == exported["onnx_accuracy"] > 90
    assert "features.2" in (tmp_path / "r.html").read_text()


def test_sweep(cli, tmp_path):
    result = cli(
        f"sweep {MODEL} --data digits.npz --layer features.5 --ranks 2,32"
        " -o c.json --plot c.png --report r.html"
    )
    assert result["knee"] == fc.Curve.read("c.json").knee == 32
    assert (tmp_path / "r.html").read_text().count("<img") == 2


@pytest.mark.parametrize(
    "layout", ["{label}/{index}.png", "{split}/{label}/{index}.png", "{index}.png"]
)
def test_image_folders(cli, tmp_path, layout):
    for index, (image, label) in enumerate(zip(*(part[:300] for part in digits()[0]), strict=True)):
        split = "val" if index % 3 == 0 else "train"
        path = tmp_path / "images" / layout.format(label=int(label), index=index, split=split)
        path.parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(((image[0] + 1) * 127.5).byte().numpy()).save(path)
    (path.parent / "._sidecar.png").write_text("not an image")
    (tmp_path / "images" / ".ipynb_checkpoints").mkdir()
    result = cli(
        f"compress {MODEL} --data images --shape 1,8,8 --mean .5 --std .5"
        " --params 0.7 -o s.safetensors"
    )
    assert ranks(fc.load(small_cnn(), "s.safetensors"))
    assert result["accuracy"] > 85 if "label" in layout else "accuracy" not in result


def test_a_torchvision_name_without_data(cli):
    torch.save(squeezenet1_1(num_classes=3).state_dict(), "net.pth")
    cli(
        "compress squeezenet1_1 --classes 3 --weights net.pth"
        " --layer features.3.expand3x3 --rank 4 -o s.safetensors"
    )
    assert ranks(fc.load(squeezenet1_1(num_classes=3), "s.safetensors")) == {
        "features.3.expand3x3": 4
    }


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("rank nothing.npy", "does not exist"),
        ("rank dense.pt", "pick one with --layer"),
        ("rank dense.pt --layer feature.2", "nearest: module.features.2"),
        ("compress resnet19 --weights dense.pt -o s", "not a torchvision model"),
        ("compress tests.helpers:nope --weights dense.pt -o s", "no callable named 'nope'"),
        ("compress models:resnet20 --weights dense.pt -o s", "another architecture"),
        (f"compress {MODEL} -o s", "cannot run on"),
        (f"compress {MODEL} --shape 1,8,8 --drop 1 -o s", "--drop needs --data"),
        (f"compress {MODEL} -o missing/s", "does not exist"),
        (f"compress {MODEL} -o ./dense.pt", "would overwrite the weights"),
        (f"compress {MODEL} -o link.pt", "would overwrite the weights"),
        (
            f"compress {MODEL} --data digits.npz -o s --report digits.npz",
            "would overwrite the data",
        ),
    ],
)
def test_errors_take_one_line_and_touch_no_file(cli, tmp_path, line, message):
    (tmp_path / "link.pt").symlink_to("dense.pt")
    files = {path: path.read_bytes() for path in tmp_path.iterdir()}
    error = cli(line, 1)
    assert error.startswith("frappe-compress: error: ")
    assert message in error
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == files


def test_bad_usage_exits_with_2(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["compress", "x", "--weights", "w", "-o", "s", "--macs", "half"])
    assert capsys.readouterr().err.count("\n") == 1


@pytest.mark.slow
def test_demo(cli, tmp_path):
    result = cli("demo")
    assert result["accuracy"] > result["dense_accuracy"] - 2 > 90
    assert (tmp_path / result["report"]).exists()


def test_help_waits_for_no_torch():
    done = python("-X", "importtime", "-m", "frappe_compress", "compress", "--help")
    assert "examples:" in done.stdout
    assert "torch" not in done.stderr


@pytest.fixture
def clock(monkeypatch):
    """Blocks take time in proportion to their rank, so that the outcome is the same everywhere."""

    def time_layer(layer, call, form, ranks, runtime, seconds):
        return [1.0, *(rank / 50 for rank in ranks)]

    def total(self, choices):
        return 3 + sum(rank / 50 - 1 for rank, _ in choices.values())

    monkeypatch.setattr(_latency, "time_layer", time_layer)
    monkeypatch.setattr(_latency.Latency, "total", total)
    monkeypatch.setattr(_budget._WithinTime, "confirm", lambda goal, trial: trial.measured)
    monkeypatch.setattr(_benchmark, "_MODEL_SECONDS", 0)


@pytest.mark.slow
def test_from_a_checkpoint_to_an_int8_file_in_one_command(cli, clock, tmp_path):
    result = cli(
        f"compress {MODEL} --data digits.npz --time 0.6 --runtime onnxruntime-int8"
        " -o q.onnx --report r.html"
    )
    assert result["onnx_accuracy"] > result["dense_accuracy"] - 3
    assert b"QuantizeLinear" in (tmp_path / "q.onnx").read_bytes()
    page = (tmp_path / "r.html").read_text()
    assert "ms in onnxruntime-int8" in page and "held-out real inputs" in page


@pytest.mark.slow
def test_tradeoff_calibrates_once_and_marks_the_dense_int8(cli, clock, tmp_path, monkeypatch):
    made, real = [], _job.measure
    monkeypatch.setattr(_job, "measure", lambda *args: made.append(real(*args)) or made[-1])
    points = cli(
        f"tradeoff {MODEL} --data digits.npz --times 0.6,0.4,0.01 --runtime torch -o t.png"
    )["points"]
    assert [(point["budget"], point["runtime"]) for point in points] == [
        ("dense", "torch"),
        ("dense", "onnxruntime-int8"),
        ("0.6", "torch"),
        ("0.4", "torch"),
        ("smaller input 7×7", "torch"),
    ]
    assert len(made) == 1 and (tmp_path / "t.png").read_bytes().startswith(b"\x89PNG")


def test_googlenet_is_built_as_torchvision_builds_it_for_its_weights(tmp_path):
    theirs = googlenet(num_classes=3, transform_input=True, init_weights=False).eval()
    torch.save(theirs.state_dict(), tmp_path / "net.pth")
    ours = open_model(Namespace(model="googlenet", classes=3, weights=tmp_path / "net.pth"))
    inputs = torch.randn(1, 3, 64, 64)
    assert torch.equal(ours(inputs), theirs(inputs))


def test_a_test_score_from_the_training_data_says_so_and_outputs_can_be_set(cli, capsys):
    line = f"compress {MODEL} --data digits.npz --rank 30 --outputs values -o s.safetensors"
    assert main(line.split()) == 0
    said = capsys.readouterr().out
    assert "the model may have seen" in said and "points" not in said


def test_the_last_sentence_is_of_the_finetuned_model(cli):
    result = cli(f"compress {MODEL} --data digits.npz --rank 3 --epochs 2 -o s.safetensors")
    assert result["fidelity"]["held_out"] and not result["fidelity"]["outdated"]


def test_a_sweep_can_calibrate_and_says_what_it_did(cli):
    line = f"sweep {MODEL} --data digits.npz --layer features.2 --ranks 4"
    plain, calibrated = cli(f"{line} -o a.json"), cli(f"{line} --calibrate -o b.json")
    assert (plain["calibrated"], calibrated["calibrated"]) == (False, True)
    assert calibrated["points"][0]["before"] > plain["points"][0]["before"] + 5


def test_weights_can_be_chosen_and_layers_left_out(cli, trained):
    torch.save({"model": small_cnn().state_dict(), "ema": trained.state_dict()}, "two.pt")
    line = "compress tests.helpers:small_cnn --weights two.pt --weights-key ema --data digits.npz"
    facts = cli(f"{line} --rank 4 --layer !features.[02] -o s")
    assert facts["dense_accuracy"] > 90
    assert [row["name"] for row in facts["layers"] if row["rank"]] == ["features.5"]


@pytest.fixture
def no_work(monkeypatch):
    monkeypatch.setattr(_models, "run_stages", lambda *args: pytest.fail("the work began"))


@pytest.mark.parametrize("option", ["-o {}/s", "-o s --report {}/r.html"])
def test_a_folder_that_cannot_be_written_is_refused_first(cli, no_work, monkeypatch, option):
    touch = Path.touch

    def guarded(path):  # permissions would not bind a test that runs as root
        if path.parent.name == "locked":
            raise PermissionError(13, "Permission denied")
        touch(path)

    Path("locked").mkdir()
    monkeypatch.setattr(Path, "touch", guarded)
    assert "cannot write locked/" in cli(f"compress {MODEL} {option.format('locked')}", 1)


def test_an_empty_test_image_is_refused_first(cli, no_work):
    for folder in ("train/a", "train/b", "test/a", "test/b"):
        Path("pics", folder).mkdir(parents=True)
        for number in range(40):
            Image.new("L", (8, 8), number).save(f"pics/{folder}/{number}.png")
    Path("pics/test/b/9.png").write_bytes(b"")
    assert "9.png is damaged" in cli(f"compress {MODEL} --data pics --shape 1,8,8 -o s", 1)


def test_labels_beyond_the_classes_are_refused_first(cli, no_work):
    np.savez("many.npz", images=digits()[0][0].numpy(), labels=2 * digits()[0][1].numpy())
    assert "the model has 10 classes" in cli(f"compress {MODEL} --data many.npz -o s", 1)


@pytest.mark.parametrize(("step", "kept"), [("finetune", "s.kept1.safetensors"), ("report", "s")])
def test_a_failure_after_the_work_keeps_the_model_and_its_verdict(
    cli, capsys, monkeypatch, step, kept
):
    monkeypatch.setattr(fc, step, lambda *args, **options: 1 / 0)
    line = f"compress {MODEL} --data digits.npz --rank 8 --epochs 1 -o s --report r.html"
    assert main(line.split()) == 1
    assert f"kept in {kept}. Expect to lose" in capsys.readouterr().err
    assert fc.summary(fc.load(small_cnn(), kept), digits()[0][0][:2]).fidelity.drop is not None
