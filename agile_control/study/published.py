"""The paper's references and figures."""

import itertools
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import yaml

PLANES = ("horizontal", "vertical")
ELLIPTICITIES = (1, 2, 5)
SPEEDS = (5, 10, 15, 20)  # m/s
ACCELERATIONS = (10, 20, 30, 40, 50, 60)  # m/s^2


@cache
def figures() -> dict[str, Any]:
    """The contents of published.yaml."""
    return dict(yaml.safe_load(Path(__file__).with_suffix(".yaml").read_text()))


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
        limits = figures()["feasible_up_to"][self.plane][self.ellipticity]
        return bool(self.acceleration <= limits[SPEEDS.index(self.speed)])


ELLIPSES = {
    ellipse.spec: ellipse
    for ellipse in itertools.starmap(
        Ellipse, itertools.product(PLANES, ELLIPTICITIES, SPEEDS, ACCELERATIONS)
    )
}


def ellipses(feasible: bool) -> list[str]:
    """The 76 feasible or the 68 infeasible ones."""
    return [spec for spec, ellipse in ELLIPSES.items() if ellipse.feasible == feasible]
