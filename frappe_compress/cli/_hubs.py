"""Published models, ``timm:NAME`` and ``hf:NAME_OR_FOLDER``, through their libraries' loaders."""

from __future__ import annotations

import difflib
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from torch import nn

from frappe_compress.storage._load import load

_LIBRARIES = {"timm": "timm", "hf": "transformers"}
_OFFLINE = ("Connect", "Offline", "Timeout", "Proxy")  # in the names of the clients' errors


def published(
    name: str, options: dict[str, Any], pretrained: bool
) -> tuple[nn.Module, dict[str, Any]]:
    """The model, and any ``shape``, ``mean``, ``std``, ``crop``, ``class_names``, ``outputs``."""
    hub, _, rest = name.partition(":")
    library = _LIBRARIES[hub]
    if find_spec(library) is None:
        raise ImportError(f"{name} needs the {hub} extra: pip install {library}")
    with _downloading(name):
        if hub == "timm":
            return _from_timm(rest, options, pretrained)
        return _from_transformers(rest, options)


@contextmanager
def _downloading(name: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        causes = _causes(error)
        kinds = " ".join(type(cause).__name__ for cause in causes)
        codes = {getattr(getattr(cause, "response", None), "status_code", None) for cause in causes}
        if codes & {401, 403, 404} or "Validation" in kinds:
            raise ValueError(
                f"{name} is unknown: it is no folder, and no model on the hub that you may read"
            ) from error
        if any(word in kinds for word in (*_OFFLINE, "LocalEntryNotFound")):
            raise OSError(
                f"{name} is not in the cache, and there is no network connection to the hub"
            ) from error
        raise


def _causes(error: BaseException | None) -> list[BaseException]:
    """The error, and those that led to it."""
    causes = []
    while error is not None and error not in causes:
        causes.append(error)
        error = error.__cause__ or error.__context__
    return causes


def _from_timm(
    name: str, options: dict[str, Any], pretrained: bool
) -> tuple[nn.Module, dict[str, Any]]:
    import timm.data

    data: Any = timm.data
    known = timm.list_pretrained()
    if ":" not in name and name not in known and ("." in name or not timm.is_model(name)):
        nearest = ", ".join(difflib.get_close_matches(name, known, cutoff=0))
        raise ValueError(f"timm:{name} is unknown to timm; the nearest names are {nearest}")
    model: Any = timm.create_model(name, pretrained=pretrained, **options)
    config = data.resolve_model_data_config(model)
    names = [[label] for label in model.pretrained_cfg.get("label_names", ())]
    subset = data.infer_imagenet_subset(model)
    if subset and not names:
        info = data.ImageNetInfo(subset)
        for label in info.label_names():
            names.append([label, *info.label_name_to_description(label).split(", ")])
    facts = {"shape": config["input_size"], "mean": config["mean"], "std": config["std"]}
    if pretrained and model.num_classes > 1:
        facts["outputs"] = "classes"
    return model, facts | {"crop": min(config["crop_pct"], 1.0), "class_names": names}


def _from_transformers(name: str, options: dict[str, Any]) -> tuple[nn.Module, dict[str, Any]]:
    import transformers
    from PIL import Image

    if options:
        raise ValueError("--classes does not go with hf:, whose config gives the classes")
    config = transformers.AutoConfig.from_pretrained(name, trust_remote_code=False)
    kind = getattr(transformers, (config.architectures or ["AutoModel"])[0], None)
    if kind is None:
        raise ValueError(f"hf:{name} needs code from the hub, which is never run")
    model, loading = kind.from_pretrained(name, trust_remote_code=False, output_loading_info=True)
    if loading["missing_keys"] and Path(name).is_dir():  # it may hold blocks
        load(model, name)
    labels = config.id2label
    names = [label.split(", ") for _, label in sorted(labels.items())]
    facts: dict[str, Any] = {"class_names": None if labels.get(0) == "LABEL_0" else names}
    single_label = getattr(config, "problem_type", None) in (None, "single_label_classification")
    if kind.__name__.endswith("ForImageClassification") and single_label and len(labels) > 1:
        facts["outputs"] = "classes"
    try:
        processor = transformers.AutoImageProcessor.from_pretrained(name, trust_remote_code=False)
    except OSError:
        print(f"hf:{name} has no image processor, so --shape, --mean and --std apply")
        return model, facts
    scale = 255 * processor.rescale_factor if processor.do_rescale else 255
    mean, std = (
        (processor.image_mean, processor.image_std) if processor.do_normalize else ([0], [1])
    )
    example = processor(Image.new("RGB", (512, 512)), return_tensors="pt")["pixel_values"]
    crop = getattr(processor, "crop_pct", None) if example.shape[-1] < 384 else None
    facts |= {"mean": [value / scale for value in mean], "std": [value / scale for value in std]}
    return model, facts | {"shape": example.shape[1:], "crop": crop or 1.0}
