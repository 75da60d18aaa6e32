"""The environment of the gateways, the only processes that have a network transport."""

import os
import re
import socket
from collections.abc import Iterable
from ipaddress import IPv4Address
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

    Cyclone DDS, or a Fast DDS profile of the user's, is left as it is.
    """
    environment = off_shared_memory()
    middleware = os.environ.get("RMW_IMPLEMENTATION") or "fastrtps"
    if not re.search("fastrtps|cyclonedds", middleware):
        raise InputError(
            f"RMW_IMPLEMENTATION={middleware}: strangers can be kept out only with Fast DDS or"
            " Cyclone DDS"
        )
    if has_own_profile() or "cyclonedds" in middleware:
        return environment
    discovery = ""
    if os.environ.get("ROS_AUTOMATIC_DISCOVERY_RANGE") == "LOCALHOST":
        # For this range ROS would add a transport of its own, whose sends block.
        names = filter(None, os.environ.get("ROS_STATIC_PEERS", "").split(";"))
        peers = "".join(map(_PEER.format, addresses(["127.0.0.1", *names], "ROS_STATIC_PEERS")))
        discovery = _NO_MULTICAST.format(peers=peers)
        environment |= {"ROS_AUTOMATIC_DISCOVERY_RANGE": "SYSTEM_DEFAULT", "ROS_STATIC_PEERS": ""}
    text = (share_path("config") / "fastdds_gateway.xml").read_text("utf-8")
    return environment | profile_with(text.replace("</rtps>", f"{discovery}</rtps>"), profile)


def addresses(names: Iterable[str], setting: str) -> list[str]:
    """The IPv4 addresses of computers. Raises `InputError`, which names the `setting`."""
    found = []
    for name in map(str.strip, names):
        try:
            if re.fullmatch(r"[\d.]*", name):  # the resolver would read 10.1.2 as 10.1.0.2
                found.append(str(IPv4Address(name)))
            else:
                found += socket.gethostbyname_ex(name)[2]
        except (OSError, ValueError) as error:
            raise InputError(
                f"{setting}: {name!r} is neither an IPv4 address nor the name of a computer"
            ) from error
    return found
