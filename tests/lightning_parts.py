import pytorch_lightning as pl
import torch
from torch.utils.data import DataLoader, TensorDataset

import frappe_compress as fc
from tests.helpers import digits, small_cnn


def loader():
    images, labels = digits()[0]
    return DataLoader(TensorDataset(images[:96], labels[:96]), 32)


def classifier(package=pl):
    class Classifier(package.LightningModule):
        def __init__(self):
            super().__init__()
            torch.manual_seed(0)
            self.net, self.lr = small_cnn(), 1e-2

        def training_step(self, batch):
            return torch.nn.functional.cross_entropy(self.net(batch[0]), batch[1])

        def validation_step(self, batch):
            self.log("score", -float(self.current_epoch))  # the dense epochs always look best

        def test_step(self, batch):
            self.log("loss", self.training_step(batch))

        def configure_optimizers(self):
            groups = [
                {"params": [p for p in self.parameters() if (p.ndim > 1) == big]} for big in (0, 1)
            ]
            optimizer = torch.optim.Adam(groups, self.lr)
            return [optimizer], [torch.optim.lr_scheduler.StepLR(optimizer, 1, 0.7)]

    return Classifier


class Reloadable(classifier()):
    def on_load_checkpoint(self, checkpoint):
        fc.load(self, checkpoint)


def trainer(folder, *callbacks, package=pl, **options):
    quiet = {"enable_progress_bar": False, "enable_model_summary": False, "logger": False}
    settings = {"max_epochs": 3, "accelerator": "cpu", **quiet, **options}
    return package.Trainer(default_root_dir=folder, callbacks=list(callbacks), **settings)
