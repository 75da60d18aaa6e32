"""Whole flights with random faults, each judged by what its faults leave possible."""

from collections.abc import Iterator, Sequence
from functools import partial

from agile_control.config import Config
from agile_control.errors import InputError
from agile_control.study import workers
from agile_control.study.campaign.sorties import Sortie, draw
from agile_control.study.campaign.verdicts import Verdict, judge

__all__ = ["Sortie", "Verdict", "draw", "fly_seeds", "judge"]

Choices = tuple[Sequence[str], Sequence[str]]  # the controllers and the kinds of flight


def fly_seeds(
    config: Config, choices: Choices, seeds: range, jobs: int | None, scheduler: str | None
) -> Iterator[Verdict]:
    """Draw a sortie for each seed and fly it. A failure of the code costs that flight alone."""
    for seed, answer in workers.run(partial(_fly, config, choices), seeds, jobs, scheduler):
        if isinstance(answer, InputError):
            raise answer
        if not isinstance(answer, Verdict):
            answer = Verdict(draw(config, seed, *choices), "error", repr(answer))
        yield answer


def _fly(config: Config, choices: Choices, seed: int) -> Verdict:
    return judge(config, draw(config, seed, *choices))
