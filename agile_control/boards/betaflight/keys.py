"""The configuration of a Betaflight board."""

from pydantic import field_validator

from agile_control.boards.keys import BoardKeys, Protocol
from agile_control.core.keys import Section, key

_NO_POWER_CUT = (
    "Betaflight keeps the motors turning if this computer fails: fit an independent power cut,"
    " then set link.betaflight.power_cut_fitted"
)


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


class BetaflightKeys(BoardKeys):
    """Its keys under `link`."""

    betaflight: BetaflightConfig = BetaflightConfig()
    protocols = {
        "betaflight": Protocol(
            f"{__package__}.motor_driver:BetaflightDriver",
            lambda keys: f"{__package__}.twin:BetaflightDevice",
            takes_rates=False,
            gives_rotor_speeds=True,
            when_lost="its motors keep their speed: cut the power",
            has_clock=False,
            arming_problem=lambda keys: "" if keys.betaflight.power_cut_fitted else _NO_POWER_CUT,
        ),
        "betaflight-rates": Protocol(
            f"{__package__}.rate_driver:BetaflightRatesDriver",
            lambda keys: f"{__package__}.twin_rates:BetaflightRatesDevice",
            takes_rates=True,
            gives_rotor_speeds=False,
            when_lost="it follows the pilot's sticks",
            has_clock=False,
            sitl=lambda keys: f"{__package__}.twin_sitl:Adapter",
        ),
    }
