"""The typed configuration, and how it is layered from presets, files and overrides."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from agile_control.config.layers import file_settings, mapping_settings, validated
from agile_control.config.schema import Config
from agile_control.config.text import quoted
from agile_control.errors import InputError
from agile_control.resources import share_path

__all__ = ["Config", "load_config"]

FileName = str | os.PathLike[str]


def load_config(
    files: Iterable[FileName] | FileName = (),
    overrides: Mapping[str, Any] | None = None,
    preset: str | None = None,
    *,
    base: Config | None = None,
) -> Config:
    """The defaults or `base`, then the preset, then each file, then the overrides; later wins.

    Overrides have dotted or nested keys. A file may also be the name of a shipped vehicle, such
    as `crazyflie`. Bad input raises `InputError` with the file, line and cause.
    """
    names = [files] if isinstance(files, str | os.PathLike) else files
    paths = [_located(Path(os.path.expanduser(name))) for name in names]
    if preset is not None:
        presets = _shipped("presets")
        if preset not in presets:
            raise InputError(f"no preset {quoted(preset)}; choose from {', '.join(presets)}")
        paths.insert(0, presets[preset])
    settings = list(mapping_settings(base.model_dump() if base else {}))
    settings += [setting for path in paths for setting in file_settings(path)]
    return validated(Config, [*settings, *mapping_settings(overrides or {})])


def _shipped(folder: str) -> dict[str, Path]:
    return {path.stem: path for path in sorted((share_path("config") / folder).glob("*.yaml"))}


def _located(path: Path) -> Path:
    return path if os.path.isfile(path) else _shipped("vehicles").get(str(path), path)
