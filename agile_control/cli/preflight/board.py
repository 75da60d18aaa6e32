"""Talk to the board without ROS, and judge the link."""

import math
import select
import time
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from agile_control.boards.connection import Connection
from agile_control.boards.driver import Driver, make_driver
from agile_control.cli.preflight import Finding, Verdict, judge
from agile_control.config.schema import Config
from agile_control.core.messages import Array, RotorCommand, Sensors
from agile_control.core.model import GRAVITY
from agile_control.estimation.sensors.imu.vibration import vibration_rms, vibration_warning

PATIENCE = 3.0  # s without a sample
_DURATION = 2.0  # s of samples
_CLIPS_AT = 0.998  # of a sensor's range
_WIRING = "check the ground wire, shorten the cable, and keep it away from the motor leads"
_DEAF = "the board hears no commands: check the wire from this computer's TX to its RX"
_BOARDS_RATE = "set sample_rate to the board's"
_RADIO = ("has handed the vehicle over", "has the vehicle", "has killed the motors")


class BoardSilent(Exception):
    """No samples come. `finding` says why."""

    def __init__(self, detail: str, fix: str) -> None:
        super().__init__(detail)
        self.finding = Finding("serial port", "fail", detail, fix)


@dataclass
class Exchange:
    """What came from the board during `exchange`."""

    samples: list[Sensors] = field(default_factory=list)
    round_trips: list[float] = field(default_factory=list)  # s


def exchange(connection: Connection, count: int, speeds: Array | None = None) -> Exchange:
    """Answer `count` samples with these rotor speeds [rad/s], or disarmed if there are none."""
    result, counters = Exchange(), connection.driver.counters
    command = RotorCommand() if speeds is None else RotorCommand(armed=True, speeds=speeds)
    # A board that is asked about its set-up sends its first sample only afterwards.
    give_up = time.monotonic() + PATIENCE * (1 if connection.driver.is_ready else 2)
    while len(result.samples) < count:
        now = time.monotonic()
        for sensors in connection.read(now):
            command.stamp = sensors.stamp
            connection.send(command)
            result.samples.append(sensors)
            result.round_trips.append(counters.round_trip)
            give_up = now + PATIENCE
        if (port := connection.fileno()) is None:
            detail, _, fix = connection.problem.partition(". ")
            raise BoardSilent(detail, fix)
        if now > give_up:
            raise _silence(connection)
        select.select([port], [], [], min(max(connection.deadline - time.monotonic(), 0), 0.1))
    return result


def _silence(connection: Connection) -> BoardSilent:
    driver = connection.driver
    if problem := driver.board_problem or next(map(str, driver.objections), ""):
        return BoardSilent("no usable samples come", problem)
    if driver.identity and not driver.is_ready:
        return BoardSilent(f"{driver.identity} speaks, but answers no request", _DEAF)
    if connection.bytes_read and not connection.driver.counters.samples:
        return BoardSilent(
            f"{connection.bytes_read} bytes came, but no sample",
            "set link.baud and link.protocol to the board's",
        )
    return BoardSilent(
        f"nothing came for {PATIENCE:g} s",
        "power the board, cross TX and RX, and set link.protocol and link.baud to the board's",
    )


def check_board(config: Config, place: Callable[[str], Path]) -> Iterator[Finding]:
    """Listen to the board for a moment, answering only with disarmed commands.

    `place` gives the path at which to write a file of some name.
    """
    device = config.link.port
    if not device:
        yield Finding("serial port", "fail", "none is given", "set link.port, or give --port")
        return
    if problem := config.link.arming_problem:
        detail, _, fix = problem.partition(": ")
        yield Finding("power cut", "fail", detail, fix)
    with closing(Connection(config, device, host_time=True)) as connection:
        if connection.warning:
            yield Finding("low latency", "warn", *connection.warning.split(": ", 1))
        try:
            heard = exchange(connection, round(_DURATION * config.sample_rate))
        except BoardSilent as silence:
            yield silence.finding
            yield from write_settings(connection.driver, place)
            return
    driver, problem = connection.driver, connection.driver.board_problem
    detail = f"{device} speaks {config.link.protocol}"
    detail += f": {driver.identity}" if driver.identity else ""
    yield judge("serial port", detail, (bool(problem), "fail", problem))
    yield from judge_set_up(driver)
    yield from write_settings(driver, place)
    if config.link.takes_rates:
        yield judge_radio(driver, heard.samples[-1].radio)
    yield from judge_link(heard, driver.counters.samples_lost, config)
    yield judge_readings(heard.samples)
    yield judge_vibration(heard.samples, config)


def judge_set_up(driver: Driver) -> Iterator[Finding]:
    """What the board has told of its own settings."""
    for objection in driver.objections:
        verdict: Verdict = "fail" if objection.refuses else "warn"
        yield Finding("set-up", verdict, objection.detail, objection.fix)
    if driver.identity and not driver.objections:
        yield Finding("set-up", "ok", "the board's own settings are as they should be")


def write_settings(driver: Driver, place: Callable[[str], Path]) -> Iterator[Finding]:
    """Write the settings that the board still needs, for its own tool to load."""
    if (kind := driver.settings_file) and (text := kind.text(driver.objections)):
        path = place(kind.name)
        path.write_text(text, encoding="utf-8")
        yield Finding("settings file", "warn", str(path), f"{kind.how}, then run doctor again")


def judge_radio(driver: Driver, radio: int) -> Finding:
    """Where the switches stand, and whether anything but the set-up would stop a flight."""
    is_new = driver.problem not in ("", *map(str, driver.objections))
    return judge("radio", f"the safety pilot {_RADIO[radio]}", (is_new, "fail", driver.problem))


def judge_link(heard: Exchange, lost: int, config: Config) -> Iterator[Finding]:
    """The sample rate, the loss and the round trip."""
    stamps = [sample.stamp for sample in heard.samples]
    rate = (len(stamps) - 1) / max(stamps[-1] - stamps[0], 1e-9)
    loss = lost / (lost + len(stamps))
    slow_fix = make_driver(config).slow_fix
    yield judge(
        "sample rate",
        f"{rate:.0f} Hz of {config.sample_rate:g} Hz, {100 * loss:.1f} % lost",
        (bool(slow_fix) and loss > 0.2, "fail", slow_fix),
        (loss > 0.02, "fail", _WIRING),
        (abs(rate / config.sample_rate - 1) > 0.05, "fail", slow_fix or _BOARDS_RATE),
        (loss > 0.002, "warn", _WIRING),
    )
    trips = [trip for trip in heard.round_trips if math.isfinite(trip)]
    if not trips:
        yield Finding("round trip", "fail", "none was completed", _DEAF)
        return
    median, p99 = np.percentile(trips, [50, 99])
    lag = config.vehicle.motor_time_constant
    adapter = Path(config.link.port).resolve().name
    fix = (
        "use a UART of the computer itself, or for a USB adapter"
        f" `echo 1 | sudo tee /sys/bus/usb-serial/devices/{adapter}/latency_timer`"
    )
    yield judge(
        "round trip",
        f"median {1e3 * median:.2f} ms, p99 {1e3 * p99:.2f} ms",
        (median > lag / 4, "fail", fix),
        (p99 > lag / 4, "warn", fix),
    )


def judge_readings(samples: list[Sensors]) -> Finding:
    """The IMU of a vehicle that stands still shows its scale."""
    gravity = float(np.median([np.linalg.norm(sample.accel) for sample in samples]))
    rate = float(np.median([np.linalg.norm(sample.gyro) for sample in samples]))
    return judge(
        "IMU at rest",
        f"{gravity:.2f} m/s^2, {rate:.3f} rad/s",
        (
            not abs(gravity / GRAVITY - 1) < 0.1,
            "fail",
            "it should read 9.81 m/s^2: correct the board's scale, or"
            " link.betaflight.accel_counts_per_g",
        ),
        (not rate < 0.1, "fail", "keep the vehicle still, and calibrate the board's gyro"),
    )


def judge_vibration(samples: list[Sensors], config: Config) -> Finding:
    """By the measure that `status` uses in flight."""
    accel, gyro = (
        np.array([getattr(each, name) for each in samples]) for name in ("accel", "gyro")
    )
    ranges = np.repeat([config.estimator.accel_range, config.estimator.gyro_range], 3)
    clipping = 1 - float((abs(np.hstack([accel, gyro])) < _CLIPS_AT * ranges).all(axis=1).mean())
    shake, wobble = (vibration_rms(rows, config.sample_rate) for rows in (accel, gyro))
    warning = vibration_warning(shake, wobble, clipping)
    detail = f"{shake:.2f} m/s^2, {wobble:.3f} rad/s, {100 * clipping:.1f} % of samples clipped"
    return judge("vibration", detail, (bool(warning), "warn", warning))
