"""Training a plan: a copy of the model with its blocks learns from the teacher."""

from __future__ import annotations

import itertools
import time
from contextlib import ExitStack
from typing import Any, NamedTuple

import torch
from torch import nn

from frappe_compress._memory import release_memory
from frappe_compress._state import quiet, set_mode
from frappe_compress.blocks import CPBlock, widened
from frappe_compress.model import float_copy, named_layers, swap, swapped
from frappe_compress.sampling import TrainingSet
from frappe_compress.search._job import Job, Ranks, choice_of
from frappe_compress.training import finetune

_TRIAL_STEPS = 6
_CLEARLY = 0.9  # of a step's time in float32, which bfloat16 must beat to be worth its rounding


class _Setup(NamedTuple):
    labelled: bool
    precision: str
    step_seconds: float


class Distiller:
    """Students are trained on ``device``, and are returned on the CPU.

    Attributes
    ----------
    note
        Why the data's labels are not used, if they are not.
    """

    def __init__(
        self,
        job: Job,
        teacher: nn.Module,
        data: TrainingSet,
        epochs: int,
        device: torch.device,
        loss: Any = None,
    ) -> None:
        self._job, self._data, self._device, self._loss = job, data, device, loss
        self.epochs, self.steps = epochs, epochs * len(data)
        self.note = ""
        with job.as_given():
            self._teacher = self._on_device(teacher)
        self._setup: _Setup | None = None

    def fitted(self, ranks: Ranks) -> nn.Module:
        """A student as ``compress`` would leave it."""
        blocks = self._job.blocks(ranks)
        with self._job.as_given(), swapped(self._job.model, blocks):
            return float_copy(self._job.model)

    def resized(self, trained: nn.Module, ranks: Ranks) -> nn.Module:
        """A student that starts from what another has learnt.

        A block that grows gives the same outputs as before. One that shrinks is fitted anew.
        """
        student = float_copy(trained)
        changes: dict[nn.Module, nn.Module] = {}
        layers, refits = named_layers(student), {}
        for name in self._job.layers:
            layer, choice = layers[name], choice_of(name, ranks.get(name), self._job.form)
            if isinstance(layer, CPBlock):
                if choice is not None and choice[0] >= layer.rank:
                    changes[layer] = widened(layer, choice[0])
                    continue
                changes[layer] = layer.to_dense()
            if choice is not None:
                refits[name] = choice
        swap(student, changes, ExitStack())
        if refits:
            job = self._job.on(student, list(refits))
            with job.selection.plain(student):
                blocks = job.blocks(refits)
            swap(student, blocks, ExitStack())
        set_mode(student, False)
        return student

    def seconds(self, student: nn.Module) -> float:
        """How long its training should take."""
        return self.steps * self._chosen_setup(student).step_seconds

    def train(self, student: nn.Module) -> None:
        """After an error, it is as it was."""
        labelled, precision, _ = self._chosen_setup(student)
        self._job.release()
        trainee = self._run(student, self._data, labelled, precision, epochs=self.epochs)
        student.load_state_dict(trainee.state_dict())
        del trainee
        release_memory()

    def _on_device(self, model: nn.Module) -> nn.Module:
        twin = float_copy(model).to(self._device)
        assert self._job.samples is not None
        if self._job.samples.source.channels_last:
            for weight in twin.parameters():
                if weight.ndim == 4:
                    weight.data = weight.data.to(memory_format=torch.channels_last)
        return twin

    def _run(
        self, student: nn.Module, data: TrainingSet, labelled: bool, precision: str, **options: Any
    ) -> nn.Module:
        trainee = self._on_device(student)
        for weight in trainee.parameters():  # a model that is ready to deploy is often frozen
            weight.requires_grad_(weight.is_floating_point())
        options = {"progress": self._job.settings.progress.shown} | options
        return finetune(
            trainee,
            data.loader(labelled),
            teacher=self._teacher,
            loss=self._loss,
            features=True,
            forward=self._job.forward,
            seed=self._job.seed,
            precision=precision,
            **options,
        )

    def _chosen_setup(self, student: nn.Module) -> _Setup:
        """A few steps show whether the labels can be used, and whether bfloat16 is faster."""
        if self._setup is None:
            try:
                setup = self._tried(student, True, "32")
            except (ValueError, TypeError) as error:
                setup = self._tried(student, False, "32")
                cause = str(error).partition("; pass ")[0]
                self.note = f"Training used the teacher alone, and not the labels: {cause}."
            if _has_bfloat16(self._device):
                try:
                    mixed = self._tried(student, setup.labelled, "bf16-mixed")
                except (RuntimeError, TypeError, FloatingPointError):  # not every operation has it
                    mixed = setup
                setup = mixed if mixed.step_seconds < _CLEARLY * setup.step_seconds else setup
            self._setup = setup
        return self._setup

    def _tried(self, student: nn.Module, labelled: bool, precision: str) -> _Setup:
        from pytorch_lightning.callbacks import LambdaCallback

        marks: list[float] = []

        def mark(*_: Any) -> None:
            marks.append(time.perf_counter())

        clock = LambdaCallback(on_train_start=mark, on_train_batch_end=mark)
        few = self._data.head(_TRIAL_STEPS)
        with quiet("frappe_compress"):
            self._run(student, few, labelled, precision, progress=False, callbacks=[clock])
        seconds = [end - start for start, end in itertools.pairwise(marks)]
        return _Setup(labelled, precision, min(seconds))  # the optimizer is slower at first


def _has_bfloat16(device: torch.device) -> bool:
    if device.type == "cuda":
        return torch.cuda.get_device_capability(device)[0] >= 8
    return device.type == "cpu" and bool(torch.cpu._is_avx512_bf16_supported())
