"""What training scripts do around a call of ours."""

import copy

import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import BackboneFinetuning, ModelCheckpoint
from torch import nn

import frappe_compress as fc
from frappe_compress.lightning import FrappeCompression
from tests.helpers import assert_same_weights, digits, ranks, small_cnn
from tests.lightning_parts import classifier, loader, trainer

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.mark.parametrize("kind", [torch.optim.SGD, torch.optim.AdamW, torch.optim.LBFGS])
@pytest.mark.parametrize("how", ["compress", "load"])
def test_an_optimizer_that_was_not_passed_trains_the_block(trained, kind, how):
    optimizer = kind(trained.parameters(), 1e-2)
    bystander = kind(small_cnn().parameters(), 1e-2)
    others = list(map(id, bystander.param_groups[0]["params"]))
    images, labels = (part[:64] for part in digits()[0])

    def closure():
        optimizer.zero_grad()
        loss = nn.functional.cross_entropy(trained(images), labels)
        loss.backward()
        return loss

    optimizer.step(closure)
    if how == "compress":
        fc.compress(trained, layer="features.5")
    else:
        fc.load(trained, fc.compress(small_cnn(), "features.5", rank=4).state_dict())
    before = copy.deepcopy(trained.features[5])
    optimizer.step(closure)
    assert not any(map(torch.equal, before.parameters(), trained.features[5].parameters()))
    assert list(map(id, optimizer.param_groups[0]["params"])) == list(map(id, trained.parameters()))
    assert list(map(id, bystander.param_groups[0]["params"])) == others


class WithBackbone(pl.LightningModule):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        net = small_cnn()
        self.backbone, self.head = net.features, net.head

    def forward(self, images):
        return self.head(self.backbone(images).flatten(1))

    def training_step(self, batch):
        return nn.functional.cross_entropy(self(batch[0]), batch[1])

    def configure_optimizers(self):
        return torch.optim.Adam([p for p in self.parameters() if p.requires_grad], 1e-2)


@pytest.mark.parametrize(("unfreeze", "swap"), [(1, 2), (2, 1)])
def test_a_run_with_an_unfrozen_backbone_resumes(tmp_path, unfreeze, swap):
    def fit(checkpoint=None):
        callbacks = [
            BackboneFinetuning(unfreeze),
            FrappeCompression("backbone.5", at_epoch=swap, rank=4),
            ModelCheckpoint(tmp_path, "{epoch}", save_top_k=-1),
        ]
        module = WithBackbone()
        run = trainer(tmp_path, *callbacks, max_epochs=4)
        run.fit(module, loader(), ckpt_path=checkpoint)
        names = {weight: name for name, weight in module.named_parameters()}
        return [list(map(names.get, group["params"])) for group in run.optimizers[0].param_groups]

    unbroken, resumed = fit(), fit(tmp_path / "epoch=2.ckpt")
    assert resumed == unbroken and "backbone.5.1.weight" in resumed[-1]


def test_a_dense_checkpoint_from_mid_epoch_is_compressed_at_once(tmp_path):
    saving = ModelCheckpoint(tmp_path, "{step}", every_n_train_steps=1, save_top_k=-1)
    trainer(tmp_path, saving, max_epochs=1).fit(classifier()(), loader())
    seen = []

    class Watch(pl.Callback):
        def on_train_batch_start(self, trainer, module, *_):
            seen.append(ranks(module))

    module = classifier()()
    run = trainer(tmp_path, FrappeCompression("features.2", rank=4), Watch(), max_epochs=1)
    run.fit(module, loader(), ckpt_path=tmp_path / "step=1.ckpt")
    assert seen and all(each == {"net.features.2": 4} for each in seen)
    assert run.optimizers[0].state[module.net.features[2][0].weight]["step"] == len(seen)


def test_finetune_on_one_device_ignores_a_slurm_job(trained, tmp_path, monkeypatch):
    data = tuple(part[:64] for part in digits()[0])
    expected = fc.finetune(copy.deepcopy(trained), data, progress=False)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "hpc_ckpt_1.ckpt").write_text("the user's own")
    job = {"NTASKS": "4", "JOB_NAME": "train", "JOB_ID": "7", "PROCID": "2", "LOCALID": "2"}
    for name, value in job.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert_same_weights(fc.finetune(trained, data, progress=False), expected)
    assert [path.name for path in tmp_path.iterdir()] == ["hpc_ckpt_1.ckpt"]


@pytest.mark.parametrize(
    ("add", "remove"),
    [
        (nn.utils.weight_norm, nn.utils.remove_weight_norm),
        (
            nn.utils.parametrizations.weight_norm,
            lambda layer: nn.utils.parametrize.remove_parametrizations(layer, "weight"),
        ),
    ],
)
def test_removing_a_weight_norm_afterwards_says_to_do_it_first(add, remove):
    model = fc.compress(nn.Sequential(add(nn.Conv1d(8, 8, 5))), "0", rank=2)
    with pytest.raises(ValueError, match="call remove_weight_norm first"):
        remove(model[0])
