"""The names and units by which people label the quantities of a trajectory."""

import math
import re
from dataclasses import dataclass

_TIME = {"s": 1.0, "sec": 1.0, "secs": 1.0, "seconds": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
_LENGTH = {"m": 1.0, "metres": 1.0, "meters": 1.0, "cm": 0.01, "mm": 0.001, "ft": 0.3048}
_ANGLE = {"rad": 1.0, "radians": 1.0} | dict.fromkeys(("deg", "degrees", "°"), math.pi / 180)
_NONE = {"": 1.0, "1": 1.0}

# Each derivative of position: its columns' stem, then the other stems that mean the same.
STEMS = (
    ("p", "", "pos", "position"),
    ("v", "vel", "velocity", "vlin"),
    ("a_lin", "a", "acc", "accel", "acceleration"),
    ("jerk", "j"),
    ("snap",),
)
DERIVATIVES = tuple(tuple(f"{stems[0]}_{axis}" for axis in "xyz") for stems in STEMS)
QUATERNION = tuple(f"q_{axis}" for axis in "wxyz")
POLYNOMIAL_AXES = ("x", "y", "z", "yaw")


@dataclass(frozen=True)
class Column:
    """What a label means. `scale` gives SI units, and is NaN if its `unit` is not known."""

    name: str
    rank: int  # of two labels for one quantity, the lower is used
    unit: str
    scale: float


def _spellings() -> dict[str, tuple[str, int, dict[str, float]]]:
    groups: list[tuple[str, list[str], dict[str, float]]] = [
        ("t", ["t", "time", "timefromstart", "stamp", "timestamp"], _TIME),
        ("heading", ["heading", "yaw", "psi"], _ANGLE),
        ("duration", ["duration"], _TIME),
    ]
    for order, stems in enumerate(STEMS):
        per_time = ("", "s", "s2", "s3", "s4")[order]
        units = {unit + per_time: scale for unit, scale in _LENGTH.items()}
        for axis, name in zip("xyz", DERIVATIVES[order], strict=True):
            words = [stem.replace("_", "") + axis for stem in stems]
            groups.append((name, words + [axis + stem for stem in stems[2:]], units))
    for axis, name in zip("wxyz", QUATERNION, strict=True):
        stems = ("q", "quat", "quaternion", "orientation")
        groups.append((name, [stem + axis for stem in stems], _NONE))
    for axis in POLYNOMIAL_AXES:
        groups += [(f"{axis}^{power}", [f"{axis}^{power}"], _NONE) for power in range(16)]
    return {
        word: (name, rank, units)
        for name, words, units in groups
        for rank, word in enumerate(words)
    }


_SPELLINGS = _spellings()


def recognise(label: str, unit: str = "") -> Column | None:
    """The meaning of a label such as `p_x`, `X (mm)` or `yaw_deg`; None if it is not ours."""
    label = label.strip().lower()[:80]
    if bracketed := re.fullmatch(r"(.*?)[\[(](.*)[\])]", label):
        label, unit = bracketed.groups()
    words = re.findall(r"[^\W_]+|[\^°]", label)
    for split in range(len(words), 0, -1):
        if found := _SPELLINGS.get("".join(words[:split])):
            name, rank, units = found
            suffix = _unit_key("".join(words[split:]))
            if suffix and (unit or suffix not in units):
                continue
            unit = suffix or unit
            scale = units.get(_unit_key(unit), math.nan) if _unit_key(unit) else 1.0
            return Column(name, rank, unit, scale)
    return None


def _unit_key(unit: str) -> str:
    plain = unit.lower().translate(str.maketrans("²³µ", "23u"))
    return re.sub(r"[\s/^*()\[\]-]", "", plain)
