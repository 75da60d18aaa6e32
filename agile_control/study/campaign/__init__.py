"""Whole flights with random faults, each judged by what its faults leave possible."""

from collections.abc import Sequence

from agile_control.config import Config
from agile_control.study.campaign.sorties import Sortie, draw
from agile_control.study.campaign.verdicts import Verdict, judge

__all__ = ["Sortie", "Verdict", "draw", "fly_seed", "judge"]


def fly_seed(
    config: Config, controllers: Sequence[str], kinds: Sequence[str], seed: int
) -> Verdict:
    """Draw a sortie and fly it."""
    return judge(config, draw(config, seed, controllers, kinds))
