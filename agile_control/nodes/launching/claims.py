"""Which ROS domains and names are in use on this computer, and whose rotors turn.

Each is a lock on a file. Unlike a topic, that needs no discovery, and cannot outlast its process.
"""

import fcntl
import math
import os
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from agile_control.errors import InputError, SetupError

SHARED_MEMORY = Path("/dev/shm")
DOMAINS = range(1, 102)  # those whose ports lie below Linux's ephemeral range
_FIRST_PORT, _PORTS_PER_DOMAIN = 7400, 250  # the RTPS port mapping
_DDS_LOCK = r"(fast(?:dds|rtps)_(?:port(\d+)|[0-9a-f]{16}))_[es]l"
_CLAIM = r"agile_control_node_(\d+)(.*)\.\w+"  # any node will do: the others outlive one that dies
_SPIN_DOWN = 0.5  # s after disarming, so that the bag shows the rotors stop
_SILENCE = 3.0  # s without a command, by when the board's failsafe or the pilot has the vehicle


class Address(NamedTuple):
    """Where a vehicle's nodes are. The namespace has no slash at either end."""

    domain: int
    namespace: str

    def __str__(self) -> str:
        return f"--domain {self.domain} --namespace /{self.namespace}"

    def file(self, name: str) -> Path:
        """The file whose lock stands for a name in this namespace."""
        parts = filter(None, [*self.namespace.split("/"), name])
        return SHARED_MEMORY / f"agile_control_node_{self.domain}.{'.'.join(parts)}"

    @contextmanager
    def sole(self, node: str) -> Iterator[None]:
        """Be the only such node. A second would answer a flying vehicle with disarmed commands."""
        with _claim(self.file(node)) as is_ours:
            if not is_ours:
                raise self._taken(f"/{self.namespace}/{node}".replace("//", "/"))
            yield

    def require_free(self) -> None:
        """Raise `InputError` if a vehicle runs here, before a second one has made any file."""
        if self in running_vehicles():
            raise self._taken("a vehicle")

    def _taken(self, what: str) -> InputError:
        return InputError(
            f"{what} already runs in the namespace /{self.namespace} of ROS_DOMAIN_ID="
            f"{self.domain}, and may be flying. Stop it, or use another namespace or ROS_DOMAIN_ID"
        )


class RotorFlag:
    """Held while the bridge drives the rotors: `hear` each command, and `update` often."""

    def __init__(self, address: Address) -> None:
        self.file, self._held = address.file("rotors"), ExitStack()
        self._now = self._until = -math.inf
        self._is_up = False

    def hear(self, armed: bool) -> None:
        """Note a command."""
        self._until = self._now + _SILENCE if armed else min(self._until, self._now + _SPIN_DOWN)

    def update(self, now: float) -> None:
        """Raise or lower the flag. `now` [s] is any steady clock."""
        self._now = now
        if self._is_up != (now < self._until):
            self.close()
            with suppress(OSError):  # as when somebody is looking at it, the next call will do
                self._is_up = now < self._until and self._held.enter_context(_claim(self.file))

    def close(self) -> None:
        """Lower it."""
        self._held.close()
        self._is_up = False


def is_locked(path: Path) -> bool:
    """Whether a process holds the lock of a file."""
    try:
        with path.open("rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


def running_vehicles() -> list[Address]:
    """Those on this computer."""
    held = (match for path, match in _files(_CLAIM) if is_locked(path))
    return sorted({Address(int(each[1]), each[2].replace(".", "/").strip("/")) for each in held})


def find_vehicle(domain: int | None, namespace: str | None) -> Address:
    """The one running vehicle that fits what is given; if none does, where one would start."""
    fitting = [
        each
        for each in running_vehicles()
        if domain in (None, each.domain) and namespace in (None, each.namespace)
    ]
    if len(fitting) > 1:
        raise InputError(f"several vehicles run here; choose {', or '.join(map(str, fitting))}")
    return fitting[0] if fitting else Address(domain or 0, namespace or "")


def named_domain(option: int | None = None) -> int | None:
    """The domain that the user chose, by an option or by `ROS_DOMAIN_ID`."""
    text = os.environ.get("ROS_DOMAIN_ID", "") if option is None else str(option)
    if text and not (text.isascii() and text.isdigit() and int(text) <= 232):
        raise InputError(f"the ROS domain must be a whole number from 0 to 232, not {text!r}")
    return int(text) if text else None


@contextmanager
def private_domain(wanted: int | None = None, namespace: str = "") -> Iterator[int]:
    """Reserve a domain that nothing is using, or a namespace in the one that is `wanted`."""
    remove_litter()
    ports = [int(match[2]) for _, match in _files(_DDS_LOCK) if match[2]]
    in_use = {(port - _FIRST_PORT) // _PORTS_PER_DOMAIN for port in ports}
    part = "" if wanted is None else f"/{namespace}".rstrip("/").replace("/", ".")
    for domain in sorted({*DOMAINS} - in_use) if wanted is None else [wanted]:
        with _claim(SHARED_MEMORY / f"agile_control_domain_{domain}{part}") as is_ours:
            if is_ours:
                try:
                    yield domain
                finally:
                    remove_litter(domain)
                return
    if wanted is not None:
        raise InputError(f"--domain {wanted}: another flight is using it. Give another --namespace")
    raise SetupError(f"no ROS domain is free, or {SHARED_MEMORY} cannot be written")


def remove_litter(domain: int | None = None) -> None:
    """Delete the files of dead DDS participants, as `fastdds shm clean` does, and of dead nodes."""
    for path, match in _files(rf"{_DDS_LOCK}|agile_control_node_{domain}\..*"):
        with suppress(OSError), _claim(path) as is_dead:
            if is_dead and match[1]:
                for name in (match[1], f"sem.{match[1]}_mutex"):
                    (SHARED_MEMORY / name).unlink(missing_ok=True)


def _files(pattern: str) -> list[tuple[Path, re.Match[str]]]:
    paths = SHARED_MEMORY.glob("*")
    return [(path, match) for path in paths if (match := re.fullmatch(pattern, path.name))]


@contextmanager
def _claim(path: Path) -> Iterator[bool]:
    """Hold a file's lock, and then delete the file. Gives False if it is somebody else's."""
    with ExitStack() as stack:
        is_ours = False
        with suppress(BlockingIOError, PermissionError, FileNotFoundError):
            # Linux may refuse O_CREAT on another user's file.
            descriptor = os.open(path, os.O_NOFOLLOW | (0 if path.exists() else os.O_CREAT), 0o644)
            stack.callback(os.close, descriptor)
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            is_ours = os.path.samestat(os.fstat(descriptor), path.stat())  # unless just deleted
        try:
            yield is_ours
        finally:
            if is_ours:
                with suppress(OSError):
                    path.unlink()
