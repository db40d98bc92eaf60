"""The model, and the functions, that the arguments name."""

from __future__ import annotations

import os
import sys
from argparse import Namespace
from importlib import import_module
from typing import Any

from torch import nn

from frappe_compress._checks import check_model
from frappe_compress._state import set_mode
from frappe_compress.cli._hubs import published
from frappe_compress.cli._parser import on_a_hub
from frappe_compress.storage._load import load
from frappe_compress.storage._weights import read_weights

# With their published weights, torchvision builds these to rescale their inputs once more.
_RESCALING = {"googlenet": "aux1.", "inception_v3": "AuxLogits."}


def imported(name: str | None) -> Any:
    """The callable ``module:name``, from the current folder or the environment."""
    if name is None:
        return None
    module, _, attribute = name.rpartition(":")
    if not module:
        raise ValueError(f"{name!r} is not of the form module:callable")
    sys.path.insert(0, os.getcwd())
    try:
        function = getattr(import_module(module), attribute, None)
    finally:
        sys.path.remove(os.getcwd())
    if not callable(function):
        raise ValueError(f"module {module!r} has no callable named {attribute!r}")
    return function


def open_model(args: Namespace) -> nn.Module:
    """Build the model, and fill the gaps in ``args`` with what was published with it."""
    options: dict[str, Any] = {} if args.classes is None else {"num_classes": args.classes}
    facts: dict[str, Any] = {}
    if on_a_hub(args.model):
        model, facts = published(args.model, options, args.weights is None)
    elif ":" in args.model:
        model = imported(args.model)(**options)
        check_model(model, f"the result of {args.model}")
    else:
        model = _from_torchvision(args, options)
    if getattr(args, "forward", None):  # it may return anything
        facts.pop("outputs", None)
    for name, value in ({"shape": (3, 224, 224)} | facts).items():
        vars(args)[name] = vars(args).get(name) or value
    if args.weights is not None:
        load(model, args.weights)
    set_mode(model, False)
    return model


def _from_torchvision(args: Namespace, options: dict[str, Any]) -> Any:
    from torchvision import models

    name = args.model
    if name not in models.list_models():
        raise ValueError(f"{name!r} is not a torchvision model; for your own, use module:callable")
    if name in models.list_models(models.segmentation) + models.list_models(models.detection):
        options["weights_backbone"] = None  # or torchvision would download them
    if name in _RESCALING:
        heads = any(_RESCALING[name] in key for key in read_weights(args.weights, "meta")[0])
        options |= {"transform_input": True, "aux_logits": heads, "init_weights": False}
        print(
            f"{name} is built with transform_input=True, as for its published weights",
            file=sys.stderr,
        )
    return models.get_model(name, **options)
