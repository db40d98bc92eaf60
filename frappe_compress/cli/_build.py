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
from frappe_compress.cli._processors import Wishes
from frappe_compress.storage import load, read_weights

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
    given = vars(args)
    options: dict[str, Any] = {} if args.classes is None else {"num_classes": args.classes}
    args.wishes = Wishes(*map(given.get, Wishes._fields))
    args.processor = None
    if on_a_hub(args.model):
        model = _from_a_hub(args)
    elif ":" in args.model:
        model = imported(args.model)(**options)
        check_model(model, f"the result of {args.model}")
    else:
        model = _from_torchvision(args, options)
    args.shape = given.get("shape") or (3, 224, 224)
    if args.weights is not None:
        load(model, args.weights, key=given.get("weights_key"))
    set_mode(model, False)
    return model


def _from_a_hub(args: Namespace) -> nn.Module:
    hub = published(args.model, args.classes, args.weights is None, args.wishes)
    args.class_names = args.class_names or hub.class_names
    if not args.forward:  # which may return anything
        args.outputs = args.outputs or hub.outputs
    args.processor = hub.processor
    if hub.processor is not None:
        for name in Wishes._fields:
            setattr(args, name, getattr(args, name) or getattr(hub.processor, name))
    takes = getattr(hub.model, "main_input_name", "pixel_values")
    if takes != "pixel_values" and not (args.shape or args.data):
        raise ValueError(f"{args.model} takes {takes}, and no pictures; give --data or --shape")
    return hub.model


def _from_torchvision(args: Namespace, options: dict[str, Any]) -> Any:
    from torchvision import models

    name = args.model
    if name not in models.list_models():
        raise ValueError(f"{name!r} is not a torchvision model; for your own, use module:callable")
    if name in models.list_models(models.segmentation) + models.list_models(models.detection):
        options["weights_backbone"] = None  # or torchvision would download them
    if name in _RESCALING:
        heads = any(_RESCALING[name] in key for key in read_weights(args.weights, "meta"))
        options |= {"transform_input": True, "aux_logits": heads, "init_weights": False}
        print(
            f"{name} is built with transform_input=True, as for its published weights",
            file=sys.stderr,
        )
    return models.get_model(name, **options)
