"""A race track: its file, and the geometry of its gates and pillars."""

import math
import os
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field, ValidationError, model_validator

from agile_control.config.text import quoted, suggestion
from agile_control.config.vehicle import VehicleConfig
from agile_control.config.yaml_reader import Node, read_yaml, scalar
from agile_control.core.keys import Section
from agile_control.errors import InputError
from agile_control.reference.piecewise import Array
from agile_control.resources import share_path

EXTENT = 10_000.0  # m from the origin, and so the height of a pillar
_GRAZING = 0.002  # m by which the chord of a path may miss a gate that the path passes
_QUOTED = BeforeValidator(lambda value: scalar(value) if isinstance(value, str) else value)
Number = Annotated[float, Field(strict=True, ge=-EXTENT, le=EXTENT), _QUOTED]
Length = Annotated[float, Field(strict=True, gt=0, le=100), _QUOTED]
Point = tuple[Number, Number, Number]
# What the lists of a file must hold, in place of pydantic's words.
_FORMS = dict.fromkeys(("start", "finish", "position"), f"[x, y, z], each within {EXTENT:g} m")
_FORMS |= dict.fromkeys(
    ("gates", "obstacles"), "a list, with entries like {position: [...], radius: 0.3}"
)


class Gate(Section):
    """An upright opening that is passed along its heading, or a ball that the centre enters."""

    position: Point
    radius: Length | None = None
    heading_deg: Number | None = None
    width: Length | None = None
    height: Length | None = None
    frame: Length = 0.05  # the thickness of the round bars around the opening

    @model_validator(mode="after")
    def _is_of_one_kind(self) -> "Gate":
        opening = [value is not None for value in (self.heading_deg, self.width, self.height)]
        if any(opening) if self.radius else not all(opening):
            raise ValueError("give either heading_deg, width and height, or else radius alone")
        return self

    @property
    def axes(self) -> Array:
        """Three rows: through it, to its left, and up."""
        angle = math.radians(self.heading_deg or 0)
        cosine, sine = math.cos(angle), math.sin(angle)
        return np.array([[cosine, sine, 0], [-sine, cosine, 0], [0, 0, 1]])

    @property
    def reach(self) -> Array:
        """From its middle to its edge along each of those axes [m]."""
        if self.radius:
            return np.full(3, self.radius)
        return np.array([0, self.width, self.height]) / 2

    def bars(self) -> Array:
        """Its frame as rods. A rod is a row: two ends, and its radius [m]."""
        corners = np.array([[0, 1, 1], [0, -1, 1], [0, -1, -1], [0, 1, -1]])
        ends = self.position + corners * (self.reach + self.frame / 2) @ self.axes
        return np.c_[ends, np.roll(ends, 1, 0), [self.frame / 2] * 4][: 0 if self.radius else 4]

    def approach(self, path: Array) -> tuple[Array, Array]:
        """For each chord of a path: at what share of it the gate is met, and the miss [m].

        The miss is negative inside the gate, and infinite where an opening's plane is not crossed.
        """
        local = (path - self.position) @ self.axes.T
        start, chord = local[:-1], np.diff(local, axis=0)
        if self.radius:
            share = _nearest_share(-start, chord)
            return share, np.linalg.norm(start + share[:, None] * chord, axis=1) - self.radius
        crosses = (start[:, 0] < 0) & (local[1:, 0] >= 0)
        share = -start[:, 0] / np.where(crosses, chord[:, 0], math.inf)
        beyond = np.abs(start + share[:, None] * chord) - self.reach
        return share, np.where(crosses, beyond[:, 1:].max(axis=1), math.inf)


class Pillar(Section):
    """An upright cylinder with no top."""

    position: tuple[Number, Number]
    radius: Length

    def rod(self) -> tuple[float, ...]:
        """As `Gate.bars` has them."""
        return *self.position, -EXTENT, *self.position, EXTENT, self.radius


class Track(Section):
    """From rest at `start`, through the gates in order, to rest at `finish` or anywhere."""

    start: Point
    finish: Point | None = None
    laps: Annotated[int, Field(strict=True, ge=1, le=1000), _QUOTED] = 1
    gates: Annotated[tuple[Gate, ...], Field(min_length=1)]
    obstacles: tuple[Pillar, ...] = ()
    vehicle_radius: Length | None = None

    def radius_of(self, vehicle: VehicleConfig) -> float:
        """Of a ball around the vehicle [m]: unless given, with the largest rotors that fit."""
        angle = math.radians(vehicle.arm_angle_deg)
        rotor = min(math.sin(angle), math.cos(angle))
        return self.vehicle_radius or vehicle.arm_length * (1 + rotor)

    def rods(self) -> tuple[Array, list[str]]:
        """All that can be hit, as `Gate.bars` has it, and the name of each rod."""
        named: dict[tuple[float, ...], str] = {}
        for number, pillar in enumerate(self.obstacles, 1):
            named.setdefault(pillar.rod(), f"obstacle {number}")
        for number, gate in enumerate(self.gates, 1):
            for bar in gate.bars():
                named.setdefault(tuple(bar), f"the frame of gate {number}")
        return np.reshape(list(named), (-1, 7)), list(named.values())

    def clearance(self, path: Array, vehicle: VehicleConfig) -> tuple[float, str]:
        """The least gap [m] between a vehicle on a path and all that can be hit, and to what."""
        rooms = [
            (gaps(rod[None], path).min(), name) for rod, name in zip(*self.rods(), strict=True)
        ]
        room, name = min(rooms, default=(math.inf, ""))
        return float(room) - self.radius_of(vehicle), name

    def outlines(self) -> list[Array]:
        """Lines to draw: each frame, and rings for each ball and pillar."""
        angles = np.linspace(0, 2 * math.pi, 25)
        ring, lines = np.c_[np.cos(angles), np.sin(angles), 0 * angles], []
        for gate in self.gates:
            if gate.radius:
                lines += [gate.position + gate.radius * np.roll(ring, axis, 1) for axis in range(3)]
            else:
                lines.append(gate.bars()[[0, 1, 2, 3, 0], :3])
        heights = np.linspace(0, max(gate.position[2] for gate in self.gates) + 1, 8)
        for pillar in self.obstacles:
            lines += [(*pillar.position, z) + pillar.radius * ring for z in heights]
        return lines

    def passages(self, times: Array, path: Array) -> Array:
        """When a path passes each gate of each lap [s]; fewer times if it misses one."""
        found, first = [0.0], 0
        approaches = [gate.approach(path) for gate in self.gates]
        for share, miss in approaches * self.laps:
            met = times[:-1] + share * np.diff(times)
            inside = np.flatnonzero((miss[first:] < _GRAZING) & (met[first:] > found[-1]))
            if not len(inside):
                break
            nearest = first = first + inside[0]
            while nearest + 1 < len(miss) and miss[nearest + 1] < miss[nearest]:
                nearest += 1
            found.append(met[nearest])
        return np.array(found[1:])

    def lap_times(self, passages: Array) -> list[float]:
        """A lap ends at the last gate, and the first begins at rest [s]."""
        ends = passages[len(self.gates) - 1 :: len(self.gates)]
        return [float(time) for time in np.diff(ends, prepend=0.0)]

    def shifted(self, offset: Array) -> "Track":
        """Moved by `offset` [m]."""

        def moved(part: Any, *names: str) -> Any:
            points = {name: point for name in names if (point := getattr(part, name))}
            new = {name: tuple(map(float, at + offset[: len(at)])) for name, at in points.items()}
            return part.model_copy(update=new)

        parts = {"gates": self.gates, "obstacles": self.obstacles}
        parts = {name: tuple(moved(one, "position") for one in parts[name]) for name in parts}
        track: Track = moved(self, "start", "finish").model_copy(update=parts)
        return track


def away_from(rods: Array, points: Array) -> Array:
    """The way [m] from the nearest point of a rod's axis to a point. Leading axes broadcast."""
    offset, axis = points - rods[..., :3], rods[..., 3:6] - rods[..., :3]
    return np.asarray(offset - _nearest_share(offset, axis)[..., None] * axis)


def gaps(rods: Array, points: Array) -> Array:
    """The distance [m] from each rod's surface (columns) to each point (rows)."""
    each = [np.linalg.norm(away_from(rod, points), axis=1) - rod[6] for rod in rods]
    return np.reshape(each, (len(rods), len(points))).T


def _nearest_share(offset: Array, line: Array) -> Array:
    return np.asarray(np.clip((offset * line).sum(-1) / ((line**2).sum(-1) + 1e-30), 0, 1))


def load_track(name: str | os.PathLike[str]) -> Track:
    """A track file, or one that ships by its short name. Bad input raises `InputError`."""
    path = Path(os.path.expanduser(name))
    shipped = {file.stem: file for file in share_path("config").glob("tracks/*.yaml")}
    if not path.suffix and not path.is_file():
        if str(name) not in shipped:
            raise InputError(f"{quoted(str(name))} is not a track file, nor {' or '.join(shipped)}")
        path = shipped[str(name)]
    root = read_yaml(path)
    if not isinstance(root.value, dict):
        raise InputError(f"{path}: a track has the keys start and gates; see docs/racing.md")
    given = {key: value for key, value in root.plain().items() if key not in ("name", "title")}
    try:
        return Track.model_validate(given | {"obstacles": given.get("obstacles") or ()})
    except ValidationError as error:
        # A misspelt key also leaves one missing, which is the less useful to hear of.
        problem = min(error.errors(), key=lambda item: item["type"] != "extra_forbidden")
        raise _explained(problem, root) from None


def _explained(problem: Any, node: Node) -> InputError:
    words, form = [], ""
    for part in problem["loc"]:
        if isinstance(part, str):
            form = _FORMS.get(part, "")
            words.append(part if part.isidentifier() else quoted(part))
        elif form == _FORMS["position"]:
            break
        else:
            words[-1] = f"{words[-1].removesuffix('s')} {part + 1}"
        inside = dict(enumerate(node.value)) if isinstance(node.value, list) else node.value
        node = inside.get(part, node) if isinstance(inside, dict) else node
    parts: dict[str, type[Section]] = {"gates": Gate, "obstacles": Pillar}
    model = parts.get(problem["loc"][0], Track)
    cause = problem["msg"].removeprefix("Value error, ").lower()
    if problem["type"] == "extra_forbidden":
        cause = f"unknown key{suggestion(words[-1], model.model_fields)}"
    elif problem["type"] != "value_error" and form:
        cause = f"expected {form.replace(', z]', ']') if model is Pillar else form}"
    elif problem["type"] not in ("missing", "value_error"):
        cause += f", not {quoted(problem['input'])}"
    return node.error(f"{' '.join(words)}: {cause}")
