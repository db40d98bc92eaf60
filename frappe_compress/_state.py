"""Context managers that put back what a call would otherwise change."""

from __future__ import annotations

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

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
def plain_tensors() -> Iterator[None]:
    """Compute eagerly, without autograd, and without the caller's inference mode or autocast."""
    compiling = "torch._dynamo" in sys.modules  # it is slow to import, and else nothing is compiled
    with (
        torch.compiler.set_stance("force_eager") if compiling else nullcontext(),
        torch.inference_mode(False),
        torch.no_grad(),
        torch.autocast("cpu", enabled=False),
        torch.autocast("cuda", enabled=False),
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
