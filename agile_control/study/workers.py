"""Fly many trials, on this computer's cores or on a Dask cluster."""

import multiprocessing
import os
import signal
from collections import deque
from collections.abc import Callable, Generator, Mapping
from contextlib import suppress
from multiprocessing.connection import Connection, wait
from typing import cast

from agile_control.errors import InputError, SetupError
from agile_control.study.protocol import Score, Trial, score_trial
from agile_control.study.store import code_fingerprint

CONNECT_TIME = 10.0  # s for a scheduler, and again for its first worker
Scores = Generator[tuple[str, Score], None, None]
Task = Callable[[Trial], Score]


def cores() -> int:
    """How many this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def attempt(trial: Trial, task: Task = score_trial) -> Score:
    """A score whatever happens, unless this computer can fly no trial at all."""
    try:
        return task(trial)
    except SetupError:
        raise
    except Exception as error:
        return Score("error", f"{type(error).__name__}: {error}")


def fly_here(trials: Mapping[str, Trial], jobs: int, task: Task = score_trial) -> Scores:
    """Each key and score as its flight ends. A process that dies costs that one flight.

    A process stays with one trajectory while there are others, as it keeps the plan.
    """
    by_trajectory: dict[str, deque[str]] = {}
    for key, trial in trials.items():
        by_trajectory.setdefault(trial.trajectory, deque()).append(key)
    untouched = deque(by_trajectory.values())
    workers = [_Worker(task) for _ in range(min(jobs, len(trials)))]
    idle = list(workers)
    busy: dict[Connection, tuple[_Worker, str]] = {}
    try:
        while True:
            for worker in idle:
                if not worker.keys:
                    shared = max((other.keys for other in workers), key=len)
                    worker.keys = untouched.popleft() if untouched else shared
                if worker.keys:
                    key = worker.keys.popleft()
                    busy[worker.send(trials[key])] = worker, key
            if not busy:
                return
            finished = [busy.pop(cast(Connection, pipe)) for pipe in wait(list(busy))]
            idle = [worker for worker, _ in finished]
            for worker, key in finished:
                yield key, worker.receive()
    finally:
        for worker in workers:
            worker.stop()


class _Worker:
    """A process that flies the trials sent to it, started anew if it dies."""

    def __init__(self, task: Task) -> None:
        self.keys: deque[str] = deque()
        self._task = task
        self._start()

    def _start(self) -> None:
        context = multiprocessing.get_context("spawn")
        self._pipe, far_end = context.Pipe()
        self._process = context.Process(target=_serve, args=(far_end, self._task), daemon=True)
        self._process.start()
        far_end.close()

    def send(self, trial: Trial) -> Connection:
        # If it has died, `receive` finds that out.
        with suppress(OSError):
            self._pipe.send(trial)
        return self._pipe

    def receive(self) -> Score:
        try:
            answer: Score | SetupError = self._pipe.recv()
        except (EOFError, OSError):
            self.stop()
            answer = Score("error", f"its process died with status {self._process.exitcode}")
            self._start()
        if isinstance(answer, SetupError):
            raise answer
        return answer

    def stop(self) -> None:
        self._pipe.close()
        self._process.kill()
        self._process.join()


def _serve(pipe: Connection, task: Task) -> None:
    """Runs until the study closes the pipe, or is itself killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # acados prints its failures, which the scores count.
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    with suppress(EOFError, OSError):
        while True:
            trial = pipe.recv()
            try:
                pipe.send(attempt(trial, task))
            except SetupError as error:
                pipe.send(error)


def fly_on_cluster(trials: Mapping[str, Trial], address: str) -> Scores:
    """The same on a Dask scheduler's workers, which need this very version installed."""
    try:
        from distributed import Client, KilledWorker, as_completed
    except ImportError:
        raise SetupError("--scheduler needs Dask: pip install 'dask[distributed]'") from None

    try:
        client = Client(address, timeout=CONNECT_TIME)
    except (OSError, ValueError) as error:
        raise InputError(f"--scheduler {address}: no Dask scheduler answers: {error}") from None
    with client:
        try:
            client.wait_for_workers(1, timeout=CONNECT_TIME)
            client.run(_require_code, code_fingerprint())
        except TimeoutError:
            raise InputError(f"--scheduler {address}: it has no workers") from None
        except ImportError as error:
            raise SetupError(f"a worker of {address} lacks agile-control: {error}") from None
        ordered = sorted(trials, key=lambda key: trials[key].trajectory)
        futures = client.map(
            _attempt_remotely, [trials[key] for key in ordered], code=code_fingerprint(), pure=False
        )
        keys = dict(zip(futures, ordered, strict=True))
        for future in as_completed(futures):
            try:
                yield keys[future], future.result()
            except KilledWorker:
                yield keys[future], Score("error", "it killed the workers that flew it")


def _require_code(fingerprint: str) -> None:
    if fingerprint != code_fingerprint():
        raise SetupError(
            f"the Dask worker on {os.uname().nodename} has other code than this computer. Install"
            " the same agile-control, numpy, scipy, osqp and acados on both, and restart it."
        )


def _attempt_remotely(trial: Trial, code: str) -> Score:
    _require_code(code)
    return attempt(trial)
