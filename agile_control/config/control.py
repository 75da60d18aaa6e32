"""Controller gains, and the switches that set the default preset apart from the paper."""

from agile_control.config.base import Section, key


class FeaturesConfig(Section):
    """Improvements on the paper. All are off in the `paper` preset."""

    drag_feedforward: bool = key(True, "", "Feed forward rates from flatness with drag.")
    motor_lag_compensation: bool = key(True, "", "Plan with the motor lag, and invert it.")
    disturbance_observer: bool = key(True, "", "Estimate force, torque and available thrust.")
    delay_compensation: bool = key(True, "", "Bring the state to when the command will act.")
    reference_repair: bool = key(True, "", "Fly the nearest reference that can be flown.")
    nmpc_safeguards: bool = key(True, "", "Bound the NMPC's error and fall back to DFBC.")


class ControlConfig(Section):
    """What both outer controllers share."""

    drag_model: bool = key(True, "", "Use the vehicle's drag and lift; off is a paper baseline.")
    command_delay: float = key(
        0.0, "s", "From an IMU sample until its command reaches the motors.", ge=0, le=0.1
    )
