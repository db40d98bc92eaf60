"""The axes of a model's inputs that can vary, found by running it."""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from frappe_compress._state import same_noise
from frappe_compress.core import Batch
from frappe_compress.onnx._session import input_tensors

Axis = tuple[int, int]  # the place of an input tensor, and one of its axes
Group = tuple[Axis, ...]  # axes that vary together
Sizes = dict[Axis, int]

_MOST_LAYOUTS = 32  # choices of a batch axis for each input
_LARGE = 2**20  # values in a sample


def resized(batch: Batch, sizes: Mapping[Axis, int]) -> Batch:
    """Cropped, or continued by mirror images, which have the same statistics."""
    places = itertools.count()

    def resize(value: Tensor) -> Tensor:
        place = next(places)
        for axis, old in enumerate(value.shape):
            if sizes.get((place, axis), old) != old:
                steps = torch.arange(sizes[place, axis], device=value.device) % (2 * old)
                value = value.index_select(axis, steps.minimum(2 * old - 1 - steps))
        return value.clone(memory_format=torch.contiguous_format)

    return batch.map(resize)


class FreeAxes:
    """The batch axis of each input, and with ``any_size`` the other axes that can vary.

    Attributes
    ----------
    batch, sides
        The group of batch axes, and the other groups.
    least
        The smallest batch. A model that takes a clip's frames as a batch needs more than 1.
    usual
        The example's sizes at a batch of twice that, since torch.export takes 1 for a constant.
    others
        One or two other sizes that the model takes, in the smallest batch.
    """

    def __init__(self, model: nn.Module, example: Batch, any_size: bool) -> None:
        self._model = model
        self._example = replace(example, target=None, observe=None).to(model)
        self.shapes = [value.shape for value in input_tensors(self._example)]
        self._error: Exception | None = None
        self.batch, self.least = self._find_batch()
        self.sides = self._find_sides() if any_size else []
        self.usual = {axis: self._size(axis) for group in self.sides for axis in group}
        self.usual |= self.at_batch(2 * self.least)
        self.others = self._other_sizes()
        if any_size and not self.others:
            raise self.no_other_sizes()

    def no_other_sizes(self) -> ValueError:
        return ValueError(
            f"the model cannot take other sizes than {self._example.describe()}; "
            "a linear layer after a flatten is the usual cause"
        )

    def _size(self, axis: Axis) -> int:
        return self.shapes[axis[0]][axis[1]]

    def other_sides(self) -> list[Sizes]:
        return [{a: n for a, n in sizes.items() if a not in self.batch} for sizes in self.others]

    def at_batch(self, count: int) -> Sizes:
        return dict.fromkeys(self.batch, count)

    def batch_of(self, sizes: Sizes) -> Batch:
        return replace(resized(self._example, sizes), count=sizes[self.batch[0]])

    def blank_batch(self, sizes: Sizes) -> Batch:
        """Without values, so it takes no memory. It is good to trace."""
        shapes = iter(self.shapes_at(sizes))
        batch = self._example.map(lambda value: value.new_empty(next(shapes)))
        return replace(batch, count=sizes[self.batch[0]])

    def elements(self, sizes: Sizes) -> int:
        return sum(math.prod(shape) for shape in self.shapes_at(sizes))

    def shapes_at(self, sizes: Sizes) -> list[tuple[int, ...]]:
        return [
            tuple(sizes.get((place, axis), size) for axis, size in enumerate(shape))
            for place, shape in enumerate(self.shapes)
        ]

    def moved(self, group: Group, step: int) -> Sizes:
        """The group's shortest axis longer by ``step``, and the others in proportion."""
        shortest = min(map(self._size, group))
        return {axis: round(self._size(axis) * (shortest + step) / shortest) for axis in group}

    def shortest(self, group: Group) -> int:
        return min(map(self._size, group))

    def batch_sizes(self) -> list[Sizes]:
        """The example's sides in the usual batch, in the smallest, and in an odd one."""
        large = self.elements(self.usual | self.at_batch(1)) > _LARGE
        counts = (2, 1) if large else (2, 1, 3)
        return [self.usual | self.at_batch(count * self.least) for count in counts]

    def _runs(self, sizes: Sizes, count: int) -> bool:
        try:
            with same_noise():
                replace(resized(self._example, sizes), count=count).run(self._model)
        except Exception as error:
            self._error = self._error or error
            return False
        return True

    def _find_batch(self) -> tuple[Group, int]:
        """The first axis, or else another of that length, as in a recurrent layer's state."""
        count = len(self._example)
        choices = []
        for place, shape in enumerate(self.shapes):
            axes = [((place, axis),) for axis, size in enumerate(shape) if size == count]
            choices.append([*axes, ()] if shape[:1] == (count,) else [(), *axes])
        for layout in itertools.islice(itertools.product(*choices), _MOST_LAYOUTS):
            group = tuple(itertools.chain(*layout))
            for least in (size for size in range(1, count + 1) if group and count % size == 0):
                counts = {least, 2 * least, 3 if least == 1 == count // 2 else least} - {count}
                if all(self._runs(dict.fromkeys(group, size), size) for size in sorted(counts)):
                    return group, least
        cause = f" ({type(self._error).__name__}: {self._error})" if self._error else ""
        raise ValueError(
            f"the model runs on {self._example.describe()}, but no batch axis was found on which "
            f"it takes another batch size than {count}{cause}. It must take its inputs as tensors, "
            "and read the batch size from their shapes"
        )

    def _find_sides(self) -> list[Group]:
        """Axes that vary alone, and then sets of the others, as of a picture and its half."""
        left = [
            (place, axis)
            for place, shape in enumerate(self.shapes)
            for axis, size in enumerate(shape)
            if size > 1 and (place, axis) not in self.batch and not _is_channels(shape, axis)
        ]
        groups: list[Group] = []
        for group in dict.fromkeys(self._groupings(left)):
            if not set(group) <= set(left):
                continue
            steps = dict.fromkeys((3, 32, self.shortest(group)))
            least = self.at_batch(self.least)
            if any(self._runs(least | self.moved(group, step), self.least) for step in steps):
                groups.append(group)
                left = [axis for axis in left if axis not in group]
        return groups

    def _groupings(self, axes: Iterable[Axis]) -> Iterator[Group]:
        kinds: list[dict[Any, list[Axis]]] = [defaultdict(list) for _ in range(5)]
        for place, axis in axes:
            shape = self.shapes[place]
            from_end = len(shape) - axis
            spatial = axis > 1 or len(shape) == 2
            keys = (place, axis), (from_end, len(shape)), (from_end, spatial), shape[axis], spatial
            for kind, key in zip(kinds, keys, strict=True):
                kind[key].append((place, axis))
        return (tuple(group) for kind in kinds for group in kind.values())

    def _other_sizes(self) -> list[Sizes]:
        def stretched(steps: Iterable[int]) -> list[Sizes]:
            sizes = self.at_batch(self.least)
            for group, step in zip(self.sides, itertools.cycle(steps), strict=False):
                sizes |= self.moved(group, step)
            return [sizes] if self.sides and self._runs(sizes, self.least) else []

        found = stretched((3, 5)) + stretched((32, 64))
        return found or stretched(map(self.shortest, self.sides))


def _is_channels(shape: torch.Size, axis: int) -> bool:
    """Of a picture or a volume. A model may take more of them, but nobody means that by size."""
    if len(shape) < 4:
        return False
    return axis == (len(shape) - 1 if shape[-1] <= 4 < shape[1] else 1)
