"""A file gives one answer for one input, so a model must do the same to be exported."""

from __future__ import annotations

import random
from contextlib import ExitStack, suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from frappe_compress._state import same_noise
from frappe_compress.core import Batch, explained
from frappe_compress.model import Snapshot, restored
from frappe_compress.onnx._agreement import Case, answer, with_noise
from frappe_compress.onnx._session import batch_step


class Calls(TorchFunctionMode):
    """Records the torch functions that a model calls, inside a ``with``.

    Attributes
    ----------
    calls
        Each one's name with the module that called it, in words, and the shape that it gave.
    random
        Those that drew random numbers.
    """

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.calls: list[tuple[str, torch.Size]] = []
        self.random: list[str] = []
        self._model = model
        self._modules = [""]
        self._hooks = ExitStack()

    def __enter__(self) -> Any:
        for name, module in self._model.named_modules():
            with suppress(RuntimeError):  # a scripted module takes no hooks
                enter = module.register_forward_pre_hook(lambda *_, n=name: self._modules.append(n))
                leave = module.register_forward_hook(lambda *_: self._modules.__delitem__(-1))
                self._hooks.enter_context(enter)
                self._hooks.enter_context(leave)
        return super().__enter__()

    def __exit__(self, *details: Any) -> None:
        self._hooks.close()
        super().__exit__(*details)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        before = _generators()
        result = func(*args, **(kwargs or {}))
        call = located(getattr(func, "__name__", str(func)), self._modules[-1])
        if _generators() != before:
            self.random.append(call)
        if isinstance(result, Tensor):
            self.calls.append((call, result.shape))
        return result


def located(function: str, module: str) -> str:
    return f"{function} in {module!r}" if module else f"{function} in the model's forward"


def _generators() -> list[bytes]:
    gpus = torch.cuda.get_rng_state_all() if torch.cuda.is_initialized() else []
    return [state.numpy().tobytes() for state in (torch.get_rng_state(), *gpus)]


def check_stateless(model: nn.Module, example: Batch) -> None:
    """Refuse a model whose answers depend on earlier calls or on chance. It is left as it was."""
    with restored(model) as start:
        example = example[: batch_step(model, example, start.restore)].to(model)
        start.restore()
        with explained(example, "example_input"):
            case = Case(model, example)
        state = _state_read(model, case) if start.changes() else []
        if state:
            raise ValueError(
                f"the model keeps a state between calls, in {', '.join(map(repr, state[:3]))}, "
                "and a file would freeze it. Take the state as an input, and return the new one"
            )
        start.restore()
        _check_no_chance(model, case.batch, case.wanted)


def _equal(first: list[Tensor], second: list[Tensor]) -> bool:
    """But for the order in which a GPU adds."""
    if [value.shape for value in first] != [value.shape for value in second]:
        return False
    for one, other in zip(first, second, strict=True):
        one, other = one.nan_to_num(0, 0, 0), other.nan_to_num(0, 0, 0)
        if (one - other).norm() > 1e-5 * other.norm():
            return False
    return True


def _state_read(model: nn.Module, case: Case) -> list[str]:
    """What a second call changes, if that reaches a later answer. A cache is made only once."""
    after_first = Snapshot(model)
    with suppress(Exception):
        answer(model, with_noise(case.batch, 1))
    changes = after_first.changes()
    # A delay line may take many calls to show, and a running mean may move very little.
    for value in changes.values():
        if isinstance(value, Tensor) and value.is_floating_point():
            value.data = value + 1
    if _equal(answer(model, case.batch), case.wanted):
        return []
    return list(dict.fromkeys(name.partition("[")[0] for name in changes))


def _check_no_chance(model: nn.Module, batch: Batch, wanted: list[Tensor]) -> None:
    if _equal(answer(model, batch, seed=1), wanted):
        return
    with same_noise(), Calls(model) as calls:
        before = random.getstate(), np.random.get_state(legacy=False)["state"]["pos"]
        batch.run(model)
        after = random.getstate(), np.random.get_state(legacy=False)["state"]["pos"]
    if not calls.random and before == after:
        raise ValueError(
            "the model answers the same input differently from call to call, so it keeps a state "
            "outside its modules. Take the state as an input, and return the new one"
        )
    source = calls.random[0] if calls.random else "Python's or NumPy's generator"
    raise ValueError(
        f"the model draws random numbers in eval mode ({source}), so no file can give its "
        "outputs. Switch that off, as with training=self.training, or take the noise as an input"
    )
