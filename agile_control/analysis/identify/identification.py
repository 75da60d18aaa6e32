"""A whole identification: the fit, the paper's model beside it, and how well each explains."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from agile_control.analysis.identify.equations import RESIDUALS, residuals
from agile_control.analysis.identify.estimates import estimates, unfitted_keys
from agile_control.analysis.identify.fit import Fit, fit
from agile_control.analysis.identify.unknowns import FITTED, GROUPS, unknowns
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


class Identification:
    """Fits one vehicle to the `flights`, starting from the one in `config`.

    It does not see their `checked` stretches, nor the flights that are `held_out`.
    """

    def __init__(self, flights: list[Windows], held_out: list[Windows], config: Config) -> None:
        if len({one.log.has_poses for one in (*flights, *held_out)}) > 1:
            raise InputError("only some of the logs have poses; fit those that do")
        flights, self.held_out = (
            [_like(flights[0], e) for e in some] for some in (flights, held_out)
        )
        self.config, self._flights = config, flights
        self.fitted = [one.only(~is_checked(one)) for one in flights]
        self.checked = [one.only(is_checked(one)) for one in flights]
        wanted = unknowns(flights, config)
        self.lacks_motion = bool((wanted.usable > wanted.shown).any())
        self.fit = fit(self.fitted, config.vehicle, wanted)
        # The terms that explain the checked stretches worse than the configured ones do.
        self.refuted = [name for name, terms in GROUPS.items() if self._is_worse(terms)]
        if self.refuted:
            wanted.shown[np.concatenate([GROUPS[name] for name in self.refuted])] = 0
            self.fit = fit(self.fitted, config.vehicle, wanted)
        self.estimates = estimates(self.fit, self.fitted, config)
        self.unfitted = unfitted_keys(self.estimates, config)
        self.seconds = sum(one.seconds for one in self.fitted)

    @cached_property
    def models(self) -> dict[str, Array]:
        """Values of `FITTED`: `before` the fit, the `paper`'s terms alone, and `after`."""
        paper = fit(self.fitted, self.config.vehicle, unknowns(self._flights, self.config, False))
        return {"before": self.fit.wanted.before, "paper": flown(paper), "after": flown(self.fit)}

    def residuals(self, flights: list[Windows], values: Array) -> Array:
        """A row of `RESIDUALS` for each of their windows."""
        return residuals(flights, self.config.vehicle, values)

    def scores(self, flights: list[Windows]) -> Scores:
        """The RMS of what each model leaves unexplained; None for an equation that is absent."""
        scores: Scores = {name: {} for name in UNITS}
        for model, values in self.models.items():
            errors = RESIDUALS.split(self.residuals(flights, values).T)
            errors["angular_acceleration"] = errors["torque"] / values[FITTED.inertia][:, None]
            for name in UNITS:
                scores[name][model] = rms(errors[name])
        return scores

    def _is_worse(self, terms: NDArray[np.intp]) -> bool:
        former = self.fit.values.copy()
        former[terms] = self.fit.wanted.before[terms]
        new, old = (self.residuals(self.checked, one) ** 2 for one in (self.fit.values, former))
        starts = np.arange(0, len(new), round(CHECK_TIME / WINDOW))
        harm = np.add.reduceat(np.nansum(new - old, axis=1), starts)
        return bool(len(harm) > 2 and harm.mean() > WORSE * harm.std(ddof=1) / math.sqrt(len(harm)))


def flown(found: Fit) -> Array:
    """Its values, but for the damping: the controllers have none, so it may flatter no score."""
    return np.asarray(found.values * (1 - FITTED.pack(damping=1)))


def is_checked(flight: Windows) -> Mask:
    """Which of its windows are kept from the fit."""
    stretches = np.arange(len(flight.middles)) // round(2 * CHECK_TIME / WINDOW)
    return np.asarray(stretches % CHECK_EVERY == CHECK_EVERY // 2)


def _like(first: Windows, other: Windows) -> Windows:
    """With the first one's rough rotation of the IMU, which the fit refines for all at once."""
    if (angle := math.degrees((other.imu_rotation * first.imu_rotation.inv()).magnitude())) > 30:
        raise InputError(
            f"{other.log.path}: its IMU is turned by {angle:.0f} degrees from that of"
            f" {first.log.path}; fit them one at a time"
        )
    return replace(other, imu_rotation=first.imu_rotation)
