"""Files that are right at other sizes and on other CPUs, or errors that give the way."""

import onnx
import onnxruntime
import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torchvision.models import detection

import frappe_compress as fc
from frappe_compress.onnx._session import Session
from tests.helpers import digits, largest_pair, relative


def run(path, inputs):
    session = onnxruntime.InferenceSession(path)
    return torch.from_numpy(session.run(None, {session.get_inputs()[0].name: inputs.numpy()})[0])


class Forward(nn.Module):
    def __init__(self, function, *layers):
        super().__init__()
        self.function, self.layers = function, nn.Sequential(*layers)

    def forward(self, x):
        return self.function(self.layers, x)


def segmenter():
    layers = nn.Conv2d(3, 8, 3, 2, 1), nn.ReLU(), nn.Conv2d(8, 8, 3, padding=1)
    model = Forward(lambda m, x: F.interpolate(m(x), x.shape[2:], mode="bilinear"), *layers)
    return fc.compress(model, "layers.2", rank=6).eval()


@pytest.mark.parametrize(("precision", "limit"), [("float32", 1e-5), ("int8", 0.05)])
def test_any_size(tmp_path, precision, limit):
    model, inputs, path = segmenter(), torch.randn(32, 3, 12, 12), tmp_path / "m.onnx"
    fc.export_onnx(model, inputs[:1], path, any_size=True, precision=precision, calibration=inputs)
    other = torch.randn(3, 3, 9, 22)
    assert relative(run(path, other), model(other)) < limit
    weights = [v for v in onnx.load(path).graph.initializer if v.data_type == onnx.TensorProto.INT8]
    filters = [onnx.numpy_helper.to_array(v) for v in weights if len(v.dims) == 4]
    largest = max((largest_pair(levels) for levels in filters if levels.shape[1] > 1), default=0)
    assert 255 * largest < 2**15 and bool(largest) == (precision == "int8")  # without VNNI


def test_a_model_of_one_size_says_so_and_writes_nothing(trained, tmp_path):
    with pytest.raises(ValueError, match="cannot take other sizes"):
        fc.export_onnx(trained, digits()[0][0][:1], tmp_path / "m.onnx", any_size=True)
    branching = Forward(lambda m, x: m(x) * (2 if x.shape[2] > 20 else 1), nn.Conv2d(3, 3, 1))
    with pytest.raises(ValueError, match="does not work at other sizes"):
        fc.export_onnx(branching, torch.randn(1, 3, 8, 8), tmp_path / "m.onnx", any_size=True)
    assert not list(tmp_path.iterdir())


def test_a_model_that_returns_only_its_answer(trained, tmp_path):
    model, images = Forward(lambda m, x: m(x).argmax(1), trained), digits()[0][0][:9]
    fc.export_onnx(model, images[:1], tmp_path / "m.onnx")
    assert torch.equal(run(tmp_path / "m.onnx", images), model(images))


@pytest.mark.parametrize("precision", ["float32", "int8"])
def test_frames_that_are_folded_into_the_batch(tmp_path, precision):
    def frames(layers, x):
        return layers(x.view(-1, *x.shape[2:])).view(x.shape[0], x.shape[1], -1).mean(1)

    model, clips = Forward(frames, nn.Conv2d(3, 4, 3)).eval(), torch.randn(24, 2, 3, 6, 6)
    fc.export_onnx(model, clips[:1], tmp_path / "m.onnx", precision=precision, calibration=clips)
    for count in (1, 5):
        assert relative(run(tmp_path / "m.onnx", clips[:count]), model(clips[:count])) < 0.05


@pytest.mark.parametrize("groups", [1, 2])
def test_int8_says_what_stayed_in_float(tmp_path, monkeypatch, groups):
    monkeypatch.setattr("frappe_compress.backends._runtime._is_faster", lambda *_: groups > 1)
    transposed = nn.ConvTranspose2d(4, 12 * groups, 3, groups=groups)
    model = nn.Sequential(nn.Conv2d(4, 4, 3, padding=1), transposed).eval()
    inputs = torch.randn(16, 4, 6, 6)
    with pytest.warns(UserWarning, match="75% of the MACs stay in float"):
        fc.export_onnx(model, inputs[:1], tmp_path / "m.onnx", precision="int8", calibration=inputs)


@pytest.mark.slow
def test_a_detector_that_selects_boxes_gets_an_error_whose_way_works(tmp_path):
    backbone = nn.Sequential(nn.Conv2d(3, 8, 3, 4, 1))
    backbone.out_channels = 8
    anchors = detection.anchor_utils.AnchorGenerator(((16,),), ((1.0,),))
    model = detection.RetinaNet(backbone, 2, 32, 32, anchor_generator=anchors).eval()
    images, path = torch.rand(1, 3, 32, 32), tmp_path / "m.onnx"
    with pytest.raises(ValueError, match="pass a forward= that stops before"):
        fc.export_onnx(model, images, path)
    fc.export_onnx(model, images, path, forward=lambda m, x: m.head([m.backbone(x)]))
    assert relative(run(path, images), model.head([backbone(images)])["cls_logits"]) < 1e-5


def test_a_model_above_2_gb_is_refused_first(tmp_path):
    model = nn.Sequential(nn.Conv2d(3, 3, 1))
    model.register_buffer("table", torch.zeros(1).expand(2**29 + 1))
    with pytest.raises(ValueError, match="2.1 GB.*external_data=True"):
        fc.export_onnx(model, torch.ones(1, 3, 2, 2), tmp_path / "m.onnx")


@pytest.mark.parametrize("precision", ["float32", "int8"])
def test_a_batch_that_must_hold_whole_clips(tmp_path, precision):
    class Clips(nn.Sequential):
        def forward(self, frames):
            return super().forward(frames).reshape(-1, 8, 4, 6, 6).mean(1)

    model, frames = Clips(nn.Conv2d(3, 4, 3)).eval(), torch.randn(96, 3, 8, 8)
    options = {"precision": precision, "calibration": list(frames.split(8)), "any_size": False}
    fc.export_onnx(model, frames[:8], tmp_path / "m.onnx", **options)
    for count in (8, 24):
        assert relative(Session(tmp_path / "m.onnx")(frames[:count]), model(frames[:count])) < 0.05
    assert fc.summary(model, frames[:16]).total.macs == 8 * 4 * 27 * 36
