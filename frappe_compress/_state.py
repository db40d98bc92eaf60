"""Context managers that put back what a call would otherwise change."""

from __future__ import annotations

import logging
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from typing import Any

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


def set_mode(model: nn.Module, training: bool) -> None:
    """Like ``model.train(training)``, but without calling overrides: some start a training run."""
    for module in model.modules():
        module.training = training


@contextmanager
def in_eval(model: nn.Module) -> Iterator[None]:
    """Switch ``model`` to eval mode, then give each submodule its own mode back."""
    modes = [(module, module.training) for module in model.modules()]
    try:
        set_mode(model, False)
        yield
    finally:
        for module, mode in modes:
            module.training = mode


@contextmanager
def _full_precision() -> Iterator[None]:
    """Turn TF32 and bfloat16 off for float32 products and convolutions, then put them back.

    torch has two older switches, and since 2.9 one for each operation. Setting an older one
    overwrites the newer ones, and reading it raises once the two kinds disagree.
    """
    backends: Any = torch.backends
    operations = []
    if hasattr(backends, "fp32_precision"):
        operations = [backends.cuda.matmul, backends.cudnn.conv, backends.cudnn.rnn]
        operations += [backends.mkldnn.matmul, backends.mkldnn.conv]
    with ExitStack() as undo:
        for operation in operations:
            undo.callback(setattr, operation, "fp32_precision", operation.fp32_precision)
        with suppress(RuntimeError):
            if (level := torch.get_float32_matmul_precision()) != "highest":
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
