"""A whole identification: the fit, the paper's model beside it, and how well each explains."""

import math
from dataclasses import dataclass, replace

import numpy as np

from agile_control.analysis.identify.equations import RESIDUALS, Equations
from agile_control.analysis.identify.estimates import Estimate, estimates, flyable
from agile_control.analysis.identify.fit import fit
from agile_control.analysis.identify.unknowns import FITTED, unknowns
from agile_control.analysis.identify.windows import Windows
from agile_control.config.schema import Config
from agile_control.core.messages import Array
from agile_control.errors import InputError
from agile_control.logs.series import rms

UNITS = {
    "force": "m/s^2",
    "angular_acceleration": "rad/s^2",
    "torque": "N m",
    "rotor_speed": "rad/s",
    "body_rate": "rad/s",
}
Scores = dict[str, dict[str, float | None]]  # by equation, then by model


@dataclass(frozen=True)
class Identification:
    """`models` has values of `FITTED`: `before` the fit, the `paper`'s terms alone, and `after`."""

    config: Config
    fitted: list[Equations]
    held_out: list[Equations]
    models: dict[str, Array]
    estimates: list[Estimate]
    lacks_motion: bool  # another kind of flight would show more

    @property
    def seconds(self) -> float:
        """Of flight that went into the fit."""
        return sum(one.flight.seconds for one in self.fitted)

    def scores(self, flights: list[Equations]) -> Scores:
        """The RMS of what each model leaves unexplained; None for an equation that is absent."""
        scores: Scores = {name: {} for name in UNITS}
        for model, values in self.models.items():
            errors = RESIDUALS.split(np.concatenate([one.residuals(values) for one in flights]).T)
            errors["angular_acceleration"] = errors["torque"] / values[FITTED.inertia][:, None]
            for name in UNITS:
                scores[name][model] = rms(errors[name])
        return scores


def identify(flights: list[Windows], held_out: list[Windows], config: Config) -> Identification:
    """Fit one vehicle to the `flights`, starting from the one in `config`."""
    rotation = flights[0].imu_rotation
    for other in (*flights[1:], *held_out):
        if (angle := (other.imu_rotation * rotation.inv()).magnitude()) > math.radians(30):
            raise InputError(
                f"{other.log.path}: its IMU is turned by {math.degrees(angle):.0f} degrees from"
                f" that of {flights[0].log.path}; fit them one at a time"
            )
    fitted, unseen = (
        [Equations(replace(one, imu_rotation=rotation), config.vehicle) for one in some]
        for some in (flights, held_out)
    )
    whole, paper = (fit(fitted, unknowns(flights, config, air)) for air in (True, False))
    whole = replace(whole, values=flyable(whole.values))
    models = {
        "before": whole.wanted.before,
        "paper": flyable(paper.values),
        "after": whole.values.copy(),
    }
    for values in models.values():
        # The controllers' model has no damping, so it may not flatter the scores.
        values[FITTED.damping] = 0
    lacks_motion = bool((whole.wanted.usable > whole.wanted.shown).any())
    return Identification(
        config, fitted, unseen, models, estimates(whole, fitted, config), lacks_motion
    )
