"""One call of ``compress``, as a rank rule sees it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Protocol, runtime_checkable

from torch import nn

from frappe_compress.blocks._block import CPBlock, from_factors
from frappe_compress.blocks._layout import Dense, Layout
from frappe_compress.blocks._swap import swapped
from frappe_compress.cp._decompose import fit
from frappe_compress.pipeline._select import Selection
from frappe_compress.pipeline.calibration._calibrator import Calibrator
from frappe_compress.pipeline.calibration._layer_fit import dense_groups

Ranks = Mapping[str, int | None]
_IMAGE_CHANNELS = 4


@runtime_checkable
class RankRule(Protocol):
    """Anything with this method can be the ``rank`` of ``compress``."""

    def ranks(self, job: Job) -> Ranks:
        """Map names in ``job.layers`` to ranks. A layer left out, or given None, stays dense."""


class Job:
    """The layers that await a rank. ``compress`` makes it, and hands it to the rule.

    Attributes
    ----------
    model
        The model, still dense, in eval mode.
    layers
        The selected layers by name.
    """

    def __init__(
        self,
        model: nn.Module,
        selection: Selection,
        named: bool,
        calibrator: Calibrator | None,
        form: str,
        solver: str,
        seed: int,
    ) -> None:
        self.model = model
        self.layers: Mapping[str, Dense] = selection.layers
        self._notes = selection.skipped
        self._named = named
        self._calibrator = calibrator
        self._form, self._solver, self._seed = form, solver, seed
        self._fitted: dict[frozenset[tuple[Dense, int]], dict[Dense, CPBlock]] = {}

    @contextmanager
    def trial(self, ranks: Ranks) -> Iterator[nn.Module]:
        """Hold the model compressed at ``ranks`` for the length of a ``with``.

        If the rule then returns the same ranks, the model gets these very blocks.
        """
        with swapped(self.model, self._blocks(ranks)):
            yield self.model

    def _layout(self, name: str) -> Layout:
        return Layout.of(self.layers[name], self._form)

    def _reads_image(self, name: str) -> bool:
        """Whether this is the first of several layers, and has as few inputs as an image."""
        layout = self._layout(name)
        first = len(self.layers) > 1 and name == next(iter(self.layers))
        return first and layout.groups * layout.shape[1] <= _IMAGE_CHANNELS

    def _by_layer(self, ranks: Ranks) -> dict[Dense, int]:
        return {self.layers[name]: rank for name, rank in ranks.items() if rank is not None}

    def _blocks(self, ranks: Ranks) -> dict[Dense, CPBlock]:
        wanted = self._by_layer(ranks)
        if (key := frozenset(wanted.items())) not in self._fitted:
            blocks = self._calibrator.fit(wanted) if self._calibrator and wanted else {}
            self._fitted[key] = {
                layer: blocks[layer] if layer in blocks else self._from_weight(layer, rank)
                for layer, rank in wanted.items()
            }
        return self._fitted[key]

    def _from_weight(self, layer: Dense, rank: int) -> CPBlock:
        weights = dense_groups(layer, Layout.of(layer, self._form).shape)
        groups = [fit(weight, rank, self._solver, self._seed) for weight in weights]
        return from_factors(layer, groups, self._form, layer.bias)
