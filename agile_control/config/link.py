"""The serial link to the flight controller board."""

from typing import TYPE_CHECKING, Literal

from pydantic import field_validator

from agile_control.config.base import Section, key
from agile_control.config.boards import BOARDS, BoardKind

if TYPE_CHECKING:
    BoardName = str
else:
    BoardName = Literal[tuple(BOARDS)]


class BetaflightConfig(Section):
    """A board with stock Betaflight."""

    power_cut_fitted: bool = key(
        False, "", "An independent power cut is fitted, which `betaflight` needs."
    )
    motor_order: tuple[int, int, int, int] = key(
        (4, 2, 1, 3), "", "Betaflight's numbers of the FL, FR, RR and RL motors."
    )
    accel_counts_per_g: float = key(0.0, "", "Accelerometer scale; 0 asks the board.", ge=0)
    gyro_range_deg: float = key(
        0.0, "deg/s", "Body rate at 32768 gyro counts; 0 asks the board.", ge=0
    )
    rotor_speeds: bool = key(
        False, "", "With `betaflight-rates`, also read rotor speeds (bidirectional DShot)."
    )

    @field_validator("motor_order")
    @classmethod
    def _each_motor_once(cls, order: tuple[int, ...]) -> tuple[int, ...]:
        if sorted(order) != [1, 2, 3, 4]:
            raise ValueError(f"it must hold each of 1, 2, 3 and 4 once, not {list(order)}")
        return order


class SpeedLoopConfig(Section):
    """From rotor speed to throttle: for Betaflight, and for the simulated C firmware."""

    full_throttle_speed: float = key(
        0.0, "rad/s", "Rotor speed at full throttle; 0 takes that of vehicle.thrust_max.", ge=0
    )
    throttle_bend: float = key(
        0.2, "", "Share of full throttle that grows with speed squared.", ge=0, le=1
    )
    bandwidth: float = key(80.0, "rad/s", "How fast speed errors are removed.", gt=0, le=300)


class LinkConfig(Section):
    """The serial link to the flight controller board."""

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
    simulated_board: Literal["ideal", "firmware"] = key(
        "ideal", "", "Simulated board of the agile protocol: perfect, or the C library."
    )
    simulated_autopilot: Literal["px4", "ardupilot"] = key(
        "px4", "", "Simulated board of the mavlink protocol."
    )
    betaflight: BetaflightConfig = BetaflightConfig()
    speed_loop: SpeedLoopConfig = SpeedLoopConfig()

    @property
    def board(self) -> BoardKind:
        """The protocol's row in the table of boards."""
        return BOARDS[self.protocol]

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
        if self.board.needs_power_cut and not self.betaflight.power_cut_fitted:
            return (
                "Betaflight keeps the motors turning if this computer fails: fit an independent"
                " power cut, then set link.betaflight.power_cut_fitted"
            )
        return ""
