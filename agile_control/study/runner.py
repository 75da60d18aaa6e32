"""Fly whatever a study still lacks."""

import sys
from collections.abc import Sequence
from contextlib import closing

from agile_control.control.loading import is_users
from agile_control.errors import InputError
from agile_control.study import workers
from agile_control.study.protocol import Score, Trial, score_trial
from agile_control.study.results import Row, flight_rows
from agile_control.study.store import Store, trial_key
from agile_control.study.suites import Case


def run_cases(
    cases: Sequence[Case], store: Store, jobs: int | None = None, scheduler: str | None = None
) -> list[Row]:
    """A row for each trial. Those that the store lacks are flown, and saved as they end."""
    keyed = [[(trial_key(trial), trial) for trial in case.trials] for case in cases]
    trials = {key: trial for pairs in keyed for key, trial in pairs}
    missing = {key: trial for key, trial in trials.items() if key not in store.scores}
    saved = len(trials) - len(missing)
    print(f"{len(trials)} flights, {saved} of them saved from earlier", file=sys.stderr)
    # A process keeps the plans of its last few trajectories.
    ordered = sorted(missing.items(), key=lambda pair: pair[1].trajectory)
    with closing(workers.run(_score, ordered, jobs, scheduler)) as answers:
        for (key, trial), answer in answers if missing else ():
            if trial_key(trial) != key:
                raise InputError(
                    "your controller's or a trajectory's file changed while the study ran."
                    " Repeat the command to fly the new one."
                )
            score = answer if isinstance(answer, Score) else Score("error", repr(answer))
            # Nobody can know which modules and weights a user's class has read.
            store.add(key, score, save=not is_users(trial.config.controller))
    scores = ([store.scores[key] for key, _ in pairs] for pairs in keyed)
    return [row for rows in map(flight_rows, cases, scores) for row in rows]


def _score(keyed: tuple[str, Trial]) -> Score:
    return score_trial(keyed[1])
