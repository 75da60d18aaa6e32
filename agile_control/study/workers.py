"""Run many flights at once, on this computer's cores or on a Dask cluster."""

import multiprocessing
import os
import signal
import sys
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from functools import partial
from queue import SimpleQueue
from threading import Thread
from typing import Any, TypeVar

from tqdm import tqdm

from agile_control.core.fingerprint import code_fingerprint
from agile_control.errors import InputError, SetupError

CONNECT_TIME = 10.0  # s for a scheduler, and again for its first worker
LOG_PERIOD = 30.0  # s between progress lines where standard error is no terminal

Item = TypeVar("Item")
Answer = TypeVar("Answer")
Submit = Callable[..., "Future[Any]"]


def run(
    task: Callable[[Item], Answer], items: Sequence[Item], jobs: int | None, scheduler: str | None
) -> Generator[tuple[Item, Answer | BaseException], None, None]:
    """Each item as its task ends, with the answer or with what went wrong.

    A task that raises, or whose process dies, costs only itself. A `SetupError` ends them all.
    """
    period = 0.2 if sys.stderr.isatty() else LOG_PERIOD
    with _cluster(scheduler) if scheduler else _processes(jobs) as submit:
        futures = {submit(task, item): item for item in items}
        ended = as_completed(futures)
        for future in tqdm(ended, total=len(items), unit="flight", mininterval=period, smoothing=0):
            if isinstance(error := future.exception(), SetupError):
                raise error
            yield futures[future], error or future.result()


@contextmanager
def _processes(jobs: int | None) -> Iterator[Submit]:
    """Each process is a pool of its own, since one that dies fails every task of its pool."""
    jobs = jobs or len(os.sched_getaffinity(0))
    new_pool = partial(ProcessPoolExecutor, 1, multiprocessing.get_context("spawn"), _start_worker)
    idle: SimpleQueue[ProcessPoolExecutor] = SimpleQueue()
    for _ in range(jobs):
        idle.put(new_pool())

    def in_a_process(*call: Any) -> Any:
        pool = idle.get()
        try:
            return pool.submit(*call).result()
        except BrokenProcessPool:
            pool = new_pool()
            raise
        finally:
            idle.put(pool)

    threads, others = ThreadPoolExecutor(jobs), set(multiprocessing.active_children())
    try:
        yield partial(threads.submit, in_a_process)
    finally:
        threads.shutdown(wait=False, cancel_futures=True)
        for process in set(multiprocessing.active_children()) - others:
            process.kill()


def _start_worker() -> None:
    def end_with_the_study() -> None:
        multiprocessing.parent_process().join()  # type: ignore[union-attr]
        os._exit(1)

    Thread(target=end_with_the_study, daemon=True).start()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # acados prints its failures, which the scores count.
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)


@contextmanager
def _cluster(address: str) -> Iterator[Submit]:
    try:
        from distributed import Client
    except ImportError:
        raise SetupError("--scheduler needs Dask: pip install 'dask[distributed]'") from None
    try:
        client = Client(address, timeout=CONNECT_TIME)
    except (OSError, ValueError) as error:
        raise InputError(f"--scheduler {address}: no Dask scheduler answers: {error}") from None
    with client:
        try:
            client.wait_for_workers(1, timeout=CONNECT_TIME)
            client.run(_with_our_code, code_fingerprint(), int)
        except TimeoutError:
            raise InputError(f"--scheduler {address}: it has no workers") from None
        except ImportError as error:
            raise SetupError(f"a worker of {address} lacks agile-control: {error}") from None
        yield partial(client.get_executor(pure=False).submit, _with_our_code, code_fingerprint())


def _with_our_code(fingerprint: str, task: Callable[..., Answer], *arguments: Any) -> Answer:
    """Checked for each task too, since a worker may join at any time."""
    if fingerprint != code_fingerprint():
        raise SetupError(
            f"the Dask worker on {os.uname().nodename} has other code than this computer. Install"
            " the same agile-control, numpy, scipy and acados on both, and restart it."
        )
    return task(*arguments)
