"""The one kind of trajectory that everything is turned into."""

import json
import math
import struct
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from agile_control.core.model.layout import Layout
from agile_control.errors import InputError
from agile_control.reference.piecewise import Array, Piecewise
from agile_control.reference.track import Track

# The columns of a flat output.
FLAT = Layout(
    position=3,
    velocity=3,
    acceleration=3,
    jerk=3,
    snap=3,
    heading=1,
    heading_rate=1,
    heading_acceleration=1,
)
# The axes of a trajectory's `states`.
STATES = Layout(attitude=4, body_rate=3, thrusts=4, body_acceleration=3)

DURATION_LIMIT = 4 * 3600.0  # s
PIECE_LIMIT = 2_000_000
LARGEST_CORRECTION = 0.3  # m
TURN = 2 * math.pi

_LEAST_FACTOR = 1e-6  # of `slowed`; far below it, the higher derivatives overflow
_AXES = {"path": 3, "heading": 1, "states": STATES.size, "correction": 3}  # of each curve
_STORED = ("name", "notices", "relative", "heading_is_nose")  # beside the curves and the track
_MAGIC = b"ACTRAJ"
_VERSION = 1
_PREAMBLE = struct.Struct("<6sHI")  # magic, version, length of the JSON header


@dataclass(frozen=True, eq=False)
class Trajectory:
    """Position [m, world frame] and heading [rad] as functions of time from zero.

    Heading is the twist about world z, 2 atan2(q_z, q_w). With `heading_is_nose` it is instead
    the compass direction of body x, as in the paper's ellipses. A `relative` trajectory is to be
    `shifted` by the hover point. `notices` tell the user what was assumed or ignored.

    A race plan also has its `track`, and the `states` that fly it, which are zero where a
    transition has been put in. The controllers aim beside the path by a learned `correction` [m].
    """

    path: Piecewise
    heading: Piecewise
    name: str = ""
    notices: tuple[str, ...] = ()
    relative: bool = False
    heading_is_nose: bool = False
    states: Piecewise | None = None
    track: Track | None = None
    correction: Piecewise | None = None

    @property
    def duration(self) -> float:
        """[s]"""
        return self.path.duration

    def sample(self, times: ArrayLike) -> Array:
        """Flat outputs (n, 18) at times, which are clamped to the trajectory's own.

        The columns are position, velocity, acceleration, jerk and snap (three each), then the
        unwrapped heading, its rate and its acceleration.
        """
        times = _finite("the times to sample", times)
        path = self.path.derivatives(times, 5).reshape(-1, 15)
        return np.concatenate([path, self.heading.derivatives(times, 3)[:, :, 0]], axis=1)

    def times(self, step: float, most: int = 2_000_000) -> Array:
        """Even times from start to end: at most `step` apart, unless that takes over `most`."""
        steps = min(max(math.ceil(self.duration / step), 50), most)
        return np.arange(steps + 1.0) / steps * self.duration

    def positions(self, step: float) -> Array:
        """At those `times` [m]."""
        return self.path.derivatives(self.times(step), 1)[:, 0]

    def bounds(self) -> tuple[Array, Array]:
        """The lowest and highest corner of the box around the path [m]."""
        low, high = self._bounds
        return low.copy(), high.copy()

    @cached_property
    def _bounds(self) -> tuple[Array, Array]:
        positions = self.positions(0.005)
        return positions.min(axis=0), positions.max(axis=0)

    def shifted(self, offset: ArrayLike) -> "Trajectory":
        """Moved by `offset` [m], and no longer relative."""
        offset = _finite("the offset", offset, shape=(3,))
        track = self.track and self.track.shifted(offset)
        return replace(self, path=self.path.plus(offset), relative=False, track=track)

    def slowed(self, factor: float) -> "Trajectory":
        """The same path, taking `factor` times as long."""
        if not (factor := float(_finite("the factor", factor, shape=()))) >= _LEAST_FACTOR:
            raise InputError(f"the factor must be {_LEAST_FACTOR:g} or more, not {factor:g}")
        check_size(self.name, self.duration * factor)
        path, heading = self.path.slowed(factor), self.heading.slowed(factor)
        timed = self if factor == 1 else replace(self, states=None, correction=None)
        return replace(timed, path=path, heading=heading)

    def between(self, start: float, end: float) -> "Trajectory":
        """The stretch from `start` to `end` [s], from time zero."""
        parts: dict[str, Any] = {name: one.between(start, end) for name, one in self._curves()}
        return replace(self, **parts)

    def _curves(self) -> list[tuple[str, Piecewise]]:
        return [(name, curve) for name in _AXES if (curve := getattr(self, name))]

    def noting(self, *notices: str) -> "Trajectory":
        """With more notices."""
        return replace(self, notices=(*self.notices, *notices))

    def to_bytes(self) -> bytes:
        """An exact, versioned encoding: a JSON header, then little-endian doubles."""
        names, curves = zip(*self._curves(), strict=True)
        header = {name: getattr(self, name) for name in _STORED}
        header["shapes"] = [curve.coefficients.shape[:2] for curve in curves]
        header |= {"curves": names} if self.correction else {}
        header |= {"track": self.track.model_dump()} if self.track else {}
        text = json.dumps(header).encode()
        arrays = [array for curve in curves for array in (curve.breaks, curve.coefficients)]
        numbers = [array.astype("<f8", copy=False).tobytes() for array in arrays]
        return b"".join([_PREAMBLE.pack(_MAGIC, _VERSION, len(text)), text, *numbers])

    @staticmethod
    def from_bytes(data: bytes) -> "Trajectory":
        """The trajectory that `to_bytes` encoded."""
        try:
            magic, version, length = _PREAMBLE.unpack_from(data)
            if magic != _MAGIC or version != _VERSION:
                raise ValueError(f"it is not of format version {_VERSION}")
            header = json.loads(bytes(data[_PREAMBLE.size : _PREAMBLE.size + length]))
            numbers = np.frombuffer(bytes(data[_PREAMBLE.size + length :]), "<f8").astype(float)
            if not np.isfinite(numbers).all():
                raise ValueError("it holds numbers that are not finite")
            parts = {name: header[name] for name in _STORED}
            parts["notices"] = tuple(parts["notices"])
            names = header.get("curves", _AXES)
            for (pieces, terms), name in zip(header["shapes"], names, strict=False):
                ends = [pieces + 1, pieces + 1 + pieces * terms * _AXES[name]]
                breaks, coefficients, numbers = np.split(numbers, ends)
                parts[name] = Piecewise(breaks, coefficients.reshape(pieces, terms, _AXES[name]))
            track = Track.model_validate(header["track"]) if "track" in header else None
            return Trajectory(**parts, track=track)
        except (struct.error, ValueError, KeyError, TypeError) as error:
            raise InputError(f"a stored trajectory cannot be read: {error}") from None


def _finite(what: str, given: ArrayLike, shape: tuple[int, ...] | None = None) -> Array:
    with suppress(TypeError, ValueError):
        values = np.asarray(given, float)
        if shape in (None, values.shape) and np.isfinite(values).all():
            return values
    wanted = (
        "finite" if shape is None else f"{shape[0]} finite numbers" if shape else "a finite number"
    )
    raise InputError(f"{what} must be {wanted}, not {given!r:.80}")


def chain(parts: Sequence[Trajectory]) -> Trajectory:
    """One trajectory after another, named as the first. Whole turns of heading are taken out."""
    headings = [parts[0].heading]
    for part in parts[1:]:
        reached = headings[-1].derivatives(headings[-1].duration, 1).item()
        turns = round((reached - part.heading.coefficients[0, 0, 0]) / TURN)
        headings.append(part.heading.plus(turns * TURN))

    def joined(name: str) -> Any:
        nothing = np.zeros(_AXES[name])
        return getattr(parts[0], name) and Piecewise.chain(
            [getattr(part, name) or Piecewise.constant(nothing, part.duration) for part in parts]
        )

    curves = {name: joined(name) for name in ("path", "states", "correction")}
    return replace(parts[0], heading=Piecewise.chain(headings), **curves)


def check_size(name: str, duration: float, pieces: float = 0, hint: str = "") -> None:
    """Refuse a trajectory that is too long or too detailed, before it is built."""
    if not duration <= DURATION_LIMIT:
        raise InputError(f"{name}: {duration:g} s is over the limit of {DURATION_LIMIT:g} s{hint}")
    if pieces > PIECE_LIMIT:
        limit = f"the limit of {PIECE_LIMIT}; fly it for less time"
        raise InputError(f"{name}: {pieces:.0f} polynomial pieces are over {limit}")
