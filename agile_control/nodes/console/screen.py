"""What the console shows."""

import math
import textwrap
from typing import TYPE_CHECKING, Any, NamedTuple

from agile_control.core.messages import topics
from agile_control.nodes.console.keys import KEYS, QUESTIONS

if TYPE_CHECKING:
    from agile_control.nodes.console.node import Remote

PLAIN, BOLD, WARNING, ALARM = "0", "1", "1;33", "1;37;41"  # ANSI styles
_STATUS_SILENCE = 1.0  # s; it comes at 10 Hz
_REPORT_SILENCE = 3.0  # s; the rest comes at 1 Hz or more
_POSE_SILENCE = 0.1  # s
_LABEL_WIDTH = 10


class Line(NamedTuple):
    """A labelled row. Long text is wrapped."""

    label: str
    text: str
    style: str = PLAIN


def lines(remote: "Remote", title: str, question: str) -> list[Line]:
    """The screen from the top. What matters least comes last, where a small terminal cuts it."""
    is_trouble = any(word in remote.reply for word in ("REFUSED", "NO ANSWER", "NOT SENT"))
    reply = Line("", remote.reply, ALARM if is_trouble else BOLD)
    return [
        Line("Vehicle", title),
        Line("Keys", "  ".join(f"{key} {command}" for key, command in KEYS.items())),
        Line("", QUESTIONS[question], WARNING) if question else reply,
        Line("Follow", remote.trajectories[0] or "the trajectory that was given at launch"),
        *_flight(*remote.newest(topics.STATUS)),
        _battery(*remote.newest(topics.BATTERY)),
        _mocap(*remote.newest(topics.DIAGNOSTICS)),
        Line("", ""),
        *(Line(event.mode, event.reason) for event in reversed(remote.events)),
    ]


def drawing(content: list[Line], columns: int, rows: int) -> str:
    """The text that puts the lines on a terminal. Nothing in them can act as a control code."""
    drawn = []
    for label, text, style in content:
        label, text = ("".join(c if c.isprintable() else " " for c in s) for s in (label, text))
        for part in textwrap.wrap(text, max(columns - _LABEL_WIDTH - 1, 10)) or [""]:
            drawn.append(f"{label:<{_LABEL_WIDTH}}\x1b[{style}m{part}\x1b[0m\x1b[K")
            label = ""
    return "\x1b[H" + "\r\n".join(drawn[:rows]) + "\x1b[J"


def _flight(status: Any, age: float) -> list[Line]:
    if status is None:
        return [Line("Mode", "NO VEHICLE FOUND YET", ALARM)]
    if age > _STATUS_SILENCE:
        return [Line("Mode", f"NO STATUS for {age:.0f} s; it was {status.mode}", ALARM)]
    readiness = "armed" if status.armed else "ready to arm" if status.can_arm else "cannot arm"
    flown_by = "the backup" if status.backup else status.controller
    return [
        Line("Mode", f"{status.mode.upper()}  ({readiness}; {flown_by})", BOLD),
        Line("Failsafe", status.failsafe_reason or "-", ALARM if status.failsafe else PLAIN),
        Line("Warning", status.warning or "-", WARNING if status.warning else PLAIN),
        Line("Error", f"{status.tracking_error:.3f} m" if status.armed else "-"),
    ]


def _battery(battery: Any, age: float) -> Line:
    if age > _REPORT_SILENCE or not math.isfinite(battery.voltage):
        return Line("Battery", "unknown", WARNING)
    return Line("Battery", f"{battery.voltage:.1f} V")


def _mocap(report: Any, report_age: float) -> Line:
    rows = report.status if report_age < _REPORT_SILENCE else ()
    figures = {pair.key: pair.value for row in rows for pair in row.values}
    if "poses_rejected" not in figures:  # another package's node may have the estimator's name
        return Line("Mocap", "unknown", WARNING)
    age, rejected = float(figures["pose_age_s"]), f"{figures['poses_rejected']} rejected"
    if not math.isfinite(age):
        return Line("Mocap", f"NO POSE YET, {rejected}", ALARM)
    if age > _POSE_SILENCE:
        return Line("Mocap", f"NO POSE for {age:.1f} s, {rejected}", ALARM)
    return Line("Mocap", f"pose {1000 * age:.0f} ms old, {rejected}")
