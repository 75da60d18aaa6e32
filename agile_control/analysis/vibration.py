"""The IMU's vibration over a flight: how strong it was, and its spectrum against rotor speed."""

import numpy as np
from numpy.typing import NDArray

from agile_control.analysis.plots import TimePlots, axis, line
from agile_control.config.estimator import EstimatorConfig
from agile_control.core.model import GRAVITY
from agile_control.estimation.sensors.imu.vibration import CUTOFF, vibration_warning
from agile_control.logs.series import Mask
from agile_control.logs.table import Table

_BLOCK = 0.25  # s, of one spectrum
_BLOCKS_JUDGED = 4  # together, so that one knock is not taken for vibration
_CLIPPED = 0.98  # of a sensor's range
_BLOCKS_AT_ONCE = 256  # bounds the memory
_SPEED_BINS = 40
_HARMONICS = {1: "solid", 2: "dash", 3: "dot"}
_THIN = {"thickness": 10}
_SENSORS = (("Accelerometer", "m/s²"), ("Gyro", "rad/s"))


class Vibration:
    """A row for each block of samples. Where there are two columns, the accelerometer is first."""

    def __init__(
        self, samples: Table, rows: NDArray[np.intp], step: float, config: EstimatorConfig
    ) -> None:
        accel, gyro, size = samples["accel"], samples["gyro"], rows.shape[1]
        window, self.frequencies = np.hanning(size), np.fft.rfftfreq(size, step)  # Hz
        ranges, parts = np.repeat([config.accel_range, config.gyro_range], 3), []
        for some in np.array_split(rows, 1 + len(rows) // _BLOCKS_AT_ONCE):
            blocks = np.dstack([accel[some], gyro[some]])
            means = blocks.mean(axis=1)
            power = np.abs(np.fft.rfft((blocks - means[:, None]) * window[:, None], axis=1)) ** 2
            clipped = (np.abs(blocks) >= _CLIPPED * ranges).any(axis=2).mean(axis=1)
            parts.append((means, power * (2 * step / (window @ window)), clipped))
        means, power, clipped = map(np.concatenate, zip(*parts, strict=True))
        self.time, self.rate = samples["time"][rows].mean(axis=1), 1 / step
        self.rotor_speed = np.median(samples["rotor_speeds"][rows], axis=1).mean(axis=1)
        # (blocks, 2, frequencies): power for each hertz, the mean of the three axes.
        self.densities = power.reshape(len(rows), -1, 2, 3).mean(axis=3).transpose(0, 2, 1)
        # Over the last second: the RMS above the cut-off on the worst axis, the share of the
        # samples that clipped, and the thrust over the weight.
        lately = np.abs(np.arange(len(rows))[:, None] - np.arange(_BLOCKS_JUDGED))
        variances = power[:, self.frequencies >= CUTOFF].sum(axis=1) * self.frequencies[1]
        self.levels = np.sqrt(variances[lately].mean(axis=1)).reshape(-1, 2, 3).max(axis=2)
        self.clipping = clipped[lately].mean(axis=1)
        self.load = np.sqrt(np.sum(means[:, :3] ** 2, axis=1)[lately].mean(axis=1)) / GRAVITY

    def warnings(self) -> dict[str, list[int]]:
        """What the estimator would say in flight, and of which blocks."""
        found: dict[str, list[int]] = {}
        for row, (accel, gyro) in enumerate(self.levels.tolist()):
            if words := vibration_warning(accel, gyro, self.clipping[row], self.load[row]):
                found.setdefault(words, []).append(row)
        return found


def vibration_of(samples: Table, chosen: Mask, config: EstimatorConfig) -> Vibration | None:
    """From the `chosen` samples. None if there are too few."""
    time = samples["time"]
    steps = np.diff(time[chosen])
    step = float(np.median(steps)) if len(steps) else 0.0
    if not 0 < step < 1 / (2 * CUTOFF):
        return None
    size = round(_BLOCK / step)
    rows = np.flatnonzero(chosen)[: chosen.sum() // size * size].reshape(-1, size)
    finite = np.isfinite(samples["accel"].sum(axis=1) + samples["gyro"].sum(axis=1))
    rows = rows[finite[rows].all(axis=1) & (np.ptp(time[rows], axis=1) < 1.2 * _BLOCK)]
    return Vibration(samples, rows, step, config) if len(rows) >= _BLOCKS_JUDGED else None


def add_vibration(charts: TimePlots, vibration: Vibration) -> None:
    """A report's section. Against rotor speed, if that is known, harmonics are lines."""
    charts.page.heading("Vibration")
    time, title = vibration.time, f"RMS above {CUTOFF:g} Hz, on the worst axis"
    for (name, unit), levels in zip(_SENSORS, vibration.levels.T, strict=True):
        charts.add(f"{name}, {title}", unit, [line(name.lower(), time, levels)])
    charts.add("Samples that clipped", "%", [line("clipped", time, 100 * vibration.clipping)])
    speed = vibration.rotor_speed
    by_speed = np.isfinite(speed).mean() > 0.5
    along = speed if by_speed else time - charts.origin
    known = np.isfinite(along)
    edges = np.linspace(along[known].min() - 1, along[known].max() + 1, _SPEED_BINS + 1)
    bins, middles = np.digitize(along[known], edges) - 1, (edges[1:] + edges[:-1]) / 2
    sums = np.zeros((_SPEED_BINS, *vibration.densities.shape[1:]))
    np.add.at(sums, bins, vibration.densities[known])
    counts = np.bincount(bins, minlength=_SPEED_BINS)[:, None, None]
    decibels = 10 * np.log10(np.maximum(sums, 1e-12) / np.where(counts, counts, np.nan))
    fine, harmonics = np.linspace(edges[0], edges[-1], 400), []
    for order, dash in _HARMONICS.items() if by_speed else ():
        # What turns faster than half the sample rate is folded back below it.
        half = vibration.rate / 2
        folded = half - np.abs(order * fine / (2 * np.pi) % vibration.rate - half)
        harmonics.append(line(f"{order} a turn", fine, folded, color="#ef4444", width=1, dash=dash))
    for index, (name, unit) in enumerate(_SENSORS):
        shown = decibels[:, index].T.round(1)
        top = float(np.nanmax(shown[vibration.frequencies >= CUTOFF]))
        heat = {"type": "heatmap", "x": middles, "y": vibration.frequencies, "z": shown}
        heat |= {"zmin": top - 35, "zmax": top, "colorscale": "Viridis", "colorbar": _THIN}
        layout = {"xaxis": axis("mean rotor speed [rad/s]" if by_speed else "time [s]")}
        layout["yaxis"] = axis("frequency [Hz]", range=[0, vibration.rate / 2])
        title = f"{name} spectrum, dB of ({unit})²/Hz"
        charts.page.plot(title, [heat, *harmonics], layout, half=True)
