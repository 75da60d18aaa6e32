"""The table of faults, and their ranking by likelihood. Arming, flight and `identify` share it."""

import itertools
import math
from collections.abc import Iterable, Mapping, Set
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from agile_control.core.messages import Array
from agile_control.core.messages.state import Witness
from agile_control.core.model import dynamics, quaternion
from agile_control.estimation.faults.residuals import FAULT, MOUNTING_ERROR, fault

MARGIN = math.log(200)  # an explanation fits unless the best is so many times as likely
MOST_NAMED = 3
# The sign by which each rotor turns the body about each axis.
SIDES = np.hstack([dynamics.LEFT_SIDE, -dynamics.FORWARD_SIDE, dynamics.YAW_SIDE])


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """One kind of fault."""

    discredits: int  # bits of `Witness`; 0 to keep every sensor
    words: str  # for the user; `{}` stands for the size
    shapes: Mapping[Any, Mapping[str, object]]  # for each size, the parts of `FAULT` that it sets
    is_sudden: bool = False  # whether it can begin in flight
    bearable: tuple[Any, ...] = ()  # sizes at which that sensor is still better than none

    @property
    def is_shaped(self) -> bool:
        """Whether it says more than that some readings are wild."""
        return not any(part.startswith("wild") for shape in self.shapes.values() for part in shape)


_matrix = quaternion.on_numbers(lambda q: quaternion.to_matrix(quaternion.from_angles(q)), 3)


def turned(roll: float = 0, pitch: float = 0, yaw: float = 0) -> Array:
    """The matrix of a rotation as the keys give it [deg]."""
    return _matrix(np.radians([roll, pitch, yaw]))


def _each(part: str, values: Iterable[Array], **same: Array) -> dict[int, dict[str, Array]]:
    """Shapes whose sizes have no names."""
    return {number: {part: value, **same} for number, value in enumerate(values)}


_STEP = 15  # deg; a frame that is turned by less does a flight no harm
_YAWS = range(2 * _STEP, 360 - _STEP, _STEP)
_FLYABLE = (*_YAWS[:2], *_YAWS[-2:])  # up to 45 degrees, a push still goes mostly the right way
_X, _Y, _Z = (turned(*angles) for angles in 90 * np.eye(3))  # quarter turns
_LEVEL, _MIRROR = np.eye(3), np.diag([1, -1, 1])
_ON_SIDE = _X @ _X, _Y @ _Y, _X, _X.T, _Y, _Y.T
_ASKEW = [turned(*way) for way in itertools.product((-_STEP, 0, _STEP), repeat=2) if any(way)]
_GAINS = [round(1.2 ** (way * power), 2) for power in range(1, 14) for way in (-1, 1)]
_SLIGHT = _GAINS[:4]
_STILL = {"positions": np.zeros((3, 3)), "attitudes": 0}
_POSES, _GYRO, _ACCEL = Witness.POSES, Witness.GYRO, Witness.ACCELEROMETER

# A frame's fault discredits the poses even if the IMU is what is turned: the vehicle can come
# down without poses, but not without a gyro.
TABLE = (
    Hypothesis(0, "", {0: {}}),
    Hypothesis(
        _POSES,
        "the mocap's poses stand still while the IMU feels motion: it may be streaming another"
        " rigid body",
        {0: _STILL},
        is_sudden=True,
    ),
    LATE := Hypothesis(
        _POSES,
        "the mocap's poses are about {} ms late: check the network, its queue and its clock",
        {ms: {"lateness": ms / 1000} for ms in range(-240, 1500, 30) if ms},
        is_sudden=True,
    ),
    Hypothesis(
        _POSES,
        "the mocap's rigid body faces another way, so a frame is wrong: check the yaw of"
        " estimator.marker_rotation_deg",
        {yaw: {"markers": turned(yaw=yaw)} for yaw in _YAWS},
        bearable=_FLYABLE,
    ),
    Hypothesis(
        _POSES,
        "the IMU faces another way: check the yaw of estimator.imu_rotation_deg",
        {yaw: {"imu": turned(yaw=yaw)} for yaw in _YAWS},
        bearable=_FLYABLE,
    ),
    Hypothesis(
        _POSES,
        "the IMU is upside down or on its side: correct estimator.imu_rotation_deg",
        _each("imu", _ON_SIDE),
    ),
    Hypothesis(
        _POSES,
        "the mocap's rigid body is not level: level it, or set estimator.marker_rotation_deg",
        _each("markers", [*_ON_SIDE, *_ASKEW]),
    ),
    Hypothesis(
        _POSES,
        "the mocap's world is y-up, so a frame is wrong: set estimator.mocap_up_axis to y, and if"
        " its rigid body is y-up, estimator.marker_rotation_deg to [90, 0, 0]",
        _each("markers", [_LEVEL, _X], world=_X),
    ),
    Hypothesis(
        _POSES,
        "the mocap's world is z-up, so a frame is wrong: set estimator.mocap_up_axis to z",
        _each("markers", [_LEVEL, _X.T], world=_X.T),
    ),
    Hypothesis(
        _POSES,
        "up is {} in the mocap's world, so a frame is wrong: it must be z or y",
        {"-z": {"world": _Y @ _Y}, "x": {"world": _Y.T}, "-x": {"world": _Y}},
    ),
    Hypothesis(
        _POSES,
        "the mocap sends millimetres: set estimator.mocap_scale to 0.001",
        {0: {"positions": 1000 * np.eye(3)}},
    ),
    Hypothesis(
        _POSES,
        "the mocap's positions are mirrored, so a frame is wrong: make its world right-handed",
        _each("positions", [yaw @ _MIRROR for yaw in (_LEVEL, _Z, _Z @ _Z, _Z.T)]),
    ),
    Hypothesis(
        _POSES,
        "the mocap's attitudes are inverted, so a frame is wrong: send them from body to world",
        {0: {"inverse": 1}},
    ),
    WILD := Hypothesis(
        _POSES,
        "the mocap's poses contradict the IMU: check which rigid body it streams and its latency,"
        " set estimator.marker_rotation_deg, and check estimator.imu_rotation_deg",
        {
            (turn, move): {"wild_attitudes": turn, "wild_positions": move}
            for turn, move in ((1, 1), (1, 0), (0, 1))
        },
        is_sudden=True,
    ),
    # Such a gyro is still better than the model that would stand in for it.
    Hypothesis(
        0,
        "the gyro's scale is a little off: it reads {} times the poses' turn",
        {gain: {"gyro_gain": gain} for gain in _SLIGHT},
    ),
    Hypothesis(
        _GYRO,
        "the gyro reads {} times the poses' turn: check its scale",
        {gain: {"gyro_gain": gain} for gain in _GAINS if gain not in _SLIGHT},
    ),
    Hypothesis(
        _ACCEL,
        "the accelerometer reads {} times the true force: check its scale, and the vibration, at"
        " which it may clip behind the board's filter",
        {gain: {"accel_gain": gain} for gain in (0.1, *_GAINS, 9.8)},
    ),
    Hypothesis(
        _ACCEL,
        "the accelerometer contradicts the poses and the rotor speeds: check the board",
        {0: {"wild_accel": 1}},
    ),
    SWAPPED := Hypothesis(
        0,
        "motors are on the wrong outputs: check their order (bench-motors)",
        {
            order: {"rotors": np.eye(4)[list(order)]}
            for order in list(itertools.permutations(range(4)))[1:]
        },
    ),
    Hypothesis(0, "the rotors turn the wrong way: check each motor's direction", {0: {"spin": -1}}),
    Hypothesis(
        0,
        "rotor {} does not lift: check the propellers' hand, and that motor's direction",
        {rotor + 1: {"rotors": np.diag(1 - 1.5 * np.eye(4)[rotor])} for rotor in range(4)},
    ),
)


class Explanation(NamedTuple):
    """A hypothesis that fits, and the sizes at which it does, the likeliest first."""

    hypothesis: Hypothesis
    sizes: list[Any]
    cost: float  # the negative log-likelihood

    @property
    def is_bearable(self) -> bool:
        """Whether the vehicle can land with the likeliest size."""
        return self.sizes[0] in self.hypothesis.bearable

    @property
    def is_sharp(self) -> bool:
        """Whether the size is known, to a neighbour on either side."""
        return len(self.sizes) <= MOST_NAMED

    def __str__(self) -> str:
        size = self.sizes[0] if self.is_sharp else f"{min(self.sizes)} to {max(self.sizes)}"
        return self.hypothesis.words.format(size)


class Candidates:
    """Each size of each hypothesis that sets only these parts of `FAULT`. The first is health."""

    def __init__(self, parts: Set[str] = FAULT.sizes.keys() - {"rotors", "spin"}) -> None:
        rows = [row for row in TABLE if all(shape.keys() <= parts for shape in row.shapes.values())]
        self.cases = [(row, size) for row in rows for size in row.shapes]
        self.faults = np.array([fault(**row.shapes[size]) for row, size in self.cases])
        # Each hypothesis is as likely as the next, however many sizes it has.
        self._priors = np.log([len(row.shapes) for row, _ in self.cases])

    def rank(self, costs: Array, margin: float = MARGIN) -> list[Explanation]:
        """What fits, the likeliest first, given each candidate's negative log-likelihood."""
        costs = costs + self._priors
        found: dict[Hypothesis, Explanation] = {}
        # What is less likely than health explains nothing.
        fits = (costs < costs.min() + margin) & (costs <= costs[0])
        for at in np.argsort(costs)[: np.count_nonzero(fits)]:
            row, size = self.cases[at]
            found.setdefault(row, Explanation(row, [], costs[at])).sizes.append(size)
        return list(found.values())


def in_words(explanations: list[Explanation]) -> str:
    """The likeliest faults among them."""
    return "; or else ".join([*filter(None, map(str, explanations))][:MOST_NAMED])


@cache
def _wirings() -> tuple[Candidates, Array]:
    """With the signs by which each candidate's outputs turn the IMU about its axes."""
    candidates = Candidates({"rotors", "spin", "imu"})
    return candidates, np.array(
        [
            wrong["rotors"].reshape(4, 4)
            @ (SIDES * [1, 1, *wrong["spin"]])
            @ wrong["imu"].reshape(3, 3).T
            for wrong in map(FAULT.split, candidates.faults)
        ]
    )


def rank_wirings(moments: Array, count: float) -> tuple[float, list[Explanation]]:
    """The log-likelihood ratio against the right wiring, and the wirings that fit.

    `moments` are the mean products of `count` independent rows: the angular acceleration about two
    or three axes, then the outputs' thrusts less their mean. Each axis may answer by any positive
    gain, so no vehicle's file and no unit is needed.
    """
    candidates, signs = _wirings()
    signs = signs[:, :, : len(moments) - 4]
    along = np.maximum((signs * moments[-4:, :-4]).sum(axis=1), 0)
    torques = (signs * (moments[-4:, -4:] @ signs)).sum(axis=1)
    explained = along**2 / (torques * moments.diagonal()[:-4] + 1e-30)
    costs = count / 2 * np.log(1 - (1 - MOUNTING_ERROR) * explained).sum(axis=1)
    is_upright = candidates.faults[:, FAULT.imu.stop - 1] > 0.5  # gravity shows any other IMU
    fitting = candidates.rank(np.where(is_upright, costs, np.inf))
    return float(costs[0] - fitting[0].cost), fitting
