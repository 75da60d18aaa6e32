"""What each world's plant leaves unexplained on real, smoothed flight logs.

python -m agile_control.study.plant_residuals LOG.csv… --set vehicle.mass=0.772
"""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.signal import savgol_filter

from agile_control.arguments import Parser
from agile_control.config import Config, load_config
from agile_control.config.layers import parse_overrides
from agile_control.core.codegen import Kernel
from agile_control.core.messages import Array
from agile_control.errors import InputError
from agile_control.logs.bag import Bag
from agile_control.logs.series import period
from agile_control.sim import effects
from agile_control.sim.effects import air
from agile_control.sim.effects.situation import CLOCKWISE, ROTORS
from agile_control.sim.lab.build import make_plant
from agile_control.sim.plant import BODY, body_function

WINDOW = 0.05  # s of the cubic that smooths and differentiates
BANDS = ((0, 2), (2, 5), (5, 10), (10, 18), (0, 18))  # m/s


@dataclass(frozen=True)
class Residuals:
    """One row a sample: speed [m/s], and what is left of the force [N] and the torque [N m]."""

    speed: Array
    force: Array
    torque: Array

    def rms(self, low: float, high: float) -> tuple[float, float, float]:
        """Of the force, the roll and pitch torque, and the yaw torque, between two speeds."""
        chosen = (low <= self.speed) & (self.speed < high)
        force, tilt, yaw = (
            float(np.sqrt((part[chosen] ** 2).sum() / max(chosen.sum(), 1)))
            for part in (self.force, self.torque[:, :2], self.torque[:, 2])
        )
        return force, tilt, yaw


def residuals(logs: Sequence[Path], config: Config) -> Residuals:
    """The logged motion and rotor speeds put into the effects of `simulation.world`."""
    vehicle, lab = config.plant_vehicle(), config.simulation.world == "lab"
    kernel = Kernel(
        body_function(effects.LAB if lab else effects.IDEAL),
        vehicle=make_plant(config, floor=False).parameters,
        rotors=ROTORS.pack(grip=1, spin=CLOCKWISE),
        air=air.pack(config.simulation.lab.air, vehicle),
    )
    body, speeds, changes, felt, turning = map(np.vstack, zip(*map(_read, logs), strict=True))
    found = kernel.over_rows(len(body), body=body, rotor_speeds=speeds, rotor_accelerations=changes)
    modelled_felt, modelled_turning, _ = np.hsplit(found["accelerations"], 3)
    return Residuals(
        np.linalg.norm(body[:, BODY.velocity], axis=1),
        vehicle.mass * (felt - modelled_felt),
        np.array(vehicle.inertia) * (turning - modelled_turning),
    )


def _read(path: Path) -> tuple[Array, ...]:
    bag = Bag(path)
    samples, poses = bag.samples(), bag.poses()
    position, attitude = poses["position"], poses["attitude"]
    gyro, accel, speeds = samples["gyro"], samples["accel"], samples["rotor_speeds"]
    step = period(samples["stamp"])
    window = max(2 * round(WINDOW / step / 2) + 1, 5)
    if len(poses) != len(samples) or len(samples) <= 2 * window or np.isnan(speeds).any():
        raise InputError(f"{path} needs a pose and rotor speeds in every row, for over 0.1 s")

    def smooth(values: Array, order: int = 0) -> Array:
        return np.asarray(savgol_filter(values, window, 3, order, step, axis=0)[window:-window])

    attitude = attitude / np.linalg.norm(attitude, axis=1, keepdims=True)
    body = [smooth(position), attitude[window:-window], smooth(position, 1), smooth(gyro)]
    return np.hstack(body), smooth(speeds), smooth(speeds, 1), smooth(accel), smooth(gyro, 1)


def main() -> None:
    """Print a table of both worlds by speed."""
    parser = Parser(description=__doc__)
    parser.add_argument("logs", nargs="+", type=Path, metavar="LOG")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    args = parser.parse_args()
    try:
        config = load_config(overrides=parse_overrides(args.set))
        worlds = {name: config.updated({"simulation.world": name}) for name in ("ideal", "lab")}
        found = {name: residuals(args.logs, world) for name, world in worlds.items()}
    except InputError as error:
        parser.error(str(error))
    print(f"{'RMS at m/s':<28}" + "".join(f"{f'{low} to {high}':>10}" for low, high in BANDS))
    for row, name in enumerate(("force [N]", "roll, pitch [N m]", "yaw [N m]")):
        for world, left in found.items():
            figures = "".join(f"{left.rms(*band)[row]:10.3f}" for band in BANDS)
            print(f"{name:<20}{world:<8}{figures}")


if __name__ == "__main__":
    main()
