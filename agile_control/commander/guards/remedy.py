"""How a vehicle is flown after it has oscillated."""

from typing import Any, NamedTuple

import numpy as np

from agile_control.config import Config

_GENTLE: dict[str, dict[str, Any]] = {
    "dfbc": {
        "position_gain": (7.0, 7.0, 15.0),
        "velocity_gain": (3.8, 3.8, 7.0),
        "tilt_gain": 55.0,
        "yaw_gain": 8.0,
        "rate_gain": (15.0, 15.0, 6.0),
        "motor_gain": 0.7,
    },
    "control": {"indi_cutoff": (6.0, 6.0, 2.0), "observer_bandwidth": 6.0},
}


class Remedy(NamedTuple):
    """DFBC with gentle gains, and the corrections that the oscillation showed."""

    inertia_factors: tuple[float, ...] = (1.0, 1.0, 1.0)
    command_delay: float = 0.0  # s

    def applied_to(self, config: Config) -> Config:
        """The configuration to fly. No gain is raised."""
        changes = {
            name: {
                key: _plain(np.minimum(getattr(getattr(config, name), key), most))
                for key, most in keys.items()
            }
            for name, keys in _GENTLE.items()
        }
        changes["control"]["command_delay"] = max(self.command_delay, config.control.command_delay)
        inertia = np.multiply(config.vehicle.inertia, self.inertia_factors)
        changes["vehicle"] = {"inertia": _plain(inertia)}
        sections = {
            name: getattr(config, name).model_copy(update=keys) for name, keys in changes.items()
        }
        return config.model_copy(update={"controller": "dfbc", **sections})


def _plain(values: Any) -> float | tuple[float, ...]:
    return tuple(values.tolist()) if values.ndim else float(values)
