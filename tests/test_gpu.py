"""The main uses on a CUDA device, each against the same call on the CPU."""

import copy

import onnxruntime
import pytest
import torch
from torch import nn

import frappe_compress as fc
from frappe_compress.lightning import FrappeCompression
from tests.helpers import digits, macs, ranks, relative, small_cnn, unchanged
from tests.lightning_parts import classifier, loader, trainer

pytestmark = [pytest.mark.gpu, pytest.mark.filterwarnings("ignore")]
GPU = torch.device("cuda", 0)


@pytest.fixture
def both(trained):
    return trained, copy.deepcopy(trained).to(GPU)


@torch.no_grad()
def outputs(model):
    return model.eval()(digits()[1][0].to(next(model.parameters()).device)).cpu()


def assert_alike(on_cpu, on_gpu, limit):
    assert {value.device for value in on_gpu.state_dict().values()} == {GPU}
    assert ranks(on_gpu) == ranks(on_cpu) != {}
    assert relative(outputs(on_gpu), outputs(on_cpu)) < limit


def test_a_named_layer_in_a_training_script(both):
    for model in both:
        device = next(model.parameters()).device
        images, labels = (part[:128].to(device) for part in digits()[0])
        optimizer = torch.optim.SGD(model.parameters(), 1e-3)
        fc.compress(model, layer="features.5")
        before = copy.deepcopy(model.features[5])
        nn.functional.cross_entropy(model(images), labels).backward()
        optimizer.step()
        assert not any(map(torch.equal, before.parameters(), model.features[5].parameters()))
    assert_alike(*both, 0.1)


def test_the_lightning_callback(tmp_path):
    modules = classifier()(), classifier()()
    for module, accelerator in zip(modules, ("cpu", GPU.type), strict=True):
        callback = FrappeCompression("features.2", at_epoch=1, rank=24, calibration="train")
        trainer(tmp_path, callback, accelerator=accelerator, devices=1).fit(module, loader())
    assert_alike(modules[0].net, modules[1].net.to(GPU), 0.25)


def test_the_recipes_sweep_and_its_knee(both):
    on_cpu, on_gpu = (
        fc.sweep(model, "features.5", [2, 8, 32], digits()[1], progress=False) for model in both
    )
    assert on_gpu.dense == pytest.approx(on_cpu.dense, abs=0.4)
    scores = [[point.before for point in curve.points] for curve in (on_cpu, on_gpu)]
    assert scores[1] == pytest.approx(scores[0], abs=3)


def test_the_fastest_file(both, tmp_path):
    for model in both:
        with unchanged(model):
            result = fc.fastest(model, digits()[0][0], tmp_path / "m.onnx", effort=0.25)
        assert relative(in_onnxruntime(result.path), outputs(both[0])) < 0.3


def test_a_budget(both):
    images = digits()[0][0]
    dense = macs(both[0], images[:1])
    for model in both:
        fc.compress(model, rank=fc.Budget(macs=0.5), calibration=images[:512])
    assert 0.45 < macs(both[1], images[:1].to(GPU)) / dense <= 0.5
    on_cpu, on_gpu = (fc.evaluate(model, digits()[1]) for model in both)
    assert on_gpu == pytest.approx(on_cpu, abs=2)


@pytest.mark.parametrize("precision", ["16-mixed", "bf16-mixed"])
def test_finetuning_in_mixed_precision(trained, precision):
    fc.compress(trained, rank=3)
    before, on_gpu = fc.evaluate(trained, digits()[1]), copy.deepcopy(trained).to(GPU)
    fc.finetune(trained, digits()[0], epochs=3, progress=False)
    fc.finetune(on_gpu, digits()[0], epochs=3, progress=False, precision=precision)
    assert {(p.dtype, p.device) for p in on_gpu.parameters()} == {(torch.float32, GPU)}
    score = fc.evaluate(on_gpu, digits()[1])
    assert score > before and score == pytest.approx(fc.evaluate(trained, digits()[1]), abs=4)


def test_fastest_trains_on_the_device(both, tmp_path):
    dense = fc.evaluate(both[0], digits()[1])
    for model in both:
        with unchanged(model):
            result = fc.fastest(model, digits()[0], tmp_path / "f.onnx", drop=3, epochs=2)
        right = in_onnxruntime(result.path).argmax(1) == digits()[1][1].numpy()
        assert 100 * right.mean() >= dense - 3


def test_saving_on_one_device_and_loading_on_the_other(both, tmp_path):
    fc.save(fc.compress(both[1], rank=8), tmp_path / "gpu.safetensors")
    on_cpu = fc.load(small_cnn(), tmp_path / "gpu.safetensors")
    assert_alike(on_cpu, both[1], 0.01)
    fc.save(on_cpu, tmp_path / "cpu.safetensors")
    assert_alike(on_cpu, fc.load(small_cnn().to(GPU), tmp_path / "cpu.safetensors"), 0.01)


def in_onnxruntime(path):
    session = onnxruntime.InferenceSession(path)
    return session.run(None, {session.get_inputs()[0].name: digits()[1][0].numpy()})[0]


@pytest.mark.parametrize(("precision", "limit"), [("float32", 1e-4), ("int8", 0.05)])
def test_export_from_the_device(trained, tmp_path, precision, limit):
    on_gpu = copy.deepcopy(fc.compress(trained, rank=16)).to(GPU)
    images, path = digits()[0][0][:256].to(GPU), tmp_path / "m.onnx"
    with unchanged(on_gpu):
        fc.export_onnx(on_gpu, images[:1], path, precision=precision, calibration=images)
    assert relative(in_onnxruntime(path), outputs(trained)) < limit
