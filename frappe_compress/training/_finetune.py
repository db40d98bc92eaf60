"""Training after compression."""

from __future__ import annotations

import copy
import math
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar

import torch
from torch import nn

from frappe_compress._checks import check_count, check_model, check_seed
from frappe_compress._state import in_mode, quiet, seeded
from frappe_compress.blocks._block import CPBlock
from frappe_compress.blocks._support import unwrap
from frappe_compress.training._feed import Feed, repeatable

M = TypeVar("M", bound=nn.Module)
_TRAINER = {
    "devices": 1,
    "logger": False,
    "enable_checkpointing": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
}


def finetune(
    model: M,
    data: Any,
    *,
    epochs: int = 1,
    teacher: nn.Module | None = None,
    validation: Any = None,
    only_blocks: bool = False,
    lr: float | None = None,
    seed: int = 0,
    progress: bool = True,
    **trainer: Any,
) -> M:
    """Train a classifier in place with Adam, a warm-up and a cosine decay, and return it.

    The model ends on the best of its starting weights and those after each epoch. After an error
    it has its starting weights.

    Parameters
    ----------
    data
        Batches, a dataset, or a pair of tensors. With a teacher, labels are optional.
    teacher
        A model to distil from: usually a copy of ``model`` made before ``compress``.
    validation
        Labelled batches on which the best weights are chosen. Without them, the loss on a few
        training batches decides.
    only_blocks
        Train the CP blocks alone; everything else stays frozen and in eval mode.
    lr
        Peak learning rate. By default each tensor gets up to 1% of its own root mean square:
        less if the run is short and the model nearly right.
    **trainer
        For Lightning's ``Trainer``: ``devices``, ``num_nodes``, ``strategy``, ``precision``...
    """
    import pytorch_lightning as pl

    from frappe_compress.training._module import Finetuning, Settings

    check_model(model)
    epochs, seed = check_count(epochs, "epochs"), check_seed(seed)
    if lr is not None and not 0 < lr < math.inf:
        raise ValueError(f"lr must be positive and finite, got {lr}")
    inner = unwrap(model)
    parts = [m for m in inner.modules() if isinstance(m, CPBlock)] if only_blocks else [inner]
    trained = {p for part in parts for p in part.parameters() if p.requires_grad}
    if not trained:
        cause = "every parameter is frozen" if parts else "only_blocks is set, but it has no block"
        raise ValueError(f"the model has nothing to train: {cause}")
    with ExitStack() as stack:
        stack.enter_context(seeded(seed))
        if teacher is not None:
            check_model(teacher, "teacher")
            teacher = unwrap(teacher)
            if trained & set(teacher.parameters()):
                raise ValueError(
                    "teacher shares parameters with model; compress works in place, so take "
                    "teacher = copy.deepcopy(model) before it"
                )
            stack.enter_context(_borrowed(teacher, set()))
        settings = Settings(Feed(inner, data), teacher, repeatable(validation), lr, seed, progress)
        stack.enter_context(_borrowed(inner, trained))
        for part in parts:
            part.train()
        stack.enter_context(_lightning_kept_in_check())
        device = next(iter(trained)).device
        defaults: dict[str, Any] = {**_TRAINER, "accelerator": device.type, "max_epochs": epochs}
        if device.type == "cuda":
            defaults["devices"] = [device.index]
        start = copy.deepcopy(inner.state_dict())
        try:
            pl.Trainer(**{**defaults, **trainer}).fit(Finetuning(inner, settings))
        except BaseException:
            inner.load_state_dict(start)
            raise
    return model


@contextmanager
def _borrowed(model: nn.Module, trained: set[nn.Parameter]) -> Iterator[None]:
    """Put ``model`` in eval mode with only ``trained`` trainable; give back all but the weights."""
    before = [(p, p.requires_grad, p.grad) for p in model.parameters()]
    device = before[0][0].device if before else None
    try:
        for parameter, _, _ in before:
            parameter.requires_grad_(parameter in trained).grad = None
        with in_mode(model, False), torch.inference_mode(False), torch.enable_grad():
            yield
    finally:
        model.to(device)  # Lightning's teardown moves it to the CPU
        for parameter, required, gradient in before:
            parameter.requires_grad_(required).grad = gradient


@contextmanager
def _lightning_kept_in_check() -> Iterator[None]:
    """Silence Lightning's advice, and undo its answer to Ctrl-C: ignoring SIGINT, then exiting."""
    handler = signal.getsignal(signal.SIGINT)
    loggers = (
        "pytorch_lightning.utilities.rank_zero",
        "lightning.pytorch.utilities.rank_zero",
        "lightning_fabric.utilities.rank_zero",
    )
    try:
        with quiet(*loggers), warnings.catch_warnings():
            for advice in ("does not have many workers", r"module\(s\) in eval mode", "LeafSpec"):
                warnings.filterwarnings("ignore", f".*{advice}")
            yield
    except SystemExit as stop:
        if isinstance(stop.__context__, KeyboardInterrupt):
            raise stop.__context__ from None
        raise
    finally:
        if handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, handler)
