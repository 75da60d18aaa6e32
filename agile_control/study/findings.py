"""The paper's findings, each put to our figures by a rule fixed beforehand."""

from collections.abc import Callable, Sequence
from functools import partial

from agile_control.study.results import Row

CONTROLLERS = ("nmpc", "dfbc")
MOST = 0.5  # "removes most of": more than this share
MATTERS = 1.5  # "matters": at least this many times the error
POSITION, CRASHES = "position_rmse_mean", "crash_percent"

Verdict = tuple[bool, str]
Lookup = Callable[..., Row]  # by condition, controller and inner loop, which defaults to INDI


def _nmpc_wins_when_infeasible(row: Lookup) -> Verdict:
    nmpc, dfbc = row("infeasible", "nmpc"), row("infeasible", "dfbc")
    spared = [side["position_rmse_without_crashes"] or side[POSITION] for side in (nmpc, dfbc)]
    return nmpc[POSITION] < dfbc[POSITION] and spared[0] < spared[1], (
        f"NMPC {nmpc[POSITION]:.3f} m against DFBC {dfbc[POSITION]:.3f} m; without crashed flights"
        f" {spared[0]:.3f} m against {spared[1]:.3f} m; crashes {nmpc[CRASHES]:.1f} % against"
        f" {dfbc[CRASHES]:.1f} %"
    )


def _indi_removes_most(conditions: Sequence[str], row: Lookup) -> Verdict:
    held, evidence = True, []
    for controller in CONTROLLERS:
        without, with_indi = (
            sum(row(condition, controller, inner)[POSITION] for condition in conditions)
            / len(conditions)
            - row("baseline", controller, inner)[POSITION]
            for inner in ("none", "indi")
        )
        held &= without > 0 and with_indi < (1 - MOST) * without
        evidence.append(
            f"{controller.upper()} {without:+.3f} m without INDI, {with_indi:+.3f} m with it"
        )
    return held, f"over the baseline, mean of {', '.join(conditions)}: {'; '.join(evidence)}"


def _drag_model_matters(row: Lookup) -> Verdict:
    pairs = {
        controller: [row(c, controller)[POSITION] for c in ("baseline", "baseline/no-drag-model")]
        for controller in CONTROLLERS
    }
    return all(without >= MATTERS * base for base, without in pairs.values()), "; ".join(
        f"{controller.upper()} {base:.3f} m with it, {without:.3f} m without"
        for controller, (base, without) in pairs.items()
    )


def _cuts_crashes(baseline: str, row: Lookup) -> Verdict:
    ours, other = row("infeasible", "dfbc"), row(f"infeasible/{baseline}", "dfbc")
    return ours[CRASHES] < other[CRASHES], (
        f"DFBC crashes on {ours[CRASHES]:.1f} % of the infeasible ellipses, and on"
        f" {other[CRASHES]:.1f} % with {baseline.replace('-', ' ')}"
    )


def _nmpc_suffers_more_from_latency(row: Lookup) -> Verdict:
    nmpc, dfbc = row("latency50", "nmpc"), row("latency50", "dfbc")
    return nmpc[POSITION] > dfbc[POSITION] and nmpc[CRASHES] > dfbc[CRASHES], (
        f"NMPC {nmpc[POSITION]:.3f} m and {nmpc[CRASHES]:.1f} % crashes,"
        f" DFBC {dfbc[POSITION]:.3f} m and {dfbc[CRASHES]:.1f} %"
    )


_SHIFTS = partial(_indi_removes_most, ("cog10", "cog15"))
_MOMENTS = partial(_indi_removes_most, ("moment0.1", "moment0.2", "moment0.3"))
# For each claim, the suite that tests it and its rule.
FINDINGS: dict[str, tuple[str, Callable[[Lookup], Verdict]]] = {
    "NMPC beats DFBC on infeasible trajectories": ("infeasible", _nmpc_wins_when_infeasible),
    "INDI removes most of the error from a shifted centre of gravity": ("robustness", _SHIFTS),
    "INDI removes most of the error from external moments": ("robustness", _MOMENTS),
    "The drag model matters": ("ablations", _drag_model_matters),
    "QP allocation cuts crashes": ("ablations", partial(_cuts_crashes, "direct-inversion")),
    "Tilt priority cuts crashes": ("ablations", partial(_cuts_crashes, "geometric-attitude")),
    "NMPC suffers more from 50 ms of latency": ("robustness", _nmpc_suffers_more_from_latency),
}


def judge(rows: Sequence[Row]) -> list[Row]:
    """Each finding as `held`, `not held`, or `not tested` where these rows cannot say."""
    on_ellipses = {
        (row["condition"], row["controller"], row["inner_loop"]): row
        for row in rows
        if row["references"].endswith("ellipses") and row["suite"] not in ("gains", "switches")
    }

    def lookup(condition: str, controller: str, inner_loop: str = "indi") -> Row:
        return on_ellipses[condition, controller, inner_loop]

    findings = []
    for claim, (suite, rule) in FINDINGS.items():
        try:
            held, evidence = rule(lookup)
            verdict = "held" if held else "not held"
        except KeyError:
            verdict, evidence = "not tested", f"it needs the whole `{suite}` suite"
        findings.append({"finding": claim, "verdict": verdict, "evidence": evidence})
    return findings


def tested(findings: Sequence[Row]) -> dict[str, bool]:
    """A sentence for each finding that was tested, and whether it held."""
    return {
        f"{row['verdict'].capitalize()}: {row['finding']} ({row['evidence']})": verdict == "held"
        for row in findings
        if (verdict := row["verdict"]) != "not tested"
    }
