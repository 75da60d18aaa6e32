"""Controller gains, and the switches that set the default preset apart from the paper."""

from typing import Literal

from agile_control.core.keys import NonNegative3, Positive, Positive3, Section, key


class FeaturesConfig(Section):
    """Improvements on the paper. All are off in the `paper` preset."""

    drag_feedforward: bool = key(True, "", "Feed forward rates from flatness with drag.")
    motor_lag_compensation: bool = key(True, "", "Plan with the motor lag, and invert it.")
    disturbance_observer: bool = key(True, "", "Estimate force, torque and available thrust.")
    delay_compensation: bool = key(True, "", "Bring the state to when the command will act.")
    reference_repair: bool = key(True, "", "Fly the nearest reference that can be flown.")
    nmpc_safeguards: bool = key(True, "", "Bound the NMPC's error and fall back to DFBC.")


class NmpcWeights(Section):
    """Weights on squared errors, for a stage of 50 ms."""

    position: NonNegative3 = key((800.0, 800.0, 1000.0), "1/m^2", "World x, y, z.")
    velocity: NonNegative3 = key((8.0, 8.0, 8.0), "s^2/m^2", "World x, y, z.")
    attitude: NonNegative3 = key((5.0, 5.0, 200.0), "", "Vector part of the error quaternion.")
    body_rate: NonNegative3 = key((0.1, 0.1, 0.5), "s^2/rad^2", "Body x, y, z.")
    thrust: float = key(2.0, "s^4/m^2", "One rotor's thrust over the vehicle's mass.", gt=0)


class NmpcConfig(Section):
    """The nonlinear model predictive controller."""

    rate: float = key(100.0, "Hz", "Solves a second.", ge=20, le=2000)
    steps: int = key(20, "", "Intervals in the horizon.", ge=5, le=100)
    horizon: float = key(0.9, "s", "Length of the horizon.", ge=0.1, le=5)
    first_step: float = key(
        0.01, "s", "The first interval; later ones grow evenly to fill the horizon.", ge=0.001, le=1
    )
    weights: NmpcWeights = NmpcWeights()
    iterations: int = key(12, "", "Most interior-point iterations in one solve.", ge=1, le=200)
    prepare_ahead: bool = key(
        True, "", "Linearise one state early, so that a solve answers sooner."
    )
    try_unconstrained: bool = key(
        True, "", "Skip the interior-point iterations if the optimum touches no thrust limit."
    )
    error_bound: float = key(
        0.15, "m", "With the safeguards, errors past this cost linearly.", gt=0, le=100
    )


class DfbcConfig(Section):
    """The differential-flatness-based controller. Lag compensation eases it for slow motors."""

    position_gain: NonNegative3 = key((22.0, 22.0, 30.0), "1/s^2", "World x, y, z.")
    velocity_gain: NonNegative3 = key((6.5, 6.5, 10.0), "1/s", "World x, y, z.")
    tilt_gain: float = key(120.0, "1/s^2", "On the tilt error angle.", ge=0)
    yaw_gain: float = key(25.0, "1/s^2", "On the heading error angle.", ge=0)
    rate_gain: NonNegative3 = key((22.0, 22.0, 9.0), "1/s", "Body x, y, z.")
    motor_gain: float = key(
        1.0, "", "With lag compensation, feedback on the thrust still missing.", ge=0, le=5
    )
    attitude: Literal["tilt_priority", "geometric"] = key(
        "tilt_priority", "", "The attitude law; `geometric` is a paper baseline."
    )
    allocation: Literal["qp", "inverse"] = key(
        "qp", "", "What happens at a thrust limit; `inverse` clips, and is a paper baseline."
    )
    try_pivoting: bool = key(True, "", "No effect: the QP is always solved exactly, by pivoting.")
    allocation_weights: tuple[Positive, Positive, Positive, Positive] = key(
        (0.001, 10.0, 10.0, 0.03), "1/N^2, 1/(N m)^2", "Thrust, then torque about x, y, z."
    )


class ControlConfig(Section):
    """What the controllers share, and the inner loops."""

    drag_model: bool = key(True, "", "Use the vehicle's drag and lift; off is a paper baseline.")
    command_delay: float = key(
        0.0,
        "s",
        "From an IMU sample until its command reaches the motors. The nodes measure their own"
        " share, and use the greater of the two.",
        ge=0,
        le=0.1,
    )
    body_rate_max: Positive3 = key(
        (20.0, 20.0, 15.0), "rad/s", "Soft limit of the NMPC and of repaired references."
    )
    thrust_reserve: float = key(
        0.03, "", "Share of `thrust_max` that a repaired reference leaves free.", ge=0, le=0.5
    )
    observer_bandwidth: float = key(
        12.0, "rad/s", "How fast the external force is followed.", gt=0, le=100
    )
    indi_cutoff: Positive3 = key((20.0, 20.0, 5.0), "Hz", "INDI's filters, body x, y, z.")
    pid_proportional: Positive3 = key((20.0, 20.0, 20.0), "1/s", "Body-rate PID.")
    pid_integral: NonNegative3 = key((60.0, 60.0, 30.0), "1/s^2", "Body-rate PID.")
    pid_derivative: NonNegative3 = key((0.2, 0.2, 0.0), "", "Body-rate PID.")
