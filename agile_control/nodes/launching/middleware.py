"""Whether ROS is fit to fly, and the variables that keep DDS on this computer or let it out."""

import os
import re
import socket
from collections.abc import Iterable
from importlib.util import find_spec
from ipaddress import IPv4Address
from pathlib import Path

from agile_control.errors import InputError, SetupError
from agile_control.resources import share_path

_PROFILE_VARIABLES = {2: "FASTRTPS_DEFAULT_PROFILES_FILE", 3: "FASTDDS_DEFAULT_PROFILES_FILE"}
_TOO_OLD = ("foxy", "galactic", "humble", "iron")
_ROS_NAME = re.compile(r"/?[A-Za-z_]\w*(/[A-Za-z_]\w*)*", re.ASCII)
# Every other range, LOCALHOST too, makes ROS add a UDP transport, whose sends block.
_NO_ADDED_TRANSPORT = {"ROS_AUTOMATIC_DISCOVERY_RANGE": "SYSTEM_DEFAULT", "ROS_STATIC_PEERS": ""}
_NO_MULTICAST = """<builtin>
  <metatrafficUnicastLocatorList><locator><udpv4/></locator></metatrafficUnicastLocatorList>
  <initialPeersList>{}</initialPeersList>
</builtin>"""
_PEER = "<locator><udpv4><address>{}</address></udpv4></locator>"


def require_ros() -> None:
    """Raise `SetupError`, saying what to install, unless the nodes can run here."""
    if (release := os.environ.get("ROS_DISTRO")) in _TOO_OLD:
        raise SetupError(
            f"ROS 2 {release} is too old: its rclpy lacks the calls that carry raw messages. Use"
            " Jazzy or newer, or the Docker image (docs/install.md)"
        )
    for module, missing in (
        ("rclpy", "ROS 2 (rclpy) is not installed for this Python"),
        ("agile_control.msg", "this install was built without ROS 2, so it has no messages"),
    ):
        if find_spec(module) is None:
            raise SetupError(
                f"{missing}. On Linux x86_64 with Python 3.10 to 3.12, pip brings it; elsewhere"
                " install ROS 2 Jazzy and build with colcon (docs/install.md). `agile-control sim`"
                " flies the same flight without ROS."
            )


def ros_name(name: str, setting: str, example: str) -> str:
    """The name of a topic or a namespace. Raises `InputError`, which names the `setting`."""
    if not _ROS_NAME.fullmatch(name):
        raise InputError(f"{setting}: {name!r} is no ROS name, such as {example}")
    return name


def ros_namespace(name: str, setting: str = "namespace") -> str:
    """The same for a namespace, which may be empty. It comes back with no slash at either end."""
    return name.strip("/") and ros_name(name.strip("/"), setting, "uav1")


def environment(network: bool = False) -> dict[str, str]:
    """Variables under which a program uses shared memory alone, and binds no IP port.

    For the `network`, those that undo that, if the shell was set up so.
    """
    if network:
        is_local = os.environ.get("FASTDDS_BUILTIN_TRANSPORTS", "").startswith("SHM")
        return {"FASTDDS_BUILTIN_TRANSPORTS": "UDPv4?non_blocking=true"} if is_local else {}
    variable, profile = _our_profile()
    return _NO_ADDED_TRANSPORT | {
        variable: profile,
        "RMW_IMPLEMENTATION": "rmw_fastrtps_cpp",
        "FASTDDS_BUILTIN_TRANSPORTS": "SHM?sockets_size=1MB",
        "SKIP_DEFAULT_XML_FILE": "1",  # one in the working directory could add a transport
        "ROS_LOCALHOST_ONLY": "",
        "ROS_DISCOVERY_SERVER": "",
    }


def profile_with(name: str, folder: Path, discovery: str = "") -> dict[str, str]:
    """Join a file of `config/` to our profile, in `folder`. Returns the variable that names it."""
    variable, profile = _our_profile()
    more = (share_path("config") / name).read_text("utf-8")
    more = more.replace("</rtps>", f"{discovery}</rtps>")
    text = Path(profile).read_text("utf-8").replace("</profiles>", f"{more}</profiles>")
    (folder / name).write_text(text, "utf-8")
    return {variable: str(folder / name)}


def gateway_discovery() -> str | None:
    """The user's discovery range, as XML for the gateways' profile. Raises `InputError`.

    None for Cyclone DDS, or a Fast DDS profile of the user's, which are left as they are.
    """
    middleware = os.environ.get("RMW_IMPLEMENTATION") or "fastrtps"
    if not re.search("fastrtps|cyclonedds", middleware):
        raise InputError(
            f"RMW_IMPLEMENTATION={middleware}: strangers can be kept out only with Fast DDS or"
            " Cyclone DDS"
        )
    profiles = {os.environ.get(variable, "") for variable in _PROFILE_VARIABLES.values()}
    if profiles - {"", _our_profile()[1]} or "cyclonedds" in middleware:
        return None
    if os.environ.get("ROS_AUTOMATIC_DISCOVERY_RANGE") != "LOCALHOST":
        return ""
    names = filter(None, os.environ.get("ROS_STATIC_PEERS", "").split(";"))
    peers = addresses(["127.0.0.1", *names], "ROS_STATIC_PEERS")
    return _NO_MULTICAST.format("".join(map(_PEER.format, peers)))


def gateway_environment(folder: Path, discovery: str | None) -> dict[str, str]:
    """The user's ROS variables hold, with UDP sends that never wait."""
    profile = {} if discovery is None else profile_with("fastdds_gateway.xml", folder, discovery)
    return environment(network=True) | profile | (_NO_ADDED_TRANSPORT if discovery else {})


def addresses(names: Iterable[str], setting: str = "ros.admit") -> list[str]:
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


def _our_profile() -> tuple[str, str]:
    version = 2 if os.environ.get("ROS_DISTRO") == "jazzy" else 3
    return _PROFILE_VARIABLES[version], str(share_path("config") / f"fastdds_{version}.xml")
