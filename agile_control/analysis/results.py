"""What a run leaves beside its bag: `summary.json`, `flight.csv` and `report.html`."""

import json
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from agile_control.analysis import race
from agile_control.analysis.case import Case
from agile_control.analysis.findings import findings
from agile_control.analysis.peaks import peaks
from agile_control.analysis.report import headlines, remarks, write_report
from agile_control.analysis.tables import printable
from agile_control.errors import InputError
from agile_control.logs.bag import Bag
from agile_control.logs.score import summarise, unscored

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
    bag, notices = None, [recorder.warning] if recorder and recorder.warning else []
    try:
        bag = Bag(out_dir / "bag", unwritten=recorder.unwritten if recorder else b"")
        case = Case(bag, bag.config())
    except InputError as error:
        summary = {"findings": [], "notices": notices, "peaks": [], **(extra or {})}
        with suppress(InputError):  # it may still tell how the flight ended
            summary = unscored(bag) | summary
        summary = unscored(None) | summary
        # A flight that was refused before its first sample has nothing else to record.
        notices += [] if summary["outcome"] == "refused" else [str(error)]
        _attempt(out_dir / "summary.json", partial(write_json, result=summary), notices)
        return summary
    return write_case(out_dir, case, extra, notices, tolerant=True)


@np.errstate(all="ignore")  # bags of faulty flights hold NaN and infinity as a matter of course
def write_case(
    out_dir: Path,
    case: Case,
    extra: Mapping[str, Any] | None = None,
    notices: Sequence[str] = (),
    tolerant: bool = False,
) -> dict[str, Any]:
    """Write the three files. If `tolerant`, one that the disk refuses becomes a notice."""
    scored = summarise(case.flight)
    summary = scored | {"findings": findings(case), "notices": [*notices, *case.bag.notices]}
    summary |= {"peaks": peaks(case), **race.figures(case), **(extra or {})}
    # The simulator's node sees how a flight ends, but only the bag tells who flew it.
    if scored["outcome"] == "relieved":
        summary |= {key: scored[key] for key in ("outcome", "reason")}
    writers: list[Callable[[Path], None]] = [partial(write_json, result=summary)]
    writers += case.flight.write_csv, partial(write_report, case=case, summary=summary)
    for name, write in zip(FILES, writers, strict=True):
        if tolerant:
            _attempt(out_dir / name, write, summary["notices"])
        else:
            write(out_dir / name)
    return summary


def _attempt(path: Path, write: Callable[[Path], None], notices: list[str]) -> None:
    try:
        write(path)
    except OSError as error:
        notices.append(f"{path} could not be written: {error.strerror}")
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
    largest = "- The error was largest, {error:.3f} m, at {t:.2f} s: {words}."
    notes += [largest.format(**peak) for peak in summary["peaks"][:1]]
    return "\n".join(map(printable, figures + notes))
