"""What a real frame and board do to the IMU's and the rotors' readings."""

import math
from collections.abc import Iterator
from functools import cache

import casadi
import numpy as np
from casadi import SX, cos, fmax, fmin, sin, sqrt, sum2, vertcat

from agile_control.config.lab import LabImu
from agile_control.config.schema import Config
from agile_control.core.codegen import Kernel, function, symbols
from agile_control.core.messages import Array, Sensors
from agile_control.core.model.layout import Layout
from agile_control.sim.lab.build import drawn, lab_part
from agile_control.sim.plant import Plant

CHANNELS = Layout(accel=3, gyro=3, rotor_speeds=4)
IMU = CHANNELS.span("accel", "gyro")
NOISE = Layout(broadband=6, bias=6, speed_error=4)
HARMONICS = (1, 2, 3)  # of each rotor's speed
HISTORY = 18  # samples: 8 ms at 2 kHz
BLOCK = 1024  # rows of noise drawn at once
RANGES = (156.9,) * 3 + (34.9,) * 3  # 16 g and 2000 deg/s
SPIKE_RANGE = (0.0, 3.0)  # of a wild reading, over the true speed
# Measured on a racing quadrotor's raw log, for the accelerometer's axes and then the gyro's.
AXIS_SIZES = (0.9, 0.85, 1.2, 1.5, 0.7, 0.45)
GROWTH = (2.4,) * 3 + (1.5,) * 3  # vibration goes with this power of the rotor speed
HARMONIC_SHARES = ((0.68, 0.05, 0.05),) * 3 + ((0.02, 0.09, 0.09),) * 3  # of the variance
LOGGED_BAND = 250.0  # Hz over which the rest of the variance is spread


@cache
def readings_function() -> casadi.Function:
    """Delay, scale and shake one sample. Tones are filtered first, then alias as it is taken."""
    given = symbols(accel=3, gyro=3, rotor_speeds=4, true_speeds=4, phases=4, noise=NOISE.size)
    given |= symbols(dt=1, hover_speed=1, gains=6, cutoffs=6, broadband=6, ranges=6)
    given["history"] = history = SX.sym("history", CHANNELS.size, HISTORY)
    given["ages"] = SX.sym("ages", CHANNELS.size, HISTORY)
    given["tones"] = SX.sym("tones", 6, 2 * len(HARMONICS) * 4)
    speeds, noise = given["true_speeds"], NOISE.split(given["noise"])
    newest = vertcat(given["accel"], given["gyro"], given["rotor_speeds"])
    history = casadi.horzcat(newest, history[:, :-1])
    late = sum2(history * given["ages"])
    shake, energy, columns = SX.zeros(6), SX.zeros(6), iter(casadi.horzsplit(given["tones"]))
    for rotor in range(4):
        size = fmax(speeds[rotor] / given["hover_speed"], 0) ** casadi.DM(GROWTH)
        energy += size**2 / 4
        for harmonic in HARMONICS:
            angle, frequency = harmonic * given["phases"][rotor], harmonic * speeds[rotor]
            passed = 1 / sqrt(1 + (frequency / (2 * math.pi * given["cutoffs"])) ** 4)
            shake += size * passed * (next(columns) * cos(angle) + next(columns) * sin(angle))
    shake += sqrt(energy) * given["broadband"] * noise["broadband"]
    imu = given["gains"] * late[IMU] + shake + noise["bias"]
    imu = fmin(fmax(imu, -given["ranges"]), given["ranges"])
    outputs = {
        "read_accel": imu[CHANNELS.accel],
        "read_gyro": imu[CHANNELS.gyro],
        "read_speeds": late[CHANNELS.rotor_speeds] * (1 + noise["speed_error"]),
        "next_history": history,
        "next_phases": casadi.fmod(given["phases"] + speeds * given["dt"], 2 * math.pi),
    }
    return function("lab_readings", given, outputs)


class LabReadings:
    """Changes `sensors` in place at each `apply`."""

    def __init__(self, config: Config, plant: Plant, sensors: Sensors, seed: int) -> None:
        self._sensors, period = sensors, 1 / config.sample_rate
        imu, motors = lab_part(config, "imu"), lab_part(config, "motors")
        random = np.random.default_rng([seed, *b"readings"])
        history, phases = np.zeros((HISTORY, CHANNELS.size)), random.uniform(0, 2 * math.pi, 4)
        kernel = Kernel(
            readings_function(),
            **dict.fromkeys(("accel", "read_accel"), sensors.accel),
            **dict.fromkeys(("gyro", "read_gyro"), sensors.gyro),
            **dict.fromkeys(("rotor_speeds", "read_speeds"), sensors.rotor_speeds),
            history=history,
            phases=phases,
            true_speeds=plant.rotor_speeds,
        )
        kernel["dt"][0], kernel["hover_speed"][0] = period, plant.vehicle.hover_speed
        kernel["gains"][:], kernel["cutoffs"][:], kernel["ranges"][:] = 1, math.inf, math.inf
        delays = CHANNELS.pack(rotor_speeds=motors.reading_delay if motors else 0)
        if imu:
            _build_imu(kernel, imu, drawn(config.simulation.lab, "imu"))
            delays[IMU] = math.sqrt(2) / (2 * math.pi * kernel["cutoffs"])  # the group delay
            draw = drawn(config.simulation.lab, "delay").uniform(-1, 1)
            delays[IMU] *= (1 + imu.delay_spread) ** draw
        samples = np.minimum(delays / period, HISTORY - 1)
        ages = np.maximum(1 - np.abs(np.arange(HISTORY)[:, None] - samples), 0)
        kernel["ages"][:] = ages.ravel()
        self._empty_history: Array | None = history
        self._read, self._noises = kernel.taking("noise"), _noises(config, random)

    def apply(self) -> None:
        """Call it once a tick."""
        if self._empty_history is not None:
            sensors = self._sensors
            self._empty_history[:] = [*sensors.accel, *sensors.gyro, *sensors.rotor_speeds]
            self._empty_history = None
        self._read(next(self._noises))


def _build_imu(kernel: Kernel, imu: LabImu, random: np.random.Generator) -> None:
    sizes = np.repeat([imu.accel_vibration, imu.gyro_vibration], 3) * AXIS_SIZES
    shares = np.array(HARMONIC_SHARES).T
    # By rotor, harmonic, cosine or sine, and axis: each rotor has its own imbalance.
    tones = random.standard_normal((4, len(HARMONICS), 2, 6))
    variance = (tones**2).sum(axis=(0, 2), keepdims=True) / 2
    kernel["tones"][:] = (tones * sizes * np.sqrt(shares[:, None] / variance)).ravel()
    kernel["cutoffs"][:] = cutoffs = np.repeat([imu.accel_cutoff, imu.gyro_cutoff], 3)
    passed = np.minimum(cutoffs / LOGGED_BAND, 1)
    kernel["broadband"][:] = sizes * np.sqrt((1 - shares.sum(axis=0)) * passed)
    kernel["gains"][:] = 1 + imu.scale_error * random.uniform(-1, 1, 6)
    kernel["ranges"][:] = RANGES


def _noises(config: Config, random: np.random.Generator) -> Iterator[Array]:
    imu, motors = lab_part(config, "imu"), lab_part(config, "motors")
    period, bias = 1 / config.sample_rate, np.zeros(6)
    steps = np.repeat([imu.accel_drift, imu.gyro_drift], 3) * math.sqrt(period) if imu else 0.0
    while True:
        block = random.standard_normal((BLOCK, NOISE.size))
        block[:, NOISE.bias] = bias + np.cumsum(steps * block[:, NOISE.bias], axis=0)
        bias = block[-1, NOISE.bias]
        errors = block[:, NOISE.speed_error]
        errors *= motors.reading_noise if motors else 0.0
        chances, spikes = random.random((BLOCK, 4)), random.uniform(*SPIKE_RANGE, (BLOCK, 4))
        if motors:
            np.copyto(errors, spikes - 1, where=chances < motors.spike_rate * period)
        yield from block
