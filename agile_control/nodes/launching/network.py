"""The environment of the gateway, the one process that has a network transport."""

import os
import socket
from pathlib import Path

from agile_control.errors import InputError
from agile_control.nodes.launching.local import has_own_profile, profile_with
from agile_control.resources import share_path

_NO_MULTICAST = """<builtin>
  <metatrafficUnicastLocatorList><locator><udpv4/></locator></metatrafficUnicastLocatorList>
  <initialPeersList>{peers}</initialPeersList>
</builtin>"""
_PEER = "<locator><udpv4><address>{}</address></udpv4></locator>"


def off_shared_memory() -> dict[str, str]:
    """Variables that undo a shell's set-up for shared memory alone, if it has one."""
    is_local = os.environ.get("FASTDDS_BUILTIN_TRANSPORTS", "").startswith("SHM")
    return {"FASTDDS_BUILTIN_TRANSPORTS": "UDPv4?non_blocking=true"} if is_local else {}


def gateway_environment(profile: Path) -> dict[str, str]:
    """The user's ROS variables hold, with UDP sends that never wait. Raises `InputError`.

    Another middleware, or a Fast DDS profile of the user's, is left as it is.
    """
    environment = off_shared_memory()
    if has_own_profile() or "fastrtps" not in (os.environ.get("RMW_IMPLEMENTATION") or "fastrtps"):
        return environment
    discovery = ""
    if os.environ.get("ROS_AUTOMATIC_DISCOVERY_RANGE") == "LOCALHOST":
        # For this range ROS would add a transport of its own, whose sends block.
        names = filter(None, os.environ.get("ROS_STATIC_PEERS", "").split(";"))
        peers = "".join(_PEER.format(_address(name.strip())) for name in ("127.0.0.1", *names))
        discovery = _NO_MULTICAST.format(peers=peers)
        environment |= {"ROS_AUTOMATIC_DISCOVERY_RANGE": "SYSTEM_DEFAULT", "ROS_STATIC_PEERS": ""}
    text = (share_path("config") / "fastdds_gateway.xml").read_text("utf-8")
    return environment | profile_with(text.replace("</rtps>", f"{discovery}</rtps>"), profile)


def _address(name: str) -> str:
    try:
        return socket.gethostbyname(name)
    except (OSError, UnicodeError) as error:
        raise InputError(f"ROS_STATIC_PEERS: {name!r} has no IPv4 address") from error
