"""Settings from files and overrides, merged and validated with the place that each came from."""

import difflib
import logging
import re
from collections.abc import Iterable, Iterator, Mapping
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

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


class Setting(NamedTuple):
    """A value for a dotted key, and its file and line if it has them."""

    name: str
    value: Any
    place: str = ""

    def problem(self, cause: str) -> str:
        """A line of an error's message."""
        return f"{self.place}: {cause}" if self.place else cause


def file_settings(path: Path) -> list[Setting]:
    """The settings of a YAML file, which may be wrapped in `ros__parameters`."""
    root = read_yaml(path)
    if not isinstance(root.value, dict | None):
        raise root.error("expected `key: value`, such as `controller: dfbc`")
    found: dict[str, Setting] = {}
    for name, node in _leaves(root, "") if root.value else ():
        _, wrapped, name = name.rpartition(f"{_ROS_WRAPPER}.")
        if (wrapped and name.startswith(ROS_OWN_KEYS)) or name.endswith(_ROS_WRAPPER):
            continue
        value = from_parameter(node.plain()) if wrapped else node.plain()
        if name in found and found[name].value != value:
            other = f"{name} has another value at {found[name].place}"
            raise node.error(f"{other}; all nodes share one configuration")
        found.setdefault(name, Setting(name, value, node.place))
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
    known, settings = _known_keys(model), list(settings)
    chosen = {setting.name: setting for setting in settings if setting.name in known}
    problems = [problem for setting in settings if (problem := _problem(setting, known))]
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
    defaults: Any = model()
    return {key.name: key for key in (*walk(defaults), *walk(defaults.vehicle, "plant."))}


def _problem(setting: Setting, known: Mapping[str, Key]) -> str:
    """What is wrong with a setting that pydantic would pass, or would explain badly."""
    name, value, _ = setting
    if key := known.get(name):
        items = value if isinstance(value, list | tuple) else [value]
        # Pydantic would take `true` for the number 1.
        is_misplaced = bool in map(type, items) and "true or false" not in key.allowed
        return _wrong_value(setting, key) if is_misplaced else ""
    if example := next((other for other in known if other.startswith(f"{name}.")), ""):
        cause = f"{name} is a group of keys such as {example}, not a value"
        return "" if value in (None, {}) else setting.problem(cause)
    return setting.problem(f"unknown key {name[:80]}{_nearest(name[:80], known)}")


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
        word = setting.value.strip().lower() if isinstance(setting.value, str) else None
        branch[name] = word if word in known[setting.name].choices else setting.value
    return tree


def _nearest(name: str, known: Mapping[str, Key]) -> str:
    """Offer the key that is nearest as a whole or, for one in the wrong section, by its end."""
    by_end = {key.rpartition(".")[2]: key for key in reversed(list(known))}
    ends = difflib.get_close_matches(name.rpartition(".")[2], by_end, 1)
    moved = ends and f"; did you mean {by_end[ends[0]]}?"
    whole = {*known, *(key.rpartition(".")[0] for key in known)}
    return suggestion(name, whole, 0.8) or moved or "; docs/configuration.md lists the keys"


def _wrong_value(setting: Setting, key: Key) -> str:
    given = "has no value" if setting.value is None else f"cannot be {quoted(setting.value)}"
    unit = f" [{key.unit}]" if key.unit else ""
    commas = isinstance(setting.value, str) and re.search(r"\d,\d", setting.value)
    doubled = isinstance(setting.value, list) and f"of {len(setting.value) / 2:g}," in key.allowed
    hint = "; write decimals with a point, and lists as [1.5, 2]" if commas or doubled else ""
    hint = "; put it in quotes" if key.allowed == "text" and setting.value is not None else hint
    return setting.problem(f"{setting.name} {given}; expected: {key.allowed}{unit}{hint}")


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
    blamed = [*named[::-1], *inside, Setting(name, None)][0]
    return blamed.problem(f"{name}: {cause}" if name else cause)
