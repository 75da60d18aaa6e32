"""Why the position error was largest where it was.

Each cause is measured from the bag as an acceleration that the controller did not ask for. Passed
through a position loop with DFBC's gains, which stands in for any controller's, that gives the
error that it accounts for. The sizes are rough, but causes differ by more than that.
"""

from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from agile_control.analysis.case import FORCE_WINDOW, Case, modelled
from agile_control.config.schema import Config
from agile_control.core.messages import Array, topics
from agile_control.core.model import GRAVITY
from agile_control.logs.series import held, interpolated, period, rotated, smoothed
from agile_control.logs.table import Table

PEAKS = 3
_APART = 0.5  # s either side, in which a peak is the largest error
_MEMORY = 2.0  # s, after which a position loop has forgotten a push
_LONGEST_DELAY = 0.15  # s
_CLEARLY = 0.8  # of the misfit is left by a delay that is more than noise
_USABLE = 0.9  # of the collective thrust; the rest goes to drag and to turning the body
_RINGS = np.pi / 6  # rad that a delay takes from the rate loop: about half of its margin
# A cause is named if it accounts for this share of the peak, and of what the likeliest does. A loop
# with a fifth of DFBC's stiffness is then still explained.
_OF_PEAK, _OF_LIKELIEST = 0.2, 0.5
_UNCLEAR = "nothing outside the controller accounts for it"


class Cause(NamedTuple):
    """The error that it accounts for [m], and what was seen."""

    name: str
    size: float
    words: str


def peaks(case: Case) -> list[dict[str, Any]]:
    """The largest errors while tracking, each with its `cause`, or None, and that in `words`."""
    flight, found = case.flight, list[dict[str, Any]]()
    error = np.where(flight.tracking, np.nan_to_num(flight.position_error), 0.0)
    left, apart = error.copy(), round(_APART / period(flight.time))
    while case.config and apart and len(found) < PEAKS and left.any():
        row = int(left.argmax())
        near = slice(max(row - apart, 0), row + apart + 1)
        left[near] = 0.0
        if error[row] < error[near].max():  # the flank of a larger one
            continue
        causes = _Approach(case, case.config, row).causes()
        least = max(_OF_PEAK * error[row], _OF_LIKELIEST * causes[0].size)
        named = [cause for cause in causes if cause.size >= least]
        peak = {"t": float(flight.time[row]), "error": float(error[row])}
        words = "; also ".join(cause.words for cause in named) or _UNCLEAR
        why = {"cause": named[0].name if named else None, "words": words}
        found.append({**peak, **why, "accounted": {name: size for name, size, _ in causes}})
    return found


class _Approach:
    """The flight up to one peak. Signals are filtered by transfer functions in `s`."""

    def __init__(self, case: Case, config: Config, row: int) -> None:
        flight, self._case, self._config = case.flight, case, config
        self._step = period(flight.time)
        self._rows = rows = slice(max(row - round(_MEMORY / self._step), 0), row + 1)
        self._time, self._attitude = flight.time[rows], flight.attitude[rows]
        self._error = (flight.position - flight.reference)[rows]
        self._felt = flight.acceleration[rows] + [0, 0, GRAVITY]
        self._state = partial(case.states.held, time=self._time, limit=_APART)
        self._command = partial(case.commands.held, time=self._time, limit=_APART)
        self._is_flying = case.flying[rows, None]
        self._s = s = 2j * np.pi * np.fft.rfftfreq(2 * round(_MEMORY / self._step) + 4, self._step)
        is_tuned = config.dfbc.tilt_gain * config.dfbc.position_gain[0]
        gains = (config if is_tuned else Config()).dfbc
        self._stiffness, self._damping = gains.position_gain[0], gains.velocity_gain[0]
        self._position_loop = 1 / (s**2 + self._damping * s + self._stiffness)
        self._tilt_loop = 1 / (s**2 + gains.rate_gain[0] * s + gains.tilt_gain)
        self._rate_gain, self._tilt_lag = gains.rate_gain[0], gains.rate_gain[0] / gains.tilt_gain

    def causes(self) -> list[Cause]:
        """The likeliest first."""
        found = {}
        for cause in (self._estimate, self._force, self._moment, self._delay, self._saturation):
            push, words = cause()
            sizes = np.linalg.norm(self._filtered(push, self._position_loop), axis=1)
            found[cause.__name__[1:]] = self._lately(sizes).max(), words
        repair = self._repair()
        rest = float(np.linalg.norm(self._error[-1])) - repair
        if self._unallowed * self._rate_gain > _RINGS:
            # The loop rings, and that is what uses the rotors up.
            size = found["delay"][0] + found["saturation"][0]
            if self._config.link.takes_rates:  # no prediction of ours calms a board's own loop
                size = max(size, rest - sum(found[n][0] for n in ("estimate", "force", "moment")))
            found["delay"] = size, found["delay"][1]
        ranked = sorted(found.items(), key=lambda pair: -pair[1][0])
        causes = [Cause(name, float(min(size, rest)), words) for name, (size, words) in ranked]
        words = f"the reference was beyond the vehicle, and its repair moved it by {repair:.3f} m"
        return sorted([Cause("repair", repair, words), *causes], key=lambda cause: -cause.size)

    def _repair(self) -> float:
        """The status gives the distance from the plan that was flown, ten times a second."""
        flight, status = self._case.flight, self._case.status
        if not (self._config.features.reference_repair and len(status)):
            return 0.0
        nearest = np.abs(status["stamp"] - self._time[-1]).argmin()
        since = flight.time - status["stamp"][nearest]
        # That plan's row is a tick old, and is taken for when a command will act.
        rows = (since > -self._state_age - 2.5 * self._step) & (since < self._allowed + self._step)
        estimate = flight.estimate[np.abs(since).argmin()]
        off = np.linalg.norm(estimate - flight.reference[rows], axis=1)
        share = 1 - status["tracking_error"][nearest] / off.min() if rows.any() else 0.0
        return float(share * np.linalg.norm(self._error[-1])) if share > 0 else 0.0

    def _estimate(self) -> tuple[Array, str]:
        flight, rows = self._case.flight, self._rows
        velocity = self._state("velocity")
        if flight.simulated:
            # What is only late is the delay's.
            then = self._time - self._state_age
            off = flight.estimate[rows] - interpolated(then, flight.time, flight.position, _APART)
            slip = velocity - interpolated(then, flight.time, flight.velocity, _APART)
            # A wrong attitude points the thrust wrongly.
            felt, believed = self._model[0], self._state("attitude")
            true = held(then, flight.time, flight.attitude, _APART)
            askew = np.nan_to_num(rotated(believed, felt) - rotated(true, felt))
            push = self._stiffness * off + self._damping * slip + askew
            return push, f"the estimate was up to {self._largest(off):.3f} m from the truth"
        # Scored on the estimate, the error moves with each correction that the poses make.
        pace = self._slope(self._state("valid_at"))[:, None]
        drift = self._slope(flight.estimate[rows]) - pace * velocity
        moved = self._largest(self._filtered(drift, 1 / (self._s + 1 / _APART)))
        push = self._slope(drift) + self._damping * drift
        return push, f"the poses moved the estimate by {moved:.3f} m"

    def _force(self) -> tuple[Array, str]:
        config, s = self._config, self._s
        observed, to_body = self._command("external_force"), self._attitude * [1, -1, -1, -1]
        force = config.vehicle.mass * (rotated(to_body, self._felt) - self._model[0])
        # Without rotor speeds, what is felt across the thrust axis still tells.
        force = np.where(np.isfinite(force), force, rotated(to_body, observed))
        force = rotated(self._attitude, force)
        # What the observer has found is cancelled as soon as the body has tilted against it.
        is_cancelled = config.controller in ("nmpc", "dfbc")
        cancelled = self._filtered(observed * is_cancelled, 1 / (1 + self._tilt_lag * s))
        size = self._largest(self._filtered(force, 1 / (1 + FORCE_WINDOW / 2 * s)))
        # One that only the observer believes in is the controller's own doing.
        is_real = size > self._largest(cancelled) / 2
        push = is_real * (force - cancelled) / config.vehicle.mass
        return push, f"a force of up to {size:.2g} N acted that the vehicle's file lacks"

    def _moment(self) -> tuple[Array, str]:
        config, flight, s = self._config, self._case.flight, self._s
        vehicle = config.vehicle
        moment = vehicle.inertia * self._slope(flight.body_rate[self._rows]) - self._model[1]
        lag = vehicle.motor_time_constant + 1 / (np.pi * config.control.indi_cutoff[0])
        is_cancelled = config.inner_loop != "none" or config.features.disturbance_observer
        left = self._tilt_loop * (1 - is_cancelled / (1 + lag * s))
        tilt = self._filtered(moment / vehicle.inertia, left)
        thrust = self._model[0] * [0, 0, 1]
        size = self._largest(self._filtered(moment[:, :2], 1 / (1 + lag * s)))
        words = f"a moment of up to {size:.2g} N m acted that the vehicle's file lacks"
        return rotated(self._attitude, np.cross(tilt, thrust)), words

    def _delay(self) -> tuple[Array, str]:
        """The thrust vector comes that late."""
        flight, delay = self._case.flight, self._unallowed
        jerk = self._slope(flight.acceleration[self._rows])
        words = f"the loop had {1e3 * delay:.0f} ms of delay beyond control.command_delay"
        # With no truth, an old state is scored against the present reference.
        stale = self._state_age * flight.velocity[self._rows] * (not flight.simulated)
        return delay * jerk + self._stiffness * stale, words

    @cached_property
    def _unallowed(self) -> float:
        """The delay [s] of states, of commands, and of the rotors after them."""
        vehicle, flight, rows = self._config.vehicle, self._case.flight, self._rows
        asked, given = flight.commands[rows], flight.rotor_speeds[rows]
        if self._config.link.takes_rates:
            # A board's rate loop hides a delay from slow signals, but the thrust passes it by.
            thrust = self._command("thrusts").sum(axis=1, keepdims=True)
            felt = rotated(self._attitude * [1, -1, -1, -1], self._felt)[:, 2:]
            asked, given = (self._calm(self._slope(one)) for one in (thrust / vehicle.mass, felt))
        lagging = 1 / (1 + vehicle.motor_time_constant * self._s)
        expected = self._filtered(asked - asked[-1], lagging)
        most = min(round(_LONGEST_DELAY / self._step), len(given) // 2)
        misses = [
            (given[most:] - expected[most - shift : len(given) - shift]).var(axis=0).sum()
            for shift in range(most + 1)
        ]
        late = int(np.argmin(misses)) if min(misses) < _CLEARLY * misses[0] else 0
        age = held(self._time, self._case.rotor_commands["time"], self._case.command_age, _APART)
        # A command acts over the tick after its own.
        acting = max(late - 1, 0) * self._step
        acting += np.nan_to_num(self._lately(age)).mean()
        return float(max(acting - self._allowed, 0) + self._state_age)

    def _saturation(self) -> tuple[Array, str]:
        """All that drove the error while a rotor had nothing left to give."""
        flight, vehicle, rows = self._case.flight, self._config.vehicle, self._rows
        asked = self._slope(flight.reference_velocity[rows]) + [0, 0, GRAVITY]
        most = 4 * vehicle.thrust_max * self._command("thrust_share")
        saturated = np.logical_or(*self._case.saturated)[rows]
        saturated |= vehicle.mass * np.linalg.norm(asked, axis=1) > _USABLE * most
        rate = self._slope(self._error)
        push = self._slope(rate) + self._damping * rate + self._stiffness * self._error
        lasted = saturated.sum() * self._step
        words = f"the rotors were at their limit for {lasted:.2f} of the last {_MEMORY:g} s"
        return self._calm(push) * saturated[:, None], words

    @cached_property
    def _model(self) -> tuple[Array, Array]:
        """The specific force [m/s^2] and the torque [N m] that the vehicle's file expects."""
        flight, rows, vehicle = self._case.flight, self._rows, self._config.modelled_vehicle()
        thrusts = vehicle.thrust_coefficient * flight.rotor_speeds[rows] ** 2
        names = "attitude", "velocity", "body_rate"
        motion = Table({name: getattr(flight, name)[rows] for name in names})
        force, air, turning = modelled(motion, thrusts, vehicle)
        return force, air + turning

    @cached_property
    def _allowed(self) -> float:
        """The delay that the controller allows for [s]: its file's, or what the nodes measured."""
        requests, config = self._case.bag.table(topics.REQUESTS), self._config
        measured = requests["count"][requests["action"] == "delay"].max(initial=0) / 1e6
        delay = max(config.control.command_delay, measured)
        return float(delay * config.features.delay_compensation)

    @cached_property
    def _state_age(self) -> float:
        age = self._state("time") - self._state("valid_at")
        return float(np.nan_to_num(np.median(self._lately(age))))

    def _filtered(self, signal: Array, transfer: Any) -> Array:
        """What is unknown, or is the ground's doing, counts as zero."""
        known = np.where(np.isfinite(signal) & self._is_flying, signal, 0.0)
        spectrum = np.fft.rfft(known, 2 * len(self._s) - 2, axis=0) * transfer[:, None]
        return np.fft.irfft(spectrum, axis=0)[: len(signal)]

    def _calm(self, signal: Array) -> Array:
        """Without the vibration and the poses' noise, which a slope magnifies."""
        return smoothed(self._time, signal, FORCE_WINDOW / 2)

    def _slope(self, signal: Array) -> Array:
        return np.diff(signal, axis=0, prepend=np.nan) / self._step

    def _lately(self, signal: Any) -> Any:
        return signal[-round(_APART / self._step) :]

    def _largest(self, vectors: Array) -> float:
        return float(np.linalg.norm(np.nan_to_num(vectors), axis=1).max())
