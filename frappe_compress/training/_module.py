"""The LightningModule behind ``finetune``."""

from __future__ import annotations

import copy
import itertools
import logging
import math
import statistics
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import pytorch_lightning as pl
import torch
from torch import Tensor, nn
from tqdm.auto import tqdm

from frappe_compress._state import in_eval, seeded
from frappe_compress.core import output_tensors
from frappe_compress.evaluation import BINARY, MULTICLASS, Scorer, task_of, upsampled
from frappe_compress.training._feed import Feed
from frappe_compress.training._objective import Loss, Objective
from frappe_compress.training._pace import Pace, noisy_layers, scale
from frappe_compress.training._soap import Soap

_log = logging.getLogger("frappe_compress")
_FIRST_BATCHES = 3  # from which the loss and the pace are chosen
_SETBACK = 0.5  # if the loss has risen by this share since the start, the rate is too high
_SLOWER = 3  # the rate is divided by this after each setback


@dataclass
class Settings:
    feed: Feed
    teacher: nn.Module | None
    validation: Any
    loss: Loss | None
    scorer: Scorer
    lr: float | None
    seed: int
    progress: bool
    features: bool


class _Best(NamedTuple):
    merit: float
    epoch: int
    weights: dict[str, Any]


class Finetuning(pl.LightningModule):
    """Trains the parameters that require gradients, and ends on the best weights that it saw."""

    def __init__(self, model: nn.Module, settings: Settings) -> None:
        super().__init__()
        self.model = model
        self.settings = settings  # not a module, so the teacher stays out of DDP and checkpoints

    def setup(self, stage: str) -> None:
        """Choose the loss and measure the pace here, before DDP listens for gradients."""
        for module in (self.model, self.settings.teacher):
            if module is not None:
                module.to(self.trainer.strategy.root_device)
        self._pace: Pace | None = None
        self._setbacks = 0
        settings = self.settings
        with seeded(settings.seed):
            batches = list(itertools.islice(settings.feed.batches(), _FIRST_BATCHES))
            self._loss = Objective(
                self.model, settings.teacher, settings.loss, batches, settings.features
            )
            if settings.lr is None:
                pace = Pace.measure(self.model, self._loss, batches)
                self._pace = self.trainer.strategy.broadcast(pace)

    def train_dataloader(self) -> Any:
        feed = self.settings.feed
        feed.process = self.global_rank
        feed.processes = self.trainer.world_size
        return feed.source if feed.native else feed

    def transfer_batch_to_device(
        self, batch: Any, device: torch.device, dataloader_idx: int
    ) -> Any:
        return batch  # Batch.run moves it

    def configure_optimizers(self) -> Any:
        steps = int(self.trainer.estimated_stepping_batches)
        kind = self._loss.task == MULTICLASS, self._loss.feature_weight > 0
        share = self._pace.apply(self.model, steps, *kind) if self._pace else 0.0
        groups = []
        for parameter in self.model.parameters():
            if parameter.requires_grad:
                rate = self.settings.lr or share * scale(parameter)
                groups.append({"params": [parameter], "lr": rate})
        optimizer = Soap(groups)
        warm_up = min(50, steps // 5) + 1

        def factor(step: int) -> float:
            decay = (1 + math.cos(math.pi * step / steps)) / 2
            return min(1, (step + 1) / warm_up) * decay / math.pow(_SLOWER, self._setbacks)

        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, factor)
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]

    def training_step(self, batch: Any, index: int) -> Tensor:
        parts = self.settings.feed.reader.unpack(batch)
        loss = torch.stack([self._loss(part) for part in parts]).mean()
        if not loss.isfinite():
            raise FloatingPointError("the loss is NaN or infinite; check the data, or lower lr")
        self._bar.set_postfix(loss=f"{loss.item():.3f}", refresh=False)
        self._bar.update()
        return loss

    @property
    def _scored(self) -> bool:
        """Whether validation data are judged by a score, and not by the loss."""
        known = self.settings.scorer.metric is not None or self._loss.task in (MULTICLASS, BINARY)
        return self.settings.validation is not None and (known or self._labelled_classes)

    @cached_property
    def _labelled_classes(self) -> bool:
        """Whether the validation data have class labels, though the training data have none."""
        batch = self.settings.feed.reader.first(self.settings.validation)
        if batch.target is None or self.settings.loss is not None:
            return False
        with torch.no_grad(), in_eval(self.model):
            output = output_tensors(batch.run(self.model))[0]
        target = batch.target_on(output.device)
        return task_of(upsampled(output, target), target) in (MULTICLASS, BINARY)

    def _judge(self, measure: Callable[[], float]) -> float:
        with (
            seeded(self.settings.seed),
            torch.no_grad(),
            torch.autocast(self.device.type, enabled=False),
        ):
            value = measure()
        return float(self.trainer.strategy.broadcast(value))

    def _mean_loss(self) -> float:
        feed = self.settings.feed
        held = None if self._scored else self.settings.validation
        batches = feed.checks() if held is None else feed.reader.batches(held)
        # Not the whole model, since a detector gives its loss only in training mode.
        with in_eval(nn.ModuleList(noisy_layers(self.model))):
            return statistics.fmean(float(self._loss(batch)) for batch in batches)

    def _merit(self) -> float:
        with in_eval(self.model):
            return self.settings.scorer.merit(self.model, self.settings.validation)

    def _assess(self) -> tuple[float, float | None]:
        """The present weights' merit, for which higher is better, and the loss if it is watched.

        It is watched if we chose the rate, unless the model is a classifier with labels. Such a
        model ends better for a strong run, although it is worse along the way.
        """
        watched = self._pace is not None and self._loss.task != MULTICLASS
        loss = self._judge(self._mean_loss) if watched or not self._scored else math.nan
        merit = self._judge(self._merit) if self._scored else -loss
        return merit, loss if watched else None

    def on_train_start(self) -> None:
        merit, self._first_loss = self._assess()
        self._keep_as_best(merit, epoch=0)
        steps = int(self.trainer.estimated_stepping_batches)
        shown = self.settings.progress and self.trainer.is_global_zero
        self._bar = tqdm(
            desc="fine-tuning",
            total=steps * self.trainer.accumulate_grad_batches,
            leave=False,
            disable=None if shown else True,
        )

    def _keep_as_best(self, merit: float, epoch: int) -> None:
        self._best = _Best(merit, epoch, copy.deepcopy(self.model.state_dict()))

    def _is_setback(self, loss: float | None) -> bool:
        if not loss or not self._first_loss:
            return False
        return loss - self._first_loss > _SETBACK * abs(self._first_loss)

    def on_train_epoch_end(self) -> None:
        merit, loss = self._assess()
        epoch = self.current_epoch + 1
        name = f"validation {self.settings.scorer.name}" if self._scored else "loss"
        best = self._best
        _log.info("epoch %d: %s %.4g (best before: %.4g)", epoch, name, abs(merit), abs(best.merit))
        if merit >= best.merit:
            self._keep_as_best(merit, epoch)
        elif self._is_setback(loss):
            _log.info("the loss has risen, so training goes back to the best weights, more slowly")
            self._setbacks += 1
            self.model.load_state_dict(best.weights)

    def on_train_end(self) -> None:
        self._bar.close()
        if not self._best.epoch:
            _log.warning("fine-tuning did not improve the model, so it keeps its starting weights")
        # Processes share gradients, but each has its own batch-norm statistics.
        weights = self._best.weights
        if self.trainer.world_size > 1:
            on_cpu = {name: value.cpu() for name, value in weights.items()}
            weights = self.trainer.strategy.broadcast(on_cpu)
        self.model.load_state_dict(weights)
