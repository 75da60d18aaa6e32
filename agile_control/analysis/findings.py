"""What looks wrong in a flight, in words. Thresholds scale with the vehicle and its rates."""

from collections.abc import Iterator

import numpy as np

from agile_control.analysis.case import Case
from agile_control.analysis.disturbances import unexplained_force, unexplained_torque
from agile_control.control import loading
from agile_control.core.messages import topics
from agile_control.logs.series import period, spans

_SATURATED_SHARE = 0.01  # of the time in flight
_SATURATED_TIME = 0.1  # s in all
_MOCAP_GAP = 0.05  # s beyond the usual age of a pose
_LATE_TICKS = 3  # beyond the usual age of a thrust command
_INNOVATION_RATIO = 4.0  # 1 when the noise is as configured


def findings(case: Case) -> list[str]:
    """One sentence or two for each thing that deserves a look."""
    checks = (
        _saturation,
        _mocap_gaps,
        _attitude_rejected,
        _resets,
        _late_commands,
        _board_gaps,
        _distrusted,
        _vibration,
        unexplained_force,
        unexplained_torque,
        _innovations,
        _fallback,
    )
    return [finding for check in checks for finding in check(case)]


def _times(count: int) -> str:
    return {1: "once", 2: "twice"}.get(count, f"{count} times")


def _longest(case: Case, stretches: list[tuple[float, float]]) -> str:
    start, end = max(stretches, key=lambda stretch: stretch[1] - stretch[0])
    which = "for" if len(stretches) == 1 else "the longest for"
    length = f"{1e3 * (end - start):.0f} ms" if end - start < 1 else f"{end - start:.1f} s"
    return f"{_times(len(stretches))}, {which} {length} from {start - case.origin:.2f} s"


def _saturation(case: Case) -> Iterator[str]:
    tracking = case.flight.tracking
    during, phase = (tracking, "tracking") if tracking.any() else (case.flying, "the flight")
    for limit, saturated in zip(("upper", "lower"), case.saturated, strict=True):
        ticks = (saturated & during).sum()
        share = ticks / max(during.sum(), 1)
        if share >= _SATURATED_SHARE and ticks * period(case.flight.time) >= _SATURATED_TIME:
            stretches = spans(case.flight.time, saturated & during, join=0.02)
            yield (
                f"Rotors saturated at their {limit} thrust limit for {share:.0%} of {phase}"
                f" ({_longest(case, stretches)}). `agile-control check` gives a time scale that"
                " this vehicle can fly."
            )


def _mocap_gaps(case: Case) -> Iterator[str]:
    states = case.bag.table(topics.STATE)
    stamps, age = states["time"], states["pose_age"]
    known = np.isfinite(age)
    if not known.any():
        return
    usual = float(np.quantile(age[known], 0.1))
    limit = usual + max(_MOCAP_GAP, 3 * min(period(case.bag.poses()["stamp"]), _MOCAP_GAP))
    stale = known & (age > limit)
    if gaps := [(start - limit + usual, end) for start, end in spans(stamps, stale)]:
        arrived = np.diff(states["poses_seen"])[stale[1:] & stale[:-1]].sum()
        cause = (
            f"{arrived} poses arrived meanwhile and were rejected: look for swapped markers"
            if arrived > 2 * len(gaps)
            else "No poses arrived: look for hidden markers or a weak network"
        )
        yield f"Mocap gap: the estimator coasted on the IMU {_longest(case, gaps)}. {cause}."


def _attitude_rejected(case: Case) -> Iterator[str]:
    states = case.bag.table(topics.STATE)
    rejected = np.diff(states["poses_rejected"], prepend=states["poses_rejected"][:1]) > 0
    # Only a pose whose position was taken leaves no age.
    if not rejected.any():
        return
    # The last good pose before a gap may share its tick with the first bad one.
    later_age = np.interp(states["time"] + 1.5 * _MOCAP_GAP, states["time"], states["pose_age"])
    flipped = rejected & (states["pose_age"] == 0) & (later_age < _MOCAP_GAP)
    if stretches := spans(states["time"], flipped, join=_MOCAP_GAP):
        yield (
            f"The mocap's attitude flipped or jumped {_longest(case, stretches)}, and only its"
            " position was used: look for a symmetric pattern of markers."
        )


def _resets(case: Case) -> Iterator[str]:
    states = case.bag.table(topics.STATE)
    times = states["time"][1:][np.diff(states["resets"]) > 0]
    if len(times := times[case.flying_at(times)]):
        yield (
            f"The estimate jumped {_times(len(times))}, first at {times[0] - case.origin:.2f} s,"
            " to mocap poses that kept disagreeing with it."
        )


def _late_commands(case: Case) -> Iterator[str]:
    commands = case.bag.table(topics.ROTOR_COMMAND)
    stamps = case.bag.times(topics.ROTOR_COMMAND)
    age = commands["stamp"] - commands["command_stamp"]
    counted = commands["armed"] & np.isfinite(age)
    late = counted & (age > (_LATE_TICKS + 0.5) * period(stamps))
    if late.any():
        yield (
            f"Late commands: the inner loop flew on a thrust command more than {_LATE_TICKS} ticks"
            f" old {_longest(case, spans(stamps, late))}; the oldest was"
            f" {1e3 * age[late].max():.0f} ms. `agile-control doctor` checks this computer."
        )


def _board_gaps(case: Case) -> Iterator[str]:
    sensors = case.bag.table(topics.SENSORS)
    stamps = case.bag.times(topics.SENSORS)
    rows = np.flatnonzero(np.diff(stamps) > (_LATE_TICKS + 0.5) * period(stamps))
    if gaps := [(stamps[row], stamps[row + 1]) for row in rows]:
        yield f"Board samples are missing {_longest(case, gaps)}: lost on the link or unrecorded."
    readings = {"IMU readings were not finite": np.hstack([sensors["accel"], sensors["gyro"]])}
    expected = case.config is not None and case.config.link.gives_rotor_speeds
    if expected or np.isfinite(sensors["rotor_speeds"]).any():
        readings["A rotor's speed reading was missing"] = sensors["rotor_speeds"]
    for problem, values in readings.items():
        if stretches := spans(stamps, ~np.isfinite(values).all(axis=1), join=0.1):
            yield f"{problem} {_longest(case, stretches)}."


def _vibration(case: Case) -> Iterator[str]:
    if (vibration := case.vibration) is None:
        return
    for words, rows in vibration.warnings().items():
        worst = max(rows, key=lambda row: (vibration.clipping[row], *vibration.levels[row]))
        (accel, gyro), clipping = vibration.levels[worst], vibration.clipping[worst]
        clipped = f", and {clipping:.0%} of the samples clipped" if clipping >= 0.005 else ""
        yield (
            f"For {len(rows) / len(vibration.time):.0%} of the flight {words}. At"
            f" {vibration.time[worst] - case.origin:.1f} s it shook by {accel:.2g} m/s^2 and"
            f" {gyro:.2g} rad/s RMS{clipped}."
        )


def _distrusted(case: Case) -> Iterator[str]:
    states = case.bag.table(topics.STATE)
    for reason in filter(None, dict.fromkeys(states["distrust_reason"].tolist())):
        stretches = spans(states["time"], states["distrust_reason"] == reason, join=0.1)
        yield f"The estimator distrusted a sensor {_longest(case, stretches)}: {reason}."


def _innovations(case: Case) -> Iterator[str]:
    states = case.bag.table(topics.STATE)
    ratios = states["innovation_ratio"][case.flying_at(states["time"])]
    ratios = ratios[np.isfinite(ratios)]
    if len(ratios) and (ratio := np.median(ratios)) > _INNOVATION_RATIO:
        yield (
            f"Poses differ from the EKF's prediction {np.sqrt(ratio):.1f} times as much as it"
            " expects: check the mocap delay, the mounting offsets and the noise settings."
        )


def _fallback(case: Case) -> Iterator[str]:
    commands = case.bag.table(topics.THRUST_COMMAND)
    if stretches := spans(case.bag.times(topics.THRUST_COMMAND), commands["fallback"]):
        is_users = case.config is not None and loading.is_users(case.config.controller)
        yield (
            f"{'Your controller' if is_users else 'The NMPC'} failed or overran, and DFBC flew in"
            f" its place {_longest(case, stretches)}."
        )
