"""The nearest path to a reference that a point mass with limited thrust can fly.

The problem is convex and covers the whole flight, so it finds what no short horizon can: how early
to cut a corner, and how much to shrink a circle.
"""

import casadi
import numpy as np
from casadi import DM, SX

from agile_control.config.vehicle import VehicleConfig
from agile_control.control.target import most_push
from agile_control.core.codegen import Kernel, function, recipe, symbols
from agile_control.core.messages.fields import Array
from agile_control.core.model import GRAVITY, air
from agile_control.core.model.vehicle import Vehicle, pack
from agile_control.reference.flatness import body_axes
from agile_control.reference.trajectory import FLAT

STIFFNESSES = (0.01, 0.3, 10.0)  # s^4, penalties on excess specific thrust, applied in turn
NEWTON_STEPS = 12
PINNED = 1e12
AT_REST = 0.1  # m/s


class PointMass:
    """A vehicle at full thrust, reduced to its drag and to how hard it can push.

    The push is the specific force along the thrust axis [m/s^2, world]: the acceleration, gravity
    and the edgewise drag. The heading matters because the air's torque costs thrust.
    """

    def __init__(self, vehicle: VehicleConfig, heading_is_nose: bool = False) -> None:
        nose = np.array([float(heading_is_nose)])
        self._kernel = Kernel(_limits(), vehicle=pack(vehicle), heading_is_nose=nose)

    def drag(self, flat: Array) -> Array:
        """Edgewise drag over mass and speed [1/s], as a column, for rows of flat outputs."""
        return self._kernel.over_rows(len(flat), velocity=flat[:, FLAT.velocity])["drag"]

    def push_needed(self, flat: Array) -> Array:
        """For rows of flat outputs."""
        drag = self.drag(flat) * flat[:, FLAT.velocity]
        push: Array = flat[:, FLAT.acceleration] + [0.0, 0.0, GRAVITY] + drag
        return push

    def push_available(self, push: Array, velocity: Array, heading: Array) -> Array:
        """How long each row of `push` may be."""
        rows = self._kernel.over_rows(len(push), push=push, velocity=velocity, heading=heading)
        return np.maximum(rows["available"][:, 0], 1.05 * GRAVITY)

    def share_needed(self, flat: Array) -> float:
        """The largest share of the available push that a path needs."""
        push = self.push_needed(flat)
        available = self.push_available(push, flat[:, FLAT.velocity], flat[:, FLAT.heading])
        return float((np.linalg.norm(push, axis=1) / available).max())


@recipe
def _limits() -> casadi.Function:
    given, vehicle = symbols(push=3, velocity=3, heading=1, heading_is_nose=1), Vehicle()
    velocity: SX = given["velocity"]
    axes = body_axes(
        given["push"], velocity, given["heading"], given["heading_is_nose"], DM.zeros(3)
    )
    flow = air.Flow.of(velocity, 4 * vehicle.thrust_max, vehicle)
    return function(
        "point_mass",
        {**given, "vehicle": vehicle.vector},
        {
            "drag": air.edgewise_slope(flow, vehicle) / vehicle.mass,
            "available": most_push(axes.T @ velocity, vehicle),
        },
    )


def corrected(
    flat: Array, duration: float, vehicle: PointMass, stride: int, smoothing: float
) -> Array:
    """Evenly spaced flat outputs, moved as little as the thrust limit allows.

    The start is kept, and so is an end at rest. The limit is held at about every `stride`-th row.
    The correction's jerk costs `smoothing` [s] cubed, against its size.
    """
    if not vehicle.share_needed(flat) > 1:
        return flat
    # Imported late, since SciPy is slow to load and most plans need none of it.
    from scipy.interpolate import make_interp_spline

    times = np.linspace(0.0, duration, len(flat))
    knots = np.linspace(0.0, duration, max(len(flat) // stride, 8))
    coarse = make_interp_spline(times, flat, k=1)(knots)
    spline = make_interp_spline(knots, _offsets(coarse, knots[1], vehicle, smoothing), k=5)
    result = flat.copy()
    result[:, FLAT.span("position", "snap")] += np.hstack(
        [spline(times, order) for order in range(5)]
    )
    return result


def _offsets(flat: Array, dt: float, vehicle: PointMass, smoothing: float) -> Array:
    """Position offsets, by Newton's method on a penalty that is stiffened in steps."""
    from scipy import sparse
    from scipy.sparse.linalg import spsolve

    count = len(flat)

    def difference(weights: list[float]) -> sparse.csr_matrix:
        shape = (count - len(weights) + 1, count)
        return sparse.kron(sparse.diags(weights, range(len(weights)), shape), np.eye(3), "csr")

    to_velocity = difference([-0.5, 0.0, 0.5]) / dt
    drag = sparse.diags(np.repeat(vehicle.drag(flat[1:-1]), 3))
    to_push = difference([1.0, -2.0, 1.0]) / dt**2 + drag @ to_velocity
    to_jerk = difference([-1.0, 3.0, -3.0, 1.0]) * (smoothing / dt) ** 3
    weights = np.ones((count, 3))
    weights[:2] = PINNED
    if np.linalg.norm(flat[-1, FLAT.velocity]) < AT_REST:
        weights[-2:] = PINNED
    quadratic = sparse.diags(weights.ravel()) + to_jerk.T @ to_jerk
    planned_push, blocks = vehicle.push_needed(flat)[1:-1], np.arange(count - 1)

    def push_at(offsets: Array) -> Array:
        push: Array = planned_push + (to_push @ offsets).reshape(-1, 3)
        return push

    def cost(offsets: Array, limit: Array, stiffness: float) -> float:
        excess = np.maximum(np.linalg.norm(push_at(offsets), axis=1) - limit, 0.0)
        return float(offsets @ (quadratic @ offsets) + stiffness * excess @ excess)

    offsets = np.zeros(3 * count)
    for stiffness in STIFFNESSES:
        for _ in range(NEWTON_STEPS):
            push = push_at(offsets)
            velocity = flat[1:-1, FLAT.velocity] + (to_velocity @ offsets).reshape(-1, 3)
            limit = vehicle.push_available(push, velocity, flat[1:-1, FLAT.heading])
            size = np.linalg.norm(push, axis=1)[:, None] + 1e-9
            axis, excess = push / size, np.maximum(size - limit[:, None], 0.0)
            along = axis[:, :, None] * axis[:, None, :]
            curvature = (excess > 0)[..., None] * along
            curvature += (excess / size)[..., None] * (np.eye(3) - along)
            penalty = sparse.bsr_matrix((stiffness * curvature, blocks[:-1], blocks))
            gradient = quadratic @ offsets + stiffness * (to_push.T @ (excess * axis).ravel())
            hessian = (quadratic + to_push.T @ penalty @ to_push).tocsc()
            step = -spsolve(hessian, gradient, permc_spec="NATURAL")
            before = cost(offsets, limit, stiffness)
            while cost(offsets + step, limit, stiffness) > before:
                step /= 2
            offsets += step
            if np.abs(step).max() < 1e-4:
                break
    return offsets.reshape(-1, 3)
