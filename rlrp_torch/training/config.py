"""Training configurations: reading them as people save them, and recording what a run used."""

import json
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import yaml
from jsonargparse import Namespace, set_dumper, set_loader
from lightning.pytorch.cli import LightningArgumentParser
from torch import nn

from rlrp_torch import _stored
from rlrp_torch._support.checks import check_version
from rlrp_torch._support.imports import dotted_path
from rlrp_torch.files.blueprint import settings_of
from rlrp_torch.files.classes import CLASSES
from rlrp_torch.files.configs import Keys, parse_yaml, read_yaml

VERSION = 2
_DEFINING = ("seed_everything", "model", "data", "start_from")
_INCIDENTAL = ("data.workers", "data.max_pixels")
_SINCE_VERSION_2 = ("data.cartoons", "data.observed", "data.drawings", "data.materials")
_TEXTS = (
    *("output", "start_from", "trainer.max_time", "trainer.default_root_dir"),
    *("data.images", "data.validation_images", *_SINCE_VERSION_2),
)
_WHOLE = re.compile(r"([^=]+\.py:[\w.]+)$")
_INLINE = re.compile(r"""([^\s"'=,{\[]+\.py:[\w.]+)""")
_DOTTED = re.compile(r"(?<![\w./\\-])\w+(?:\.\w+)+")

# jsonargparse reads flags, and any string, as YAML too.
PARSER_MODE = "rlrp_torch"
set_loader(PARSER_MODE, lambda text: parse_yaml(text, _is_text), (yaml.YAMLError,))
set_dumper(PARSER_MODE, lambda data: yaml.safe_dump(data, sort_keys=False, allow_unicode=True))


class ConfigParser(LightningArgumentParser):
    """Reads files in any Unicode encoding, checks their version, and raises on bad input."""

    def parse_path(self, path: Any, *args: Any, **kwargs: Any) -> Namespace:
        settings = _stored.with_present_names(read_yaml(path, _is_text))
        if not isinstance(settings, dict):
            raise ValueError(f"{path} holds no settings: expected keys such as model and data")
        check_version(path, settings.pop("version", VERSION), VERSION)
        for key in ("output", "seed_everything", "model", "data", "trainer"):
            if key in settings and settings[key] in (None, ""):
                raise ValueError(f"{path}: {key} is empty: give it a value, or leave the key out")
        text = yaml.safe_dump(_with_dotted_paths(settings))
        return self.parse_string(text, Path(path).name, *args, **kwargs)


def _is_text(keys: Keys) -> bool:
    return ".".join(keys) in _TEXTS


def dotted_flags(argv: list[str]) -> list[str]:
    """Flags with each `mine.py:Model` as `mine.Model`, and the modules they name importable."""
    for name in _DOTTED.findall(" ".join(argv)):
        _importable(name)
    return [
        (_INLINE if "{" in word else _WHOLE).sub(lambda found: dotted_path(found[1]), word)
        for word in argv
    ]


def _with_dotted_paths(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _with_dotted_paths(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_with_dotted_paths, value))
    return _importable(value) if isinstance(value, str) else value


def _importable(text: str) -> str:
    """A class's path as jsonargparse can import it today. Other text stays as it is."""
    if text in CLASSES or "." not in text or os.path.lexists(text):
        return CLASSES.get(text, text)
    return dotted_path(text)


def full_time(text: str) -> str:
    """A `max_time` of H:MM:SS or D:HH:MM:SS in the second form, which is Lightning's."""
    if not re.fullmatch(r"(\d+:){2,3}\d+", text := text.strip()):
        raise ValueError(f"trainer.max_time must be H:MM:SS or D:HH:MM:SS, not {text}")
    return ":".join(field.zfill(2) for field in f"0:{text}".split(":")[-4:])


def recorded(parser: LightningArgumentParser, config: Namespace) -> dict[str, Any]:
    """The configuration as plain data, with those of the trainer's options that were changed."""
    full, defaults = (
        yaml.safe_load(parser.dump(settings, skip_none=False, skip_validation=True))
        for settings in (config, parser.get_defaults())
    )
    for section in ("model", "data"):
        for key, default in defaults[section].items():
            # jsonargparse lets null pass for any type.
            if default is not None and full[section].get(key) is None:
                raise ValueError(f"{section}.{key} is empty: give it a value, or leave the key out")
    trainer = {k: v for k, v in full["trainer"].items() if v != defaults["trainer"].get(k)}
    kept = {key: full[key] for key in _DEFINING}
    record: dict[str, Any] = json.loads(
        json.dumps({"version": VERSION, **kept, "trainer": trainer})
    )
    return record


def differences(old: Mapping[str, Any], new: Mapping[str, Any]) -> Iterator[str]:
    """In words, each setting that makes `new` another run than `old`."""
    before, after = (dict(flat({key: run.get(key) for key in _DEFINING})) for run in (old, new))
    if old.get("version") == 1:
        before = dict.fromkeys(_SINCE_VERSION_2) | before
    for key, value in before.items():
        # A key that only one side has came with another class, or with another release.
        if key not in _INCIDENTAL and not _same(value, after.get(key, value)):
            yield f"{key} = {value}, not {after[key]}"


def _same(old: Any, new: Any) -> bool:
    """One of our classes may have had another path in the release that began the run."""
    return bool(old == new or CLASSES.get(str(old), old) == CLASSES.get(str(new), new))


def remember_arguments(module: object, specification: object) -> None:
    """Give a user's module the `settings` that the configuration built it from, if it has none."""
    if not (isinstance(module, nn.Module) and isinstance(specification, dict)):
        return
    arguments = specification.get("init_args", {}) | specification.get("dict_kwargs", {})
    if (settings := settings_of(module)) is not None:
        for name, argument in arguments.items():
            remember_arguments(settings.get(name), argument)
    elif "class_path" in specification and '"class_path"' not in json.dumps(arguments):
        module.settings = arguments


def flat(settings: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Nested settings under dotted keys."""
    for key, value in settings.items():
        if isinstance(value, Mapping) and value:
            yield from flat(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value
