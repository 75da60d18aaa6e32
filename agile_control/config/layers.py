"""Settings from files and overrides, merged and validated with the place that each came from."""

import difflib
import logging
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from agile_control.config.keys import Key, walk
from agile_control.config.text import plain_name, quoted, suggestion
from agile_control.config.yaml_reader import Node, parse_yaml, read_yaml
from agile_control.errors import InputError

Model = TypeVar("Model", bound=BaseModel)

_ROS_WRAPPER = "ros_parameters"  # ros__parameters, as `plain_name` spells it
ROS_OWN_KEYS = ("use_sim_time", "start_type_description_service", "qos_overrides.")
# A ROS parameter cannot be null, and ROS cannot read an empty list back from a file.
STAND_INS: dict[str, Any] = {"null": None, "[]": []}
_PROBLEMS_SHOWN = 10


@dataclass(frozen=True)
class Setting:
    """A value for a dotted key, and its file and line if it has them."""

    name: str
    value: Any
    place: str = ""


def file_settings(path: Path) -> list[Setting]:
    """The settings of a YAML file, which may be wrapped in `ros__parameters`."""
    root = read_yaml(path)
    if not isinstance(root.value, dict | None):
        raise InputError(
            f"{path}, line {root.line}: expected `key: value`, such as `controller: dfbc`"
        )
    found: dict[str, Setting] = {}
    for name, node in _leaves(root, "") if root.value else ():
        _, wrapped, name = name.rpartition(f"{_ROS_WRAPPER}.")
        if (wrapped and name.startswith(ROS_OWN_KEYS)) or name.endswith(_ROS_WRAPPER):
            continue
        value = from_parameter(node.plain()) if wrapped else node.plain()
        setting = Setting(name, value, f"{path}, line {node.line}")
        if found.setdefault(name, setting).value != setting.value and found[name] is not setting:
            raise InputError(
                f"{setting.place}: {name} has another value at {found[name].place};"
                " all nodes share one configuration"
            )
    if not found:
        logging.getLogger(__name__).warning("%s sets no key, so it changes nothing", path)
    return list(found.values())


def mapping_settings(values: Mapping[str, Any], prefix: str = "") -> Iterator[Setting]:
    """The settings of a mapping with dotted or nested keys."""
    for name, value in values.items():
        dotted = prefix + plain_name(str(name))
        if isinstance(value, BaseModel):
            value = value.model_dump()
        if isinstance(value, Mapping) and value:
            yield from mapping_settings(value, f"{dotted}.")
        else:
            yield Setting(dotted, value.tolist() if hasattr(value, "tolist") else value)


def from_parameter(value: Any) -> Any:
    """The setting that a ROS parameter's value stands for."""
    return STAND_INS.get(value, value) if isinstance(value, str) else value


def parameter_settings(
    model: type[BaseModel], parameters: Mapping[str, Any]
) -> tuple[dict[str, Any], list[str]]:
    """The settings among a launch's ROS parameters, and a notice for each of the others.

    Parameters may be meant for other people's nodes too. An unknown one inside a section of ours
    stays a setting, so that a misspelt `safety` key is refused and not passed over.
    """
    known = _known_keys(model)
    sections = tuple(f"{name.partition('.')[0]}." for name in known if "." in name)
    settings, notices = {}, []
    for name, value in parameters.items():
        if name in known or name.startswith(sections):
            settings[name] = from_parameter(value)
        elif not name.startswith(ROS_OWN_KEYS):
            hint = suggestion(name, known, 0.85)
            notices.append(f"The parameter {quoted(name)} is not ours, and is ignored{hint}")
    return settings, notices


def parse_overrides(assignments: Iterable[str]) -> dict[str, Any]:
    """Dotted overrides from `KEY=VALUE` texts, whose values are YAML. Later wins, key by key."""
    overrides = {}
    for assignment in assignments:
        name, equals, text = assignment.partition("=")
        if not equals or not name.strip():
            raise InputError(f"--set {quoted(assignment)}: write KEY=VALUE, as in vehicle.mass=0.8")
        for setting in mapping_settings({name: parse_yaml(text, f"--set {name}").plain()}):
            overrides[setting.name] = setting.value
    return overrides


def validated(model: type[Model], settings: Iterable[Setting], base: Model | None = None) -> Model:
    """`base` or the defaults with the settings applied in order; else an `InputError` of problems.

    A section of `base` that no setting names is kept as it is, so a live change is quick.
    """
    known, sections = _known_keys(model), _known_sections(model)
    chosen: dict[str, Setting] = {}
    problems = []
    for setting in settings:
        if setting.name in sections:
            if setting.value not in (None, {}):
                example = next(name for name in known if name.startswith(f"{setting.name}."))
                cause = f"{setting.name} is a group of keys such as {example}, not a value"
                problems.append(_at(setting.place, cause))
        elif setting.name not in known:
            cause = f"unknown key {setting.name[:80]}{_nearest(setting.name, [*known, *sections])}"
            problems.append(_at(setting.place, cause))
        elif _is_misplaced_truth_value(setting.value, known[setting.name]):
            problems.append(_wrong_value(setting, known[setting.name]))
        else:
            chosen.pop(setting.name, None)
            chosen[setting.name] = setting
    if not problems:
        try:
            return model.model_validate(_nested(chosen.values(), known, base))
        except ValidationError as error:
            problems = list(dict.fromkeys(_explain(item, chosen, known) for item in error.errors()))
    if (more := len(problems) - _PROBLEMS_SHOWN) > 0:
        problems[_PROBLEMS_SHOWN:] = [f"and {more} more"]
    raise InputError("\n".join(problems))


def _leaves(node: Node, prefix: str) -> Iterator[tuple[str, Node]]:
    for name, child in node.value.items():
        if isinstance(child.value, dict) and child.value:
            yield from _leaves(child, f"{prefix}{name}.")
        else:
            yield prefix + name, child


@cache
def _known_keys(model: type[BaseModel]) -> dict[str, Key]:
    known = {key.name: key for key in walk(model())}
    del known["plant"]
    vehicle = {name: key for name, key in known.items() if name.startswith("vehicle.")}
    return known | {name.replace("vehicle", "plant", 1): key for name, key in vehicle.items()}


@cache
def _known_sections(model: type[BaseModel]) -> set[str]:
    names = _known_keys(model)
    return {name[:dot] for name in names for dot, letter in enumerate(name) if letter == "."}


def _nested(
    settings: Iterable[Setting], known: Mapping[str, Key], base: BaseModel | None
) -> dict[str, Any]:
    tree = dict(vars(base)) if base else {}
    for setting in settings:
        *sections, name = setting.name.split(".")
        branch = tree
        for section in sections:
            inside = branch.get(section, {})
            branch[section] = dict(inside if isinstance(inside, dict) else vars(inside))
            branch = branch[section]
        value, allowed = setting.value, known[setting.name].allowed
        if isinstance(value, str) and allowed.startswith("one of"):
            choices = allowed.removeprefix("one of ").split(", ")
            value = next((word for word in choices if word.lower() == value.strip().lower()), value)
        branch[name] = value
    return tree


def _is_misplaced_truth_value(value: Any, key: Key) -> bool:
    """Pydantic would take `true` for the number 1."""
    items = value if isinstance(value, list | tuple) else [value]
    return "true or false" not in key.allowed and any(isinstance(item, bool) for item in items)


def _nearest(name: str, choices: list[str]) -> str:
    """Offer the key that is nearest as a whole or, for one in the wrong section, by its end."""
    name = name[:80]

    def likeness(choice: str) -> float:
        whole = difflib.SequenceMatcher(None, name, choice).ratio()
        ends = difflib.SequenceMatcher(None, name.split(".")[-1], choice.split(".")[-1]).ratio()
        return max(whole, 0.9 * ends) + (0.01 if choice.startswith("vehicle") else 0)

    nearest = max(choices, key=likeness)
    if name.split(".")[-1] == nearest.split(".")[-1] and f"vehicle.{name}" in choices:
        nearest = f"vehicle.{name}"
    if likeness(nearest) < 0.55:
        return "; docs/configuration.md lists the keys"
    return f"; did you mean {nearest}?"


def _at(place: str, cause: str) -> str:
    return f"{place}: {cause}" if place else cause


def _wrong_value(setting: Setting, key: Key) -> str:
    given = "has no value" if setting.value is None else f"cannot be {quoted(setting.value)}"
    unit = f" [{key.unit}]" if key.unit else ""
    commas = isinstance(setting.value, str) and re.search(r"\d,\d", setting.value)
    doubled = isinstance(setting.value, list) and f"of {len(setting.value) / 2:g}," in key.allowed
    hint = "; write decimals with a point, and lists as [1.5, 2]" if commas or doubled else ""
    return _at(setting.place, f"{setting.name} {given}; expected: {key.allowed}{unit}{hint}")


def _explain(error: ErrorDetails, chosen: Mapping[str, Setting], known: Mapping[str, Key]) -> str:
    parts = [str(part) for part in error["loc"]]
    names = (".".join(parts[:length]) for length in range(len(parts), 0, -1))
    name = next((name for name in names if name in chosen), ".".join(parts))
    if name in chosen and error["type"] != "value_error":
        return _wrong_value(chosen[name], known[name])
    # A rule across keys: point at the lines that set the keys it names, or else its section.
    cause = error["msg"].removeprefix("Value error, ")
    inside = [s for s in chosen.values() if s.place and f"{s.name}.".startswith(name)]
    named = [s for s in inside if s.name.split(".")[-1] in cause]
    places = [setting.place for setting in named[::-1] or inside]
    return _at(places[0] if places else "", f"{name}: {cause}" if name else cause)
