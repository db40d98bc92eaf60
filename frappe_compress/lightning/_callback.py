"""Compression as one step of a Lightning run."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from dataclasses import replace
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

import torch
from pytorch_lightning import Callback
from torch import nn
from tqdm import tqdm

from frappe_compress._checks import check_count
from frappe_compress._settings import Settings
from frappe_compress._state import in_eval, seeded
from frappe_compress._warn import warn
from frappe_compress.blocks import CPBlock
from frappe_compress.core import Forward, Reader, output_tensors
from frappe_compress.evaluation import Metric
from frappe_compress.lightning import _trainer
from frappe_compress.model import (
    NOT,
    LayerSpec,
    Support,
    count_parameters,
    fidelity,
    matching,
    named_layers,
    select,
    set_fidelity,
    swap,
    within,
)
from frappe_compress.pipeline import DEFAULT_RULE, compress
from frappe_compress.search import RankSpec, needs_of, read_rank
from frappe_compress.search.goals import Tolerance
from frappe_compress.storage import for_checkpoint, from_checkpoint, layers_for, load

if TYPE_CHECKING or find_spec("lightning") is None:
    _Base = Callback
else:  # each of the two packages accepts only subclasses of its own Callback
    from lightning.pytorch import Callback as _Twin

    class _Base(Callback, _Twin):
        pass


_log = logging.getLogger("frappe_compress")
_GROUPS = "frappe_compress_parameter_groups"


class FrappeCompression(_Base):
    """Compress the module when epoch ``at_epoch`` starts, and go on training it.

    Optimizers, schedulers, DDP and checkpoints follow the swap, and a run can resume from either
    side of it. Scores from before it are forgotten, so the best checkpoint is a compressed one.

    Parameters
    ----------
    layer
        As for ``compress``. If the module holds one network, names may be relative to that.
    at_epoch
        Counted from 0; 0 compresses before any training.
    calibration
        As for ``compress``, or ``"train"`` for the training loader. That is also what checks
        the picks of ``Frappe`` if you give no inputs.
    metric
        For a ``Tolerance`` that has none of its own.
    rank, example_input, forward, form, solver, seed, progress, effort, outputs
        As for ``compress``. ``forward`` gets the whole module, and a batch.
    """

    def __init__(
        self,
        layer: LayerSpec = None,
        *,
        at_epoch: int = 0,
        rank: RankSpec = DEFAULT_RULE,
        calibration: Any = None,
        example_input: Any = None,
        forward: Forward | None = None,
        metric: Metric | None = None,
        form: str = "cp3",
        solver: str = "als",
        seed: int = 0,
        progress: bool = True,
        effort: float = 1.0,
        outputs: str | None = None,
    ) -> None:
        Settings(form, solver, seed, effort, outputs=outputs)
        _, self._layer = read_rank(rank, layer)
        if isinstance(calibration, str) and calibration != "train":
            raise ValueError(f"calibration must be 'train', inputs or batches, got {calibration!r}")
        if metric is not None:
            if not isinstance(rank, Tolerance) or rank.metric is not None:
                raise ValueError("metric= is for rank=Tolerance(...) without a metric of its own")
            rank = replace(rank, metric=metric)
        self.at_epoch = check_count(at_epoch, "at_epoch", 0)
        self._rank = rank
        self._calibration = calibration
        self._options: dict[str, Any] = {
            "form": form,
            "solver": solver,
            "seed": seed,
            "outputs": outputs,
            "example_input": example_input,
            "progress": progress,
            "effort": effort,
        }
        self._forward = forward
        self._tried = False
        self._groups: list[Any] = []
        self._sizes: dict[Any, float] = {}  # of the weights that other callbacks hold
        self._hooks = ExitStack()

    @property
    def state_key(self) -> str:
        return f"FrappeCompression({self._layer!r}, at_epoch={self.at_epoch})"

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        self._hooks.close()
        self._tried, self._groups = False, []

        # A callback's own load hook runs after the weights load, which is too late to add blocks.
        def before_weights_load(module: nn.Module, state: Mapping[str, Any], *_: Any) -> None:
            with _trainer.following(trainer):
                swap(module, layers_for(module, state, Support.of(module).stock), ExitStack())

        if stage == "fit":
            _trainer.check_trainer(trainer, self.at_epoch)
        self._hooks.enter_context(pl_module.register_load_state_dict_pre_hook(before_weights_load))
        # The tuner's trial runs switch other callbacks off, yet must see the model to be trained.
        # They start in on_fit_start, so ours must come first.
        if _trainer.is_tuning(trainer) and not self.at_epoch:
            trainer.callbacks = sorted(trainer.callbacks, key=lambda callback: callback is not self)

    def on_fit_start(self, trainer: Any, pl_module: Any) -> None:
        _trainer.regroup(trainer, self._groups)
        if not self._is_compressed(pl_module):
            network, layer, _ = self._target(pl_module)
            select(network, layer)  # a wrong name should fail now, not at at_epoch
        if _trainer.is_tuning(trainer) and not self.at_epoch:
            self._compress(trainer, pl_module)

    def on_train_start(self, trainer: Any, pl_module: Any) -> None:
        # A run that resumes in the middle of an epoch does not start that epoch again.
        if trainer.ckpt_path and trainer.current_epoch >= self.at_epoch:
            self._compress(trainer, pl_module)

    def on_train_epoch_start(self, trainer: Any, pl_module: Any) -> None:
        if trainer.current_epoch >= self.at_epoch:
            self._compress(trainer, pl_module)
        elif not self._is_compressed(pl_module):
            layers = matching(*self._target(pl_module)[:2])
            copies = _trainer.held_copies(trainer, layers)
            self._sizes = {callback: _trainer.size_of(held) for callback, held in copies.items()}

    def on_train_end(self, trainer: Any, pl_module: Any) -> None:
        self._warn_if_dense(pl_module, "training ended")

    def on_test_start(self, trainer: Any, pl_module: Any) -> None:
        self._warn_if_dense(pl_module, "these weights are from")

    def on_save_checkpoint(self, trainer: Any, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint[_GROUPS] = _trainer.parameter_groups(trainer)
        checkpoint.update(for_checkpoint(pl_module))

    def on_load_checkpoint(self, trainer: Any, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        self._groups = checkpoint.get(_GROUPS, [])
        _trainer.rename_unfrozen(checkpoint, self._groups)
        set_fidelity(pl_module, from_checkpoint(checkpoint).get("fidelity"))

    def teardown(self, trainer: Any, pl_module: Any, stage: str) -> None:
        self._hooks.close()

    def on_exception(self, trainer: Any, pl_module: Any, exception: BaseException) -> None:
        self._hooks.close()

    def _target(self, module: nn.Module) -> tuple[nn.Module, LayerSpec, RankSpec]:
        """What to call ``compress`` on: the module's only network, unless it has a ``forward``."""
        layer, rank = self._layer, self._rank
        children = {name: child for name, child in module.named_children() if named_layers(child)}
        if len(children) != 1:
            return module, layer, rank
        name, network = children.popitem()
        if "" in named_layers(network):  # it is one layer
            return module, layer, rank
        owner = next(kind for kind in type(module).__mro__ if "forward" in vars(kind))
        own_forward = owner.__name__ != "LightningModule" or self._forward is not None

        def rename(pattern: str) -> str:
            if pattern.startswith(NOT):
                return NOT + rename(pattern.removeprefix(NOT))
            inside = pattern.removeprefix(f"{name}.") if within(module, pattern) else pattern
            return f"{name}.{inside}" if own_forward else inside

        if layer is not None:
            layer = [rename(pattern) for pattern in ([layer] if isinstance(layer, str) else layer)]
        if isinstance(rank, Mapping):
            rank = {rename(pattern): value for pattern, value in rank.items()}
        return module if own_forward else network, layer, rank

    def _is_compressed(self, module: nn.Module) -> bool:
        network, layer, _ = self._target(module)
        return any(isinstance(match, CPBlock) for match in matching(network, layer))

    def _warn_if_dense(self, module: nn.Module, what: str) -> None:
        if not (self._tried or self._is_compressed(module)):
            warn(f"the model is dense: {what} before at_epoch={self.at_epoch}")

    def _lacks_inputs(self) -> bool:
        """Whether ``compress`` would have to guess at inputs."""
        needs = needs_of(self._rank)
        has_example = self._options["example_input"] is not None or needs.example_input is not None
        return needs.ranks_named and not has_example

    def _usable_batches(self, trainer: Any, network: nn.Module) -> Any:
        """The training batches, if the network runs on them as they come."""
        with suppress(Exception), seeded(0), torch.no_grad(), in_eval(network):
            batches = _trainer.training_batches(trainer)
            first = Reader(network, self._forward, "calibration").first(batches)
            output_tensors(first.run(network))
            return batches
        return None

    def _compress(self, trainer: Any, module: nn.Module) -> None:
        if self._tried or self._is_compressed(module):
            return
        network, layer, rank = self._target(module)
        _trainer.check_holders(trainer, matching(network, layer), self._sizes)
        self._tried = True
        dense = count_parameters(module)
        self._hooks.close()  # the hook is for checkpoints, and must not fire in the load below
        with _trainer.following(trainer):
            if trainer.is_global_zero:
                batches = self._calibration
                if isinstance(batches, str):
                    batches = _trainer.training_batches(trainer)
                elif batches is None and self._lacks_inputs():
                    batches = self._usable_batches(trainer, network)
                compress(
                    network,
                    layer,
                    rank=rank,
                    calibration=batches,
                    forward=self._forward,
                    **self._options,
                )
            if trainer.world_size > 1:
                weights = {name: value.cpu() for name, value in module.state_dict().items()}
                measured = trainer.strategy.broadcast(fidelity(module))
                set_fidelity(load(module, trainer.strategy.broadcast(weights)), measured)
        _trainer.forget_dense_scores(trainer)
        if trainer.is_global_zero:
            self._report(trainer, module, dense)

    def _report(self, trainer: Any, module: Any, dense_params: int) -> None:
        layers = named_layers(module).items()
        ranks = {name: layer.rank for name, layer in layers if isinstance(layer, CPBlock)}
        figures: dict[str, float] = {f"frappe/rank/{name}": rank for name, rank in ranks.items()}
        figures["frappe/dense_params"] = dense_params
        figures["frappe/params"] = count_parameters(module)
        verdict = fidelity(module)
        if verdict is not None:
            figures["frappe/output_error"] = verdict.error
            if verdict.drop is not None:
                figures["frappe/drop"] = verdict.drop
        _log.info("compressed at epoch %d: %s", trainer.current_epoch, figures)
        for logger in trainer.loggers:
            logger.log_metrics(figures, step=trainer.global_step)
        if self._options["progress"] and ranks:
            listed = ", ".join(f"{name} to rank {rank}" for name, rank in ranks.items())
            outcome = verdict or "Its outputs were not compared with the dense ones."
            text = f"Compressed at epoch {trainer.current_epoch}: {listed}. {outcome}"
            tqdm.write(text)
