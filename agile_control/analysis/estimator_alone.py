"""Runs the estimator on anyone's IMU and poses, and says what is wrong with them."""

from typing import Any

import numpy as np

from agile_control.analysis.alignment import align
from agile_control.analysis.case import Case
from agile_control.analysis.replay import feed
from agile_control.analysis.sensor_log import read_sensor_log
from agile_control.config import Config, load_config
from agile_control.core.messages import Pose, Sensors, cdr, topics
from agile_control.errors import InputError
from agile_control.estimation import Estimator
from agile_control.logs.bag import Bag
from agile_control.logs.contents import Topic
from agile_control.logs.progress import progress
from agile_control.logs.schemas import ROS_TYPES, Channel
from agile_control.logs.series import period, rms
from agile_control.logs.table import Table


def defaults_for(bag: Bag) -> Config:
    """With the log's own sample rate."""
    rate = np.clip(1 / period(bag.samples().times()), 100, 2000)
    return load_config(overrides={"sample_rate": round(rate)})


def estimate(bag: Bag, config: Config) -> tuple[Case, dict[str, Any], list[str]]:
    """The flight as estimated, figures for its summary, and what `config` does not allow for."""
    if not (imu := bag.samples()):
        raise bag.lacks("no IMU of the vehicle", "--imu-topic")
    if not (poses := bag.poses() or bag.board_estimate()):
        raise bag.lacks("no pose of the vehicle", "--pose-topic")
    try:
        alignment = align(read_sensor_log(bag, config), config.estimator)
        problems = [*alignment.mended, *alignment.faults]
    except InputError as error:
        problems = [str(error)]
    states = _states(Table(imu.columns | {"stamp": imu.times()}), poses, config)
    started, problem = np.isfinite(states["pose_age"]), states["problem"][-1]
    if not started.any():
        causes = problems or [f"{problem or 'none was recorded while the IMU ran'}."]
        said = " ".join([*causes, *bag.notices])
        raise InputError(f"{bag.path}: the estimator accepted no pose: {said}")
    bag.substitute(topics.STATE, states := states.rows(started))
    figures = {
        "poses": int(states["poses_seen"][-1]),
        "poses_rejected": int(states["poses_rejected"][-1]),
        "innovation_rms": rms(np.linalg.norm(states["position_innovation"], axis=1)),
    }
    problems += [f"The estimator says: {problem}"] if problem else []
    return Case(bag, bag.config()), figures, problems


def _states(imu: Table, poses: Table, config: Config) -> Table:
    """The two are taken in the order of recording."""
    estimator, outputs = Estimator(config, True), Topic(Channel("", ROS_TYPES[topics.STATE]))
    counts = np.maximum.accumulate(poses["log_time"]).searchsorted(imu["log_time"], "right")
    new_poses = feed(poses, Pose, counts - 1, estimator.on_pose, every=True)
    has_speeds = np.isfinite(imu["rotor_speeds"]).any()
    for sensors in progress(imu.messages(Sensors), "estimator", len(imu)):
        next(new_poses)
        if not has_speeds:
            sensors.rotor_speeds[:] = 0.0  # NaN would be reported as a fault on every tick
        outputs.add(cdr.encode(estimator.step(sensors)))
    return Table(outputs.decode().columns | {"rotor_speeds": imu.columns["rotor_speeds"]})
