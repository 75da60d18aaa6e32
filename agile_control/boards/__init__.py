"""The wire to the flight controller board: protocols, drivers and the serial port."""

from importlib import import_module

from agile_control.boards.driver import Counters, Driver
from agile_control.config.schema import Config

__all__ = ["Counters", "Driver", "make_driver"]


def make_driver(config: Config, *, armed: bool = False, host_time: bool = False) -> Driver:
    """The driver of `link.protocol`.

    `armed` is for a simulated start in mid-air. With `host_time`, stamps follow the caller's
    clock instead of the board's; those of a board with no clock always do.
    """
    module, _, name = config.link.board.driver.partition(".")
    driver: Driver = getattr(import_module(f"{__name__}.{module}"), name)(config, armed, host_time)
    return driver
