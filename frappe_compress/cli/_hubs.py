"""Published models, ``timm:NAME`` and ``hf:NAME_OR_FOLDER``, through their libraries' loaders."""

from __future__ import annotations

import difflib
import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

from PIL import Image
from torch import nn

from frappe_compress._warn import warn
from frappe_compress.cli._processors import (
    Processor,
    Wishes,
    of_timm,
    of_transformers,
    run_processor,
)
from frappe_compress.storage import load

_LIBRARIES = {"timm": "timm", "hf": "transformers"}
_HEADS = ("ImageClassification", "SemanticSegmentation", "ObjectDetection")
_PROCESSOR_FILES = ("preprocessor_config.json", "processor_config.json")
_OFFLINE = ("Connect", "Offline", "Timeout", "Proxy")  # in the names of the clients' errors


class Published(NamedTuple):
    """A model, and what its library says of it. Each class has a list of synonyms."""

    model: nn.Module
    processor: Processor | None
    class_names: list[list[str]] | None
    outputs: str | None


def published(name: str, classes: int | None, pretrained: bool, wishes: Wishes) -> Published:
    hub, _, rest = name.partition(":")
    library = _LIBRARIES[hub]
    if find_spec(library) is None:
        raise ImportError(f"{name} needs the {hub} extra: pip install {library}")
    with _downloading(name):
        if hub == "timm":
            return _from_timm(rest, classes, pretrained, wishes)
        if classes is not None:
            raise ValueError("--classes does not go with hf:, whose config gives the classes")
        return _from_transformers(rest, pretrained, wishes)


@contextmanager
def _downloading(name: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        causes = _causes(error)
        kinds = " ".join(type(cause).__name__ for cause in causes)
        codes = {getattr(getattr(cause, "response", None), "status_code", None) for cause in causes}
        if codes & {401, 403, 404} or "HFValidationError" in kinds:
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


def _from_timm(name: str, classes: int | None, pretrained: bool, wishes: Wishes) -> Published:
    import timm

    known = timm.list_pretrained()
    if ":" not in name and name not in known and ("." in name or not timm.is_model(name)):
        nearest = ", ".join(difflib.get_close_matches(name, known, cutoff=0))
        raise ValueError(f"timm:{name} is unknown to timm; the nearest names are {nearest}")
    model: Any = timm.create_model(name, pretrained=pretrained, num_classes=classes)
    usual = model.pretrained_cfg["num_classes"]
    if pretrained and classes not in (None, usual):
        raise ValueError(
            f"timm:{name} was published with {usual} classes, so with --classes {classes} its head "
            "would be random; give the --weights that you trained"
        )
    outputs = "classes" if pretrained and model.num_classes > 1 else None
    return Published(model, of_timm(model, wishes), _timms_classes(model), outputs)


def _timms_classes(model: Any) -> list[list[str]] | None:
    import timm.data

    data: Any = timm.data
    labels = model.pretrained_cfg.get("label_names", ())
    if isinstance(labels, dict):  # by number, which JSON turns into text
        labels = [label for _, label in sorted(labels.items(), key=lambda item: int(item[0]))]
    if len(labels) == model.num_classes:
        return [[label] for label in labels]
    subset = data.infer_imagenet_subset(model)
    if not subset:
        return None
    info = data.ImageNetInfo(subset)
    return [[id, *info.label_name_to_description(id).split(", ")] for id in info.label_names()]


def _from_transformers(name: str, pretrained: bool, wishes: Wishes) -> Published:
    model = _transformers_model(name, pretrained)
    config = model.config
    labels = config.id2label
    names = [label.split(", ") for _, label in sorted(labels.items())]
    single_label = getattr(config, "problem_type", None) in (None, "single_label_classification")
    classifies = type(model).__name__.endswith("ForImageClassification")
    outputs = "classes" if classifies and single_label and len(labels) > 1 else None
    library = _image_processor(name) if model.main_input_name == "pixel_values" else None
    processor = None
    if library is None:
        print(f"hf:{name} has no image processor, so --shape, --mean and --std apply")
    else:
        processor = of_transformers(library, getattr(config, "num_channels", 3), wishes)
    return Published(model, processor, None if labels.get(0) == "LABEL_0" else names, outputs)


def _transformers_model(name: str, pretrained: bool) -> Any:
    """In float32. Unless its weights will be replaced, none of them is random."""
    import transformers

    with _blaming(name, "config.json"):
        config = transformers.AutoConfig.from_pretrained(name, trust_remote_code=False)
    if not config.architectures:
        return _without_architecture(name)
    kind = getattr(transformers, config.architectures[0], None)
    if kind is None:
        raise ValueError(
            f"hf:{name} needs code from the hub, which is never run: transformers has no "
            f"{config.architectures[0]}, which config.json gives as its 'architectures'"
        )
    with _blaming(name, "config.json or its weights"):
        model, loading = _loaded(kind, name)
    missing = sorted(loading["missing_keys"])
    if missing and Path(name).is_dir():  # it may hold blocks
        load(model, name)
    elif missing and pretrained:
        warn(f"hf:{name} lacks {len(missing)} weights, such as {missing[0]!r}, which are random")
    return model


def _loaded(kind: Any, name: str) -> tuple[Any, dict[str, Any]]:
    options = {"trust_remote_code": False, "output_loading_info": True, "dtype": "float32"}
    model, loading = kind.from_pretrained(name, **options)
    return model, loading


def _without_architecture(name: str) -> Any:
    """The bare model, or else the one with a head, that has a place for every weight."""
    import transformers

    for kind in ("AutoModel", *(f"AutoModelFor{head}" for head in _HEADS)):
        try:
            model, loading = _loaded(getattr(transformers, kind), name)
            if loading["missing_keys"]:
                load(model, name)  # it may hold blocks
            elif loading["unexpected_keys"]:
                continue
        except (ValueError, FileNotFoundError):
            continue
        return model
    raise ValueError(
        f"config.json of hf:{name} has no 'architectures', and its weights fit no usual model; "
        "add the name of the model's class there"
    )


@contextmanager
def _blaming(name: str, file: str) -> Iterator[None]:
    """Name the file behind a library's error. Its own ``OSError`` does that already."""
    try:
        yield
    except (OSError, ImportError):
        raise
    except Exception as error:
        raise ValueError(f"{file} of hf:{name} cannot be used: {error}") from error


def _image_processor(name: str) -> Any:
    """One that works, or None if the model has none."""
    import transformers

    try:
        library = transformers.AutoImageProcessor.from_pretrained(name, trust_remote_code=False)
        _try_out(library)
    except Exception as error:
        path = _processor_file(name)
        if path is None:
            return None
        raise ValueError(f"{path} cannot be used{_field_at_fault(path)}: {error}") from error
    return library


def _try_out(library: Any) -> None:
    picture = Image.new("RGB", (64, 48))
    try:
        run_processor(library, picture)
    except (ValueError, RuntimeError):  # it may be for grey pictures
        run_processor(library, picture.convert("L"))


def _processor_file(name: str) -> Path | None:
    from transformers.utils.hub import cached_file

    for file in _PROCESSOR_FILES:
        with suppress(OSError):
            path = cached_file(name, file)
            if path is not None:
                return Path(path)
    return None


def _field_at_fault(path: Path) -> str:
    """Words that name the one field without which the processor would work, if there is one."""
    import transformers

    with suppress(Exception):
        settings = json.loads(path.read_bytes())
        kind = getattr(transformers, settings["image_processor_type"])
        for field in settings:
            with suppress(Exception):
                _try_out(kind.from_dict({key: settings[key] for key in settings.keys() - {field}}))
                return f" with its {field!r}"
    return ""
