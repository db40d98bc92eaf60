"""The LightningModule behind ``finetune``."""

from __future__ import annotations

import copy
import itertools
import logging
import math
from dataclasses import dataclass
from typing import Any

import pytorch_lightning as pl
import torch
from torch import Tensor, nn
from torch.nn import functional as F
from tqdm.auto import tqdm

from frappe_compress._state import in_mode, seeded
from frappe_compress.data._accuracy import accuracy, check_labels, class_scores
from frappe_compress.data._inputs import split_batch
from frappe_compress.training._feed import Batch, Feed
from frappe_compress.training._pace import Pace, scale

_log = logging.getLogger("frappe_compress")
_TEMPERATURE = 4.0
_LABEL_SHARE = 0.1  # of the loss, when there is a teacher too
_CHECK_BATCHES = 16
_PACE_BATCHES = 3


@dataclass
class Settings:
    feed: Feed
    teacher: nn.Module | None
    validation: Any
    lr: float | None
    seed: int
    progress: bool


class Finetuning(pl.LightningModule):
    """Trains the parameters that require gradients, and ends on the best weights that it saw."""

    def __init__(self, model: nn.Module, settings: Settings) -> None:
        super().__init__()
        self.model = model
        self.settings = settings  # not a module, so the teacher stays out of DDP and checkpoints

    def setup(self, stage: str) -> None:
        """Measure the pace here, before DDP listens for gradients."""
        for module in (self.model, self.settings.teacher):
            if module is not None:
                module.to(self.trainer.strategy.root_device)
        self._pace: Pace | None = None
        if self.settings.lr is None:
            with seeded(self.settings.seed):
                batches = list(itertools.islice(self.settings.feed.batches(), _PACE_BATCHES))
                pace = Pace.measure(self.model, self._loss, batches)
            self._pace = self.trainer.strategy.broadcast(pace)

    def train_dataloader(self) -> Any:
        feed = self.settings.feed
        feed.process, feed.processes = self.global_rank, self.trainer.world_size
        return feed.data if feed.native else feed

    def transfer_batch_to_device(
        self, batch: Any, device: torch.device, dataloader_idx: int
    ) -> Any:
        return batch  # Inputs.feed moves it

    def configure_optimizers(self) -> Any:
        trained = [p for p in self.model.parameters() if p.requires_grad]
        steps = int(self.trainer.estimated_stepping_batches)
        share = self._pace.apply(self.model, steps) if self._pace else 0.0
        rates = [self.settings.lr or share * scale(p) for p in trained]
        optimizer = torch.optim.Adam(
            [{"params": [p], "lr": rate} for p, rate in zip(trained, rates, strict=True)]
        )
        warm_up = min(50, steps // 5) + 1

        def factor(step: int) -> float:
            return min(1, (step + 1) / warm_up) * (1 + math.cos(math.pi * step / steps)) / 2

        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, factor)
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]

    def _loss(self, batch: Batch) -> Tensor:
        inputs, labels = batch
        logits = class_scores(self.model, inputs).float()
        hard = None if labels is None else F.cross_entropy(logits, check_labels(logits, labels))
        if self.settings.teacher is None:
            if hard is None:
                raise ValueError("data has no labels; give (inputs, labels), or pass teacher=")
            return hard
        with torch.no_grad():
            wanted = class_scores(self.settings.teacher, inputs).to(logits)
        mine, theirs = (F.log_softmax(scores / _TEMPERATURE, 1) for scores in (logits, wanted))
        soft = (theirs.exp() * (theirs - mine)).sum(1).mean() * _TEMPERATURE**2
        return soft if hard is None else torch.lerp(soft, hard, _LABEL_SHARE)

    def training_step(self, batch: Any, index: int) -> Tensor:
        native = self.settings.feed.native
        loss = self._loss(split_batch(self.model, batch, "data") if native else batch)
        if not loss.isfinite():
            raise FloatingPointError("the loss is NaN or infinite; check the data, or lower lr")
        self._bar.set_postfix(loss=f"{loss.item():.3f}", refresh=False)
        self._bar.update()
        return loss

    def _score(self) -> float:
        """Validation accuracy, or else minus the loss on a fixed few training batches."""
        with seeded(self.settings.seed), torch.no_grad(), in_mode(self.model, False):
            if self.settings.validation is not None:
                score = accuracy(self.model, self.settings.validation)
            else:
                batches = itertools.islice(self.settings.feed.batches(), _CHECK_BATCHES)
                score = -sum(float(self._loss(batch)) for batch in batches)
        return float(self.trainer.strategy.broadcast(score))

    def on_train_start(self) -> None:
        self._best = (self._score(), 0, copy.deepcopy(self.model.state_dict()))
        self._bar = tqdm(
            desc="fine-tuning",
            total=int(self.trainer.estimated_stepping_batches)
            * self.trainer.accumulate_grad_batches,
            leave=False,
            disable=None if self.settings.progress and self.trainer.is_global_zero else True,
        )

    def on_train_epoch_end(self) -> None:
        score, epoch = self._score(), self.current_epoch + 1
        name = "loss" if self.settings.validation is None else "validation accuracy"
        _log.info(
            "epoch %d: %s %.4g (best before: %.4g)", epoch, name, abs(score), abs(self._best[0])
        )
        if score >= self._best[0]:
            self._best = (score, epoch, copy.deepcopy(self.model.state_dict()))

    def on_train_end(self) -> None:
        self._bar.close()
        if not self._best[1]:
            _log.warning("fine-tuning did not improve the model, so it keeps its starting weights")
        # Processes share gradients, but each has its own batch-norm statistics.
        best = self._best[2]
        if self.trainer.world_size > 1:
            best = self.trainer.strategy.broadcast({name: v.cpu() for name, v in best.items()})
        self.model.load_state_dict(best)
