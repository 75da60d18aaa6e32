"""A study's rows as the cells of a table, the same on a terminal and in the report."""

from collections.abc import Iterable

from agile_control.analysis.page import Page
from agile_control.study.results import OUTCOMES, Row

_MARKS = {"real flight": " (real)", "simulation, without crashes": "*"}


def table(rows: Iterable[Row]) -> list[list[str]]:
    """The header, then the cells, for some rows of results."""
    return aligned(map(_cells, rows))


def aligned(rows: Iterable[dict[str, str]]) -> list[list[str]]:
    """The header, then the cells, from texts by title. A column that no row fills is left out."""
    listed = list(rows)
    titles = dict.fromkeys(title for row in listed for title in row)
    header = [title for title in titles if any(row.get(title) for row in listed)]
    return [header, *([row.get(title) or "–" for title in header] for row in listed)]


def add_table(page: Page, cells: list[list[str]], folded: str = "") -> None:
    """Put a header and its cells into a report."""
    page.table(cells[0], cells[1:], folded)


def _cells(row: Row) -> dict[str, str]:
    # Only the paper's protocol puts a crash into the mean.
    paper = row["references"].endswith("ellipses") and row["suite"] != "switches"
    mean = f"{number(row['position_rmse_mean'])} ± {number(row['position_rmse_sd'])}"
    return {
        "Condition": row["condition"].partition("/")[0],
        "Method": label(row),
        "Acceleration [m/s²]": str(row.get("acceleration", "")),
        "Flights": str(row["flights"]),
        "Not completed": losses(row) or "0",
        "Bridged by DFBC": str(row["bridged"] or ""),
        "Position [m]": number(row["position_rmse_without_crashes"]),
        "Heading [deg]": number(row["heading_rmse_without_crashes"], 1),
        "Commands [rad/s]": number(row["command_rms_mean"], 1) * (row["suite"] == "hover"),
        "With crashes [m]": mean * paper,
        "With crashes [deg]": number(row["heading_rmse_mean"], 1) * paper,
        "Crashes [%]": number(row["crash_percent"], 1) * paper,
        "Published [m]": number(row.get("published_position_rmse"))
        + _MARKS.get(row.get("published_from", ""), ""),
        "Published [deg]": number(row.get("published_heading_rmse"), 1),
        "Published [%]": number(row.get("published_crash_percent"), 1),
    }


def losses(row: Row) -> str:
    """The flights that were not completed, such as `2 crashed, 1 relieved`."""
    return ", ".join(f"{row[name]} {name}" for name in (*OUTCOMES[1:], "errors") if row[name])


def brief(row: Row) -> str:
    """The completed flights' position error [m], and any others in brackets."""
    lost = losses(row) and f" ({losses(row)}, of {row['flights']})"
    return (number(row["position_rmse_without_crashes"]) or "–") + lost


def label(row: Row) -> str:
    """The method and what was changed in it, such as `DFBC+INDI, no drag model`."""
    controller, variant = row["controller"], row["condition"].partition("/")[2]
    inner = "" if row["inner_loop"] == "none" else f"+{row['inner_loop'].upper()}"
    name = controller.upper() if controller.isalpha() else controller
    return name + inner + (variant and f", {variant.replace('-', ' ')}")


def short_names(controllers: Iterable[str]) -> dict[str, str]:
    """For a figure: a user's class without its file, unless another class has that name."""
    short = {name: name.rpartition(":")[2] if ":" in name else name.upper() for name in controllers}
    return short if len(set(short.values())) == len(short) else {name: name for name in short}


def number(value: float | None, decimals: int = 3) -> str:
    """With one more decimal if it is very small; empty for None."""
    if value is None:
        return ""
    return f"{value:.{decimals + (0 < value < 10 ** (1 - decimals) and decimals > 1)}f}"
