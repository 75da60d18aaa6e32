"""The names and units by which people label the quantities of a trajectory."""

import math
import re
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, replace

Units = Mapping[str, float]  # what takes each to SI, by its name without spaces or signs
Quantity = tuple[str, list[str], Units]  # a column's name, and its spellings from the best

_TIME = {"s": 1.0, "sec": 1.0, "secs": 1.0, "seconds": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
_LENGTH = {"m": 1.0, "metres": 1.0, "meters": 1.0, "cm": 0.01, "mm": 0.001, "ft": 0.3048}
_ANGLE = {"rad": 1.0, "radians": 1.0} | dict.fromkeys(("deg", "degrees", "°"), math.pi / 180)
_NONE = {"": 1.0, "1": 1.0}

# Each derivative of position: its columns' stem, then the other stems that mean the same.
# Jerk and snap are not read: they follow from these, and files often hold placeholders for them.
# The last stems of position, velocity and attitude are EuRoC's, as in p_RS_R_x.
STEMS = (
    ("p", "", "pos", "position", "t", "prsr"),
    ("v", "vel", "velocity", "vlin", "vrsr"),
    ("a_lin", "a", "acc", "accel", "acceleration"),
)
DERIVATIVES = tuple(tuple(f"{stems[0]}_{axis}" for axis in "xyz") for stems in STEMS)
_DOTS = ("", "dot", "ddot")
_WANTED = ("ref", "des", "desired", "cmd")
QUATERNION = tuple(f"q_{axis}" for axis in "wxyz")
PLANNED = (*QUATERNION, "w_x", "w_y", "w_z", "u_1", "u_2", "u_3", "u_4")
LEARNED = ("learned_x", "learned_y", "learned_z")
# What a ROS topic's export puts before the field, as in field.pose.position.x.
_MESSAGE_PATH = re.compile(r"^[\w./]*[./](?=(position|orientation)[./][wxyz]$)")
POLYNOMIAL_AXES = ("x", "y", "z", "yaw")


@dataclass(frozen=True)
class Column:
    """What a label means. `scale` gives SI units, and is NaN if its `unit` is not known."""

    name: str
    rank: int  # of two labels for one quantity, the lower is used
    unit: str
    scale: float


@dataclass(frozen=True)
class Vocabulary:
    """The columns that one kind of table may have."""

    spellings: Mapping[str, tuple[str, int, Units]]
    is_header: Callable[[set[str]], bool]  # given the names that a line holds
    may_be_empty: Collection[str] = ()  # such a cell is read as NaN

    def recognise(self, label: str, unit: str = "") -> Column | None:
        """The meaning of a label such as `p_x`, `X (mm)` or `yaw_deg`; None if it is not ours."""
        label = _MESSAGE_PATH.sub("", label.strip().lower()[:160])
        if bracketed := re.fullmatch(r"(.*?)[\[(](.*)[\])]", label):
            label, unit = bracketed.groups()
        words = re.findall(r"[^\W_]+|[\^°]", label)
        for split in range(len(words), 0, -1):
            if found := self.spellings.get("".join(words[:split])):
                name, rank, units = found
                suffix = _unit_key("".join(words[split:]))
                if suffix and (suffix not in units or _unit_key(unit) not in ("", suffix)):
                    continue
                unit = suffix or unit
                scale = units.get(_unit_key(unit), math.nan) if _unit_key(unit) else 1.0
                return Column(name, rank, unit, scale)
        return None

    def without(self, names: Collection[str]) -> "Vocabulary":
        """With some columns left unread, whatever they hold."""
        kept = {word: means for word, means in self.spellings.items() if means[0] not in names}
        return replace(self, spellings=kept)


def spelled(quantities: Iterable[Quantity]) -> dict[str, tuple[str, int, Units]]:
    """For each spelling, its column's name, its rank and its units."""
    return {
        word: (name, rank, units)
        for name, words, units in quantities
        for rank, word in enumerate(words)
    }


def _quantities() -> list[Quantity]:
    groups: list[Quantity] = [
        ("t", ["t", "time", "timefromstart", "stamp", "timestamp"], _TIME),
        ("heading", ["heading", "yaw", "psi"], _ANGLE),
        ("duration", ["duration"], _TIME),
    ]
    for order, stems in enumerate(STEMS):
        per_time = (("",), ("s", "s1"), ("s2",))[order]
        units = {unit + per: scale for unit, scale in _LENGTH.items() for per in per_time}
        for axis, name in zip("xyz", DERIVATIVES[order], strict=True):
            words = [stem.replace("_", "") + axis for stem in stems]
            words += [axis + stem for stem in stems if len(stem) > 1 and "_" not in stem]
            words += [axis + _DOTS[order]] if order else []
            groups.append((name, words, units))
    for axis, name in zip("wxyz", QUATERNION, strict=True):
        stems = ("q", "quat", "quaternion", "orientation", "qrs")
        groups.append((name, [stem + axis for stem in stems], _NONE))
    groups += [(name, [name.replace("_", "")], _LENGTH) for name in LEARNED]
    for axis in POLYNOMIAL_AXES:
        groups += [(f"{axis}^{power}", [f"{axis}^{power}"], _NONE) for power in range(16)]
    for name, words, _ in groups:
        if name in ("heading", *DERIVATIVES[0], *DERIVATIVES[1], *DERIVATIVES[2]):
            words += [both for word in words for w in _WANTED for both in (word + w, w + word)]
    return groups


TRAJECTORY = Vocabulary(
    spelled(_quantities()),
    lambda names: len(names & {"t", *DERIVATIVES[0]}) >= 3 or {"duration", "x^0"} <= names,
)
recognise = TRAJECTORY.recognise
# For a header that has the very names of `PLANNED`.
_PLANNED = spelled((name, [name.replace("_", "")], _NONE) for name in PLANNED[4:])
RACE = Vocabulary({**TRAJECTORY.spellings, **_PLANNED}, TRAJECTORY.is_header, PLANNED[4:])


def _unit_key(unit: str) -> str:
    plain = unit.lower().translate(str.maketrans("²³µ", "23u"))
    return re.sub(r"[\s/^*()\[\]-]", "", plain)
