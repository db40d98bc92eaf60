import copy
import os
import socket
import subprocess
import sys
from collections import OrderedDict
from contextlib import contextmanager
from functools import cache
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pytest
import torch
from packaging.version import Version
from torch import nn
from torch.utils.flop_counter import FlopCounterMode

from frappe_compress import CPConv, CPLinear

ROOT = Path(__file__).parent.parent


def small_cnn():
    features = nn.Sequential(
        *(nn.Conv2d(1, 16, 3, padding=1), nn.ReLU()),
        *(nn.Conv2d(16, 16, 3, padding=1, bias=False), nn.BatchNorm2d(16), nn.ReLU()),
        *(nn.Conv2d(16, 16, 3, stride=2, padding=1), nn.ReLU()),
    )
    return nn.Sequential(OrderedDict(features=features, flat=nn.Flatten(), head=nn.Linear(256, 10)))


@cache
def digits():
    """(images, labels) for training, and for validation."""
    from sklearn.datasets import load_digits

    data = load_digits()
    order = np.random.default_rng(0).permutation(len(data.target))
    images = torch.tensor(data.images[order, None] / 8 - 1).float()
    labels = torch.tensor(data.target[order])
    return (images[:1280], labels[:1280]), (images[1280:], labels[1280:])


def planted(shape, rank, noise=0.0, seed=0, signed=True):
    rng = np.random.default_rng(seed)
    draw = rng.standard_normal if signed else rng.random
    operands = [part for mode, side in enumerate(shape) for part in (draw((side, rank)), [mode, 9])]
    tensor = np.einsum(*operands, list(range(len(shape))), optimize=True)
    extra = rng.standard_normal(shape)
    return tensor + noise * np.linalg.norm(tensor) / np.linalg.norm(extra) * extra


def relative(got, wanted):
    got, wanted = (torch.as_tensor(v).detach().double().flatten() for v in (got, wanted))
    return float((got - wanted).norm() / wanted.norm())


def largest_pair(levels):
    """The largest sum of two weights that x86 adds in 16 bits: neighbours, inputs innermost."""
    rows = np.moveaxis(levels.astype(int), 1, -1).reshape(len(levels), -1)
    rows = np.pad(rows, [(0, 0), (0, rows.shape[1] % 2)])
    return abs(rows[:, 0::2] + rows[:, 1::2]).max()


def ranks(model):
    return {n: m.rank for n, m in model.named_modules() if isinstance(m, CPConv | CPLinear)}


def macs(model, inputs):
    with torch.no_grad(), FlopCounterMode(display=False) as counter:
        copy.deepcopy(model).eval()(inputs)
    return counter.get_total_flops() // 2


def params(model):
    return sum(p.numel() for p in model.parameters())


def assert_same_weights(first, second):
    torch.testing.assert_close(first.state_dict(), second.state_dict(), rtol=0, atol=0)


@contextmanager
def unchanged(model):
    """Assert that modules, modes, hooks, parameters and buffers come out as they went in."""

    def structure():
        modules = [
            (
                name,
                id(m),
                m.training,
                len(m._forward_hooks),
                len(m._forward_pre_hooks),
                "forward" in vars(m),
            )
            for name, m in model.named_modules()
        ]
        return modules, [(id(p), p.requires_grad, p.grad is None) for p in model.parameters()]

    before, weights = structure(), copy.deepcopy(model.state_dict())
    yield
    assert structure() == before
    torch.testing.assert_close(model.state_dict(), weights, rtol=0, atol=0, equal_nan=True)


def python(*args, cwd=ROOT, check=True, **env):
    done = subprocess.run(
        [sys.executable, *map(str, args)],
        cwd=cwd,
        env={**os.environ, "PYTHONPATH": str(ROOT), **env},
        capture_output=True,
        text=True,
        timeout=240,
    )
    assert not (check and done.returncode), done.stderr
    return done


def free_port():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return listener.getsockname()[1]


def fails_up_to(library, release, reason):
    """A strict expected failure, up to and including that release of a library."""
    installed = Version(version(library)).release[:2]
    return pytest.mark.xfail(installed <= Version(release).release, reason=reason, strict=True)
