"""Training after compression."""

from __future__ import annotations

import copy
import itertools
import logging
import math
import signal
import tempfile
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar

import torch
from torch import nn
from torch.nn.modules.batchnorm import _BatchNorm

from frappe_compress._checks import check_count, check_model, check_seed
from frappe_compress._state import in_eval, quiet, seeded, set_modes
from frappe_compress._warn import warn
from frappe_compress.blocks import CPBlock
from frappe_compress.core import Forward, Reader, repeatable
from frappe_compress.evaluation import Metric, Scorer
from frappe_compress.model import set_fidelity, unwrap
from frappe_compress.training._feed import Feed
from frappe_compress.training._objective import Loss
from frappe_compress.training._pace import is_noisy
from frappe_compress.training._verdict import against_teacher, is_compressed_from

M = TypeVar("M", bound=nn.Module)
_log = logging.getLogger("frappe_compress")
_PRECISIONS = {"16-true": "16-mixed", "bf16-true": "bf16-mixed", "64-true": "32", "64": "32"}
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
    loss: Loss | None = None,
    metric: Metric | None = None,
    forward: Forward | None = None,
    only_blocks: bool = False,
    features: bool = False,
    lr: float | None = None,
    seed: int = 0,
    progress: bool = True,
    **trainer: Any,
) -> M:
    """Train a model in place, and return it.

    The optimizer is SOAP, a form of Adam, with a warm-up and a cosine decay. The model ends on
    the best of its starting weights and those after each epoch. After an error it has its starting
    weights. If the teacher is the dense model, the two are compared anew, for ``summary``.

    Parameters
    ----------
    data
        Batches, a dataset, or a pair of tensors. With a teacher, labels are optional.
    teacher
        A model to distil from: usually a copy of ``model`` made before ``compress``.
    validation
        Batches on which the best weights are chosen: by ``metric``, by accuracy for a classifier,
        or else by the loss. Without them, the loss on a few batches of ``data`` decides.
    loss
        ``loss(output, target)`` returns a scalar. With a teacher and no labels, the target is the
        teacher's output. The default is cross-entropy for classes, its binary form for yes-or-no
        labels, and the squared error for float targets shaped like the output.
    metric, forward
        As for ``evaluate``.
    only_blocks
        Train the CP blocks alone; everything else stays frozen and in eval mode.
    features
        For a classifier with the default loss, also distil the input of each layer from the
        teacher's layer of the same name. The model then follows its teacher more closely.
    lr
        Peak learning rate. By default each tensor gets up to 2% of its own root mean square:
        less if the run is short and the model nearly right.
    **trainer
        For Lightning's ``Trainer``: ``devices``, ``num_nodes``, ``strategy``, ``precision``...
    """
    from frappe_compress.training._module import Settings

    check_model(model)
    epochs = check_count(epochs, "epochs")
    seed = check_seed(seed)
    _check_options(lr, loss, metric, validation)
    if features and teacher is None:
        raise ValueError("features needs teacher=, the model whose features are distilled")
    inner = unwrap(model)
    scorer = Scorer(metric, forward)
    parts = _parts_to_train(inner, only_blocks)
    trained = _trainable(parts)
    if teacher is not None:
        teacher = _checked_teacher(teacher, trained)
    # We set the weights' dtype ourselves, so that we can give it back. Updates would vanish in 16
    # bits, so weights are held in 32 or more, and only the products are computed in 16.
    precision = str(trainer.get("precision"))
    if precision in _PRECISIONS:
        trainer["precision"] = _PRECISIONS[precision]
    least = torch.float64 if precision.startswith("64") else torch.float32
    with ExitStack() as stack:
        stack.enter_context(seeded(seed))
        if teacher is not None:
            stack.enter_context(_only_trainable(teacher, set()))
            stack.enter_context(_widened(teacher, least))
        reader = Reader(inner, forward, "data", needs_labels=teacher is None or loss is not None)
        feed = Feed(reader, data, hold_out=validation is None)
        validation = repeatable(validation)
        stack.enter_context(_in_training(inner, parts, distilling=teacher is not None))
        stack.enter_context(_widened(inner, least))
        settings = Settings(feed, teacher, validation, loss, scorer, lr, seed, progress, features)
        _fit(inner, settings, _trainer_defaults(next(iter(trained)).device, epochs) | trainer)
    if teacher is not None and is_compressed_from(inner, teacher):
        unseen = feed.held if validation is None else validation
        _renew_verdict(inner, teacher, feed, unseen, epochs, seed)
    return model


def _check_options(lr: float | None, loss: Any, metric: Any, validation: Any) -> None:
    if lr is not None and not 0 < lr < math.inf:
        raise ValueError(f"lr must be positive and finite, got {lr}")
    if loss is not None and not callable(loss):
        raise TypeError(f"loss must be a function of (output, target), got {loss!r}")
    if metric is not None and validation is None:
        raise ValueError("metric needs validation=, the data on which it chooses the best weights")


def _parts_to_train(model: nn.Module, only_blocks: bool) -> list[nn.Module]:
    parts = [model]
    if only_blocks:
        parts = [module for module in model.modules() if isinstance(module, CPBlock)]
    if not _trainable(parts):
        cause = "every parameter is frozen" if parts else "only_blocks is set, but it has no block"
        raise ValueError(f"the model has nothing to train: {cause}")
    return parts


def _trainable(parts: list[nn.Module]) -> set[nn.Parameter]:
    return {weight for part in parts for weight in part.parameters() if weight.requires_grad}


def _checked_teacher(teacher: nn.Module, trained: set[nn.Parameter]) -> nn.Module:
    check_model(teacher, "teacher")
    teacher = unwrap(teacher)
    if trained & set(teacher.parameters()):
        raise ValueError(
            "teacher shares parameters with model; compress works in place, so take "
            "teacher = copy.deepcopy(model) before it"
        )
    return teacher


@contextmanager
def _in_training(model: nn.Module, parts: list[nn.Module], distilling: bool) -> Iterator[None]:
    """Hold ``parts`` in training mode, and keep all that is frozen as it is."""
    trained = _trainable(parts)
    frozen = _frozen(model, trained)
    modes = {}
    for module in itertools.chain(*(part.modules() for part in parts)):
        # To follow a teacher, a model must give its usual outputs and not those for training.
        modes[module] = module not in frozen and (is_noisy(module) or not distilling)
    with _kept(frozen), _only_trainable(model, trained):
        set_modes(modes)
        yield


def _trainer_defaults(device: torch.device, epochs: int) -> dict[str, Any]:
    defaults: dict[str, Any] = {**_TRAINER, "accelerator": device.type, "max_epochs": epochs}
    if device.type == "cuda":
        defaults["devices"] = [device.index]
    return defaults


def _on_its_own(trainer: dict[str, Any], empty: str) -> dict[str, Any]:
    """Inside a SLURM job, Lightning would join its tasks, and resume the user's ``hpc_ckpt_*``."""
    from lightning_fabric.plugins.environments.lightning import LightningEnvironment
    from lightning_fabric.plugins.environments.slurm import SLURMEnvironment

    if not SLURMEnvironment.detect():
        return {}
    options: dict[str, Any] = {}
    if not (trainer.get("logger") or trainer.get("enable_checkpointing")):
        options["default_root_dir"] = empty
    devices = trainer["devices"]
    count = len(devices) if isinstance(devices, list | tuple) else devices
    if count in (1, "1") and trainer.get("num_nodes", 1) == 1 and "strategy" not in trainer:
        options["plugins"] = [LightningEnvironment()]
    return options


def _fit(model: nn.Module, settings: Any, trainer: dict[str, Any]) -> None:
    """After an error, the model has its starting weights."""
    import pytorch_lightning as pl

    from frappe_compress.training._module import Finetuning

    start = copy.deepcopy(model.state_dict())
    try:
        with _lightning_kept_in_check(), tempfile.TemporaryDirectory() as empty:
            pl.Trainer(**_on_its_own(trainer, empty) | trainer).fit(Finetuning(model, settings))
    except BaseException:
        model.load_state_dict(start)
        raise


def _renew_verdict(
    model: nn.Module, teacher: nn.Module, feed: Feed, unseen: Any, epochs: int, seed: int
) -> None:
    data, passes = (feed.source, epochs) if unseen is None else (unseen, 0)
    try:
        verdict = against_teacher(model, teacher, feed.reader, data, passes, seed)
    except Exception as error:  # validation data may be for the user's metric alone
        warn(f"the fine-tuned model could not be compared with its teacher: {error}")
        return
    set_fidelity(model, verdict)
    _log.info("after fine-tuning: %s", verdict)


def _frozen(model: nn.Module, trained: set[nn.Parameter], above: bool = False) -> set[nn.Module]:
    """The modules whose buffers must stay: those in a part that has only frozen parameters.

    A batch norm in eval mode, inside a module that is in training mode, is frozen too.
    """
    own = list(model.parameters())
    above = trained.isdisjoint(own) if own else above
    frozen = {model} if above and list(model.buffers(recurse=False)) else set()
    for child in model.children():
        frozen |= _frozen(child, trained, above)
        if model.training and not child.training and isinstance(child, _BatchNorm):
            frozen.add(child)
    return frozen


@contextmanager
def _kept(modules: set[nn.Module]) -> Iterator[None]:
    """Give the modules their buffers back, since some move in eval mode too."""
    before = []
    for module in modules:
        for name, value in module.named_buffers(recurse=False):
            before.append((module, name, value.clone()))
    try:
        yield
    finally:
        for module, name, value in before:
            module.get_buffer(name).data = value


@contextmanager
def _only_trainable(model: nn.Module, trained: set[nn.Parameter]) -> Iterator[None]:
    """Put ``model`` in eval mode with only ``trained`` trainable; give back all but the weights."""
    before = [(weight, weight.requires_grad, weight.grad) for weight in model.parameters()]
    device = before[0][0].device if before else None
    try:
        for parameter, _, _ in before:
            parameter.requires_grad_(parameter in trained)
            parameter.grad = None
        with in_eval(model), torch.inference_mode(False), torch.enable_grad():
            yield
    finally:
        nn.Module.to(model, device)  # Lightning's teardown moves it to the CPU
        for parameter, required, gradient in before:
            parameter.requires_grad_(required)
            parameter.grad = gradient


@contextmanager
def _widened(model: nn.Module, least: torch.dtype) -> Iterator[None]:
    """Hold every float in the dtype ``least`` or a wider one, and then give each its own back."""

    def floats() -> dict[str, torch.Tensor]:
        tensors = dict(model.named_parameters()) | dict(model.named_buffers())
        return {name: value for name, value in tensors.items() if value.is_floating_point()}

    dtypes = {name: value.dtype for name, value in floats().items()}
    try:
        for value in floats().values():
            value.data = value.data.to(torch.promote_types(value.dtype, least))
        yield
    finally:
        for name, value in floats().items():
            value.grad = None
            value.data = value.data.to(dtypes.get(name, value.dtype))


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
