"""The serial link to the flight controller board."""

from typing import TYPE_CHECKING, Literal

from agile_control.boards.agile.keys import AgileKeys
from agile_control.boards.betaflight.keys import BetaflightKeys
from agile_control.boards.keys import BoardKeys, Protocol
from agile_control.boards.mavlink.keys import MavlinkKeys
from agile_control.core.keys import Section, key


class _Boards(BetaflightKeys, MavlinkKeys, AgileKeys):
    """The table of boards: to add one, name its keys here."""


PROTOCOLS = {
    name: protocol
    for board in _Boards.__bases__
    if issubclass(board, BoardKeys)
    for name, protocol in board.protocols.items()
}
if TYPE_CHECKING:
    BoardName = str
else:
    BoardName = Literal[tuple(sorted(PROTOCOLS))]


class SpeedLoopConfig(Section):
    """From rotor speed to throttle: for Betaflight, and for the simulated C firmware."""

    full_throttle_speed: float = key(
        0.0, "rad/s", "Rotor speed at full throttle; 0 takes that of vehicle.thrust_max.", ge=0
    )
    throttle_bend: float = key(
        0.2, "", "Share of full throttle that grows with speed squared.", ge=0, le=1
    )
    bandwidth: float = key(80.0, "rad/s", "How fast speed errors are removed.", gt=0, le=300)


class _EveryBoard(Section):
    """The keys that all boards have."""

    port: str = key("", "", "The board's serial device, such as /dev/ttyTHS2.")
    baud: int = key(921600, "bit/s", "Speed of the port.", ge=9600, le=12_000_000)
    stop_bits: int = key(1, "", "A TX2's own UART needs 2 above 115200 baud.", ge=1, le=2)
    protocol: BoardName = key("agile", "", "What the board speaks.")
    watchdog: float = key(
        0.2,
        "s",
        "Time without a good command until the motors stop, or the safety pilot has the vehicle.",
        ge=0.02,
        le=2,
    )
    hover_throttle: float = key(
        0.0,
        "",
        "Rough throttle in hover, on a board that takes rates; 0 derives it from `vehicle`.",
        ge=0,
        le=0.9,
    )


class LinkConfig(_Boards, _EveryBoard):
    """The serial link to the flight controller board."""

    speed_loop: SpeedLoopConfig = SpeedLoopConfig()

    @property
    def board(self) -> Protocol:
        """What the board takes and gives."""
        return PROTOCOLS[self.protocol]

    @property
    def takes_rates(self) -> bool:
        """Whether the board takes collective thrust and body rates, in place of rotor speeds."""
        return self.board.takes_rates

    @property
    def gives_rotor_speeds(self) -> bool:
        """Whether rotor speeds can be counted on. Without them they are NaN."""
        return self.board.gives_rotor_speeds

    @property
    def arming_problem(self) -> str:
        """Why these settings forbid arming; empty if they do not."""
        return self.board.arming_problem(self)
