"""The configuration of PX4 or ArduPilot."""

from typing import Literal

from agile_control.boards.keys import BoardKeys, Protocol
from agile_control.core.keys import key


class MavlinkKeys(BoardKeys):
    """Its keys under `link`."""

    simulated_autopilot: Literal["px4", "ardupilot"] = key(
        "px4", "", "Simulated board of the mavlink protocol."
    )
    protocols = {
        "mavlink": Protocol(
            f"{__package__}.driver:MavlinkDriver",
            lambda keys: f"{__package__}.{keys.simulated_autopilot}_twin:Twin",
            takes_rates=True,
            gives_rotor_speeds=False,
            when_lost="its own failsafe starts: take over by radio",
            sitl=lambda keys: f"{__package__}.{keys.simulated_autopilot}_twin_sitl:Adapter",
        )
    }
