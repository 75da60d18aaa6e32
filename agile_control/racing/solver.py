"""Minimum time on one mesh, by sequential quadratic programming with multiple shooting.

Every rule is soft, so that each QP has a solution, and one that cannot be kept shows what is in
the way. The Hessian holds the curvature that matters, of the thrust's direction and of the balls,
and a damping that grows at each node whose steps swing to and fro.
"""

from collections.abc import Iterator

import numpy as np

from agile_control.core.messages import Array
from agile_control.core.model import GRAVITY
from agile_control.core.model.vehicle import pack
from agile_control.racing import model, qp
from agile_control.racing.course import FENCE, UNIT, Course, Rule
from agile_control.racing.mesh import Mesh
from agile_control.racing.model import LEAST_THRUST, LIMITS, NODE, STAGE

ROWS = 5  # of the finished plan in each interval, and so its integration steps
_STATES = NODE.starts["change"]
_FAR = 5.0  # the most that one step may change any row's value
_STRETCH = 1.3  # the most that one step may stretch or shrink time
_TURN = 0.5  # the most that one step may change a quaternion
_SHORTEST = 0.001  # s, of an interval
_BRAKE_WEIGHT = 0.1  # of the time after the last gate, if there is no finish
_EXACT = 1e-7  # the largest jump of any state between two intervals of a finished plan
_KEPT = 1e-4  # by which a finished plan may break a rule
# The cost of a squared step in each quantity, for each second of the race.
_DAMPING = NODE.pack(position=1e-3, velocity=1e-3, attitude=0.2, body_rate=1e-3, thrusts=0.02)
_DAMPING += NODE.pack(stretch=1, change=0.02, restretch=1)
_REASONS = np.repeat(
    np.array(["the rotors' limits", "control.body_rate_max", "the board's yaw"], object),
    list(LIMITS.sizes.values()),
)
_IN_REACH = LIMITS.pack(rotors=np.inf, rates=0.6, yaw_torque=0.9)  # the rest stay out of a step


class Solver:
    """Improves a mesh in place."""

    def __init__(self, mesh: Mesh, course: Course) -> None:
        self.mesh, self._course, self._vehicle = mesh, course, pack(course.config.vehicle)
        count = len(mesh.nodes)
        self._damping, self._last_step = np.ones(count), np.zeros((count, NODE.size))
        # Until a step has told them, the usual: in s for a second, and in s for a ball's metre.
        self._tilt_curvature, self._ball_push = np.ones(count), np.full(count, 0.15)
        # By the last step: how hard each node's rules pushed, and what was most in the way.
        self._pushes, self._reason = np.zeros(count), ""

    def stuck_legs(self) -> set[int]:
        """Those in which the last step had to break a rule."""
        return self.mesh.legs(np.flatnonzero(self._pushes > 0.99 * qp.PENALTY))

    def refusal(self) -> str:
        """Why the mesh cannot be flown."""
        gates, place = self.mesh.gates, self._pushes.argmax()
        nearest = np.abs(gates - place).argmin()
        side = ("through", "on from", "to")[np.sign(place - gates[nearest])]
        gate = nearest % len(self._course.track.gates) + 1
        return f"no way was found {side} gate {gate}, because of {self._reason}"

    def improve(self, most: int, tolerance: float) -> None:
        """Step until the duration has settled to a share `tolerance` of itself, or a leg sticks."""
        durations, stuck = [], []
        for _ in range(most):
            self._step(model.integrated(self.mesh.nodes, self.motion, 1), 1.0)
            durations.append(self.mesh.times[-1])
            stuck.append(self.stuck_legs())
            if len(stuck) > 7 and set.intersection(*stuck[-6:]):
                break
            if len(durations) > 3 and np.ptp(durations[-4:]) < tolerance * durations[-1]:
                break

    def settle(self, most: int = 12) -> Array | None:
        """Take ever more cautious steps until all holds. The nodes at each row, or None."""
        for count in range(1, most + 1):
            passed = model.integrated(self.mesh.nodes, self.motion, ROWS)
            if self._step(passed, 10.0 ** min(count, 6)):
                return np.stack([both[:, :, 0] for both in passed[:-1]], axis=1)
        return None

    def motion(self, nodes: Array) -> tuple[Array, Array]:
        """How each node changes through its interval, and the slope of that by the node."""
        return model.evaluated("motion", nodes, self.mesh.stages, self._vehicle)

    def _step(self, passed: list[Array], caution: float) -> bool:
        """Whether a cautious step was needless."""
        mesh, nodes = self.mesh, self.mesh.nodes
        rules = Rule.stacked(list(self._rules(passed)))
        reason, node, curvature = rules.reason, rules.node, rules.curvature
        lower, upper = rules.lower - rules.value, rules.upper - rules.value
        if caution > 1:
            # A brake's length has kinks, where steps stall. The fence has slack, and the proof
            # judges it, so from here on it must only get no worse.
            lower = np.where(reason == FENCE, np.minimum(lower, 0), lower)
        last = passed[-1][:, :_STATES].copy()
        last[:, NODE.stretch] += passed[0][:, NODE.restretch]
        last[:, NODE.attitude, 0] = _unit(last[:, NODE.attitude, 0])
        defect = last[:, :, 0] - np.roll(nodes[:, :_STATES], -1, axis=0)
        is_kept = np.maximum(lower, -upper).max() < _KEPT
        if caution > 1 and is_kept and np.abs(defect[:-1]).max() < _EXACT:
            return True

        bounds = (
            np.maximum(lower, np.minimum(upper, 0) - _FAR),
            np.minimum(upper, np.maximum(lower, 0) + _FAR),
        )
        hessian, gradient = self._cost(caution, self._ball_push * np.bincount(node, curvature))
        step, costates, pushes = qp.solve(
            last[:, :, 1:], defect, hessian, gradient, qp.Rows(node, rules.slope, *bounds)
        )
        if not np.isfinite(step).all():
            self._damping *= 4
            return False
        pushes, self._pushes[:] = np.abs(pushes), 0
        np.maximum.at(self._pushes, node, pushes)
        nearness = (reason != "") / (1 + abs(node - self._pushes.argmax()))
        self._reason = reason[np.argmax(pushes * nearness)]
        self._ball_push = np.bincount(node, pushes * (curvature > 0))
        # Turning the thrust from where it is wanted loses time with the square of the angle.
        thrust = last[:, NODE.thrusts, 0].mean(axis=1) * (self._course.acceleration + GRAVITY)
        pull = np.linalg.norm(costates[:, NODE.velocity], axis=1)
        self._tilt_curvature = np.minimum(pull * thrust, 30)
        turn = np.linalg.norm(step[:, NODE.attitude], axis=1) / _TURN
        self._adapt_damping(step, turn)
        nodes += step / max(turn.max(), 1)
        nodes[:, NODE.attitude] = _unit(nodes[:, NODE.attitude])
        nodes[:, NODE.stretch] *= np.maximum(mesh.spans, _SHORTEST / 2) / mesh.spans
        return False

    def _adapt_damping(self, step: Array, turn: Array) -> None:
        way = _unit(step * np.sqrt(_DAMPING))
        cosine = np.convolve((way * self._last_step).sum(axis=1), np.ones(3) / 3, "same")
        change = (1 - np.where(cosine < 0, 2, 0.4) * cosine) * np.maximum(turn, 1)
        self._damping, self._last_step = np.clip(self._damping * change, 0.05, 1e3), way

    def _cost(self, caution: float, ball_curvature: Array) -> tuple[Array, Array]:
        """The Hessian and the gradient of the time, and of a little for roughness [s]."""
        mesh, nodes, spans = self.mesh, self.mesh.nodes, self.mesh.spans
        weights = np.zeros_like(nodes)
        weights[:, NODE.change] = (mesh.roughness / mesh.stages[:, STAGE.step])[:, None]
        weights[:, NODE.body_rate.stop - 1] = 3 * mesh.roughness * spans  # no needless spin
        weights[:, NODE.restretch] = 10  # even intervals from one gate to the next
        weights[mesh.gates - 1, NODE.restretch] = 0
        gradient = weights * nodes
        gradient[:-1, NODE.stretch] += mesh.stages[:-1, STAGE.step]
        if not self._course.track.finish:
            gradient[mesh.gates[-1] :, NODE.stretch] *= _BRAKE_WEIGHT
        weights += np.outer(caution * self._damping * spans, _DAMPING)
        weights[:, NODE.position] += ball_curvature[:, None]
        hessian = weights[:, :, None] * UNIT
        w, x, y, z = nodes[:, NODE.attitude].T
        tilts = 2 * np.array([[-x, w, z, -y], [-y, -z, w, x]]).transpose(2, 0, 1)  # rad
        curvature = (self._tilt_curvature * spans)[:, None, None] * tilts.swapaxes(1, 2) @ tilts
        hessian[:, NODE.attitude, NODE.attitude] += curvature
        return hessian, gradient

    def _rules(self, passed: list[Array]) -> Iterator[Rule]:
        mesh, course, nodes = self.mesh, self._course, self.mesh.nodes
        value, slope = model.evaluated("limits", nodes, mesh.stages, self._vehicle)
        index, row = near = np.nonzero(value[:-1] < _IN_REACH)
        yield Rule(_REASONS[row], index, value[near], slope[near])
        least = NODE.pack(thrusts=LEAST_THRUST) * np.ones_like(nodes)
        most = np.full_like(nodes, np.inf)
        stretch, shortest = nodes[:, NODE.stretch], _SHORTEST / mesh.stages[:, STAGE.step]
        least[:, NODE.stretch] = np.maximum(stretch / _STRETCH, shortest)
        most[:, NODE.stretch] = np.maximum(stretch, shortest) * _STRETCH
        index, row = bounded = np.nonzero(least)
        yield Rule("", index, nodes[bounded], UNIT[row], least[bounded], most[bounded])
        for end, place in ((0, course.track.start), (len(nodes) - 1, course.track.finish)):
            names = ["position"] * bool(place) + ["velocity", "body_rate", "thrusts"]
            row = np.r_[NODE.indices(*names), NODE.indices("attitude")[1:3]]  # at any heading
            rest = NODE.pack(position=place or 0, thrusts=mesh.hover)[row]
            yield Rule("", end, nodes[end, row], UNIT[row], rest, rest)
        attitude = nodes[0] * NODE.pack(attitude=1)
        yield Rule("", 0, attitude @ attitude, attitude, 1, 1)
        for gate, index in zip(course.gates, mesh.gates, strict=True):
            yield from course.gate_rules(gate, index, nodes[index])
        step = mesh.stages[:, STAGE.step].max()
        yield from course.room_rules(passed[0], passed[-1], mesh.spans, step)
        for both in passed if course.is_fenced else ():
            value, slope = model.evaluated("kinematics", both[:, :, 0], mesh.stages, self._vehicle)
            yield course.fence_rule(value, slope @ both[:, :, 1:])


def _unit(rows: Array) -> Array:
    return np.asarray(rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-30))
