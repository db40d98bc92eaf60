"""The search. Time is made up from each file's weights here, so that no test can flake."""

import json
import logging
import os

import numpy as np
import onnx
import onnxruntime
import pytest
import torch
from PIL import Image
from torch import nn

import frappe_compress as fc
from frappe_compress.backends._file import File
from frappe_compress.cli._main import main
from frappe_compress.evaluation import Loss
from frappe_compress.evaluation._evaluator import ByOutputs
from frappe_compress.onnx.quantize import Stretches
from frappe_compress.pipeline._result import Candidate, Result
from frappe_compress.search import _job, _latency
from frappe_compress.search.goals import _fastest
from tests.helpers import digits, ranks, relative, small_cnn, unchanged

(IMAGES, LABELS), TEST = digits()


@pytest.fixture(autouse=True)
def clock(monkeypatch):
    """A convolution takes time for each weight, and ``clock["int8"]`` of that in int8."""
    speeds = {"int8": 0.5, "blocks": 1.0}

    def timer(file, batch):
        weights = [value for value in file.graph.graph.initializer if len(value.dims) == 4]
        count = sum(np.count_nonzero(onnx.numpy_helper.to_array(value)) for value in weights)
        return lambda: (
            (1 + count / 100) * (speeds["int8"] if file.target.precision == "int8" else 1)
        )

    def time_layer(layers, call, form, ranks, runtime, seconds):
        outputs, inputs, height, width = layers[1].weight.shape
        each = speeds["blocks"] * (outputs + inputs + height * width)
        return [layers[1].weight.numel() / 100, *(rank * each / 100 for rank in ranks)]

    def total(self, choices):
        return 1 + sum(self.layer(layer, choices.get(layer)) for layer in self._dense)

    monkeypatch.setattr(File, "timer", timer)
    monkeypatch.setattr(_latency, "time_layer", time_layer)
    monkeypatch.setattr(_latency.Latency, "total", total)
    monkeypatch.setattr(_fastest, "_FITS", 2)
    return speeds


def run(path, inputs):
    session = onnxruntime.InferenceSession(path)
    return torch.from_numpy(session.run(None, {session.get_inputs()[0].name: inputs.numpy()})[0])


def accuracy(path):
    return 100 * float((run(path, TEST[0]).argmax(1) == TEST[1]).float().mean())


def test_the_fastest_file_that_passed_is_written_and_judged_on_unseen_inputs(
    trained, tmp_path, monkeypatch, capsys
):
    seen, answer, loss, searched = [], File.answer, ByOutputs.loss, set()

    def loss_in_the_search(evaluator, file):
        seen.clear()
        found = loss(evaluator, file)
        searched.update(*seen)
        return found

    monkeypatch.setattr(File, "answer", lambda f, b: seen.append(b.groups) or answer(f, b))
    monkeypatch.setattr(ByOutputs, "loss", loss_in_the_search)
    path = tmp_path / "fast.onnx"
    with unchanged(trained):
        result = fc.fastest(trained, IMAGES, path, drop=2.0, effort=0.5)
    names = [candidate.name for candidate in result.candidates]
    assert names[:3] == ["dense, float32", "dense, int8", "blocks, int8"]
    assert capsys.readouterr().err.count(" of the MACs: ") == len(names)
    best = min((c for c in result.candidates if c.bound <= 2), key=lambda c: c.ms)
    assert result.chosen is best and result.speedup > 2.2 and result.precision == "int8"
    assert fc.evaluate(trained, TEST) - accuracy(path) < 3
    assert ranks(result.model) and relative(run(path, TEST[0]), result.model(TEST[0])) < 0.05
    truth = 100 * relative(run(path, TEST[0]), trained(TEST[0]))
    assert result.fidelity.error == pytest.approx(truth, rel=0.25)
    assert len(seen[-1]) == result.fidelity.samples
    assert searched and not searched & set(seen[-1]) and result.fidelity.drop_interval[1] <= 2
    assert "faster than int8 alone. Expect to lose" in str(result).splitlines()[0]
    fc.report(result, tmp_path / "r.html")
    assert str(result.fidelity) in (tmp_path / "r.html").read_text()


def test_blocks_that_cannot_win_are_not_even_measured(trained, tmp_path, clock, monkeypatch):
    clock["blocks"] = 1000
    monkeypatch.setattr(_job, "measure", None)
    result = fc.fastest(trained, IMAGES, tmp_path / "m.onnx", progress=False)
    assert len(result.candidates) == 2 and "in int8 alone" in str(result)
    assert b"QuantizeLinear" in (tmp_path / "m.onnx").read_bytes() and not ranks(result.model)


@pytest.mark.parametrize(("int8", "timed"), [(0.1, {"int8"}), (0.95, {"int8", "float32"})])
def test_float_layers_are_timed_only_if_their_blocks_might_win(
    trained, tmp_path, clock, monkeypatch, int8, timed
):
    clock["int8"] = int8
    seen, time_layer = set(), _latency.time_layer
    monkeypatch.setattr(
        _latency, "time_layer", lambda *args: seen.add(args[4].precision) or time_layer(*args)
    )
    result = fc.fastest(trained, IMAGES, tmp_path / "m.onnx", drop=2.0, effort=0.25, progress=False)
    assert seen == timed and ranks(result.model)


@pytest.mark.filterwarnings("error:.*loses more than")
def test_a_tolerance_that_nothing_meets_gives_the_dense_float_file(trained, tmp_path):
    result = fc.fastest(trained, IMAGES[:200], tmp_path / "m.onnx", drop=0, outputs="values")
    assert result.speedup == 1 and "is the dense float model, since" in str(result)
    torch.testing.assert_close(run(tmp_path / "m.onnx", TEST[0]), trained(TEST[0]))


def test_inputs_in_doubt_give_the_dense_float_file_and_the_cause(trained, tmp_path):
    with pytest.warns(UserWarning, match="scale"):
        result = fc.fastest(trained, 255 * IMAGES[:200], tmp_path / "m.onnx")
    assert len(result.candidates) == 1 and "scale" in result.notes[0]


class Keyed(nn.Module):
    def __init__(self, model):
        super().__init__()
        self.model = model

    def forward(self, images):
        return {"scores": self.model(images)}


@pytest.mark.slow
def test_a_metric_gets_each_file_in_the_models_place(trained, tmp_path, clock):
    clock["int8"] = 3.0

    def metric(model, data):
        return 100 * float((model(images=data[0])["scores"].argmax(1) == data[1]).float().mean())

    data, path = (IMAGES[600:], LABELS[600:]), tmp_path / "m.onnx"
    result = fc.fastest(Keyed(trained), IMAGES[:300], path, drop=3, data=data, metric=metric)
    assert result.chosen.name == "blocks, float32"
    score = 100 * float((run(path, data[0]).argmax(1) == data[1]).float().mean())
    assert result.chosen.loss <= result.chosen.bound <= 3
    assert 0 < metric(Keyed(trained), data) - score <= 3


def test_a_loss_that_was_seen_at_another_size_says_so(tmp_path):
    model = nn.Sequential(nn.Conv2d(3, 4, 3), nn.ReLU(), nn.Conv2d(4, 4, 3))
    options = {"drop": 6, "progress": False, "effort": 0.25}
    for side in (8, 12):
        inputs, example = torch.randn(64, 3, 8, 8), torch.randn(1, 3, side, side)
        result = fc.fastest(model, inputs, tmp_path / "m.onnx", example_input=example, **options)
        assert ("another size than the example" in str(result)) == (side != 8)


def test_a_model_with_nothing_to_decompose_still_gets_a_file(tmp_path):
    model, inputs = nn.Sequential(nn.Linear(8, 8), nn.ReLU(), nn.Linear(8, 2)), torch.rand(400, 8)
    result = fc.fastest(model, inputs, tmp_path / "m.onnx", drop=10, progress=False)
    assert result.precision == "int8" and model.training
    assert relative(run(tmp_path / "m.onnx", inputs), model(inputs)) < 0.05


def test_an_interruption_or_bad_input_leaves_the_model_and_the_earlier_file(trained, tmp_path):
    path, calls = tmp_path / "m.onnx", []
    path.write_text("earlier")

    def metric(model, data):
        calls.append(model)
        if len(calls) == 2:
            raise KeyboardInterrupt
        return 1.0

    for error, message, arguments in (
        (KeyboardInterrupt, None, {"metric": metric}),
        (ValueError, "drop", {"drop": -1}),
        (ValueError, "outputs", {"outputs": "boxes"}),
        (ValueError, "needs calibration", {"calibration": None}),
        (ValueError, "too few samples", {"calibration": IMAGES[:1]}),
        (FileNotFoundError, "does not exist", {"path": tmp_path / "no" / "m.onnx"}),
    ):
        with unchanged(trained), pytest.raises(error, match=message):
            fc.fastest(trained, **{"calibration": IMAGES[:64], "path": path, **arguments})
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "earlier"


@pytest.fixture
def cli(trained, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    torch.save(trained.state_dict(), "dense.pt")
    np.savez("digits.npz", images=IMAGES.numpy())

    def call(command, line):
        model = "tests.helpers:small_cnn --weights dense.pt"
        assert main(f"{command} {model} {line} --json".split()) == 0, capsys.readouterr().err
        return json.loads(capsys.readouterr().out)

    return call


@pytest.mark.slow
def test_the_command_describes_its_file_and_saves_the_weights(cli, tmp_path, monkeypatch):
    for index, (image, label) in enumerate(zip(IMAGES[:400], LABELS, strict=False)):
        path = tmp_path / "images" / f"digit {int(label)}" / f"{index}.png"
        path.parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(((image[0] + 1) * 127.5).byte().numpy()).save(path)
    monkeypatch.delenv("ORT_DISABLE_TELEMETRY")
    handlers = list(logging.root.handlers)
    facts = cli(
        "fastest",
        "--data images --shape 1,8,8 --mean .5 --std .5 --drop 3 --effort 0.25"
        " -o f.onnx --save-weights f.safetensors --report r.html",
    )
    assert os.environ["ORT_DISABLE_TELEMETRY"] == "1" and logging.root.handlers == handlers
    assert {p.key: json.loads(p.value) for p in onnx.load("f.onnx").metadata_props} == {
        "shape": [1, 8, 8],
        "crop": 1.0,
        "scale": "0 to 1",
        "mean": [0.5],
        "std": [0.5],
        "class_names": [f"digit {number}" for number in range(10)],
    }
    saved = fc.load(small_cnn(), "f.safetensors").eval()
    assert ranks(saved) and relative(run("f.onnx", TEST[0]), saved(TEST[0])) < 0.05
    assert f"{facts['speedup']:.1f}× faster" in (tmp_path / "r.html").read_text(encoding="utf-8")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("rule", ["--drop 12", "--rank 32 --layer features.5"])
@pytest.mark.slow
def test_an_int8_files_loss_is_one_comparison_with_the_dense_model(cli, trained, tmp_path, rule):
    line = f"--data digits.npz {rule} --outputs values --precision int8 -o q.onnx --report r.html"
    facts = cli("compress", line)
    verdict = fc.Fidelity(**facts["fidelity"])
    truth = 100 * relative(run("q.onnx", IMAGES), trained(IMAGES))
    assert verdict.error == pytest.approx(truth, rel=0.1)
    assert facts["int8_fidelity"]["error"] < truth
    assert str(verdict).replace("'", "&#x27;") in (tmp_path / "r.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("int8_ms", "words"),
    [(10.0, "2.0× faster than"), (4.95, "about as fast as"), (4.0, "1.2× slower than")],
)
def test_the_sentence_compares_the_file_with_int8_alone(int8_ms, words):
    dense = Candidate("dense, float32", "float32", 1.0, 20.0, 0.0, True)
    int8 = Candidate("dense, int8", "int8", 1.0, int8_ms, 3.0, False)
    blocks = Candidate("blocks, float32", "float32", 0.5, 5.0, 0.5, True)
    result = Result("m.onnx", None, None, [dense, int8, blocks], blocks, 1.0, "points", 1)
    assert f"and {words} int8 alone, which loses too much" in result.sentence()


@pytest.mark.slow
def test_plans_in_int8_are_placed_by_their_loss_with_rounding(trained, tmp_path, monkeypatch):
    loss, seen = fc.Job.loss, []

    def bound(points, wanted, near):
        seen.extend(estimate for estimate, _ in points)
        return max(seen)

    def with_rounding(job, name, rank, unit="macs"):
        return 1e-3 * loss(job, name, rank) if unit == "macs" else 1e-4 * bool(rank)

    monkeypatch.setattr(fc.Job, "loss", with_rounding)
    monkeypatch.setattr(_fastest, "next_bound", bound)
    monkeypatch.setattr(_fastest, "_NEAR", 2)
    fc.fastest(trained, IMAGES, tmp_path / "m.onnx", drop=2, effort=0.25, progress=False)
    assert seen and min(seen) >= 1e-4


@pytest.mark.slow
def test_a_failed_confirmation_discredits_the_other_plans_too(trained, tmp_path, monkeypatch):
    next_bound, seen = _fastest.next_bound, []
    in_search, unseen = iter([0.0, 1.5, 3.0]), iter([2.25])

    def bound(points, wanted, near):
        seen.append([lost for _, lost in points])
        return next_bound(points, wanted, near)

    monkeypatch.setattr(ByOutputs, "loss", lambda *_: Loss(0.0, next(in_search, 0.0)))
    monkeypatch.setattr(ByOutputs, "confirm", lambda *_: Loss(0.0, next(unseen, 0.0)))
    monkeypatch.setattr(_fastest, "next_bound", bound)
    fc.fastest(trained, IMAGES, tmp_path / "m.onnx", drop=2, effort=0.25, progress=False)
    assert seen[-1] == pytest.approx([2.25, 4.5], abs=0.1)


@pytest.fixture
def chain(tmp_path, monkeypatch):
    """Like layers, their inputs, a path, and the error of int8 alone, which is thrice as fast."""

    def timer(file, batch):
        kinds = [value.data_type for value in file.graph.graph.initializer if len(value.dims) == 4]
        return lambda: sum(3.0 if kind == onnx.TensorProto.FLOAT else 1.0 for kind in kinds)

    monkeypatch.setattr(File, "timer", timer)
    monkeypatch.setattr(_fastest, "_ROUNDS", 0)
    layers = [nn.Conv2d(8, 8, 1, bias=False) for _ in range(16)]
    for layer in layers:  # so each one's rounding does the same harm
        nn.init.orthogonal_(layer.weight)
    model, inputs, path = nn.Sequential(*layers), torch.randn(256, 8, 8, 8), tmp_path / "m.onnx"
    alone = fc.export_onnx(model, inputs[:1], path, precision="int8", calibration=inputs).error
    return model, inputs, path, alone


def test_where_int8_just_misses_the_fastest_mix_with_float_is_found(chain):
    model, inputs, path, alone = chain
    result = fc.fastest(model, inputs, path, drop=0.85 * alone, progress=False)
    assert not result.candidates[1].passed and result.chosen.name == "dense, int8 with some float"
    assert result.speedup > 1.3
    assert 100 * relative(run(path, inputs), model(inputs)) <= 0.85 * alone
    assert "slower than int8 alone, which loses too much" in result.sentence()


def test_the_search_for_a_mix_goes_on_where_a_share_gives_a_file_that_failed(chain, monkeypatch):
    model, inputs, path, alone = chain
    leaving = Stretches.leaving
    monkeypatch.setattr(Stretches, "harmful", lambda self, limit: self._quantiser.nodes[:1])
    monkeypatch.setattr(
        Stretches, "leaving", lambda self, x: self.harmful(0) if x > 0.5 else leaving(self, x)
    )
    result = fc.fastest(model, inputs, path, drop=0.85 * alone, progress=False)
    assert not result.candidates[2].passed and result.chosen.name == "dense, int8 with some float"
    assert 100 * relative(run(path, inputs), model(inputs)) <= 0.85 * alone
