import contextlib
import copy
import csv

import lightning.pytorch
import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import (
    EarlyStopping,
    LambdaCallback,
    ModelCheckpoint,
    StochasticWeightAveraging,
)
from pytorch_lightning.loggers import CSVLogger
from pytorch_lightning.tuner import Tuner

import frappe_compress as fc
from frappe_compress.lightning import FrappeCompression
from tests.helpers import assert_same_weights, params, ranks, small_cnn
from tests.lightning_parts import Reloadable, classifier, loader, trainer

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*many workers", "ignore:.*LeafSpec", "ignore:Checkpoint directory"
)


def callback(at_epoch=1, **options):
    return FrappeCompression("features.2", at_epoch=at_epoch, rank=4, **options)


@pytest.mark.parametrize("package", [pl, lightning.pytorch])
@pytest.mark.parametrize("at_epoch", [0, 1])
def test_the_factors_are_trained_with_either_package(package, at_epoch, tmp_path):
    module, seen = classifier(package)(), []
    watch = package.callbacks.LambdaCallback(
        on_train_epoch_end=lambda *_: seen.append(copy.deepcopy(module.net))
    )
    run = trainer(tmp_path, callback(at_epoch), watch, package=package)
    run.fit(module, loader())
    assert [bool(ranks(net)) for net in seen] == [at_epoch == 0, True, True]
    assert not any(map(torch.equal, seen[1].parameters(), seen[2].parameters()))
    optimizer = run.optimizers[0]
    assert set(optimizer.state) == set(module.parameters())
    assert optimizer.state[module.net.head.weight]["step"] == 9
    assert optimizer.param_groups[0]["lr"] == pytest.approx(1e-2 * 0.7**3)


@pytest.mark.parametrize("at_epoch", [0, 2])
def test_a_run_resumed_on_either_side_of_the_swap_equals_the_unbroken_one(at_epoch, tmp_path):
    unbroken, every = classifier()(), ModelCheckpoint(tmp_path, "{epoch}", save_top_k=-1)
    trainer(tmp_path, callback(at_epoch, calibration="train"), every, max_epochs=4).fit(
        unbroken, loader()
    )
    for epoch in (0, 1, 2):
        resumed = classifier()()
        run = trainer(tmp_path / str(epoch), callback(at_epoch, calibration="train"), max_epochs=4)
        run.fit(resumed, loader(), ckpt_path=tmp_path / f"epoch={epoch}.ckpt")
        assert_same_weights(resumed, unbroken)


def test_best_is_a_compressed_model_and_loads_every_way(tmp_path):
    best, module = ModelCheckpoint(tmp_path, "{epoch}", "score", mode="max"), classifier()()
    stop = EarlyStopping("score", mode="max", patience=1)
    run = trainer(tmp_path, callback(), best, stop, max_epochs=9)
    run.fit(module, loader(), loader())
    assert (run.current_epoch, best.best_model_path) == (3, str(tmp_path / "epoch=1.ckpt"))
    score = run.test(dataloaders=loader(), ckpt_path="best", verbose=False)
    fresh = classifier()()
    assert trainer(tmp_path, callback()).test(fresh, loader(), best.best_model_path, False) == score
    for loaded in (
        fresh.net,
        Reloadable.load_from_checkpoint(best.best_model_path).net,
        fc.load(small_cnn(), best.best_model_path),
    ):
        assert ranks(loaded) == {"features.2": 4}
        assert_same_weights(loaded, module.net)
    with pytest.warns(UserWarning, match="the model is dense"):
        run.test(module, loader(), tmp_path / "epoch=0.ckpt", verbose=False)
    assert not ranks(module)


@pytest.mark.parametrize("at_epoch", [0, 1])
def test_the_learning_rate_finder(at_epoch, tmp_path):
    module, run = (
        classifier()(),
        trainer(tmp_path, callback(at_epoch, calibration="train"), max_epochs=6),
    )
    assert Tuner(run).lr_find(module, loader(), num_training=15, max_lr=0.1).suggestion() > 0
    assert bool(ranks(module)) == (at_epoch == 0)
    run.fit(module, loader())
    assert ranks(module) == {"net.features.2": 4}
    assert set(run.optimizers[0].state) == set(module.parameters())


@pytest.mark.parametrize("prefix", ["", "net."])
@pytest.mark.parametrize("own_forward", [False, True])
def test_names_and_logging(prefix, own_forward, tmp_path):
    class Forwarding(classifier()):
        def forward(self, images):
            return self.net(images)

    module, logger = Forwarding() if own_forward else classifier()(), CSVLogger(tmp_path)
    compression = FrappeCompression(rank={f"{prefix}features.5": 3}, calibration="train")
    trainer(tmp_path, compression, max_epochs=1, logger=logger, log_every_n_steps=1).fit(
        module, loader()
    )
    with open(f"{logger.log_dir}/metrics.csv") as file:
        logged = next(csv.DictReader(file))
    assert float(logged["frappe/rank/net.features.5"]) == 3
    assert float(logged["frappe/params"]) == params(module) < float(logged["frappe/dense_params"])


@pytest.mark.parametrize(
    ("callbacks", "message"),
    [
        (lambda: [FrappeCompression("features.4", at_epoch=2)], "is a ReLU"),
        (lambda: [callback(), StochasticWeightAveraging(0.1)], "StochasticWeightAveraging"),
        (lambda: [callback(calibration="test")], "calibration must be"),
    ],
)
def test_mistakes_are_refused_before_any_training(callbacks, message, tmp_path):
    never = LambdaCallback(on_train_start=lambda *_: pytest.fail("training started"))
    with pytest.raises(ValueError, match=message):
        trainer(tmp_path, *callbacks(), never).fit(classifier()(), loader())


def test_strategies_that_cannot_work_are_refused_at_setup(tmp_path):
    spawning = trainer(tmp_path, strategy="ddp_spawn", devices=2)
    with pytest.raises(ValueError, match="use strategy='ddp'"):
        callback().setup(spawning, classifier()(), "fit")
    sharding = trainer(tmp_path)
    sharding._accelerator_connector.strategy = pl.strategies.FSDPStrategy()
    with pytest.raises(ValueError, match="under FSDPStrategy"):
        callback().setup(sharding, classifier()(), "fit")


def test_an_epoch_out_of_reach_is_a_warning_and_a_longer_run_compresses(tmp_path):
    short, module = trainer(tmp_path, callback(at_epoch=1), max_epochs=1), classifier()()
    with pytest.warns(UserWarning, match="never reached|the model is dense"):
        short.fit(module, loader())
    trainer(tmp_path, callback(at_epoch=1), max_epochs=2).fit(
        module, loader(), ckpt_path=short.checkpoint_callback.best_model_path
    )
    assert ranks(module) == {"net.features.2": 4}


def test_calibration_sees_the_samples_that_training_sees_and_takes_forward(tmp_path):
    data, seen = loader().dataset, []

    def forward(module, batch):
        seen.append(batch[1])
        return module.net(batch[0])

    sampler = torch.utils.data.WeightedRandomSampler(data.tensors[1] < 3, 64)
    module, compression = classifier()(), callback(0, calibration="train", forward=forward)
    trainer(tmp_path, compression, max_epochs=1).fit(
        module, torch.utils.data.DataLoader(data, 32, sampler=sampler)
    )
    assert ranks(module) and set(torch.cat(seen).tolist()) == {0, 1, 2}


def test_a_callback_that_keeps_the_dense_weights_is_named(tmp_path):
    class Shadow(pl.Callback):
        def on_fit_start(self, trainer, module):
            self.mean = {name: p.detach().clone() for name, p in module.named_parameters()}

    module = classifier()()
    with pytest.raises(ValueError, match="Shadow holds the dense weights"):
        trainer(tmp_path, callback(), Shadow()).fit(module, loader())
    assert not ranks(module)


@pytest.mark.parametrize("moves", [False, True])
def test_a_callback_may_hold_a_teacher_but_no_copy_that_follows_the_weights(tmp_path, moves):
    class Holder(pl.Callback):
        def on_fit_start(self, trainer, module):
            self.copy = copy.deepcopy(module.net)

        def on_train_batch_end(self, trainer, module, *_):
            for mine, theirs in zip(self.copy.parameters(), module.parameters(), strict=False):
                if moves:
                    mine.data.lerp_(theirs.data, 0.1)

    module = classifier()()
    with pytest.raises(ValueError, match="Holder holds") if moves else contextlib.nullcontext():
        trainer(tmp_path, callback(), Holder()).fit(module, loader())
    assert bool(ranks(module)) != moves


@pytest.mark.filterwarnings("ignore:the compressed model is far")
def test_frappes_pick_is_checked_on_the_training_batches(tmp_path):
    module = classifier()()
    trainer(tmp_path, FrappeCompression("features.2", effort=0.5), max_epochs=1).fit(
        module, loader()
    )
    found = fc.summary(module.net, torch.ones(1, 1, 8, 8)).fidelity
    assert (found.inputs, found.available) == ("real", len(loader().dataset))


@pytest.mark.filterwarnings("ignore:the compressed model is far")
def test_the_verdict_is_printed_and_kept(tmp_path, capsys):
    class Wrapping(Reloadable):
        def forward(self, x):
            return self.net(x)

    module, example = Wrapping(), torch.ones(1, 1, 8, 8)
    run = trainer(tmp_path, callback(calibration="train", outputs="classes"))
    run.fit(module, loader())
    assert "net.features.2 to rank 4. Expect to lose" in capsys.readouterr().out
    fc.save(module.net, tmp_path / "net.safetensors")
    path, resumed = run.checkpoint_callback.best_model_path, classifier()()
    trainer(tmp_path, callback()).test(resumed, loader(), ckpt_path=path, verbose=False)
    holders = (
        fc.load(small_cnn(), tmp_path / "net.safetensors"),
        fc.load(small_cnn(), path),
        Wrapping.load_from_checkpoint(path).net,
        resumed.net,
    )
    found = fc.summary(module.net, example).fidelity
    assert found.drop is not None and found.outdated  # training went on
    assert [fc.summary(net, example).fidelity for net in holders] == [found] * 4


def test_a_plateau_scheduler_forgets_the_dense_score(tmp_path):
    class Patient(classifier()):
        def validation_step(self, batch):
            self.log("loss", 5 - 0.1 * self.current_epoch if ranks(self) else 0.1)

        def configure_optimizers(self):
            optimizer = torch.optim.Adam(self.parameters(), 0.01)
            plateau = torch.optim.lr_scheduler.ReduceLROnPlateau(optimizer, patience=0)
            return {"optimizer": optimizer, "lr_scheduler": plateau, "monitor": "loss"}

    run = trainer(tmp_path, callback(1), max_epochs=4)
    run.fit(Patient(), loader(), loader())
    assert run.optimizers[0].param_groups[0]["lr"] == 0.01


def test_the_learning_rate_finder_with_data_from_setup(tmp_path):
    class Late(classifier()):
        def setup(self, stage):
            self.batches = loader()

        def train_dataloader(self):
            return self.batches

    module, run = Late(), trainer(tmp_path, callback(0, calibration="train"), max_epochs=6)
    assert Tuner(run).lr_find(module, num_training=15, max_lr=0.1).suggestion() > 0
    assert ranks(module) == {"net.features.2": 4}
