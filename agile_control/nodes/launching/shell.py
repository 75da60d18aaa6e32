"""How another terminal finds a vehicle that runs on this computer, and joins it."""

import os
import re
import shlex
from typing import NamedTuple

from agile_control.errors import InputError
from agile_control.nodes.launching.local import SHARED_MEMORY, local_environment
from agile_control.nodes.launching.session import is_locked

ADVICE = (
    "In another terminal, `agile-control console` commands the vehicle, and `ros2` reaches it"
    ' after: eval "$(agile-control env)"'
)
# Any onboard node will do: the others carry on when one dies.
_CLAIM = re.compile(r"agile_control_node_(\d+)(.*)\.\w+")


class Address(NamedTuple):
    """Where a vehicle's nodes are. The namespace has no slash at either end."""

    domain: int
    namespace: str

    def __str__(self) -> str:
        return f"--domain {self.domain} --namespace /{self.namespace}"


def running_vehicles() -> list[Address]:
    """Those on this computer, known by the locks that their nodes hold."""
    found = set()
    for path in SHARED_MEMORY.glob("agile_control_node_*"):
        if (match := _CLAIM.fullmatch(path.name)) and is_locked(path):
            found.add(Address(int(match[1]), match[2].replace(".", "/").strip("/")))
    return sorted(found)


def require_free(domain: int, namespace: str) -> None:
    """Raise `InputError` if a vehicle runs there, before a second one has made any file."""
    if Address(domain, namespace.strip("/")) in running_vehicles():
        raise InputError(
            f"a vehicle already runs in the namespace /{namespace.strip('/')} of"
            f" ROS_DOMAIN_ID={domain}, and may be flying. Stop it, or use another namespace or"
            " ROS_DOMAIN_ID"
        )


def named_domain(option: int | None) -> int | None:
    """The domain that the user chose, by an option or by `ROS_DOMAIN_ID`."""
    text = os.environ.get("ROS_DOMAIN_ID", "") if option is None else str(option)
    if text and not (text.isascii() and text.isdigit() and int(text) <= 232):
        raise InputError(f"the ROS domain must be a whole number from 0 to 232, not {text!r}")
    return int(text) if text else None


def find_vehicle(domain: int | None, namespace: str | None) -> Address:
    """The one running vehicle that fits what is given; if none does, where one would start."""
    wanted = None if namespace is None else namespace.strip("/")
    fitting = [
        each
        for each in running_vehicles()
        if domain in (None, each.domain) and wanted in (None, each.namespace)
    ]
    if len(fitting) > 1:
        raise InputError(f"several vehicles run here; choose {', or '.join(map(str, fitting))}")
    return fitting[0] if fitting else Address(domain or 0, wanted or "")


def find_domain(domain: int | None) -> int:
    """The domain that is given, or else the one in which vehicles run, or else ROS's default."""
    running = sorted({each.domain for each in running_vehicles()}) if domain is None else [domain]
    if len(running) > 1:
        choices = " or ".join(f"--domain {each}" for each in running)
        raise InputError(f"vehicles run in several ROS domains; choose {choices}")
    return running[0] if running else 0


def joining_commands(domain: int) -> str:
    """Shell commands after which ROS programs see the vehicles of a domain."""
    variables = local_environment() | {"ROS_DOMAIN_ID": str(domain)}
    lines = [f"export {name}={shlex.quote(value)};" for name, value in variables.items()]
    # The daemon answers `ros2 topic list` with the variables of the shell that started it.
    lines.append("if command -v ros2 >/dev/null; then ros2 daemon stop >/dev/null; fi")
    return "\n".join(lines)
