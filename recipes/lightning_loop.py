"""Compress at epoch 3 of a Lightning run, then load the checkpoint again."""

import tempfile
from typing import Any

import pytorch_lightning as pl
import torch
from torch.nn import functional as F

import frappe_compress as fc
from frappe_compress.lightning import FrappeCompression
from recipes.plain_loop import digits, network


class Classifier(pl.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.model = network()

    def training_step(self, batch: list[torch.Tensor]) -> torch.Tensor:
        return F.cross_entropy(self.model(batch[0]), batch[1])

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), 5e-3)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        fc.load(self, checkpoint)  # load_from_checkpoint runs no callbacks


def main() -> float:
    torch.manual_seed(0)
    train, held_out = digits()
    callback = FrappeCompression(at_epoch=3, rank=fc.Budget(macs=0.5), calibration="train")
    with tempfile.TemporaryDirectory() as folder:
        trainer = pl.Trainer(max_epochs=6, devices=1, callbacks=callback, default_root_dir=folder)
        trainer.fit(Classifier(), train)
        trainer.save_checkpoint(f"{folder}/small.ckpt")
        model = Classifier.load_from_checkpoint(f"{folder}/small.ckpt").model
    print(fc.summary(model, held_out[0]))
    return fc.evaluate(model, held_out)


if __name__ == "__main__":
    print(f"Accuracy: {main():.1f}%")
