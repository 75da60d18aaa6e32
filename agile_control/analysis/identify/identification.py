"""A whole identification: the fit, the paper's model beside it, and how well each explains."""

import math
from dataclasses import dataclass, replace

import numpy as np

from agile_control.analysis.identify.equations import RESIDUALS, Equations
from agile_control.analysis.identify.estimates import Estimate, estimates, flyable, unfitted_keys
from agile_control.analysis.identify.fit import Fit, fit
from agile_control.analysis.identify.unknowns import FITTED, unknowns
from agile_control.analysis.identify.windows import WINDOW, Windows
from agile_control.analysis.sensor_log import Mask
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
CHECK_TIME, CHECK_EVERY = 0.8, 6  # s of each stretch, and one in so many is kept from the fit
WORSE = 2.0  # standard errors by which a term must do worse there, to be left alone
Scores = dict[str, dict[str, float | None]]  # by equation, then by model


@dataclass(frozen=True)
class Identification:
    """`models` has values of `FITTED`: `before` the fit, the `paper`'s terms alone, and `after`."""

    config: Config
    fitted: list[Equations]
    checked: list[Equations]  # the stretches of those flights that the fit did not see
    held_out: list[Equations]  # other flights
    models: dict[str, Array]
    estimates: list[Estimate]
    lacks_motion: bool  # another kind of flight would show more
    unfitted: list[str]  # keys on which the logs have no bearing
    refuted: list[str]  # terms that explain `checked` worse than the configured ones do

    @property
    def seconds(self) -> float:
        """Of flight that went into the fit."""
        return sum(one.flight.seconds for one in self.fitted)

    @property
    def reach(self) -> float:
        """The speed [m/s] that the fitted flights exceed only briefly."""
        velocities = [one.flight.weights @ one.flight.motion["velocity"] for one in self.fitted]
        return float(np.quantile(np.linalg.norm(np.concatenate(velocities), axis=1), 0.98))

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
    if len({one.log.has_poses for one in (*flights, *held_out)}) > 1:
        raise InputError("only some of the logs have poses; fit those that do")
    rotation = flights[0].imu_rotation
    for other in (*flights[1:], *held_out):
        if (angle := (other.imu_rotation * rotation.inv()).magnitude()) > math.radians(30):
            raise InputError(
                f"{other.log.path}: its IMU is turned by {math.degrees(angle):.0f} degrees from"
                f" that of {flights[0].log.path}; fit them one at a time"
            )
    seen = [one.only(~_is_checked(one)) for one in flights]
    fitted, checked, unseen = (
        [Equations(replace(one, imu_rotation=rotation), config.vehicle) for one in some]
        for some in (seen, [one.only(_is_checked(one)) for one in flights], held_out)
    )
    wanted, papers = (unknowns(flights, config, air) for air in (True, False))
    whole, paper = fit(fitted, wanted), fit(fitted, papers)
    lacks_motion = bool((wanted.usable > wanted.shown).any())
    refuted = {name: at for name, at in wanted.groups.items() if _is_worse(whole, at, checked)}
    if refuted:
        wanted.shown[np.concatenate(list(refuted.values()))] = 0
        whole = fit(fitted, wanted)
    whole = replace(whole, values=flyable(whole.values))
    models = {
        "before": whole.wanted.before,
        "paper": flyable(paper.values),
        "after": whole.values.copy(),
    }
    for values in models.values():
        # The controllers' model has no damping, so it may not flatter the scores.
        values[FITTED.damping] = 0
    found = estimates(whole, fitted, config)
    unfitted = unfitted_keys(found, config)
    return Identification(
        config, fitted, checked, unseen, models, found, lacks_motion, unfitted, [*refuted]
    )


def _is_checked(flight: Windows) -> Mask:
    stretches = np.arange(len(flight.middles)) // round(2 * CHECK_TIME / WINDOW)
    return np.asarray(stretches % CHECK_EVERY == CHECK_EVERY // 2)


def _is_worse(found: Fit, terms: list[int], checked: list[Equations]) -> bool:
    """Whether the terms' values from before explain most of these stretches better."""
    former = found.values.copy()
    former[terms] = found.wanted.before[terms]
    new, old = (
        np.nan_to_num(np.concatenate([one.residuals(values) for one in checked])) ** 2
        for values in (found.values, former)
    )
    starts = np.arange(0, len(new), round(CHECK_TIME / WINDOW))
    harm = np.add.reduceat((new - old).sum(axis=1), starts)
    return bool(len(harm) > 2 and harm.mean() > WORSE * harm.std(ddof=1) / math.sqrt(len(harm)))
