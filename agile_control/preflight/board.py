"""Talk to the board without ROS, and judge the link."""

import math
import select
import time
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from agile_control.config.schema import Config
from agile_control.link import make_driver
from agile_control.link.connection import Connection
from agile_control.messages import Array, RotorCommand, Sensors
from agile_control.model import GRAVITY
from agile_control.preflight import Finding, judge

PATIENCE = 3.0  # s without a sample
_DURATION = 2.0  # s of samples
_WIRING = "check the ground wire, shorten the cable, and keep it away from the motor leads"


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
    give_up = time.monotonic() + PATIENCE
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
    if problem := connection.driver.board_problem:
        return BoardSilent("no usable samples come", problem)
    if connection.bytes_read and not connection.driver.counters.samples:
        return BoardSilent(
            f"{connection.bytes_read} bytes came, but no sample",
            "set link.baud and link.protocol to the board's",
        )
    return BoardSilent(
        f"nothing came for {PATIENCE:g} s",
        "power the board, cross TX and RX, and set link.protocol and link.baud to the board's",
    )


def check_board(config: Config) -> Iterator[Finding]:
    """Listen to the board for a moment, answering only with disarmed commands."""
    device = config.link.port
    if not device:
        yield Finding("serial port", "fail", "none is given", "set link.port, or give --port")
        return
    if problem := config.link.arming_problem:
        detail, _, fix = problem.partition(": ")
        yield Finding("power cut", "fail", detail, fix)
    with closing(Connection(config, device, host_time=True)) as connection:
        try:
            heard = exchange(connection, round(_DURATION * config.sample_rate))
        except BoardSilent as silence:
            yield silence.finding
            return
    problem = connection.driver.board_problem
    yield judge(
        "serial port", f"{device} speaks {config.link.protocol}", (bool(problem), "fail", problem)
    )
    yield from judge_link(heard, connection.driver.counters.samples_lost, config)
    yield judge_readings(heard.samples)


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
        (abs(rate / config.sample_rate - 1) > 0.05, "fail", "set sample_rate to the board's"),
        (loss > 0.002, "warn", _WIRING),
    )
    trips = [trip for trip in heard.round_trips if math.isfinite(trip)]
    if not trips:
        fix = "the board hears no commands: check the wire from this computer's TX to its RX"
        yield Finding("round trip", "fail", "none was completed", fix)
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
