"""Runs a user's controller on a thread of its own, so that the flight need not wait for it."""

import ctypes
import os
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from queue import Empty, SimpleQueue
from threading import Thread
from typing import Any

from agile_control.control.controller import ControllerFailure
from agile_control.control.users import UsersController
from agile_control.nodes.launching.scheduling import one_below, schedule_thread

_RESET_LIMIT = 1.0  # s; it is called on the ground


class Deadline:
    """A controller that fails when the one inside takes longer than `limit` [s].

    It is then interrupted, and never called again. Native code that keeps the interpreter lock
    cannot be left behind like this: the inner loop's backup lands.
    """

    def __init__(self, controller: UsersController, limit: float) -> None:
        self._controller, self._limit = controller, limit
        self._jobs: SimpleQueue[Callable[[], Any] | None] = SimpleQueue()
        self._answers: SimpleQueue[Any] = SimpleQueue()
        self._thread = Thread(target=self._work, name="user's controller", daemon=True)
        self._is_abandoned = False
        self.has_failed = False  # for lateness; whoever reads it clears it

    def update(self, *arguments: Any) -> Any:
        """As that of the one inside."""
        return self._ask(partial(self._controller.update, *arguments), self._limit)

    def reset(self) -> None:
        """Forget the last flight."""
        self._ask(self._controller.reset, _RESET_LIMIT)

    def close(self) -> None:
        """End the thread."""
        self._jobs.put(None)

    def _ask(self, job: Callable[[], Any], limit: float) -> Any:
        if not self._is_abandoned:
            if self._thread.ident is None:
                self._thread.start()
            self._jobs.put(job)
            try:
                answer = self._answers.get(timeout=limit)
            except Empty:
                self._abandon()
            else:
                if isinstance(answer, ControllerFailure):
                    raise answer
                return answer
        self.has_failed = True
        raise self._controller.failure("overran realtime.solve_deadline")

    def _abandon(self) -> None:
        self._is_abandoned = True
        self.close()
        # Left alone, an endless loop would compete for the interpreter for the rest of the flight.
        thread, stop = ctypes.c_ulong(self._thread.ident or 0), ctypes.py_object(SystemExit)
        ctypes.pythonapi.PyThreadState_SetAsyncExc(thread, stop)

    def _work(self) -> None:
        # At the caller's real-time priority, a busy thread would keep it from waking.
        schedule_thread(one_below(os.sched_getparam(0).sched_priority), ())
        with suppress(SystemExit):
            while job := self._jobs.get():
                try:
                    self._answers.put(job())
                except ControllerFailure as failure:
                    self._answers.put(failure)
