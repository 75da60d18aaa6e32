"""The configuration of a board of the agile protocol."""

from typing import Literal

from agile_control.boards.keys import BoardKeys, Protocol
from agile_control.core.keys import key


class AgileKeys(BoardKeys):
    """Its keys under `link`."""

    simulated_board: Literal["ideal", "firmware"] = key(
        "ideal", "", "Simulated agile board: perfect rotor speeds, or the C speed loop."
    )
    protocols = {
        "agile": Protocol(
            f"{__package__}.driver:AgileDriver",
            lambda keys: f"{__package__}.twin:{keys.simulated_board.title()}Device",
            takes_rates=False,
            gives_rotor_speeds=True,
            when_lost="its watchdog stops the motors",
        )
    }
