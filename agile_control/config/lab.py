"""What the `lab` world adds to the ideal one. A size of 0 switches that effect off."""

from typing import Literal

from agile_control.core.keys import NonNegative3, Section, key


class LabAir(Section):
    """Sizes have no unit, or go with `plant.drag`, so that they suit any vehicle."""

    enabled: bool = key(True, "", "Off: the air is that of the controllers' model.")
    inflow: float = key(
        0.5, "", "Share of thrust lost for each induced velocity of extra inflow.", ge=0, le=3
    )
    edgewise_lift: float = key(
        0.09, "", "Share of thrust gained, by (edgewise over induced velocity)^2.", ge=0, le=0.5
    )
    induced_torque: float = key(
        0.6, "", "Share of a hovering rotor's torque that goes with thrust and inflow.", ge=0, le=1
    )
    rotor_drag: float = key(
        0.6, "", "At hover speed, over `plant.drag`; it grows with rotor speed.", ge=0, le=10
    )
    hub_moment: float = key(
        0.15, "", "In thrust times radius, by edgewise over induced velocity.", ge=0, le=1
    )
    rotor_height: float = key(
        0.21, "", "Of the rotor plane above the centre of gravity, in arms.", ge=-1, le=1
    )
    wake: float = key(
        0.25, "", "Share of a rotor's downwash that one right behind it meets.", ge=0, le=2
    )
    body_drag: NonNegative3 = key(
        (0.02, 0.02, 0.04), "s/m", "Quadratic drag along x, y and z, over `plant.drag`."
    )
    # An estimate, which holds the default vehicle to about 25 rad/s on two rotors.
    yaw_damping: float = key(
        0.45, "", "The frame's torque over yaw rate, in `plant.drag` times arm^2.", ge=0, le=10
    )
    ground_effect: float = key(2.0, "", "Over that of a single rotor.", ge=0, le=10)


class LabMotors(Section):
    """Motors, their speed readings and the battery."""

    enabled: bool = key(True, "", "Off: equal first-order motors with no delay.")
    rotor_inertia: float = key(
        5e-6,
        "kg m^2",
        "Of a 5-inch rotor, scaled to the vehicle's; where `plant.rotor_inertia` is 0.",
        ge=0,
        le=1e-4,
    )
    thrust_spread: float = key(0.03, "", "Most that a rotor's thrust differs.", ge=0, le=0.3)
    lag_spread: float = key(0.1, "", "Most that a motor's lag differs.", ge=0, le=0.5)
    braking: float = key(0.3, "", "Share by which braking is slower than spin-up.", ge=0, le=5)
    command_delay: float = key(0.003, "s", "Added to `simulation.command_delay`.", ge=0, le=0.1)
    reading_delay: float = key(0.002, "s", "Age of a speed reading.", ge=0, le=0.008)
    reading_noise: float = key(0.005, "", "More white noise, as a share of the speed.", ge=0, le=1)
    spike_rate: float = key(0.1, "Hz", "Wild speed readings of each rotor.", ge=0, le=50)
    sag: float = key(0.08, "", "Where `simulation.battery.sag` is 0.", ge=0, le=0.3)
    hover_time: float = key(480.0, "s", "Where `simulation.battery.hover_time` is 0.", ge=0)


class LabImu(Section):
    """Vibration is the RMS on one axis in a hover, before the board's filters."""

    enabled: bool = key(True, "", "Off: only the errors of the `sensors` section.")
    accel_vibration: float = key(5.4, "m/s^2", "It grows with rotor speed.", ge=0, le=100)
    gyro_vibration: float = key(0.04, "rad/s", "What notch filters leave.", ge=0, le=5)
    accel_cutoff: float = key(500.0, "Hz", "Of the board's second-order low-pass.", ge=30)
    gyro_cutoff: float = key(150.0, "Hz", "Of the board's second-order low-pass.", ge=30)
    # The gyro then lags by 1 to 2.25 ms, as behind a racing board's filters.
    delay_spread: float = key(0.5, "", "Most that `build` makes their delay differ.", ge=0, le=3)
    accel_drift: float = key(0.005, "m/s^2/sqrt(s)", "Random walk of the bias.", ge=0, le=1)
    gyro_drift: float = key(0.0003, "rad/s/sqrt(s)", "Random walk of the bias.", ge=0, le=1)
    scale_error: float = key(0.01, "", "Most that an axis's gain is off.", ge=0, le=0.3)


class LabMounting(Section):
    """The IMU and the markers each get from a half to the whole offset, and a third to the turn."""

    enabled: bool = key(True, "", "Off: the sensors sit as the `estimator` section says.")
    offset: float = key(0.02, "m", "Most distance from the centre of gravity.", ge=0, le=0.5)
    turn_deg: float = key(3.0, "deg", "Most turn from the intended mounting.", ge=0, le=20)


class LabMocap(Section):
    """Poses that come over a radio."""

    enabled: bool = key(True, "", "Off: poses come as the `sensors` section says.")
    rate: float = key(0.0, "Hz", "0 lets `build` choose, from 100 to 240.", ge=0, le=2000)
    stamps: Literal["arrival", "capture"] = key("arrival", "", "The moment that a stamp gives.")
    latency: float = key(0.004, "s", "The least; added to `sensors.mocap_latency`.", ge=0, le=0.2)
    jitter: float = key(0.01, "s", "Half the range of the latency.", ge=0, le=0.1)
    gap_rate: float = key(0.15, "Hz", "Gaps in which poses are lost.", ge=0, le=5)
    longest_gap: float = key(0.18, "s", "Most are much shorter.", ge=0, le=2)
    glitch_rate: float = key(0.1, "Hz", "Poses that are turned by 30 to 130 degrees.", ge=0, le=10)
    blur_rate: float = key(
        15.0, "rad/s", "In a faster turn, the poses thin out with the square of the rate.", ge=0
    )


class LabConfig(Section):
    """In force while `simulation.world` is `lab`."""

    build: int = key(
        0, "", "Draws the vehicle's own errors, which stay the same on every seed.", ge=0
    )
    air: LabAir = LabAir()
    motors: LabMotors = LabMotors()
    imu: LabImu = LabImu()
    mounting: LabMounting = LabMounting()
    mocap: LabMocap = LabMocap()
