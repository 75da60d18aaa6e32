"""Notices a control loop that oscillates, names the likely key, and finds what will calm it."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np
from numpy.fft import rfft, rfftfreq

from agile_control.commander.guards.base import Alarm, Guard, Situation, below
from agile_control.commander.guards.evidence import SIGNALS
from agile_control.commander.guards.remedy import Remedy
from agile_control.config import Config
from agile_control.core.messages import Array
from agile_control.core.messages.status import Mode, Response

_SWING = 1.5  # rad/s from peak to peak, on a calm plan
_PLAN_SHARE = 0.1  # of the plan's body rate, added to that
_SPEED_SHARE = 0.06  # rad/m: likewise of the speed, since the air then shakes the vehicle
_REVERSAL = 0.25 * _SWING  # a smaller change of direction is noise
_FEW_SWINGS, _MANY_SWINGS = 4, 10  # in a row
_SLOWEST_SWING = 0.3  # s
_RINGING = 1.8  # times the allowed swing; the short delay of any real vehicle rings below this
_VIOLENT = 6.0  # likewise, where a few swings count as many; a hard push leaves 4
_CALM_PLAN = 3.0  # rad/s
_IN_CONTACT = 0.6  # of the weight; the ground rocks a vehicle too
_HISTORY, _FIT_PERIOD = 50, 0.1  # checks that a fit covers, and s between fits
_WORTH_A_FIT = 0.4  # of the swing that is allowed
_INCOHERENCE = 0.025  # allowed in the smallest swing; real flights through rough air have more
_HEAVIER, _LIGHTER = 1.65, 0.4  # factors on the inertia; noise makes a vehicle seem lighter
_WRONG_DELAY = 0.018  # s
_WRONG_PHASE = 0.55  # rad that it must cost; the air shifts the slow swings of a brake by 0.35
_MOST_FACTOR, _LONGEST_DELAY = 5.0, 0.08  # that a remedy allows for; the delay in s
_CALMING_TIME = 1.5  # s that each remedy is given
_ATTEMPTS = 3


class _Swings:
    """Follows one signal from peak to peak. `few` and `many` are the least of the latest swings."""

    def __init__(self) -> None:
        self.few = self.many = 0.0
        self._sizes = [0.0] * _MANY_SWINGS
        self._direction, self._start, self._peak, self._age = 1.0, 0.0, 0.0, 0.0

    def add(self, value: float, dt: float) -> None:
        self._age += dt
        if (retreat := (self._peak - value) * self._direction) < 0:
            self._peak = value
        elif retreat > _REVERSAL:
            self._note(abs(self._peak - self._start))
            self._direction, self._start, self._peak = -self._direction, self._peak, value
        if self._age > _SLOWEST_SWING:
            self._note(0.0)

    def _note(self, size: float) -> None:
        self._sizes, self._age = [*self._sizes[1:], size], 0.0
        self.few, self.many = min(self._sizes[-_FEW_SWINGS:]), min(self._sizes)


class _Fit(NamedTuple):
    """How the vehicle answered on one axis while it swung."""

    axis: int = 0
    frequency: float = 0.0  # Hz
    inertia: float = 1.0  # over the file's
    delay: float = 0.0  # s
    coherence: float = 0.0  # 1 if the rotors alone turned it, and not the air or an obstacle


class Oscillation(Guard):
    """Once a body rate swings, finds a `remedy` and warns; it lands if the swinging goes on.

    A vehicle that chases a plan beyond its limits swings too, but answers as its file says. So a
    few swings count only if they show a wrong inertia or delay, and many only on a calm plan.
    """

    name = "oscillation"
    needs_poses = False

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self.remedy: Remedy | None = None
        self._axes = _Swings(), _Swings(), _Swings()
        self._history: deque[list[float]] = deque(maxlen=_HISTORY)
        self._fit, self._fitted, self._own_delay = _Fit(), -math.inf, 0.0
        self._cause, self._attempts, self._attempted = "", 0, -math.inf

    def level(self, now: Situation) -> float:
        signals, evidence, axes = now.filter.signals.tolist(), now.evidence, self._axes
        self._history.append(signals)
        for swings, rate in zip(axes, signals[SIGNALS.rate_error], strict=True):
            swings.add(rate, now.dt)
        sizes = [swings.few for swings in axes]
        allowed = _SWING + _PLAN_SHARE * evidence.planned_rate + _SPEED_SHARE * now.speed
        few = max(sizes) / allowed
        if now.may_be_touching or evidence.support > _IN_CONTACT or len(self._history) < _HISTORY:
            return 0.0
        if few < _WORTH_A_FIT:
            return few
        if now.state.time - self._fitted >= _FIT_PERIOD:
            self._fit = _fit(np.array(self._history), sizes.index(max(sizes)), now.dt)
            self._fitted, self._own_delay = now.state.time, now.own_delay
        many = max(swings.many for swings in axes) / allowed
        lasting = min(
            max(many / _RINGING, few / _VIOLENT), below(evidence.planned_rate, _CALM_PLAN)
        )
        rotors_alone = below(1 - self._fit.coherence, _INCOHERENCE * few)
        wrong_inertia, wrong_delay = self._wrongness()
        explained = max(min(few, wrong_inertia), min(few / _RINGING, wrong_delay))
        return max(min(explained, rotors_alone), lasting)

    def alarm(self, now: Situation) -> Alarm:
        if self.exceeded_for and now.state.time - self._attempted > _CALMING_TIME:
            self._attempts, self._attempted = self._attempts + 1, now.state.time
            if self._attempts <= _ATTEMPTS:
                self._adapt()
        if self.exceeded_for and now.mode == Mode.EXTERNAL:
            return Alarm(Response.HOVER, self._cause)
        if self._attempts > _ATTEMPTS:
            return Alarm(Response.LAND, f"{self._cause}; gentle gains have not calmed it")
        return Alarm(Response.CARRY_ON, f"{self._cause}; DFBC is flying with gentle gains")

    def check(self, now: Situation) -> Alarm | None:
        return super().check(now) or (self.alarm(now) if self.remedy else None)

    def _in_force(self) -> Remedy:
        return self.remedy or Remedy(command_delay=self._config.control.command_delay)

    def _wrongness(self) -> tuple[float, float]:
        """The levels of the inertia's error and the delay's, beyond what is allowed for."""
        fit, remedy = self._fit, self._in_force()
        if self._config.link.takes_rates:
            return 0.0, 0.0  # the board's own loop makes the torques
        factor = fit.inertia / remedy.inertia_factors[fit.axis]
        inertia = math.log(factor, _HEAVIER if factor > 1 else _LIGHTER)
        delay = fit.delay - max(remedy.command_delay, self._own_delay)
        return inertia, delay * min(1 / _WRONG_DELAY, math.tau * fit.frequency / _WRONG_PHASE)

    def _adapt(self) -> None:
        """Correct the inertia or else the delay: a wrong inertia shifts the phase too."""
        fit, remedy, hint = self._fit, self._in_force(), ""
        wrong_inertia, wrong_delay = self._wrongness()
        if wrong_inertia > 0.8:
            hint = f"it turns as if vehicle.inertia were {fit.inertia:.1f} times the file's"
            if fit.axis == 2 and fit.inertia < 1:  # rotors that speed up also turn the body
                hint = (
                    "it turns more readily than its file says: check control.command_delay,"
                    " vehicle.rotor_inertia and vehicle.inertia"
                )
            factors = list(remedy.inertia_factors)
            # Roll and pitch are mostly wrong together.
            for axis in (0, 1) if fit.axis < 2 and self.remedy is None else (fit.axis,):
                factors[axis] = min(max(fit.inertia, 1 / _MOST_FACTOR), _MOST_FACTOR)
            remedy = remedy._replace(inertia_factors=tuple(factors))
        elif wrong_delay > 0.5:
            hint = (
                f"it answers about {1000 * fit.delay:.0f} ms late: check control.command_delay and"
                " vehicle.motor_time_constant"
            )
            remedy = remedy._replace(command_delay=min(fit.delay, _LONGEST_DELAY))
        elif not self._cause:
            hint = (
                "check vehicle.rate_time_constant, control.command_delay and the board's tuning"
                if self._config.link.takes_rates
                else "it answers as its file says: check the gains and estimator.mocap_delay"
            )
        self.remedy = remedy
        if hint:
            name = ("roll", "pitch", "yaw")[fit.axis]
            self._cause = f"the {name} loop oscillates at {fit.frequency:.0f} Hz: {hint}"


def _fit(history: Array, axis: int, dt: float) -> _Fit:
    """Compare the torques' sizes and phases, at the frequencies at which the command swings."""
    columns = history[:, [start + axis for start in SIGNALS.starts.values()]]
    # Differences leave out the steady torques of the air and of a vehicle off balance.
    changes = np.diff(columns, axis=0)
    _, felt, explained, commanded = rfft(changes.T * np.hanning(len(changes)), 2 * _HISTORY)
    weights = np.abs(commanded * explained) + 1e-12
    frequency = max(float(np.average(rfftfreq(2 * _HISTORY, dt), weights=weights**2)), 1.0)
    inertia = (weights @ np.abs(explained) + 1e-12) / (weights @ np.abs(felt) + 1e-12)
    phase = np.angle(weights @ (commanded * felt.conjugate()))
    powers = np.sum(np.abs(explained) ** 2 * weights) * np.sum(np.abs(felt) ** 2 * weights)
    coherence = abs(weights @ (explained * felt.conjugate())) / math.sqrt(powers + 1e-30)
    delay = float(phase) / (math.tau * frequency)
    return _Fit(axis, frequency, float(inertia), delay, float(coherence))
