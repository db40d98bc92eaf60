"""Context managers that put back what a call would otherwise change."""

from __future__ import annotations

import inspect
import logging
import random
import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import nn


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed torch's generators, which loaders and dropout draw from, and restore them after."""
    gpus = range(torch.cuda.device_count()) if torch.cuda.is_initialized() else range(0)
    with torch.random.fork_rng(devices=gpus):
        torch.default_generator.manual_seed(seed)
        for gpu in gpus:
            torch.cuda.default_generators[gpu].manual_seed(seed)
        yield


@contextmanager
def same_noise(seed: int = 0) -> Iterator[None]:
    """Make a model that draws noise in eval mode, as a VAE does, draw the same in every run."""
    with ExitStack() as undo, seeded(seed):
        undo.callback(random.setstate, random.getstate())
        undo.callback(np.random.set_state, np.random.get_state())
        random.seed(seed)
        np.random.seed(seed)
        yield


def _switches_mode(train: Any) -> bool:
    """Whether an override of ``train`` is torch's kind. In some wrappers it starts a run."""
    parameters = list(inspect.signature(train).parameters.values())
    if len(parameters) < 2:
        return False
    return parameters[1].name == "mode" or isinstance(parameters[1].default, bool)


def set_modes(modes: Mapping[nn.Module, bool]) -> None:
    """Give each module its mode, through its own ``train`` if that is for switching modes."""
    overriding = [module for module in modes if type(module).train is not nn.Module.train]
    with ExitStack() as undo:
        for module in modes:
            starts_run = module in overriding and not _switches_mode(type(module).train)
            if starts_run or "train" in vars(module):
                undo.enter_context(overridden(module, "train", partial(nn.Module.train, module)))
        for module in overriding:
            if module.training != modes[module]:
                module.train(modes[module])
    for module, mode in modes.items():
        module.training = mode


def set_mode(model: nn.Module, training: bool) -> None:
    set_modes(dict.fromkeys(model.modules(), training))


@contextmanager
def overridden(module: nn.Module, name: str, method: Any) -> Iterator[None]:
    """Give one module another method for the length of a ``with``."""
    before = {name: vars(module)[name]} if name in vars(module) else {}
    try:
        vars(module)[name] = method
        yield
    finally:
        del vars(module)[name]
        vars(module).update(before)


@contextmanager
def in_eval(model: nn.Module) -> Iterator[None]:
    """Switch ``model`` to eval mode, then give each submodule its own mode back."""
    modes = {module: module.training for module in model.modules()}
    try:
        set_mode(model, False)
        yield
    finally:
        set_modes(modes)


@contextmanager
def _full_precision() -> Iterator[None]:
    """Turn TF32 and bfloat16 off for float32 products and convolutions, then put them back.

    torch has two older switches, and a newer one for each operation. Setting an older one
    overwrites the newer ones, and reading it raises once the two kinds disagree.
    """
    backends: Any = torch.backends
    operations = [backends.cuda.matmul, backends.cudnn.conv, backends.cudnn.rnn]
    operations += [backends.mkldnn.matmul, backends.mkldnn.conv]
    with ExitStack() as undo:
        for operation in operations:
            undo.callback(setattr, operation, "fp32_precision", operation.fp32_precision)
        with suppress(RuntimeError), warnings.catch_warnings(action="ignore"):  # from torch 2.9
            level = torch.get_float32_matmul_precision()
            if level != "highest":
                undo.callback(torch.set_float32_matmul_precision, level)
                torch.set_float32_matmul_precision("highest")
        for operation in operations[1:3]:  # so that the older switch can be read if it is on
            operation.fp32_precision = "tf32"
        with suppress(RuntimeError):
            if backends.cudnn.allow_tf32:
                backends.cudnn.allow_tf32 = False
                undo.callback(setattr, backends.cudnn, "allow_tf32", True)
        for operation in operations:
            operation.fp32_precision = "ieee"
        yield


def is_capturing() -> bool:
    """Whether the code that runs now is being traced or compiled into a graph."""
    return bool(torch.compiler.is_compiling() or torch.jit.is_tracing())  # type: ignore[attr-defined]


def eager() -> AbstractContextManager[Any]:
    """Keep ``torch.compile`` from compiling each plan that is tried."""
    compiling = "torch._dynamo" in sys.modules  # if it was never imported, nothing is compiled
    return torch.compiler.set_stance("force_eager") if compiling else nullcontext()


@contextmanager
def plain_tensors() -> Iterator[None]:
    """Compute eagerly, without autograd, and without the caller's inference mode or precision."""
    with (
        eager(),
        torch.inference_mode(False),
        torch.no_grad(),
        torch.autocast("cpu", enabled=False),
        torch.autocast("cuda", enabled=False),
        _full_precision(),
    ):
        yield


@contextmanager
def quiet(*names: str) -> Iterator[None]:
    """Let only errors through the loggers of chatty libraries."""
    levels = {logger: logger.level for logger in map(logging.getLogger, names)}
    try:
        for logger in levels:
            logger.setLevel(logging.ERROR)
        yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)
