"""What looks wrong in a flight, in words. Thresholds scale with the vehicle and its rates."""

from collections.abc import Iterator

import numpy as np

from agile_control.analysis.case import Case
from agile_control.analysis.disturbances import disturbances
from agile_control.control.loading import is_users
from agile_control.core.messages import Array
from agile_control.logs.series import Mask, period, spans

_SATURATED_SHARE = 0.01  # of the time in flight
_SATURATED_TIME = 0.1  # s in all
_MOCAP_GAP = 0.05  # s beyond the usual age of a pose
_LATE_TICKS = 3  # beyond the usual age of a thrust command
_INNOVATION_RATIO = 4.0  # 1 when the noise is as configured


def findings(case: Case) -> list[str]:
    """One sentence or two for each thing that deserves a look."""
    checks = _saturation, _mocap_gaps, _estimator, _board, _vibration, disturbances, _controller
    return [finding for check in checks for finding in check(case)]


def _times(count: int) -> str:
    return {1: "once", 2: "twice"}.get(count, f"{count} times")


def _when(case: Case, time: Array, active: Mask, join: float = 0.0, early: float = 0.0) -> str:
    """How often and how long something held, having begun `early` [s]; empty if it never did."""
    if not (stretches := spans(time, active, join)):
        return ""
    start, end = max(stretches, key=lambda stretch: stretch[1] - stretch[0])
    start, which = start - early, "for" if len(stretches) == 1 else "the longest for"
    length = f"{1e3 * (end - start):.0f} ms" if end - start < 1 else f"{end - start:.1f} s"
    return f"{_times(len(stretches))}, {which} {length} from {start - case.origin:.2f} s"


def _saturation(case: Case) -> Iterator[str]:
    time, tracking = case.flight.time, case.flight.tracking
    during, phase = (tracking, "tracking") if tracking.any() else (case.flying, "the flight")
    for limit, saturated in zip(("upper", "lower"), case.saturated, strict=True):
        ticks = (saturated & during).sum()
        share = ticks / max(during.sum(), 1)
        if share >= _SATURATED_SHARE and ticks * period(time) >= _SATURATED_TIME:
            yield (
                f"Rotors saturated at their {limit} thrust limit for {share:.0%} of {phase}"
                f" ({_when(case, time, saturated & during, 0.02)}). `agile-control check` gives a"
                " time scale that this vehicle can fly."
            )


def _mocap_gaps(case: Case) -> Iterator[str]:
    time, age = case.states["time"], case.states["pose_age"]
    if not (known := np.isfinite(age)).any():
        return
    allowed = max(_MOCAP_GAP, 3 * min(period(case.bag.poses()["stamp"]), _MOCAP_GAP))
    stale = known & (age > np.quantile(age[known], 0.1) + allowed)
    if when := _when(case, time, stale, early=allowed):
        arrived = np.diff(case.states["poses_seen"])[stale[1:] & stale[:-1]].sum()
        cause = "No poses arrived: look for hidden markers or a weak network"
        if arrived > 2 * len(spans(time, stale)):
            cause = f"{arrived} poses arrived meanwhile and were rejected: look for swapped markers"
        yield f"Mocap gap: the estimator coasted on the IMU {when}. {cause}."
    # Only a pose whose position was taken leaves no age. The last good pose before a gap may share
    # its tick with the first bad one.
    is_rejected = np.append(False, np.diff(case.states["poses_rejected"]) > 0)
    goes_on = np.interp(time + 1.5 * _MOCAP_GAP, time, age) < _MOCAP_GAP
    if when := _when(case, time, is_rejected & (age == 0) & goes_on, _MOCAP_GAP):
        yield (
            f"The mocap's attitude flipped or jumped {when}, and only its position was used: look"
            " for a symmetric pattern of markers."
        )


def _estimator(case: Case) -> Iterator[str]:
    time, reasons = case.states["time"], case.states["distrust_reason"]
    flying, ratios = case.in_flight(case.states), case.states["innovation_ratio"]
    if len(jumps := time[1:][flying[1:] & (np.diff(case.states["resets"]) > 0)]):
        yield (
            f"The estimate jumped {_times(len(jumps))}, first at {jumps[0] - case.origin:.2f} s,"
            " to mocap poses that kept disagreeing with it."
        )
    for reason in filter(None, dict.fromkeys(reasons.tolist())):
        when = _when(case, time, reasons == reason, 0.1)
        yield f"The estimator distrusted a sensor {when}: {reason}."
    ratios = ratios[flying & np.isfinite(ratios)]
    if len(ratios) and (ratio := np.median(ratios)) > _INNOVATION_RATIO:
        yield (
            f"Poses differ from the EKF's prediction {np.sqrt(ratio):.1f} times as much as it"
            " expects: check the mocap delay, the mounting offsets and the noise settings."
        )


def _board(case: Case) -> Iterator[str]:
    time, speeds = case.sensors["time"], case.sensors["rotor_speeds"]
    if when := _when(case, time, np.diff(time) > (_LATE_TICKS + 0.5) * period(time)):
        yield f"Board samples are missing {when}: lost on the link or unrecorded."
    imu = np.hstack([case.sensors["accel"], case.sensors["gyro"]])
    readings = {"IMU readings were not finite": imu}
    if (case.config and case.config.link.gives_rotor_speeds) or np.isfinite(speeds).any():
        readings["A rotor's speed reading was missing"] = speeds
    for problem, values in readings.items():
        if when := _when(case, time, ~np.isfinite(values).all(axis=1), 0.1):
            yield f"{problem} {when}."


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


def _controller(case: Case) -> Iterator[str]:
    time, age = case.rotor_commands["time"], case.command_age
    if when := _when(case, time, age > (_LATE_TICKS + 0.5) * period(time)):
        yield (
            f"Late commands: the inner loop flew on a thrust command more than {_LATE_TICKS} ticks"
            f" old {when}; the oldest was {1e3 * np.nanmax(age):.0f} ms. `agile-control doctor`"
            " checks this computer."
        )
    if when := _when(case, case.commands["time"], case.commands["fallback"]):
        who = "Your controller" if case.config and is_users(case.config.controller) else "The NMPC"
        yield f"{who} failed or overran, and DFBC flew in its place {when}."
