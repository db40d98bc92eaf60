import copy
import json
import signal

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import frappe_compress as fc
from frappe_compress.sweeps import _sweep
from frappe_compress.sweeps._curve import Point
from frappe_compress.training._pace import Pace
from frappe_compress.training._soap import Soap
from tests.helpers import assert_same_weights, digits, macs, params, relative, small_cnn, unchanged


def test_evaluate_equals_a_direct_count(trained):
    images, labels = digits()[1]
    expected = 100 * float((trained(images).argmax(1) == labels).double().mean())
    dataset = TensorDataset(images, labels)
    with unchanged(trained.train()):
        for data in (
            (images, labels),
            dataset,
            DataLoader(dataset, 50),
            [{"x": images, "y": labels[:, None]}],
        ):
            assert fc.evaluate(trained, data) == pytest.approx(expected)
    with pytest.raises(ValueError, match="data is empty"):
        fc.evaluate(trained, [])


@pytest.mark.parametrize("kind", ["labels", "teacher", "both"])
@pytest.mark.slow
def test_finetuning_recovers_accuracy(trained, kind):
    train, held_out = digits()
    model = fc.compress(copy.deepcopy(trained), "features.[25]", rank=3)
    before = fc.evaluate(model, held_out)
    data = {
        "labels": DataLoader(TensorDataset(*train), 32),
        "teacher": iter(train[0].split(32)),
        "both": train,
    }[kind]
    with unchanged(trained):
        fc.finetune(model, data, epochs=3, teacher=None if kind == "labels" else trained)
    assert fc.evaluate(model, held_out) > before + 10
    assert not any(module.training for module in model.modules())


def test_only_blocks_leaves_the_rest(trained):
    fc.compress(trained, "features.2", rank=3)
    before = copy.deepcopy(trained.state_dict())
    fc.finetune(trained, digits()[0], only_blocks=True)
    changed = {n for n, value in trained.state_dict().items() if not torch.equal(value, before[n])}
    assert changed == {f"features.2.{stage}.weight" for stage in range(3)}
    assert all(p.requires_grad for p in trained.parameters())


@pytest.mark.parametrize("validated", [False, True])
def test_training_that_does_harm_is_undone(trained, validated):
    train, held_out = digits()
    with unchanged(trained):
        fc.finetune(trained, train, lr=3.0, validation=held_out if validated else None)


def test_errors_and_interruptions_lose_nothing(trained):
    images, labels = digits()[0]
    with unchanged(trained):
        for options, message in (
            ({"data": images}, "no labels"),
            ({"data": []}, "data is empty"),
            ({"teacher": trained}, "deepcopy"),
            ({"only_blocks": True}, "has no block"),
            ({"epochs": 0}, "epochs"),
        ):
            with pytest.raises(ValueError, match=message):
                fc.finetune(trained, **{"data": (images, labels), **options})

    steps, handler = iter(range(3)), signal.getsignal(signal.SIGINT)

    def interrupt(module, args):
        if module.training and next(steps, None) is None:
            raise KeyboardInterrupt

    trained.register_forward_pre_hook(interrupt)
    with unchanged(trained), pytest.raises(KeyboardInterrupt):
        fc.finetune(trained, (images, labels))
    assert signal.getsignal(signal.SIGINT) is handler


@pytest.mark.slow
def test_a_sweep_equals_compressing_by_hand_and_leaves_the_model(trained, tmp_path, capsys):
    (train, held_out), layers = digits(), "features.[25]"
    with unchanged(trained):
        curve = fc.sweep(
            trained, layers, [56, 3], held_out, train=train, epochs=8, output=tmp_path / "c.json"
        )
    assert "2/2" in capsys.readouterr().err
    low, model = curve.points[0], fc.compress(copy.deepcopy(trained), layers, rank=3)
    assert (low.before, low.params) == (fc.evaluate(model, held_out), params(model))
    assert low.macs == macs(model, held_out[0][:1])
    fc.finetune(model, train, epochs=8, teacher=trained, only_blocks=True)
    assert low.after == fc.evaluate(model, held_out) > low.before + 3
    assert fc.Curve.read(tmp_path / "c.json") == curve
    assert json.loads(curve.to_json())["knee"] == curve.knee == 56


def test_the_knee_does_not_slide_with_the_largest_rank():
    points = [Point(rank, 0, 0, 90 - 20 / rank) for rank in range(1, 400)]
    knees = [fc.Curve([], 90.0, 0, 0, 1.0, points[:last]).knee for last in (10, 25, 100, 400)]
    assert knees == [None, 20, 20, 20]


@pytest.mark.slow
def test_an_interrupted_sweep_resumes(trained, tmp_path, monkeypatch):
    train, held_out = digits()
    path, seen = tmp_path / "curve.json", []

    def run(**options):
        return fc.sweep(trained, "features.5", [2, 4, 8], held_out, train=train, **options)

    def counting(model, layer, rank, **options):
        seen.append(rank)
        if seen == [2, 4]:
            raise KeyboardInterrupt
        return fc.compress(model, layer, rank=rank, **options)

    expected = run()
    monkeypatch.setattr(_sweep, "compress", counting)
    with unchanged(trained), pytest.raises(KeyboardInterrupt):
        run(output=path)
    assert run(output=path) == expected
    assert seen == [2, 4, 4, 8]

    finished = path.read_bytes()
    with pytest.raises(ValueError, match="another model, data or settings"):
        run(output=path, form="cp4")
    assert path.read_bytes() == finished
    path.write_bytes(finished.replace(b'"drop": 1.0', b'"drop": NaN'))
    with pytest.raises(ValueError, match="it holds NaN"):
        run(output=path)
    path.write_text("my notes")
    with pytest.raises(ValueError, match="not a sweep's file"):
        run(output=path)
    assert path.read_text() == "my notes"


def test_a_dropout_model_finetunes_the_same_for_one_seed(trained):
    trained.features.append(torch.nn.Dropout())
    fc.compress(trained, rank=3)
    assert_same_weights(*(fc.finetune(copy.deepcopy(trained), digits()[0]) for _ in range(2)))


@pytest.mark.parametrize("calibrated", [True, False])
def test_a_few_steps_bring_a_model_closer_to_its_teacher(trained, calibrated):
    (images, _), (held_out, _) = digits()
    calibration = images[:512] if calibrated else None
    small = fc.compress(
        copy.deepcopy(trained),
        "features.[25]",
        rank=40 if calibrated else 4,
        calibration=calibration,
    )

    def divergence():
        mine, theirs = (torch.log_softmax(m(held_out) / 4, 1) for m in (small, trained))
        return (theirs.exp() * (theirs - mine)).sum().item()

    before = divergence()
    fc.finetune(small, images, epochs=2, teacher=trained)
    assert divergence() < 0.98 * before
    # Only the model that is far off needs new batch-norm statistics.
    kept = torch.equal(small.features[3].running_mean, trained.features[3].running_mean)
    assert kept == calibrated


def test_the_optimizer_is_adam_for_vectors_and_beats_it_on_overlapping_components():
    generator = torch.Generator().manual_seed(0)
    turn = torch.linalg.qr(torch.randn(12, 12, generator=generator)).Q
    mixing, wanted = turn * torch.logspace(0, -1.5, 12), torch.randn(12, generator=generator) / 3

    def final(make, shape):
        weight, draws = nn.Parameter(torch.zeros(shape)), torch.Generator().manual_seed(1)
        optimizer = make([{"params": [weight], "lr": 0.03}])
        for _ in range(300):
            optimizer.zero_grad()
            inputs = mixing @ torch.randn(12, 32, generator=draws)
            ((weight - wanted) @ inputs).square().mean().backward()
            optimizer.step()
        return weight.detach().flatten()

    adam = final(lambda groups: torch.optim.Adam(groups, betas=(0.9, 0.99)), (12,))
    torch.testing.assert_close(final(Soap, (12,)), adam, atol=0.01, rtol=0)
    left = [((found - wanted) @ mixing).square().sum() for found in (final(Soap, (1, 12)), adam)]
    assert left[0] < left[1] / 2


def test_a_rate_that_does_harm_is_lowered(monkeypatch):
    torch.manual_seed(0)
    dense = nn.Sequential(nn.Conv2d(3, 8, 3), nn.ReLU(), nn.Conv2d(8, 3, 3))
    model, inputs = copy.deepcopy(dense), torch.randn(200, 3, 6, 6)
    model[0].weight.data += 0.0001 * torch.randn(8, 3, 3, 3)
    before = relative(model(inputs), dense(inputs))
    monkeypatch.setattr(Pace, "apply", lambda *args: 0.1)
    fc.finetune(model, list(inputs.split(20)), teacher=dense, epochs=8)
    assert relative(model(inputs), dense(inputs)) < 0.9 * before


def test_what_is_frozen_stays_bit_for_bit(trained):
    trained.features.insert(5, nn.BatchNorm2d(16, affine=False))
    backbone = copy.deepcopy(trained.features.requires_grad_(False))
    head = copy.deepcopy(trained.head)
    fc.finetune(trained, digits()[0], lr=1e-3)
    assert_same_weights(trained.features, backbone)
    assert not torch.equal(trained.head.weight, head.weight)


def test_a_batch_norm_that_the_user_holds_in_eval_mode_keeps_its_statistics():
    model = small_cnn()
    before = model.features[3].eval().running_mean.clone()
    fc.finetune(model, digits()[0], lr=1e-2)
    assert fc.evaluate(model, digits()[1]) > 50
    assert torch.equal(model.features[3].running_mean, before)


@pytest.mark.parametrize(("samples", "size"), [(129, None), (33, 32), (6, 1)])
def test_a_batch_of_one_trains_with_batch_norm_in_the_head(samples, size):
    model = nn.Sequential(small_cnn(), nn.BatchNorm1d(10))
    data = torch.utils.data.TensorDataset(*(part[:samples] for part in digits()[0]))
    before = model[0].head.weight.clone()
    fc.finetune(model, torch.utils.data.DataLoader(data, size) if size else data, lr=1e-3, epochs=2)
    assert not torch.equal(model[0].head.weight, before)


@pytest.mark.parametrize("kind", [list, tuple])
@pytest.mark.parametrize(
    ("part", "share"), [(lambda model: model, 0.9), (lambda model: model.features[:3], 0.98)]
)
def test_two_unlabelled_batches_are_two_batches(trained, kind, part, share):
    dense, images = part(trained), digits()[0][0][:128]
    small = part(fc.compress(copy.deepcopy(trained), "features.2", rank=3))
    before = relative(small(images), dense(images))
    fc.finetune(small, kind(images.split(64)), teacher=dense, epochs=8, lr=1e-2)
    assert relative(small(images), dense(images)) < 0.98 * before


def test_a_metric_without_a_direction_scores_but_cannot_choose(trained):
    from torchmetrics.classification import MulticlassHingeLoss

    class Unknown(MulticlassHingeLoss):
        higher_is_better = None

    data = digits()[1]
    assert fc.evaluate(trained, data, metric=Unknown(10)) > 0
    for call in (
        lambda: fc.finetune(trained, data, validation=data, metric=Unknown(10)),
        lambda: fc.sweep(trained, "features.2", [2], data, metric=Unknown(10)),
        lambda: fc.compress(trained, rank=fc.Tolerance(1, data, Unknown(10)), effort=0.1),
    ):
        with unchanged(trained), pytest.raises(ValueError, match="set higher_is_better"):
            call()


def test_a_doubt_about_which_item_holds_the_labels_is_an_error(trained):
    images, labels = digits()[1]
    numbered = [(images, labels, torch.arange(len(labels)).flip(0))]
    assert fc.evaluate(trained, numbered) == fc.evaluate(trained, digits()[1])
    for call in (fc.evaluate, fc.finetune):
        with pytest.raises(ValueError, match="not plain which one holds the labels"):
            call(trained, [(images, labels % 2, labels)])
