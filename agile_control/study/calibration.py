"""Calibrate a simulated vehicle as a user would: one `track:identify` flight, then `identify`."""

import subprocess
import sys
import tempfile
from functools import lru_cache
from pathlib import Path

from agile_control.config import Config, load_config
from agile_control.logs import Recorder
from agile_control.reference import load_trajectory
from agile_control.sim.flight import fly

TIME_LIMIT = 900  # s for the fit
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
    config = Config.model_validate_json(config_json)
    with tempfile.TemporaryDirectory() as name:
        folder, trajectory = Path(name), load_trajectory("track:identify", config)
        with Recorder(folder, config) as recorder:
            flight = fly(config, trajectory, seed=seed + SEED_OFFSET, recorder=recorder)
        if flight.outcome != "completed":
            return f"the calibration flight ended as {flight.outcome}: {flight.reason}"
        command = [sys.executable, "-m", "agile_control", "identify", f"{name}/bag", "--out", name]
        fit = subprocess.run(command, capture_output=True, text=True, timeout=TIME_LIMIT)
        if fit.returncode:
            return f"identify failed: {fit.stderr.strip()[-300:]}"
        return load_config(folder / "vehicle.yaml", {"plant": config.plant_vehicle()}, base=config)
