"""The paper's references and figures."""

import itertools
from pathlib import Path
from typing import Any, NamedTuple

import yaml

PLANES = ("horizontal", "vertical")
ELLIPTICITIES = (1, 2, 5)
SPEEDS = (5, 10, 15, 20)  # m/s
ACCELERATIONS = (10, 20, 30, 40, 50, 60)  # m/s^2
FIGURES = yaml.safe_load(Path(__file__).with_suffix(".yaml").read_text())


class Ellipse(NamedTuple):
    """One of the paper's 144 references."""

    plane: str
    ellipticity: int
    speed: int
    acceleration: int

    @property
    def spec(self) -> str:
        """As `load_trajectory` takes it."""
        shape = f"v={self.speed},a={self.acceleration},n={self.ellipticity}"
        return f"ellipse:plane={self.plane},{shape}"

    @property
    def feasible(self) -> bool:
        """By the paper's table, whichever vehicle flies it, so that figures compare."""
        limits = FIGURES["feasible_up_to"][self.plane][self.ellipticity]
        return bool(self.acceleration <= limits[SPEEDS.index(self.speed)])


_GRID = itertools.product(PLANES, ELLIPTICITIES, SPEEDS, ACCELERATIONS)
ELLIPSES = {ellipse.spec: ellipse for ellipse in itertools.starmap(Ellipse, _GRID)}


def ellipses(feasible: bool) -> list[str]:
    """The 76 feasible or the 68 infeasible ones."""
    return [spec for spec, ellipse in ELLIPSES.items() if ellipse.feasible == feasible]


def columns_for(row: dict[str, Any]) -> dict[str, Any]:
    """The paper's figures for a row's condition, references and method; None where it has none."""
    condition, references = row["condition"], row["references"]
    method = "{controller}+{inner_loop}".format(**row)
    position = heading = crashes = source = None
    if references == "feasible ellipses":
        if found := FIGURES["robustness"].get(condition, {}).get(method):
            (position, _, heading, _, crashes), source = found, "simulation"
    elif references.endswith("tracks"):
        variant = "" if row["suite"] == "lab" else condition.partition("/")[2]
        if found := FIGURES["real_means"].get(variant or references.split()[0], {}).get(method):
            (position, heading), source = found, "real flight"
    elif condition == "infeasible" and (found := FIGURES["infeasible"].get(method)):
        (position, heading), source = found, "simulation, without crashes"
    return {
        "published_position_rmse": position,
        "published_heading_rmse": heading,
        "published_crash_percent": crashes,
        "published_from": source,
    }
