"""The table of boards. To add one, write its driver and its simulated twin, and add a row."""

from dataclasses import dataclass


@dataclass(frozen=True)
class BoardKind:
    """What a board takes and gives. Other code asks its row, and never its name."""

    driver: str  # module.Class in `agile_control.boards`
    simulated: str  # module.function in `agile_control.sim.board`, from (config, armed)
    takes_rates: bool  # collective thrust and body rates, in place of rotor speeds
    gives_rotor_speeds: bool
    when_lost: str  # what follows when the computer or the cable fails
    needs_power_cut: bool = False


BOARDS = {
    "agile": BoardKind(
        "agile.AgileDriver",
        "ideal.make_device",
        takes_rates=False,
        gives_rotor_speeds=True,
        when_lost="its watchdog stops the motors",
    ),
    "betaflight": BoardKind(
        "betaflight.BetaflightDriver",
        "betaflight.BetaflightDevice",
        takes_rates=False,
        gives_rotor_speeds=True,
        when_lost="its motors keep their speed: cut the power",
        needs_power_cut=True,
    ),
    "betaflight-rates": BoardKind(
        "betaflight_rates.BetaflightRatesDriver",
        "betaflight_rates.BetaflightRatesDevice",
        takes_rates=True,
        gives_rotor_speeds=False,
        when_lost="it follows the pilot's sticks",
    ),
    "mavlink": BoardKind(
        "mavlink.MavlinkDriver",
        "mavlink.MavlinkDevice",
        takes_rates=True,
        gives_rotor_speeds=False,
        when_lost="its own failsafe starts: take over by radio",
    ),
}
