"""Calibrate a simulated vehicle as a user would: one `track:identify` flight, then `identify`."""

import tempfile
from functools import lru_cache
from pathlib import Path

from agile_control.config import Config
from agile_control.errors import InputError
from agile_control.logs import Recorder
from agile_control.logs.bag import Bag
from agile_control.reference import load_trajectory
from agile_control.sim.flight import fly

SEED_OFFSET = 1000  # so that no scored flight has the calibration's noise


class CalibrationError(Exception):
    """The flight did not complete, or `identify` refused it."""


def calibrated(config: Config, seed: int) -> Config:
    """`config` with the fitted keys. The simulated vehicle stays the one that was fitted."""
    found = _calibrated(config.model_dump_json(), seed)
    if isinstance(found, str):
        raise CalibrationError(found)
    return found


@lru_cache(maxsize=64)
def _calibrated(config_json: str, seed: int) -> Config | str:
    # Imported late, since SciPy is slow to load and most suites calibrate nothing.
    from agile_control.analysis.identify.identification import Identification
    from agile_control.analysis.identify.reading import windows_in
    from agile_control.analysis.identify.results import fitted_settings

    config = Config.model_validate_json(config_json)
    with tempfile.TemporaryDirectory() as name:
        folder, trajectory = Path(name), load_trajectory("track:identify", config)
        with Recorder(folder, config) as recorder:
            flight = fly(config, trajectory, seed=seed + SEED_OFFSET, recorder=recorder)
        if flight.outcome != "completed":
            return f"the calibration flight ended as {flight.outcome}: {flight.reason}"
        try:
            settings = fitted_settings(Identification(windows_in(Bag(folder), config), [], config))
        except InputError as error:
            return f"identify failed: {error}"
    return config.updated({"plant": config.plant_vehicle().model_dump(mode="json"), **settings})
