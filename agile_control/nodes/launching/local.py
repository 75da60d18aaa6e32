"""Keep DDS on this computer, give a run a domain of its own, and clear up after it."""

import fcntl
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path

from agile_control.errors import InputError, SetupError
from agile_control.resources import share_path

SHARED_MEMORY = Path("/dev/shm")
DOMAINS = range(1, 102)  # those whose ports lie below Linux's ephemeral range
_FIRST_PORT, _PORTS_PER_DOMAIN = 7400, 250  # the RTPS port mapping
_PROFILE_VARIABLES = {2: "FASTRTPS_DEFAULT_PROFILES_FILE", 3: "FASTDDS_DEFAULT_PROFILES_FILE"}
_TOO_OLD = ("foxy", "galactic", "humble", "iron")
_LOCK_FILE = re.compile(r"(fast(?:dds|rtps)_(?:port(\d+)|[0-9a-f]{16}))_[es]l")


def require_ros() -> None:
    """Raise `SetupError`, saying what to install, unless the nodes can run here."""
    if (release := os.environ.get("ROS_DISTRO")) in _TOO_OLD:
        raise SetupError(
            f"ROS 2 {release} is too old: its rclpy lacks the calls that carry raw messages. Use"
            " Jazzy or newer, or the Docker image (docs/install.md)"
        )
    if find_spec("rclpy") is None:
        missing = "ROS 2 (rclpy) is not installed for this Python"
    elif find_spec("agile_control.msg") is None:
        missing = "this install was built without ROS 2, so it has no messages"
    else:
        return
    raise SetupError(
        f"{missing}. On Linux x86_64 with Python 3.10 to 3.12, pip brings it; elsewhere install"
        " ROS 2 Jazzy and build with colcon (docs/install.md). `agile-control sim` flies the same"
        " flight without ROS."
    )


def has_own_profile() -> bool:
    """Whether the user has named a Fast DDS profile that is not ours."""
    named = {os.environ.get(variable, "") for variable in _PROFILE_VARIABLES.values()}
    return bool(named - {"", *_our_profile().values()})


def local_environment() -> dict[str, str]:
    """Variables under which a node uses shared memory alone, and binds no IP port."""
    return _our_profile() | {
        "RMW_IMPLEMENTATION": "rmw_fastrtps_cpp",
        "FASTDDS_BUILTIN_TRANSPORTS": "SHM?sockets_size=1MB",
        "SKIP_DEFAULT_XML_FILE": "1",  # one in the working directory could add a transport
        # Every other range, LOCALHOST too, makes ROS add a UDP transport.
        "ROS_AUTOMATIC_DISCOVERY_RANGE": "SYSTEM_DEFAULT",
        "ROS_LOCALHOST_ONLY": "",
        "ROS_STATIC_PEERS": "",
        "ROS_DISCOVERY_SERVER": "",
    }


def live_environment(profile: Path) -> dict[str, str]:
    """The same for a flight in real time, with a profile that is written to this file."""
    more = (share_path("config") / "fastdds_live.xml").read_text("utf-8")
    return local_environment() | profile_with(more, profile)


def profile_with(more: str, profile: Path) -> dict[str, str]:
    """Write our profile with more XML in it. Returns the variable that names the file."""
    ((variable, base),) = _our_profile().items()
    text = Path(base).read_text("utf-8").replace("</profiles>", f"{more}</profiles>")
    profile.write_text(text, "utf-8")
    return {variable: str(profile)}


@contextmanager
def private_domain(wanted: int | None = None) -> Iterator[int]:
    """Reserve a ROS domain that nothing on this computer is using: `wanted`, or any."""
    remove_litter()
    for domain in DOMAINS if wanted is None else [wanted]:
        # A domain that the user names may hold their own viewers and tools.
        if wanted is None and domain in _domains_in_use():
            continue
        claim = SHARED_MEMORY / f"agile_control_domain_{domain}"
        try:
            descriptor = os.open(claim, os.O_CREAT | os.O_RDONLY | os.O_NOFOLLOW, 0o644)
        except PermissionError:
            continue
        try:
            if not _lock(descriptor, claim):
                continue
            try:
                yield domain
            finally:
                remove_litter()
                for path in SHARED_MEMORY.glob(f"agile_control_node_{domain}.*"):
                    with suppress(OSError), path.open("rb") as file:
                        if _lock(file.fileno(), path):
                            path.unlink()
                with suppress(OSError):
                    claim.unlink()
            return
        finally:
            os.close(descriptor)
    if wanted is not None:
        raise InputError(f"--domain {wanted}: another flight is using it")
    raise SetupError(f"no ROS domain is free, or {SHARED_MEMORY} cannot be written")


def claim_file(domain: int, name: str) -> Path:
    """The file whose lock stands for a full ROS name on this computer."""
    return SHARED_MEMORY / f"agile_control_node_{domain}{name.replace('/', '.')}"


@contextmanager
def sole_node(domain: int, name: str) -> Iterator[None]:
    """Be this computer's only node of a full name, or raise `InputError`.

    A second one would answer a flying vehicle's messages too, with disarmed commands.
    """
    claim = claim_file(domain, name)
    # Linux may refuse O_CREAT on another user's file.
    flags = os.O_RDONLY | os.O_NOFOLLOW | (0 if claim.exists() else os.O_CREAT)
    descriptor = os.open(claim, flags, 0o644)
    try:
        if not _lock(descriptor, claim):
            raise InputError(
                f"{name} already runs in ROS_DOMAIN_ID={domain}, and may be flying. Stop it, or"
                " use another namespace or ROS_DOMAIN_ID"
            )
        try:
            yield
        finally:
            with suppress(OSError):
                claim.unlink()
    finally:
        os.close(descriptor)


def remove_litter() -> None:
    """Delete the shared-memory files of DDS participants that died, as `fastdds shm clean` does.

    A live participant holds a lock on each of its files.
    """
    for path in SHARED_MEMORY.glob("fast*l"):
        if match := _LOCK_FILE.fullmatch(path.name):
            with suppress(OSError), path.open("rb") as file:
                if _lock(file.fileno(), path):
                    for name in (match[1], f"sem.{match[1]}_mutex", path.name):
                        (SHARED_MEMORY / name).unlink(missing_ok=True)


def _our_profile() -> dict[str, str]:
    version = 2 if os.environ.get("ROS_DISTRO") == "jazzy" else 3
    return {_PROFILE_VARIABLES[version]: str(share_path("config") / f"fastdds_{version}.xml")}


def _lock(descriptor: int, path: Path) -> bool:
    """Take a file's lock, unless somebody holds it or has just deleted the file."""
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        return os.path.samestat(os.fstat(descriptor), path.stat())
    except OSError:
        return False


def _domains_in_use() -> set[int]:
    matches = (_LOCK_FILE.fullmatch(path.name) for path in SHARED_MEMORY.glob("fast*l"))
    ports = (int(match[2]) for match in matches if match and match[2])
    return {(port - _FIRST_PORT) // _PORTS_PER_DOMAIN for port in ports}
