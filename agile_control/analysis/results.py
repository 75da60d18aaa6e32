"""What a run leaves beside its bag: `summary.json`, `flight.csv` and `report.html`."""

import json
import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from agile_control.analysis import race
from agile_control.analysis.case import Case
from agile_control.analysis.findings import findings
from agile_control.analysis.peaks import peaks
from agile_control.analysis.report import HEADLINES, headlines, remarks, write_report
from agile_control.analysis.tables import printable
from agile_control.errors import InputError
from agile_control.logs.bag import Bag
from agile_control.logs.flight import flight_of
from agile_control.logs.score import ending_of, summarise

FILES = ("summary.json", "flight.csv", "report.html")
RESULTS = (*FILES, "bag")


class Recording(Protocol):
    """What a closed `Recorder` has left to say."""

    @property
    def warning(self) -> str:
        """What went wrong; empty if nothing did."""

    @property
    def unwritten(self) -> bytes:
        """The end of the bag's file, if the disk did not take it."""


def write_results(
    out_dir: Path, recorder: Recording | None = None, extra: Mapping[str, Any] | None = None
) -> dict[str, Any]:
    """Score `out_dir/bag` after a flight, write the three files, and return the summary.

    `extra` adds to the summary or overrides it. A full disk or an unreadable bag only adds to
    its `notices`; with the `recorder`, what the disk refused is scored from memory.
    """
    notices = [recorder.warning] if recorder and recorder.warning else []
    ending: dict[str, Any] = {}
    try:
        bag = Bag(out_dir / "bag", unwritten=recorder.unwritten if recorder else b"")
        ending = {key: ending_of(bag).get(key) for key in ("outcome", "reason")}
        case = Case(bag, flight_of(bag), bag.config())
    except InputError as error:
        summary = dict.fromkeys(("outcome", "realtime_factor", "flown_share"))
        summary |= dict.fromkeys(key for key, *_ in HEADLINES)
        summary |= {
            "reason": "",
            "events": [],
            "findings": [],
            "peaks": [],
            **ending,
            **(extra or {}),
        }
        # A flight that was refused before its first sample has nothing else to record.
        summary["notices"] = notices if summary["outcome"] == "refused" else [*notices, str(error)]
        _attempt(out_dir / "summary.json", lambda path: write_json(path, summary), summary)
        return summary
    return write_case(out_dir, case, extra, notices, tolerant=True)


def write_case(
    out_dir: Path,
    case: Case,
    extra: Mapping[str, Any] | None = None,
    notices: list[str] | None = None,
    tolerant: bool = False,
) -> dict[str, Any]:
    """Write the three files. If `tolerant`, one that the disk refuses becomes a notice."""
    # Bags of faulty flights hold NaN and infinity as a matter of course.
    with np.errstate(all="ignore"):
        summary = summarise(case.bag, case.flight)
        summary |= {"findings": findings(case), "notices": [*(notices or []), *case.bag.notices]}
        summary["peaks"] = peaks(case)
        summary |= race.figures(case)
        # The simulator's node sees how a flight ends, but only the bag tells who flew it.
        relief = {key: summary[key] for key in ("outcome", "reason")}
        summary |= extra or {}
        if relief["outcome"] == "relieved":
            summary |= relief
        writers: dict[str, Callable[[Path], None]] = {
            "summary.json": lambda path: write_json(path, summary),
            "flight.csv": case.flight.write_csv,
            "report.html": lambda path: write_report(path, case, summary),
        }
        for name, write in writers.items():
            if tolerant:
                _attempt(out_dir / name, write, summary)
            else:
                write(out_dir / name)
    return summary


def _attempt(path: Path, write: Callable[[Path], None], summary: dict[str, Any]) -> None:
    try:
        write(path)
    except OSError as error:
        summary["notices"].append(f"{path} could not be written: {error.strerror}")
        with suppress(OSError):
            path.unlink()


def write_json(path: Path, result: Mapping[str, Any]) -> None:
    """Write strict JSON, in which a number that is not finite is null."""
    strict = json.loads(json.dumps(result), parse_constant=lambda _: None)
    path.write_text(json.dumps(strict, indent=2) + "\n", encoding="utf-8")


def describe(summary: Mapping[str, Any]) -> str:
    """The summary as lines for a terminal."""
    figures = [f"{label:<18}{value}" for label, value, _ in headlines(summary) if value != "n/a"]
    if laps := summary.get("lap_times"):
        figures.append(f"{'Lap times':<18}{', '.join(f'{lap:.3f}' for lap in laps)} s")
        figures.append(f"{'Least clearance':<18}{min(summary['gate_clearances']):.3f} m at a gate")
    if math.isfinite(factor := summary["realtime_factor"] or math.nan):
        figures.append(f"{'Real-time factor':<18}{factor:.1f}")
    notes = [f"- {text}" for text, tone in remarks(summary) if tone != "good"]
    for peak in summary["peaks"][:1]:
        notes.append(
            "- The error was largest, {error:.3f} m, at {t:.2f} s: {words}.".format(**peak)
        )
    return "\n".join(map(printable, figures + notes))
