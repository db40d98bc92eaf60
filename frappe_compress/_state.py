"""Context managers that put back what a call would otherwise change."""

from __future__ import annotations

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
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


@contextmanager
def in_mode(model: nn.Module, training: bool) -> Iterator[None]:
    """Switch ``model`` to one mode, then give each submodule its own mode back."""
    modes = [(module, module.training) for module in model.modules()]
    try:
        model.train(training)
        yield
    finally:
        for module, mode in modes:
            module.training = mode


@contextmanager
def _full_precision() -> Iterator[None]:
    """Undo ``set_float32_matmul_precision``, under which float32 products may be bfloat16."""
    backends: list[Any] = [torch.backends.mkldnn.matmul, torch.backends.cuda.matmul]  # type: ignore[attr-defined]
    before = [backend.fp32_precision for backend in backends]
    if set(before) <= {"none", "ieee"}:
        yield
        return
    level = "highest"
    with suppress(RuntimeError):  # it was set for one backend, and then has no overall level
        level = torch.get_float32_matmul_precision()
    try:
        torch.set_float32_matmul_precision("highest")
        yield
    finally:
        torch.set_float32_matmul_precision(level)
        for backend, precision in zip(backends, before, strict=True):
            backend.fp32_precision = precision


@contextmanager
def plain_tensors() -> Iterator[None]:
    """Compute eagerly, without autograd, and without the caller's inference mode or precision."""
    compiling = "torch._dynamo" in sys.modules  # it is slow to import, and else nothing is compiled
    with (
        torch.compiler.set_stance("force_eager") if compiling else nullcontext(),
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
