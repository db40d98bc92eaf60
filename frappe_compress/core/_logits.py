"""Looking behind a model's final softmax or sigmoid, so that having one changes nothing."""

from __future__ import annotations

from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.weak import WeakTensorKeyDictionary

from frappe_compress._state import same_noise
from frappe_compress.core._batch import Batch
from frappe_compress.core._outputs import Answer, comparable, output_tensors

SOFTMAX, SIGMOID = "softmax", "sigmoid"
_SMALLEST = 1e-5  # probability that tells its logit; a fast sigmoid is off by about 1e-7

# By the names of torch's functions.
_ACTIVATIONS = {
    **dict.fromkeys(("softmax", "log_softmax"), SOFTMAX),
    **dict.fromkeys(("sigmoid", "sigmoid_", "log_sigmoid", "special_expit"), SIGMOID),
}
_MOVES = {
    *("view", "view_as", "reshape", "flatten", "unflatten", "squeeze", "unsqueeze"),
    *("permute", "transpose", "movedim", "contiguous", "clone", "to", "float", "cpu"),
    *("cat", "concat", "stack", "__getitem__"),
}


def is_distribution(values: Tensor) -> bool:
    """Whether ``values`` are not negative, and add up to 1 over axis 1."""
    if values.ndim < 2 or values.shape[1] < 2:
        return False
    return bool((values >= 0).all() and ((values.float().sum(1) - 1).abs() < 1e-2).all())


class _Origin(NamedTuple):
    """The logits that a tensor was made from, and the versions that both had then."""

    logits: Tensor
    activation: str
    versions: tuple[int, int]


class _Watcher(TorchFunctionMode):
    """Follows the result of each activation for as long as its values are only moved about."""

    def __init__(self) -> None:
        super().__init__()
        self._origins = WeakTensorKeyDictionary()

    def origin(self, value: Tensor) -> _Origin | None:
        origin: _Origin | None = self._origins.get(value)
        if origin is None or origin.versions != (origin.logits._version, value._version):
            return None
        return origin

    def _logits(self, value: Tensor) -> Tensor:
        origin = self.origin(value)
        return value if origin is None else origin.logits

    def _keep(self, value: Tensor, logits: Tensor, activation: str) -> None:
        if not (value.is_inference() or logits.is_inference()):  # those have no versions
            self._origins[value] = _Origin(logits, activation, (logits._version, value._version))

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        name = getattr(func, "__name__", "")
        if name in _ACTIVATIONS and args:
            logits = args[0].clone() if name.endswith("_") else args[0]
            result = func(*args, **kwargs)
            self._keep(result, logits, _ACTIVATIONS[name])
            return result
        result = func(*args, **kwargs)
        if name in _MOVES and args:
            self._follow(func, args, kwargs, result)
        return result

    def _follow(self, func: Any, args: Any, kwargs: Any, result: Tensor) -> None:
        moved = [value for value in tree_leaves(args[0]) if isinstance(value, Tensor)]
        origins = [origin for origin in map(self.origin, moved) if origin is not None]
        if not origins:
            return
        activation = origins[0].activation
        if activation == SOFTMAX and result.numel() < moved[0].numel():
            return  # one probability depends on the logits that were cut off too
        logits = func(tree_map_only(Tensor, self._logits, args[0]), *args[1:], **kwargs)
        self._keep(result, logits, activation)


def from_values(values: list[Tensor]) -> Answer:
    """For outputs that we did not see being made. Probabilities give their logarithms."""
    logits, activations = [], []
    for value in values:
        if is_distribution(value):
            logits.append(value.float().clamp_min(1e-30).log())
            activations.append(SOFTMAX)
        else:
            logits.append(value)
            activations.append("")
    return Answer(values, logits, activations)


def watch_logits(model: nn.Module, run: Callable[[], Any]) -> Answer:
    """For ``Batch.observe``. The model runs just as it always does."""
    with _Watcher() as watcher:
        output = run()
    answer = from_values(output_tensors(output))
    for index, value in enumerate(answer.values):
        origin = watcher.origin(value)
        if origin is not None:
            answer.logits[index] = origin.logits
            answer.activations[index] = origin.activation
    return answer


def undo_sigmoids(places: Collection[int], model: Any, run: Callable[[], Any]) -> Answer:
    """For ``Batch.observe``, where only the outputs can be seen, as those of a file."""
    answer = from_values(output_tensors(run()))
    for place in places:
        answer.logits[place] = answer.values[place].float().logit(_SMALLEST)
        answer.activations[place] = SIGMOID
    return answer


def whole_sigmoids(answer: Answer) -> list[int]:
    """The places of the outputs that are the sigmoid of their logits, and nothing else."""
    return [
        place
        for place, (value, logits) in enumerate(zip(answer.values, answer.logits, strict=True))
        if answer.activations[place] == SIGMOID and value.allclose(logits.sigmoid(), atol=1e-4)
    ]


def answer_on(model: nn.Module, batch: Batch) -> Answer:
    """The model's answer, with the same noise in every run if it draws any."""
    with same_noise():
        output = batch.run(model)
    return output if isinstance(output, Answer) else from_values(comparable(output))


def ends_in_activation(model: nn.Module, batch: Batch) -> bool:
    with same_noise(), torch.no_grad():
        answer = watch_logits(model, lambda: batch.run(model))
    return any(answer.activations)
