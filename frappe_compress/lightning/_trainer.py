"""Keeping a running Trainer right when its module's layers change.

Classes are recognised by name, since ``pytorch_lightning`` and ``lightning.pytorch`` each have
their own.
"""

from __future__ import annotations

import copy
import logging
import math
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import nn
from torch.utils.data import DataLoader, IterableDataset

from frappe_compress._warn import warn
from frappe_compress.core import with_sampler
from frappe_compress.model import AVERAGE, named_layers, update_optimizer

_log = logging.getLogger("frappe_compress")
_OWN_PACKAGES = ("frappe_compress", "lightning", "pytorch_lightning")
_HOLD_THE_DENSE_LAYERS = ("StochasticWeightAveraging", "WeightAveraging", "ModelPruning")


def is_a(value: Any, *names: str) -> bool:
    return any(kind.__name__ in names for kind in type(value).__mro__)


def is_tuning(trainer: Any) -> bool:
    finders = "LearningRateFinder", "BatchSizeFinder"
    return any(is_a(callback, *finders) for callback in trainer.callbacks)


def check_trainer(trainer: Any, at_epoch: int) -> None:
    strategy = trainer.strategy
    name = type(strategy).__name__
    plain = is_a(strategy, "SingleDeviceStrategy", "DDPStrategy")
    if not plain or is_a(strategy, "DeepSpeedStrategy", "XLAStrategy", "SingleDeviceXLAStrategy"):
        raise ValueError(
            f"FrappeCompression cannot swap layers under {name}; use one device or "
            "strategy='ddp', or call compress(model) before fit"
        )
    if is_a(strategy.launcher, "_MultiProcessingLauncher"):
        raise ValueError(
            "FrappeCompression cannot work with ddp_spawn, ddp_fork or ddp_notebook, whose main "
            "process would keep the dense model; use strategy='ddp', or compress before fit"
        )
    for callback in trainer.callbacks:
        if is_a(callback, *_HOLD_THE_DENSE_LAYERS):
            raise ValueError(
                f"{type(callback).__name__} would keep using the dense layers; "
                "call compress(model) before fit instead of using FrappeCompression"
            )
    too_short = trainer.max_epochs is not None and 0 <= trainer.max_epochs <= at_epoch
    if too_short and not trainer.fast_dev_run:
        warn(
            f"at_epoch={at_epoch} is never reached with max_epochs={trainer.max_epochs}, since "
            "epochs count from 0; the model stays dense until a longer run resumes this one"
        )


@contextmanager
def following(trainer: Any) -> Iterator[None]:
    """Bring the optimizers and DDP up to date with the layers replaced inside the ``with``."""
    module = trainer.lightning_module
    before = named_layers(module)
    yield
    after = named_layers(module)
    replaced = {old: after[name] for name, old in before.items() if after[name] is not old}
    if not replaced:
        return
    with ExitStack() as undo:
        for optimizer in trainer.optimizers:
            update_optimizer(optimizer, replaced, undo)
        undo.pop_all()
    strategy = trainer.strategy
    if isinstance(strategy.model, nn.parallel.DistributedDataParallel):
        strategy.model._remove_autograd_hooks()
        strategy.model = module
        strategy.configure_ddp()


def forget_dense_scores(trainer: Any) -> None:
    """Make "best" mean the best compressed model. Earlier checkpoints stay on disk."""
    for config in trainer.lr_scheduler_configs:
        if isinstance(config.scheduler, torch.optim.lr_scheduler.ReduceLROnPlateau):
            config.scheduler._reset()
    for callback in trainer.callbacks:
        worst = torch.tensor(-math.inf if getattr(callback, "mode", "") == "max" else math.inf)
        if is_a(callback, "ModelCheckpoint") and callback.monitor is not None:
            callback.best_k_models = {}
            callback.kth_value = worst
            callback.best_model_score = None
            callback.best_model_path = callback.kth_best_model_path = ""
        elif is_a(callback, "EarlyStopping"):
            callback.best_score = worst
            callback.wait_count = 0


def training_batches(trainer: Any) -> Any:
    """The training data, read without disturbing the loader that the Trainer is iterating."""
    loader = trainer.train_dataloader
    if loader is None:
        loader = trainer.fit_loop._data_source.dataloader()
    several = isinstance(loader, list | tuple) and isinstance(loader[0], DataLoader)
    if several or isinstance(loader, dict):
        raise ValueError("calibration='train' needs one training loader; pass the batches instead")
    if isinstance(loader, Iterator):
        raise ValueError(
            "calibration='train' would use up a one-shot iterator; pass batches instead"
        )
    if not isinstance(loader, DataLoader):
        return loader
    if isinstance(loader.dataset, IterableDataset):
        return with_sampler(loader, generator=None)
    name = "sampler" if loader.batch_sampler is None else "batch_sampler"
    return with_sampler(loader, **{name: _copied(getattr(loader, name), loader)}, generator=None)


def _copied(sampler: Any, loader: Any) -> Any:
    """A sampler with a state of its own, over the same data set."""
    return copy.deepcopy(sampler, {id(loader.dataset): loader.dataset})


def held_copies(trainer: Any, layers: Iterable[nn.Module]) -> dict[Any, list[torch.Tensor]]:
    """The user's callbacks that hold a tensor shaped like each weight, with those tensors."""
    shapes = {weight.shape for layer in layers for weight in layer.parameters() if weight.ndim > 1}
    holders = {}
    for callback in trainer.callbacks:
        if type(callback).__module__.partition(".")[0] not in _OWN_PACKAGES:
            own = {id(trainer), *map(id, trainer.lightning_module.modules())}
            held = [value for value in _tensors(vars(callback), own) if value.shape in shapes]
            # One tensor of such a shape may be chance, but one for every layer is not.
            if shapes and shapes == {value.shape for value in held}:
                holders[callback] = held
    return holders


def size_of(tensors: list[torch.Tensor]) -> float:
    return sum(float(value.detach().cpu().double().abs().sum()) for value in tensors)


def check_holders(trainer: Any, layers: Iterable[nn.Module], sizes: dict[Any, float]) -> None:
    """Refuse a callback that would go on using the dense weights, as an average of them does.

    A teacher is fine: a module of its own, whose weights still have their earlier ``sizes``.
    """
    live = set(trainer.lightning_module.parameters())
    for callback, held in held_copies(trainer, layers).items():
        name = type(callback).__name__
        size = size_of(held)
        modules = all(isinstance(value, nn.Parameter) and value not in live for value in held)
        attributes = vars(callback)
        words = [name, *attributes, *(type(value).__name__ for value in attributes.values())]
        if not modules or any(map(AVERAGE.search, words)) or sizes.get(callback, size) != size:
            raise ValueError(
                f"{name} holds the dense weights or a copy of them, and would "
                "go on using those; call compress(model) before fit, or start it after at_epoch"
            )
        _log.warning("%s holds a copy of the dense model, which is taken for a teacher", name)


def _tensors(value: Any, seen: set[int], depth: int = 5) -> Iterator[torch.Tensor]:
    if isinstance(value, torch.Tensor):
        yield value
        return
    if not depth or id(value) in seen:
        return
    seen.add(id(value))
    if isinstance(value, nn.Module):
        yield from (*value.parameters(), *value.buffers())
        return
    parts = value if isinstance(value, dict | list | tuple) else getattr(value, "__dict__", ())
    for part in list(parts.values() if isinstance(parts, dict) else parts):
        yield from _tensors(part, seen, depth - 1)


def parameter_groups(trainer: Any) -> list[list[list[str | None]]]:
    """For each optimizer and group, the names of its parameters."""
    names = {weight: name for name, weight in trainer.lightning_module.named_parameters()}
    return [
        [list(map(names.get, group["params"])) for group in optimizer.param_groups]
        for optimizer in trainer.optimizers
    ]


def regroup(trainer: Any, saved: list[list[list[str | None]]]) -> None:
    """Arrange the optimizers as they were when saved.

    ``configure_optimizers`` may sort a block's parameters differently from the swap, and optimizer
    state is matched to parameters by position alone.
    """
    parameters = dict(trainer.lightning_module.named_parameters())
    for optimizer, groups in zip(trainer.optimizers, saved, strict=False):
        if len(groups) == len(optimizer.param_groups):
            for group, names in zip(optimizer.param_groups, groups, strict=True):
                if all(name in parameters for name in names):
                    group["params"][:] = [parameters[name] for name in names]


def rename_unfrozen(checkpoint: dict[str, Any], saved: list[list[list[str | None]]]) -> None:
    """``BaseFinetuning`` notes its groups' names when it unfreezes, which may be before a swap."""
    for state in checkpoint.get("callbacks", {}).values():
        noted = state.get("internal_optimizer_metadata", {}) if isinstance(state, dict) else {}
        for index, groups in enumerate(saved):
            for group, names in zip(noted.get(index, ()), groups, strict=False):
                group["params"] = names
