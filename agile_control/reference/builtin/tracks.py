"""Look-alikes of the tracks that Sun et al. flew. The paper gives their peaks, but no points."""

import math
from dataclasses import dataclass, replace

import numpy as np

from agile_control.config.text import plain_name, suggestion
from agile_control.errors import InputError
from agile_control.reference.piecewise import Array, Piecewise
from agile_control.reference.trajectory import TURN, Trajectory, chain, check_size

SHORTEST = 10.0  # s; unless told otherwise, a track is flown for the whole laps that last this
IDENTIFY = "identify"

_LOWEST = 1.5  # m
_HARMONICS = 16
_PIECES = 64
_SLANT = math.radians(25)


@dataclass(frozen=True)
class Track:
    """A shape with the published peak speed [m/s] and acceleration [m/s^2]."""

    shape: str
    speed: float
    acceleration: float
    feasible: bool = True  # for the paper's vehicle


TRACKS = {
    "loop-a": Track("loop", 10.2, 20.7),
    "loop-b": Track("loop", 13.4, 35.9),
    "slant-loop-a": Track("slant-loop", 8.2, 12.6),
    "slant-loop-b": Track("slant-loop", 12.9, 30.8),
    "vertical-loop-a": Track("vertical-loop", 7.7, 14.6),
    "vertical-loop-b": Track("vertical-loop", 11.5, 32.9),
    "oscillate-a": Track("oscillate", 10.9, 20.7),
    "oscillate-b": Track("oscillate", 14.0, 36.5),
    "hairpin-a": Track("hairpin", 7.7, 14.6),
    "hairpin-b": Track("hairpin", 11.5, 32.9),
    "lemniscate-a": Track("lemniscate", 9.5, 13.6),
    "lemniscate-b": Track("lemniscate", 14.2, 36.0),
    "split-s": Track("split-s", 14.2, 25.5),
    "racing-track-a": Track("racing-track", 11.9, 22.1),
    "racing-track-b": Track("racing-track", 16.8, 28.5),
    "racing-track-c": Track("racing-track", 19.4, 37.3),
    "vertical-loop-c": Track("vertical-loop", 12.1, 48.5, feasible=False),
    "loop-c": Track("loop", 15.7, 49.3, feasible=False),
    "lemniscate-c": Track("lemniscate", 19.0, 54.5, feasible=False),
}

# Shapes at any size, as the amplitudes (x, y, z) of exp(i k phase) for k = 1, 2, ...
_HARMONIC_SHAPES: dict[str, list[tuple[complex, complex, complex]]] = {
    "loop": [(-1j, -1, 0)],
    "slant-loop": [(-1j, -math.cos(_SLANT), -math.sin(_SLANT))],
    "vertical-loop": [(-1j, 0, -1)],
    "oscillate": [(1, 0, 0)],
    "hairpin": [(1, -0.35j, 0), (0, 0.08j, 0)],
    "lemniscate": [(1, 0, 0), (0, -0.4j, 0)],
}
# The others pass through gates, with the least snap: (share of the lap, x, y, z).
_GATE_SHAPES = {
    "split-s": [
        (0.00, -9, 3, 2.5),
        (0.19, -3, -2, 4.5),
        (0.45, 7, 0, 4.5),
        (0.66, 7, 0, 1.0),
        (0.85, -3, 5, 1.0),
    ],
    "racing-track": [
        (0.00, -9, -6, 1.0),
        (0.11, -8, 5, 2.0),
        (0.23, 0, 1, 3.0),
        (0.50, 9, 7, 1.5),
        (0.61, 11, -4, 1.0),
        (0.83, 1, -6, 3.0),
    ],
}


def track_name(text: str) -> str:
    """The name in `TRACKS`, or `IDENTIFY`, that some text stands for."""
    name, names = plain_name(text).replace("_", "-"), [*TRACKS, IDENTIFY]
    if name not in names:
        raise InputError(
            f"track:{text}: no such track{suggestion(name, names) or '.'} The tracks are"
            f" {', '.join(names)}"
        )
    return name


def track(text: str, duration: float | None = None, laps: int = 0) -> Trajectory:
    """One of `TRACKS`, starting and ending at speed: for `duration` [s], or else for `laps`."""
    name = track_name(text)
    lap = _lap(TRACKS[name])
    if duration is not None or not laps:
        laps = math.ceil((duration or SHORTEST) / lap.duration)
    check_size(f"track:{name}", duration or laps * lap.duration)
    whole = replace(chain([lap] * laps), name=f"track:{name}")
    return whole.between(0, duration) if duration else whole


def _lap(variant: Track) -> Trajectory:
    """Size and lap time are the two freedoms that set the two peaks."""
    amplitudes = _amplitudes(variant.shape)
    fine = _evaluate(amplitudes, np.linspace(0, TURN, 2048))
    speed, acceleration = np.linalg.norm(fine[:, 1:3], axis=2).max(axis=0)
    rate = (variant.acceleration / acceleration) / (variant.speed / speed)
    size, period = variant.speed / speed / rate, TURN / rate
    phases = np.linspace(0, TURN, _PIECES + 1)
    path = Piecewise.hermite(phases, size * _evaluate(amplitudes, phases)).slowed(1 / rate)
    path = path.plus([0, 0, _LOWEST - size * fine[:, 0, 2].min()])
    # The nose follows the level and slant loops round, and elsewhere stays along x.
    turning = rate if variant.shape in ("loop", "slant-loop") else 0.0
    heading = Piecewise(np.array([0, period]), np.array([[[0.0], [turning]]]))
    return Trajectory(path, heading, heading_is_nose=variant.shape == "vertical-loop")


def _amplitudes(shape: str) -> np.ndarray:
    if shape in _HARMONIC_SHAPES:
        return np.array(_HARMONIC_SHAPES[shape], complex)
    gates = np.array(_GATE_SHAPES[shape])
    harmonics = np.arange(1, _HARMONICS + 1)
    waves = np.exp(1j * TURN * np.outer(gates[:, 0], harmonics))
    cheapest = waves.conj().T / harmonics[:, None] ** 8.0
    ones = np.ones((len(gates), 1))
    system = np.block([[(waves @ cheapest).real, ones], [ones.T, np.zeros((1, 1))]])
    weights = np.linalg.solve(system, np.vstack([gates[:, 1:], np.zeros(3)]))
    return np.asarray(cheapest @ weights[:-1])


def _evaluate(amplitudes: np.ndarray, phases: Array) -> Array:
    """Position and four derivatives by the phase, (phases, 5, 3)."""
    turns = 1j * np.arange(1, len(amplitudes) + 1)
    waves = np.exp(phases[:, None, None] * turns) * turns ** np.arange(5)[:, None]
    return np.asarray((waves @ amplitudes).real)
