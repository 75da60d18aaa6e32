"""Whole flights with random faults, each flown with and without its protection."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from agile_control.config import Config
from agile_control.errors import InputError
from agile_control.study import workers
from agile_control.study.campaign.sorties import Sortie, draw
from agile_control.study.campaign.verdicts import Verdict, judge

__all__ = ["Sortie", "Verdict", "draw", "fly_seeds", "judge"]

Drawing = Callable[[Config, int], Sortie]


def fly_seeds(
    config: Config,
    drawing: Drawing,
    seeds: range,
    folder: Path | None,
    jobs: int | None,
    scheduler: str | None,
    all_twins: bool = False,
) -> Iterator[Verdict]:
    """Fly each seed's pair, recorded in `folder`. A failure of the code costs that pair alone."""
    task = partial(_fly, config, drawing, folder, all_twins)
    for seed, answer in workers.run(task, seeds, jobs, scheduler):
        if isinstance(answer, InputError):
            raise answer
        if not isinstance(answer, Verdict):
            answer = Verdict(drawing(config, seed), "error", repr(answer))
        yield answer


def _fly(
    config: Config, drawing: Drawing, folder: Path | None, all_twins: bool, seed: int
) -> Verdict:
    return judge(config, drawing(config, seed), True, folder and folder / str(seed), all_twins)
