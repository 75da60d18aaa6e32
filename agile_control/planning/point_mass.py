"""The nearest path to a reference that a point mass with limited thrust can fly.

The problem is convex and covers the whole flight, so it finds what no short horizon can: how early
to cut a corner, and how much to shrink a circle.
"""

import numpy as np

from agile_control.config.vehicle import VehicleConfig
from agile_control.messages.fields import Array
from agile_control.model import GRAVITY

STIFFNESSES = (0.01, 0.3, 10.0)  # s^4, penalties on excess specific thrust, applied in turn
NEWTON_STEPS = 12
PINNED = 1e12
AT_REST = 0.1  # m/s


def push_needed(flat: Array, vehicle: VehicleConfig) -> Array:
    """The specific force along the thrust axis for (n, 18) flat outputs [m/s^2, world]."""
    return flat[:, 6:9] + [0.0, 0.0, GRAVITY] + _edgewise_drag(vehicle) * flat[:, 3:6]


def push_available(push: Array, velocity: Array, vehicle: VehicleConfig) -> Array:
    """How long `push` may be: full thrust, plus lift, less the extra drag along the axis."""
    along = np.sum(push * velocity, axis=1) / (np.linalg.norm(push, axis=1) + 1e-9)
    lift = vehicle.lift * (np.sum(velocity**2, axis=1) - along**2)
    force = 4 * vehicle.thrust_max + lift - vehicle.drag[2] * along
    available: Array = force / vehicle.mass + _edgewise_drag(vehicle) * along
    return np.maximum(available, 1.05 * GRAVITY)


def share_needed(flat: Array, vehicle: VehicleConfig) -> float:
    """The largest share of the available push that a path needs."""
    push = push_needed(flat, vehicle)
    return float((np.linalg.norm(push, axis=1) / push_available(push, flat[:, 3:6], vehicle)).max())


def corrected(
    flat: Array, duration: float, vehicle: VehicleConfig, stride: int, smoothing: float
) -> Array:
    """Evenly spaced flat outputs, moved as little as the thrust limit allows.

    The start is kept, and so is an end at rest. The limit is held at about every `stride`-th row.
    The correction's jerk costs `smoothing` [s] cubed, against its size.
    """
    if not share_needed(flat, vehicle) > 1:
        return flat
    # Imported late, since SciPy is slow to load and most plans need none of it.
    from scipy.interpolate import make_interp_spline

    times = np.linspace(0.0, duration, len(flat))
    knots = np.linspace(0.0, duration, max(len(flat) // stride, 8))
    coarse = make_interp_spline(times, flat[:, :9], k=1)(knots)
    spline = make_interp_spline(knots, _offsets(coarse, knots[1], vehicle, smoothing), k=5)
    result = flat.copy()
    result[:, :15] += np.hstack([spline(times, order) for order in range(5)])
    return result


def _edgewise_drag(vehicle: VehicleConfig) -> float:
    return (vehicle.drag[0] + vehicle.drag[1]) / 2 / vehicle.mass


def _offsets(flat: Array, dt: float, vehicle: VehicleConfig, smoothing: float) -> Array:
    """Position offsets, by Newton's method on a penalty that is stiffened in steps."""
    from scipy import sparse
    from scipy.sparse.linalg import spsolve

    count = len(flat)

    def difference(weights: list[float]) -> sparse.csr_matrix:
        shape = (count - len(weights) + 1, count)
        return sparse.kron(sparse.diags(weights, range(len(weights)), shape), np.eye(3), "csr")

    to_velocity = difference([-0.5, 0.0, 0.5]) / dt
    to_push = difference([1.0, -2.0, 1.0]) / dt**2 + _edgewise_drag(vehicle) * to_velocity
    to_jerk = difference([-1.0, 3.0, -3.0, 1.0]) * (smoothing / dt) ** 3
    weights = np.ones((count, 3))
    weights[:2] = PINNED
    if np.linalg.norm(flat[-1, 3:6]) < AT_REST:
        weights[-2:] = PINNED
    quadratic = sparse.diags(weights.ravel()) + to_jerk.T @ to_jerk
    planned_push, blocks = push_needed(flat, vehicle)[1:-1], np.arange(count - 1)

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
            velocity = flat[1:-1, 3:6] + (to_velocity @ offsets).reshape(-1, 3)
            limit = push_available(push, velocity, vehicle)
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
