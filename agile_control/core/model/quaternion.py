"""Quaternions (wxyz, Hamilton) as CasADi expressions."""

from collections.abc import Callable

import casadi
from casadi import SX, atan2, cos, cross, dot, fabs, if_else, sin, skew, sqrt, sumsqr, vertcat

from agile_control.core.messages import Array


def on_numbers(function: Callable[..., SX], *sizes: int) -> Callable[..., Array]:
    """`function` for vectors of these sizes. It is not compiled, so it is not for every tick.

    Flight code takes its rotations from here: SciPy's are slow to import, and raise on a NaN.
    """
    arguments = [SX.sym("argument", size) for size in sizes]
    evaluate = casadi.Function("rotation", arguments, [function(*arguments)])
    return lambda *vectors: evaluate(*vectors).full().squeeze()


def multiply(a: SX, b: SX) -> SX:
    """The rotation `b` followed, in the outer frame, by `a`."""
    return vertcat(
        a[0] * b[0] - dot(a[1:], b[1:]), a[0] * b[1:] + b[0] * a[1:] + cross(a[1:], b[1:])
    )


def conjugate(q: SX) -> SX:
    """The inverse of a unit quaternion."""
    return vertcat(q[0], -q[1:])


def between(start: SX, end: SX) -> SX:
    """The rotation from one attitude to another, in the body frame."""
    return multiply(conjugate(start), end)


def normalised(vector: SX) -> SX:
    """The vector at unit length; zero stays zero."""
    return vector / sqrt(sumsqr(vector) + 1e-30)


def positive(q: SX) -> SX:
    """The same rotation with w >= 0, which is the short way round."""
    return if_else(q[0] < 0, -1, 1) * q


def rotate(q: SX, vector: SX) -> SX:
    """A body-frame vector in the world frame."""
    twice = 2 * cross(q[1:], vector)
    return vector + q[0] * twice + cross(q[1:], twice)


def unrotate(q: SX, vector: SX) -> SX:
    """A world-frame vector in the body frame."""
    return rotate(conjugate(q), vector)


def to_matrix(q: SX) -> SX:
    """The rotation matrix, whose columns are the body axes."""
    hat = skew(q[1:])
    return SX.eye(3) + 2 * q[0] * hat + 2 * hat @ hat


def body_z(q: SX) -> SX:
    """The thrust axis in the world frame."""
    w, x, y, z = q[0], q[1], q[2], q[3]
    return vertcat(2 * (x * z + w * y), 2 * (y * z - w * x), 1 - 2 * (x * x + y * y))


def from_rotation_vector(rotation: SX) -> SX:
    """The rotation about a vector by its length [rad]."""
    angle = sqrt(sumsqr(rotation) + 1e-30)
    return vertcat(cos(angle / 2), sin(angle / 2) / angle * rotation)


def to_rotation_vector(q: SX) -> SX:
    """Axis times angle [rad], the short way round."""
    q = positive(q)
    sine = sqrt(sumsqr(q[1:]) + 1e-30)
    return 2 * atan2(sine, q[0]) / sine * q[1:]


def from_heading(heading: SX) -> SX:
    """The rotation about z by `heading` [rad]."""
    return vertcat(cos(heading / 2), 0, 0, sin(heading / 2))


def from_angles(angles: SX) -> SX:
    """Roll, pitch and yaw [rad] about the fixed x, y and z, in that order."""
    roll, pitch, yaw = (from_rotation_vector(angles * SX.eye(3)[:, axis]) for axis in range(3))
    return multiply(yaw, multiply(pitch, roll))


def tilt_to(direction: SX) -> SX:
    """The shortest rotation that takes z to a unit vector; about y if that points straight down."""
    x, y, z = direction[0], direction[1], direction[2]
    # 1 + z cancels near the bottom, where (x^2 + y^2) / (1 - z) is the same and exact.
    w = if_else(z > 0, 1 + z, (x * x + y * y) / (1 + fabs(z)))
    return normalised(vertcat(w, -y, x + 1e-9, 0))


def derivative(q: SX, body_rate: SX) -> SX:
    """The rate of change of the attitude."""
    return multiply(q, vertcat(0, body_rate)) / 2


def from_matrix(matrix: SX) -> SX:
    """A quaternion, of either sign, for a rotation matrix."""
    m = matrix
    # Each candidate is the quaternion times one of its own components: take the largest.
    wx, wy, wz = m[2, 1] - m[1, 2], m[0, 2] - m[2, 0], m[1, 0] - m[0, 1]
    xy, xz, yz = m[0, 1] + m[1, 0], m[0, 2] + m[2, 0], m[1, 2] + m[2, 1]
    by_w = vertcat(1 + m[0, 0] + m[1, 1] + m[2, 2], wx, wy, wz)
    by_x = vertcat(wx, 1 + m[0, 0] - m[1, 1] - m[2, 2], xy, xz)
    by_y = vertcat(wy, xy, 1 - m[0, 0] + m[1, 1] - m[2, 2], yz)
    by_z = vertcat(wz, xz, yz, 1 - m[0, 0] - m[1, 1] + m[2, 2])
    upright = if_else(m[0, 0] + m[1, 1] > 0, by_w, by_z)
    inverted = if_else(m[0, 0] > m[1, 1], by_x, by_y)
    return normalised(if_else(m[2, 2] > 0, upright, inverted))


def tilt_and_twist(q: SX) -> tuple[SX, SX]:
    """Split a rotation into a tilt of z, then a twist about the new z, each the short way."""
    tilt = tilt_to(body_z(q))
    return tilt, positive(between(tilt, q))
