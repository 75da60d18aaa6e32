"""A configuration that an earlier release stored, with the meaning that it had then."""

from collections.abc import Mapping
from typing import Any

from agile_control.config import Config, load_config
from agile_control.config.control import FeaturesConfig

# Keys whose default changes the flight, and the value that flies as before they existed. Every
# other key that is younger than a bag takes its default.
AS_BEFORE: dict[str, Any] = {f"features.{name}": False for name in FeaturesConfig.model_fields}
AS_BEFORE |= {
    f"estimator.{name}": 0 for name in ("mounting_sigma", "mounting_sigma_deg", "notch_width")
}


def stored_config(settings: Mapping[str, Any]) -> Config:
    """Raises `InputError` if the settings are not valid."""
    return load_config(overrides=settings, base=load_config(overrides=AS_BEFORE))
