"""What each world's plant leaves unexplained on real, smoothed flight logs.

python -m agile_control.study.plant_residuals LOG.csv… --set vehicle.mass=0.772
"""

from collections.abc import Sequence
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
PARTS = ("force [N]", "roll, pitch [N m]", "yaw [N m]")


def residuals(logs: Sequence[Path], config: Config) -> Array:
    """The RMS of `PARTS` (rows) in `BANDS` (columns) that `simulation.world` leaves unexplained."""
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
    force = vehicle.mass * (felt - modelled_felt)
    torque = np.array(vehicle.inertia) * (turning - modelled_turning)
    squares = np.array([(part**2).sum(axis=1) for part in (force, torque[:, :2], torque[:, 2:])])
    speed = np.linalg.norm(body[:, BODY.velocity], axis=1)
    within = np.array([(low <= speed) & (speed < high) for low, high in BANDS])
    return np.asarray(np.sqrt(squares @ within.T / np.maximum(within.sum(axis=1), 1)))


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
    for row, name in enumerate(PARTS):
        for world, left in found.items():
            print(f"{name:<20}{world:<8}" + "".join(f"{rms:10.3f}" for rms in left[row]))


if __name__ == "__main__":
    main()
