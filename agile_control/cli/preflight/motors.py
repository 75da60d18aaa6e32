"""The props-off bench check: each motor's place, direction and speed feedback."""

from collections.abc import Callable, Generator
from contextlib import closing

import numpy as np

from agile_control.boards.connection import Connection
from agile_control.boards.objections import Objection
from agile_control.cli.preflight import Finding, judge
from agile_control.cli.preflight.board import exchange
from agile_control.config.schema import Config
from agile_control.core.messages import Sensors

PLACES = {"fl": "front left", "fr": "front right", "rr": "rear right", "rl": "rear left"}
# Seen from above. Rotors 1 and 3 yaw the body to the left, so they themselves turn to the right.
DIRECTIONS = {"cw": "clockwise", "ccw": "anticlockwise"}
_SPEED = 0.35  # of the hover speed: an eighth of the weight, should a propeller be on after all
_SPIN, _REST = 2.0, 1.0  # s
_TOLERANCE = 0.1
_ORDER = "the board must report speeds in the order in which it takes commands"
_TELEMETRY = "connect the battery, and switch on speed telemetry (bidirectional DShot)"
_POLES = "check the motor's pole count on the board, and link.speed_loop.full_throttle_speed"
_OUTPUTS = "change the board's outputs, or link.betaflight.motor_order"
_REVERSE = "reverse it in its speed controller"

Observer = Callable[[], tuple[str, str] | None]


def check_motors(config: Config, observe: Observer) -> Generator[Finding, None, None]:
    """Turn each motor alone. `observe` says which one was seen to turn and how, or None."""
    speed = _SPEED * config.vehicle.hover_speed
    spin, rest = (round(time * config.sample_rate) for time in (_SPIN, _REST))
    with closing(Connection(config, config.link.port, host_time=True)) as connection:
        try:
            for rotor in range(4):
                exchange(connection, rest)
                settled = exchange(connection, spin, speed * np.eye(4)[rotor])[0][spin // 2 :]
                problem = connection.problem
                exchange(connection, rest // 10)  # many stops, before anybody is waited for
                if not all(sample.board_armed for sample in settled):
                    fix = problem or "check the wire from this computer's TX to the board's RX"
                    yield Finding("arming", "fail", "the board did not stay armed", fix)
                    return
                seen = observe()
                yield judge_feedback(rotor, speed, settled)
                yield judge_sighting(rotor, seen)
        except Objection as silence:
            yield Finding("serial port", "fail", silence.detail, silence.fix)


def judge_feedback(rotor: int, speed: float, samples: list[Sensors]) -> Finding:
    """Only the commanded rotor [from 0] may report a speed, and that the commanded one [rad/s]."""
    readings = np.array([sample.rotor_speeds for sample in samples])
    missing = float(np.isnan(readings[:, rotor]).mean())
    typical = np.median(np.nan_to_num(readings), axis=0)
    others = ", ".join(str(n + 1) for n in range(4) if n != rotor and typical[n] > speed / 4)
    return judge(
        f"rotor {rotor + 1} speed",
        f"{typical[rotor]:.0f} of {speed:.0f} rad/s, {100 * missing:.0f} % of readings missing",
        (others, "fail", f"its speed shows on the reading of rotor {others}: {_ORDER}"),
        (missing > 0.1 or typical[rotor] < speed / 10, "fail", _TELEMETRY),
        (abs(typical[rotor] / speed - 1) > _TOLERANCE, "fail", _POLES),
    )


def judge_sighting(rotor: int, seen: tuple[str, str] | None) -> Finding:
    """No sensor shows where a motor is or which way it turns, so a person must."""
    name, place, direction = f"rotor {rotor + 1} place", [*PLACES][rotor], [*DIRECTIONS][rotor % 2]
    if seen is None:
        fix = "watch the motors, and answer the question; if none turned, check its wiring"
        return Finding(name, "fail", "not confirmed", fix)
    return judge(
        name,
        f"{PLACES[seen[0]]}, {DIRECTIONS[seen[1]]}",
        (seen[0] != place, "fail", f"it must be {PLACES[place]}: {_OUTPUTS}"),
        (seen[1] != direction, "fail", f"it must turn {DIRECTIONS[direction]}: {_REVERSE}"),
    )
