"""Talk to the board without ROS, and judge the link."""

import time
from collections.abc import Callable, Iterator
from contextlib import closing
from pathlib import Path

import numpy as np

from agile_control.boards.connection import Connection
from agile_control.boards.driver import Driver
from agile_control.boards.objections import Objection
from agile_control.cli.preflight import Finding, judge
from agile_control.config.schema import Config
from agile_control.core.messages import Array, RotorCommand, Sensors
from agile_control.core.model import GRAVITY
from agile_control.estimation.sensors.imu.vibration import vibration_rms, vibration_warning

PATIENCE = 3.0  # s without a sample
_DURATION = 2.0  # s of samples
_CLIPS_AT = 0.998  # of a sensor's range
_WIRING = "check the ground wire, shorten the cable, and keep it away from the motor leads"
_DEAF = "the board hears no commands: check the wire from this computer's TX to its RX"
_SCALE = "correct the board's scale, or link.betaflight.accel_counts_per_g"
_RADIO = ("has handed the vehicle over", "has the vehicle", "has killed the motors")


def exchange(
    connection: Connection, count: int, speeds: Array | None = None
) -> tuple[list[Sensors], list[float]]:
    """Answer `count` samples with these rotor speeds [rad/s], or disarmed if there are none.

    Returns the samples and their round trips [s]. Raises an `Objection` if none come.
    """
    samples, trips, driver = list[Sensors](), [], connection.driver
    command = RotorCommand() if speeds is None else RotorCommand(armed=True, speeds=speeds)
    # A board that is asked about its set-up sends its first sample only afterwards.
    give_up = time.monotonic() + PATIENCE * (1 if driver.is_ready else 2)
    while len(samples) < count:
        for sensors in connection.read(now := time.monotonic()):
            command.stamp, give_up = sensors.stamp, now + PATIENCE
            connection.send(command)
            samples.append(sensors)
            trips.append(driver.counters.round_trip)
        if connection.descriptor is None:
            detail, _, fix = connection.problem.partition(". ")
            raise Objection(detail, fix)
        if now > give_up:
            raise _silence(driver, connection.bytes_read)
        connection.wait(min(connection.deadline - time.monotonic(), 0.1))
    return samples, trips


def _silence(driver: Driver, bytes_read: int) -> Objection:
    if problem := driver.board_problem or next(map(str, driver.objections), ""):
        return Objection("no usable samples come", problem)
    if driver.identity and not driver.is_ready:
        return Objection(f"{driver.identity} speaks, but answers no request", _DEAF)
    fix = "set link.baud and link.protocol to the board's"
    if bytes_read and not driver.counters.samples:
        return Objection(f"{bytes_read} bytes came, but no sample", fix)
    fix = f"power the board, cross TX and RX, and {fix}"
    return Objection(f"nothing came for {PATIENCE:g} s", fix)


def check_board(config: Config, place: Callable[[str], Path]) -> Iterator[Finding]:
    """Listen to the board for a moment, answering only with disarmed commands.

    `place` gives the path at which to write a file of some name.
    """
    if not (link := config.link).port:
        yield Finding("serial port", "fail", "none is given", "set link.port, or give --port")
        return
    if link.arming_problem:
        yield Finding("power cut", "fail", *link.arming_problem.split(": ", 1))
    with closing(Connection(config, link.port, host_time=True)) as connection:
        driver = connection.driver
        if connection.warning:
            yield Finding("low latency", "warn", *connection.warning.rsplit(": ", 1))
        try:
            samples, trips = exchange(connection, round(_DURATION * config.sample_rate))
        except Objection as silence:
            yield Finding("serial port", "fail", silence.detail, silence.fix)
            yield from write_settings(driver, place)
            return
    detail = f"{link.port} speaks {link.protocol}: {driver.identity}".removesuffix(": ")
    yield judge("serial port", detail, (driver.board_problem, "fail", driver.board_problem))
    for each in driver.objections:
        yield Finding("set-up", "fail" if each.refuses else "warn", each.detail, each.fix)
    if driver.identity and not driver.objections:
        yield Finding("set-up", "ok", "the board's own settings are as they should be")
    yield from write_settings(driver, place)
    if link.takes_rates:
        detail = f"the safety pilot {_RADIO[samples[-1].radio]}"
        is_new = driver.problem not in ("", *map(str, driver.objections))
        yield judge("radio", detail, (is_new, "fail", driver.problem))
    yield judge_rate(samples, driver, config)
    yield judge_round_trip(trips, config)
    yield from judge_imu(samples, config)


def write_settings(driver: Driver, place: Callable[[str], Path]) -> Iterator[Finding]:
    """Write the settings that the board still needs, for its own tool to load."""
    if (kind := driver.settings_file) and (text := kind.text(driver.objections)):
        (path := place(kind.name)).write_text(text, encoding="utf-8")
        yield Finding("settings file", "warn", str(path), f"{kind.how}, then run doctor again")


def judge_rate(samples: list[Sensors], driver: Driver, config: Config) -> Finding:
    """How many samples came, and how many were lost."""
    rate = (len(samples) - 1) / max(samples[-1].stamp - samples[0].stamp, 1e-9)
    loss = driver.counters.samples_lost / (driver.counters.samples_lost + len(samples))
    rate_fix = driver.slow_fix or "set sample_rate to the board's"
    return judge(
        "sample rate",
        f"{rate:.0f} Hz of {config.sample_rate:g} Hz, {100 * loss:.1f} % lost",
        (loss > 0.2, "fail", driver.slow_fix or _WIRING),
        (loss > 0.02, "fail", _WIRING),
        (abs(rate / config.sample_rate - 1) > 0.05, "fail", rate_fix),
        (loss > 0.002, "warn", _WIRING),
    )


def judge_round_trip(trips: list[float], config: Config) -> Finding:
    """They [s] must be short beside the motors' lag. Those that are unknown are NaN."""
    if np.isnan(trips).all():
        return Finding("round trip", "fail", "none was completed", _DEAF)
    median, p99 = np.nanpercentile(trips, [50, 99])
    detail = f"median {1e3 * median:.2f} ms, p99 {1e3 * p99:.2f} ms"
    timer = f"/sys/bus/usb-serial/devices/{Path(config.link.port).resolve().name}/latency_timer"
    fix = f"use a UART of the computer itself, or for a USB adapter `echo 1 | sudo tee {timer}`"
    most = config.vehicle.motor_time_constant / 4
    return judge("round trip", detail, (median > most, "fail", fix), (p99 > most, "warn", fix))


def judge_imu(samples: list[Sensors], config: Config) -> Iterator[Finding]:
    """The scale of an IMU that stands still, and its vibration by the measure of `status`."""
    readings = np.array([(sample.accel, sample.gyro) for sample in samples])
    gravity, rate = np.median(np.linalg.norm(readings, axis=2), axis=0)
    yield judge(
        "IMU at rest",
        f"{gravity:.2f} m/s^2, {rate:.3f} rad/s",
        (not abs(gravity / GRAVITY - 1) < 0.1, "fail", f"it should read 9.81 m/s^2: {_SCALE}"),
        (not rate < 0.1, "fail", "keep the vehicle still, and calibrate the board's gyro"),
    )
    ranges = np.array([[config.estimator.accel_range], [config.estimator.gyro_range]])
    clipping = 1 - (abs(readings) < _CLIPS_AT * ranges).all(axis=(1, 2)).mean()
    shake, wobble = (vibration_rms(readings[:, sensor], config.sample_rate) for sensor in (0, 1))
    warning = vibration_warning(shake, wobble, clipping)
    detail = f"{shake:.2f} m/s^2, {wobble:.3f} rad/s, {100 * clipping:.1f} % of samples clipped"
    yield judge("vibration", detail, (warning, "warn", warning))
