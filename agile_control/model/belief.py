"""The controllers' model: a vehicle, the disturbances on it, and how it moves."""

from casadi import SX, fmax, sqrt, sum1, vertcat

from agile_control.model import GRAVITY, dynamics, quaternion, vehicle

# The controllers' state. Thrusts are measured by the vehicle file's thrust coefficient.
POSITION, VELOCITY, ATTITUDE, BODY_RATE = slice(0, 3), slice(3, 6), slice(6, 10), slice(10, 13)
THRUSTS = slice(13, 17)
RIGID_STATES, STATES = 13, 17

SIZE = vehicle.SIZE + 6


class Belief:
    """A vehicle as it seems to be, with an external force [N, world] and torque [N m, body]."""

    def __init__(self, vector: SX | None = None) -> None:
        self.vector = SX.sym("belief", SIZE) if vector is None else vector
        self.vehicle = vehicle.Vehicle(self.vector[: vehicle.SIZE])
        self.force, self.torque = self.vector[-6:-3], self.vector[-3:]

    @classmethod
    def undisturbed(cls, nominal: vehicle.Vehicle) -> "Belief":
        """The belief that the vehicle is just as its file says."""
        return cls(vertcat(nominal.vector, SX.zeros(6)))

    def acceleration(self, attitude: SX, velocity: SX, collective: SX) -> SX:
        """In the world frame [m/s^2]."""
        felt = dynamics.specific_force(attitude, velocity, collective, self.vehicle)
        return dynamics.acceleration(attitude, felt) + self.force / self.vehicle.mass

    def angular_acceleration(self, body_rate: SX, thrusts: SX) -> SX:
        """In the body frame [rad/s^2]."""
        torque = dynamics.thrust_torque(thrusts, self.vehicle) + self.torque
        return dynamics.angular_acceleration(body_rate, torque, self.vehicle)

    def thrusts_after(self, thrusts: SX, commands: SX, elapsed: SX) -> SX:
        """Rotor thrusts [N] some seconds into a constant command; the lag is in rotor speed."""
        # The offset keeps the square root's slope finite at zero thrust.
        offset = 0.05 * self.vehicle.mass * GRAVITY / 4
        start, end = (sqrt(fmax(f + offset, offset / 4)) for f in (thrusts, commands))
        return dynamics.speeds_after(start, end, elapsed, self.vehicle) ** 2 - offset

    def step(self, state: SX, commands: SX, dt: SX) -> SX:
        """The state after `dt`. With only the 13 rigid-body states, thrusts follow at once."""
        lagging = state.numel() == STATES

        def derivative(timed: SX) -> SX:
            thrusts = commands
            if lagging:
                thrusts = self.thrusts_after(state[THRUSTS], commands, timed[-1])
            return vertcat(
                timed[VELOCITY],
                self.acceleration(timed[ATTITUDE], timed[VELOCITY], sum1(thrusts)),
                quaternion.derivative(timed[ATTITUDE], timed[BODY_RATE]),
                self.angular_acceleration(timed[BODY_RATE], thrusts),
                1,
            )

        rigid = dynamics.runge_kutta(derivative, vertcat(state[:RIGID_STATES], 0), dt)[:-1]
        return (
            vertcat(rigid, self.thrusts_after(state[THRUSTS], commands, dt)) if lagging else rigid
        )
