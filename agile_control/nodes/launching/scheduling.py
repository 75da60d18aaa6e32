"""Ask the kernel for priority, cores and locked memory, and say where it refuses."""

import ctypes
import os
import resource
import signal
from collections.abc import Sequence
from contextlib import suppress

_MCL_CURRENT, _MCL_FUTURE, _MCL_ONFAULT = 1, 2, 4
_PR_SET_PDEATHSIG = 1
_libc = ctypes.CDLL(None, use_errno=True)


def one_below(priority: int) -> int:
    """The next lower real-time priority, if there is one. 0, for none at all, stays."""
    return priority - 1 if priority > 1 else priority


def schedule_process(priority: int, cores: Sequence[int]) -> list[str]:
    """`schedule_thread` for every thread, since those of DDS are on the signal path too."""
    threads = map(int, os.listdir("/proc/self/task"))
    return sorted({text for thread in threads for text in schedule_thread(priority, cores, thread)})


def schedule_thread(priority: int, cores: Sequence[int], thread: int = 0) -> list[str]:
    """Set a thread's priority and cores, by default the caller's. Returns what was refused."""
    warnings = []
    if priority:
        try:
            os.sched_setscheduler(thread, os.SCHED_FIFO, os.sched_param(priority))
        except PermissionError:
            warnings.append(
                "realtime.priority was refused: raise rtprio in /etc/security/limits.conf, or run"
                " Docker with --ulimit rtprio=98"
            )
        except OSError as error:
            warnings.append(f"realtime.priority was refused: {error.strerror}")
    if cores:
        try:
            os.sched_setaffinity(thread, cores)
            granted = os.sched_getaffinity(thread)
        except OSError:
            granted = set()
        if refused := sorted(set(cores) - granted):
            warnings.append(
                f"cores {refused} were refused: they are offline or not ours. Change realtime.cores"
                " or realtime.controller_cores"
            )
    return warnings


def lock_memory() -> list[str]:
    """Keep the process in RAM. Returns a warning if that is refused."""
    flags = _MCL_CURRENT | _MCL_ONFAULT
    # Under a limit, locking future pages would make an allocation fail in flight.
    if resource.getrlimit(resource.RLIMIT_MEMLOCK)[0] == resource.RLIM_INFINITY:
        flags |= _MCL_FUTURE
    if _libc.mlockall(flags) == 0:
        return []
    return [
        f"realtime.lock_memory was refused ({os.strerror(ctypes.get_errno())}): set memlock to"
        " unlimited in /etc/security/limits.conf, or run Docker with --ulimit memlock=-1"
    ]


def keep_priority_from_children() -> None:
    """Processes that this thread starts get no real-time priority, even while they start up."""
    with suppress(OSError):
        policy = os.sched_getscheduler(0) | os.SCHED_RESET_ON_FORK
        os.sched_setscheduler(0, policy, os.sched_getparam(0))


def yield_to_the_flight() -> None:
    """Give up an inherited priority and pinning, for work that the flight does not wait for."""
    with suppress(OSError):
        os.sched_setscheduler(0, os.SCHED_OTHER, os.sched_param(0))
    with suppress(OSError):
        os.sched_setaffinity(0, range(os.cpu_count() or 1))
    os.nice(5)


def stop_with_parent() -> None:
    """Have the kernel send SIGTERM to this process when its parent dies, however that happens."""
    _libc.prctl(_PR_SET_PDEATHSIG, signal.SIGTERM)
