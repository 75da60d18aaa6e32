"""Fly whatever a study still lacks."""

import sys
from collections.abc import Sequence
from contextlib import closing

from tqdm import tqdm

from agile_control.control.loading import is_users
from agile_control.errors import InputError
from agile_control.study import workers
from agile_control.study.results import Result
from agile_control.study.store import Store, trial_key
from agile_control.study.suites import Case

LOG_PERIOD = 30.0  # s between progress lines where standard error is no terminal


def run_cases(
    cases: Sequence[Case], store: Store, jobs: int | None = None, scheduler: str | None = None
) -> list[Result]:
    """Fly each distinct trial that the store lacks, saving each score as it comes."""
    keyed = [[(trial_key(trial), trial) for trial in case.trials] for case in cases]
    trials = {key: trial for pairs in keyed for key, trial in pairs}
    missing = {key: trial for key, trial in trials.items() if key not in store.scores}
    saved = len(trials) - len(missing)
    print(f"{len(trials)} flights, {saved} of them saved from earlier", file=sys.stderr)
    if missing:
        scores = (
            workers.fly_on_cluster(missing, scheduler)
            if scheduler
            else workers.fly_here(missing, jobs or workers.cores())
        )
        period = 0.2 if sys.stderr.isatty() else LOG_PERIOD
        progress = tqdm(
            total=len(trials), initial=saved, unit="flight", mininterval=period, smoothing=0
        )
        with closing(scores), progress:
            for key, score in scores:
                if trial_key(missing[key]) != key:
                    raise InputError(
                        "your controller's or a trajectory's file changed while the study ran."
                        " Repeat the command to fly the new one."
                    )
                # Nobody can know which modules and weights a user's class has read.
                store.add(key, score, save=not is_users(missing[key].config.controller))
                progress.update()
    return [
        Result(case, [store.scores[key] for key, _ in pairs])
        for case, pairs in zip(cases, keyed, strict=True)
    ]
