"""The wire to the flight controller board: protocols, drivers and the serial port."""

from agile_control.config.schema import Config
from agile_control.link.agile import AgileDriver
from agile_control.link.betaflight import BetaflightDriver
from agile_control.link.driver import Counters, Driver

__all__ = ["Counters", "Driver", "make_driver"]


def make_driver(config: Config, *, armed: bool = False, host_time: bool = False) -> Driver:
    """The driver of `link.protocol`.

    `armed` is for a simulated start in mid-air. With `host_time`, stamps follow the caller's
    clock instead of the board's; Betaflight has no clock, so its stamps always do.
    """
    if config.link.protocol == "betaflight":
        return BetaflightDriver(config, armed)
    return AgileDriver(config, armed, host_time)
