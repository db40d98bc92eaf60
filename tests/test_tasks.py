"""Tasks other than classification, and the ways in which batches come."""

import copy
import json
import math

import pytest
import torch
import torchmetrics
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, SubsetRandomSampler, TensorDataset
from torchmetrics import MeanAbsoluteError
from torchmetrics.image import PeakSignalNoiseRatio

import frappe_compress as fc
from tests.helpers import assert_same_weights, digits, ranks, relative, small_cnn, unchanged

pytestmark = pytest.mark.filterwarnings("ignore:the compressed model is far")


def psnr(model, data):
    return float(-10 * F.mse_loss(model(data[0]), data[1]).log10())


@pytest.fixture
def restoring():
    """A network, a compressed copy, and pairs of pictures on which the first is nearly right."""
    dense = nn.Sequential(nn.Conv2d(3, 12, 3, padding=1), nn.Tanh(), nn.Conv2d(12, 3, 3, padding=1))
    inputs = torch.rand(256, 3, 8, 8)
    with torch.no_grad():
        pairs = inputs, dense(inputs) + 0.003 * torch.randn(256, 3, 8, 8)
    return dense.eval(), fc.compress(copy.deepcopy(dense), "2", rank=5), pairs


@pytest.mark.parametrize(
    "options", [{}, {"loss": F.l1_loss}, {"metric": psnr}, {"metric": MeanAbsoluteError()}]
)
def test_pairs_of_pictures_are_trained_as_a_regression(restoring, options):
    _, small, pairs = restoring
    before = psnr(small, pairs)
    fc.finetune(small, pairs, epochs=10, validation=pairs, **options)
    assert psnr(small, pairs) > before + 2


def test_a_teacher_distils_any_output_and_harm_is_undone(restoring):
    dense, small, (inputs, _) = restoring
    with unchanged(small):
        fc.finetune(small, inputs, teacher=dense, lr=3.0)
    before = relative(small(inputs), dense(inputs))
    fc.finetune(small, inputs, teacher=dense, epochs=10)
    assert relative(small(inputs), dense(inputs)) < 0.8 * before


def test_a_task_that_is_not_plain_asks_for_a_loss_or_a_metric(restoring):
    _, small, (inputs, targets) = restoring
    with unchanged(small):
        for odd in (targets[:, :, :4], 255 * targets):
            with pytest.raises(ValueError, match="pass loss="):
                fc.finetune(small, (inputs, odd))
    with pytest.raises(ValueError, match="pass metric="):
        fc.evaluate(small, (inputs, targets))


def test_metrics_reach_evaluate_sweep_tolerance_and_the_report(restoring, tmp_path):
    dense, small, pairs = restoring
    metric = PeakSignalNoiseRatio(data_range=1.0)
    assert fc.evaluate(small, pairs, metric=metric) == pytest.approx(psnr(small, pairs), abs=1e-3)
    assert not metric.update_called
    curve = fc.sweep(
        dense,
        "2",
        [1, 27],
        pairs,
        metric=MeanAbsoluteError(),
        drop=0.002,
        progress=False,
        output=tmp_path / "c.json",
    )
    assert curve.knee == 27 and fc.Curve.read(tmp_path / "c.json") == curve
    assert fc.plot_sweep(curve).axes[0].get_ylabel() == "MeanAbsoluteError"
    fc.report(fc.summary(small, pairs[0]), tmp_path / "r.html", accuracy=(0.1, 0.2), curve=curve)
    assert "accuracy" not in (tmp_path / "r.html").read_text().lower()
    kept = fc.compress(copy.deepcopy(dense), rank=fc.Tolerance(0.04, pairs, MeanAbsoluteError()))
    assert ranks(kept) and F.l1_loss(kept(pairs[0]), pairs[1]) <= curve.dense + 0.04


@pytest.mark.parametrize(
    ("outputs", "labels", "expected"),
    [
        ([[2.0, -1, 3], [-2, 1, -3]], [[1, 0, 1], [1, 1, 1]], 100 * 4 / 6),  # multi-label
        ([[2.0], [-1], [3], [-4]], [1, 0, 0, 0], 75),  # one logit
        ([0.9, 0.2, 0.4, 0.7], [1.0, 0, 0, 0], 75),  # one probability
        ([[1.0, 2], [3, 1]], [[0.0, 1], [0, 1]], 50),  # one-hot
        ([[[1.0, 1, 1, 1], [0, 0, 2, 2]]], [[0, 255, -100, 0]], 50),  # a mask with void
        ([[[3.0, -3, 3, 3]]], [[1, 0, 255, 0]], 100 * 2 / 3),  # a binary one
    ],
)
def test_the_usual_scores(outputs, labels, expected):
    data = [(torch.tensor(outputs), torch.tensor(labels))]
    assert fc.evaluate(nn.Identity(), data) == pytest.approx(expected)


def test_labels_that_cannot_be_right_are_refused():
    with pytest.raises(ValueError, match="a label is 3, but the model has 3 classes"):
        fc.evaluate(nn.Identity(), (torch.randn(2, 3), torch.tensor([1, 3])))


@pytest.mark.parametrize("kind", ["multi-label", "void"])
def test_other_kinds_of_classification_are_trained(kind):
    model, inputs = nn.Sequential(nn.Conv2d(4, 3, 1)), torch.randn(256, 4, 4, 4)
    labels = (inputs[:, :3] > 0).float() if kind == "multi-label" else inputs[:, :3].argmax(1)
    if kind == "void":
        labels[:, 0] = 255
    assert (
        fc.evaluate(fc.finetune(model, (inputs, labels), epochs=15, lr=0.1), (inputs, labels)) > 90
    )


def test_forward_reaches_every_function_that_runs_a_model(trained):
    images, labels = digits()[1]
    data = [
        {"pixels": 2 * x, "mask": y}
        for x, y in zip(images.split(64), labels.split(64), strict=True)
    ]

    def forward(model, batch):
        return model(batch["pixels"] / 2)

    curve = fc.sweep(trained, "features.2", [2], data, train=data, forward=forward, progress=False)
    assert (
        curve.dense
        == fc.evaluate(trained, data, forward=forward)
        == fc.evaluate(trained, digits()[1])
    )
    assert curve.points[0].after > curve.points[0].before


@pytest.mark.parametrize(
    ("dtype", "precision"),
    [
        (torch.float32, "bf16-true"),
        (torch.float32, "64-true"),
        (torch.float16, "32"),
        (torch.bfloat16, "32"),
    ],
)
def test_narrow_floats_train_and_keep_their_dtype(trained, dtype, precision):
    small = fc.compress(trained, "features.[25]", rank=3).to(dtype)
    before = fc.evaluate(small, digits()[1])
    fc.finetune(small, digits()[0], epochs=2, precision=precision)
    assert {value.dtype for value in small.parameters()} == {dtype}
    assert fc.evaluate(small, digits()[1]) > before + 5


def test_a_float16_teacher_serves_in_bfloat16_and_is_left_as_it_was(trained):
    small = fc.compress(copy.deepcopy(trained), "features.[25]", rank=3).half()
    before, teacher = fc.evaluate(small, digits()[1]), trained.half()
    with unchanged(teacher):
        fc.finetune(small, digits()[0][0], epochs=3, teacher=teacher, precision="bf16-true")
    assert {value.dtype for value in teacher.parameters()} == {torch.float16}
    assert fc.evaluate(small, digits()[1]) > before + 5


def seen_by_compress(calibration):
    """The marks of the samples that reach the model; each sample is filled with its own."""
    model, marks = nn.Sequential(nn.Conv2d(4, 8, 3)), set()
    model.register_forward_pre_hook(lambda m, args: marks.update(args[0][:, 0, 0, 0].tolist()))
    fc.compress(model, rank=2, calibration=calibration)
    return torch.tensor(sorted(marks))


def marked(count):
    return torch.arange(float(count)).view(-1, 1, 1, 1).expand(-1, 4, 4, 4)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda x: x,
        TensorDataset,
        lambda x: DataLoader(TensorDataset(x), 64),
        lambda x: list(x.split(100)),
        lambda x: iter(x.split(100)),
        lambda x: [(sample, 0) for sample in x],
    ],
)
def test_samples_come_from_the_whole_of_a_sorted_data_set(wrap):
    counts = seen_by_compress(wrap(marked(6000))).histc(6, 0, 6000)
    assert counts.min() > 0.6 * counts.mean()


def test_a_loaders_sampler_is_obeyed():
    loader = DataLoader(
        TensorDataset(marked(300)), 16, sampler=SubsetRandomSampler(range(100, 200))
    )
    assert seen_by_compress(loader).tolist() == list(range(100, 200))


@pytest.mark.parametrize("kind", [list, tuple])
def test_the_targets_of_a_pair_are_not_inputs(kind):
    assert seen_by_compress(kind([marked(16), marked(16) + 100])).max() == 15


def test_two_unrelated_tensors_are_a_pair_but_with_a_word():
    with pytest.warns(UserWarning, match="read as \\(inputs, targets\\)"):
        seen_by_compress([torch.randn(16, 4, 4, 4), torch.randn(16, 4, 4, 4)])


@pytest.mark.parametrize("change", ["labels", "later inputs"])
def test_a_sweep_on_other_data_is_refused(trained, tmp_path, change):
    images, labels = (part.clone() for part in digits()[1])

    def run():
        fc.sweep(
            trained, "features.2", [2], (images, labels), output=tmp_path / "c.json", progress=False
        )

    run()
    if change == "labels":
        labels[-2:] = labels[-2:].flip(0)
    else:
        images[-1] += 1e-3
    with pytest.raises(ValueError, match="another model, data or settings"):
        run()


def test_a_wrapper_whose_train_starts_a_run_is_never_asked_to(trained, tmp_path):
    class Wrapper(nn.Module):
        def __init__(self):
            super().__init__()
            self.model = copy.deepcopy(trained)

        def forward(self, x):
            return self.model(x)

        def train(self, *args, **settings):
            pytest.fail("a training run was started")

    wrapper, data = Wrapper(), digits()[1]
    fc.compress(wrapper, rank=fc.Budget(macs=0.6), calibration=data[0][:64])
    fc.finetune(wrapper, data, teacher=Wrapper())
    fc.summary(wrapper, data[0])
    fc.export_onnx(wrapper, data[0], tmp_path / "m.onnx")
    fc.save(wrapper, tmp_path / "m.safetensors")
    assert_same_weights(fc.load(Wrapper(), tmp_path / "m.safetensors"), wrapper)
    assert (
        fc.evaluate(fc.load(small_cnn(), tmp_path / "m.safetensors"), data)
        == fc.evaluate(wrapper, data)
        > 90
    )


def coarse_segmenter():
    """It gives logits at a quarter of the side, and the labels are a little off from those."""
    model = nn.Sequential(nn.Conv2d(3, 8, 3, 2, 1), nn.ReLU(), nn.Conv2d(8, 4, 3, 2, 1)).eval()
    inputs = 9 * torch.randn(32, 3, 16, 24)
    with torch.no_grad():
        logits = F.interpolate(model(inputs), (16, 24), mode="bilinear", align_corners=False)
    labels = (logits + torch.tensor([1.0, 0, 0, 0]).view(4, 1, 1)).argmax(1)
    return model, (inputs, labels), float((logits.argmax(1) == labels).float().mean())


def test_coarse_logits_are_upsampled_to_their_labels():
    model, data, right = coarse_segmenter()
    metric = torchmetrics.Accuracy("multiclass", num_classes=4)
    assert fc.evaluate(model, data) == pytest.approx(100 * right)
    assert fc.evaluate(model, data, metric=metric) == pytest.approx(right)
    before = model[0].weight.clone()
    whole = nn.Sequential(*copy.deepcopy(model), nn.Upsample((16, 24), mode="bilinear"))
    for each in (model, whole):
        fc.finetune(each, data, epochs=3, progress=False)
    assert not model[0].weight.equal(before)
    torch.testing.assert_close(model[0].weight, whole[0].weight)


def test_a_metric_that_training_has_used_keeps_its_state():
    model = nn.Sequential(nn.Conv2d(1, 1, 1))
    inputs, targets = torch.randn(2, 8, 1, 4, 4)
    metric = torchmetrics.MeanSquaredError()
    used = metric(model(inputs), 9 * targets).item()
    wanted = F.mse_loss(model(inputs), targets).item()
    assert fc.evaluate(model, [(inputs, targets)], metric=metric) == pytest.approx(wanted)
    assert metric.compute().item() == pytest.approx(used)


def test_a_sweep_with_an_infinite_score_resumes_and_is_drawn(trained, tmp_path):
    inputs = digits()[1][0][:32]
    dense = trained(inputs).detach()

    def psnr(model, data):
        return float(-10 * F.mse_loss(model(inputs), dense).log10())

    options = {"metric": psnr, "output": tmp_path / "c.json", "progress": False}
    first = fc.sweep(trained, "features.2", [2], inputs, **options)
    second = fc.sweep(trained, "features.2", [2, 4], inputs, **options)
    assert second.dense == math.inf and second.points[0] == first.points[0]
    assert json.loads((tmp_path / "c.json").read_bytes(), parse_constant=int)["dense"] == "inf"
    fc.plot_sweep(second, tmp_path / "c.png")
