"""The stretches of a bag that show the vehicle in free flight. The simulator's truth is unread."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from agile_control.errors import InputError
from agile_control.messages import Array, topics
from agile_control.messages.status import MODE_NAMES
from agile_control.recording.bag import Bag
from agile_control.recording.table import Table

FREE_FLIGHT = [MODE_NAMES.index(name) for name in ("hover", "lead-in", "track", "brake", "go-to")]
FRESH_POSE = 0.1  # s
LONGEST_GAP = 3.5  # sample periods
WINDOW = 0.08  # s; passes the vehicle's motion, and stops vibration and most noise
LEAST_WINDOWS = 100
MEASURED = ("attitude", "velocity", "body_rate", "specific_force", "rotor_speeds")


@dataclass(frozen=True)
class Flight:
    """Evenly spaced samples, and the windows of them that are fit for use.

    An equation that holds at each sample also holds for its weighted mean over a window, where
    a derivative becomes a mean with other weights. So no noisy signal is ever differenced.
    """

    times: Array  # s
    measured: dict[str, Array]  # the fields of `State` in `MEASURED`
    commands: Array  # rad/s, each held until the next sample
    windows: NDArray[np.intp]  # a row of sample numbers for each
    mocap_delay: tuple[float, float]  # s, as the estimator learned it, and its uncertainty

    @property
    def period(self) -> float:
        """Between samples [s]."""
        return float(self.times[-1] - self.times[0]) / (len(self.times) - 1)

    @property
    def seconds(self) -> float:
        """How much of the flight the windows cover."""
        return len(np.unique(self.windows)) * self.period

    def means(self, level: Array, stored: Array) -> Array:
        """Each window's mean of `level` plus the rate of change of `stored`."""
        width = self.windows.shape[1]
        phase = 2 * np.pi * (np.arange(width) + 0.5) / width
        weights = (1 - np.cos(phase)) / width
        slopes = np.sin(phase) / (np.sin(phase) @ np.arange(width) * self.period)
        return np.asarray(weights @ level[self.windows] + slopes @ stored[self.windows])

    def commands_acting(self, delay: float) -> Array:
        """The commands that the motors see at each sample, if they take `delay` [s] to arrive."""
        middles = self.times + delay + self.period / 2
        return np.column_stack([np.interp(self.times, middles, one) for one in self.commands.T])


def read_flight(bag: Bag) -> Flight:
    """Raises `InputError` if the bag has too little free flight."""
    states, commands, modes = (
        _in_order(bag, topic)
        for topic in (topics.STATE, topics.ROTOR_COMMAND, topics.THRUST_COMMAND)
    )
    stamps = states["stamp"] - states["stamp"][0]
    steps = np.diff(stamps)
    period = float(np.mean(steps[steps <= 1.5 * np.median(steps)]))
    longest = LONGEST_GAP * period
    # A pause is shortened, so that a wild stamp cannot make the even grid huge.
    stamps = np.concatenate([[0], np.cumsum(np.minimum(steps, 2 * longest))])
    times = np.arange(round(stamps[-1] / period) + 1) * period

    answered, mode_rows = (_latest(table, states["stamp"]) for table in (commands, modes))
    flying = np.isin(modes["mode"][mode_rows], FREE_FLIGHT) & modes["airborne"][mode_rows]
    sound = flying & (states["pose_age"] < FRESH_POSE) & (states["problem"] == "")
    sound &= np.abs(states["stamp"] - commands["stamp"][answered]) < longest
    sound[1:] &= steps < longest
    columns = {name: np.array(states[name]) for name in MEASURED}
    columns["commands"] = commands["speeds"][answered]
    for values in columns.values():
        sound &= np.isfinite(values).all(axis=1)
        values[~np.isfinite(values)] = 0.0
    even = {
        name: np.column_stack([np.interp(times, stamps, one) for one in values.T])
        for name, values in columns.items()
    }
    windows = _windows(np.interp(times, stamps, sound) == 1, max(round(WINDOW / period), 6))
    if len(windows) < LEAST_WINDOWS:
        raise InputError(
            f"{bag.path}: it holds {np.count_nonzero(flying) * period:.1f} s of free flight, of"
            f" which {np.count_nonzero(sound) * period:.1f} s have fresh poses and all four rotor"
            f" speeds; {LEAST_WINDOWS * WINDOW / 2:g} s are needed. Fly track:identify."
        )
    last = np.flatnonzero(sound)[-1]
    delay = float(states["mocap_delay"][last]), float(states["mocap_delay_sigma"][last])
    commands_sent = even.pop("commands")
    return Flight(times, even, commands_sent, windows, delay)


def _in_order(bag: Bag, topic: str) -> Table:
    """The topic's messages whose stamps move forwards."""
    table = bag.table(topic)
    stamps = np.where(np.isfinite(table["stamp"]), table["stamp"], -np.inf)
    table = table.rows(stamps > np.maximum.accumulate(np.append(-np.inf, stamps))[:-1])
    if len(table) < 2:
        raise InputError(
            f"{bag.path}: it has no flight on the topic {topic}. Identification needs a bag that"
            " this stack recorded, with its states and commands."
        )
    return table


def _latest(table: Table, stamps: Array) -> NDArray[np.intp]:
    """The row in force at each stamp."""
    return np.maximum(np.searchsorted(table["stamp"], stamps, side="right") - 1, 0)


def _windows(sound: NDArray[np.bool_], width: int) -> NDArray[np.intp]:
    """Half-overlapping runs of sound samples."""
    windows = np.arange(0, len(sound) - width, width // 2)[:, None] + np.arange(width)
    return windows[sound[windows].all(axis=1)]
