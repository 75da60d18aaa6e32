"""The aircraft. The defaults are the quadrotor of Sun et al."""

import math

from pydantic import model_validator

from agile_control.core.keys import NonNegative3, Positive3, Section, Vector3, key
from agile_control.core.model import AIR_KEYS, GRAVITY

# Far outside any real rotor, so that only a wrong unit or a lost exponent is refused.
_SLOWEST_HOVER = 10.0  # rad/s
_MOST_TORQUE_OVER_THRUST = 1.0  # m


class VehicleConfig(Section):
    """The aircraft as the controllers believe it to be."""

    mass: float = key(0.75, "kg", "Take-off mass.", gt=0, le=100)
    inertia: Positive3 = key((0.0025, 0.0021, 0.0043), "kg m^2", "About body x, y and z.")
    arm_length: float = key(0.14, "m", "From the centre to a rotor.", gt=0, le=5)
    arm_angle_deg: float = key(56.0, "deg", "From body x to the front-left arm.", ge=5, le=85)
    thrust_coefficient: float = key(1.51e-6, "N s^2", "Thrust over rotor speed squared.", gt=0)
    torque_coefficient: float = key(2.37e-8, "N m s^2", "Torque over rotor speed squared.", gt=0)
    thrust_min: float = key(0.0, "N", "Least thrust of one rotor.", ge=0)
    thrust_max: float = key(8.5, "N", "Greatest thrust of one rotor.", gt=0, le=100_000)
    thrust_sure: float = key(
        0.0, "N", "If `thrust_max` is a guess, what `plan` may rely on; 0 is all of it.", ge=0
    )
    drag: NonNegative3 = key((0.26, 0.28, 0.42), "kg/s", "Linear drag along body x, y and z.")
    lift: float = key(0.01, "kg/m", "Lift over edgewise airspeed squared, the paper's k_h.", ge=0)
    rotor_drag: NonNegative3 = key(
        (0.0, 0.0, 0.0), "kg", "Drag over airspeed and rotor speed; along z, thrust lost to inflow."
    )
    body_drag: NonNegative3 = key(
        (0.0, 0.0, 0.0), "kg/m", "Drag over airspeed squared, along body x, y and z."
    )
    wake_loss: tuple[float, float] = key(
        (0.0, 0.0), "", "Share of the thrust lost in fast flow along body x and y, or gained."
    )
    rotor_moment: tuple[float, float] = key(
        (0.0, 0.0), "kg m", "Roll and pitch torque over edgewise airspeed and rotor speed."
    )
    wake_moment: tuple[float, float] = key(
        (0.0, 0.0), "m", "Roll and pitch torque over thrust, in fast edgewise flow."
    )
    body_moment: tuple[float, float] = key(
        (0.0, 0.0), "kg", "Roll and pitch torque over edgewise and axial airspeed."
    )
    air_reach: float = key(
        0.0, "m/s", "The airspeed up to which the air was fitted; 0 is every speed.", ge=0
    )
    motor_time_constant: float = key(0.03, "s", "Lag of the rotor speed.", ge=0.002, le=0.5)
    rate_time_constant: float = key(
        0.03, "s", "Lag of the rate loop of a board that takes body rates.", ge=0.002, le=0.5
    )
    rotor_inertia: float = key(0.0, "kg m^2", "Of one rotor about its axis.", ge=0)
    centre_of_gravity: Vector3 = key(
        (0.0, 0.0, 0.0), "m", "Offset from the middle of the rotors, in the body frame."
    )

    @property
    def speed_min(self) -> float:
        """Rotor speed at `thrust_min` [rad/s]."""
        return math.sqrt(self.thrust_min / self.thrust_coefficient)

    @property
    def speed_max(self) -> float:
        """Rotor speed at `thrust_max` [rad/s]."""
        return math.sqrt(self.thrust_max / self.thrust_coefficient)

    @property
    def hover_thrust(self) -> float:
        """Thrust of one rotor in hover [N]."""
        return self.mass * GRAVITY / 4

    @property
    def hover_speed(self) -> float:
        """Rotor speed in hover [rad/s]."""
        return math.sqrt(self.hover_thrust / self.thrust_coefficient)

    def with_air_scaled(self, factor: float, names: tuple[str, ...] = AIR_KEYS) -> "VehicleConfig":
        """The same vehicle with these aerodynamic forces and torques times `factor`."""
        scaled = {}
        for name in names:
            value = getattr(self, name)
            many = isinstance(value, tuple)
            scaled[name] = tuple(factor * each for each in value) if many else factor * value
        return self.model_copy(update=scaled)

    @model_validator(mode="after")
    def _can_exist_and_fly(self) -> "VehicleConfig":
        if not self.thrust_min < self.hover_thrust < self.thrust_max:
            raise ValueError(
                f"it cannot hover: {self.mass:g} kg needs {self.hover_thrust:.3g} N a rotor, but"
                f" thrust_min to thrust_max is {self.thrust_min:g} to {self.thrust_max:g} N"
            )
        if self.hover_speed < _SLOWEST_HOVER:
            raise ValueError(
                f"with a thrust_coefficient of {self.thrust_coefficient:g} it would hover at"
                f" {self.hover_speed:.2g} rad/s: the unit is N s^2, as in 1.5e-6"
            )
        if (lever := self.torque_coefficient / self.thrust_coefficient) > _MOST_TORQUE_OVER_THRUST:
            raise ValueError(
                f"torque_coefficient over thrust_coefficient is {lever:.3g} m, where rotors have"
                " about 0.01 m. Both are over the rotor speed squared: multiply a ratio of torque"
                " to thrust by the thrust coefficient"
            )
        # Flat bodies lie on this bound, and measured values scatter around it.
        if 2 * max(self.inertia) > 1.05 * sum(self.inertia):
            raise ValueError(
                f"no body has the inertia {list(self.inertia)}: one moment exceeds the sum of the"
                " other two"
            )
        if max(self.inertia) > self.mass * (3 * self.arm_length) ** 2:
            raise ValueError(
                f"the inertia {list(self.inertia)} is too large for {self.mass:g} kg on arms of"
                f" {self.arm_length:g} m: the unit is kg m^2"
            )
        angle = math.radians(self.arm_angle_deg)
        x, y, _ = self.centre_of_gravity
        if abs(x) / math.cos(angle) >= self.arm_length or (
            abs(y) / math.sin(angle) >= self.arm_length
        ):
            raise ValueError("it cannot hover: centre_of_gravity lies outside the rotors")
        return self
