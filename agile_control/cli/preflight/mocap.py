"""The rate, delay and content of the motion-capture poses."""

from collections.abc import Iterator, Sequence

import numpy as np

from agile_control.cli.preflight import Finding, judge
from agile_control.config.schema import Config
from agile_control.core.messages import Pose
from agile_control.errors import SetupError
from agile_control.nodes.launching.middleware import require_ros

_PATIENCE, _DURATION = 5.0, 2.0  # s, for the first pose and after it
_NETWORK = "use a cable or a quiet 5 GHz channel, and switch off Wi-Fi power saving"
_OTHER_CLOCK = (
    "the stamps are from another clock, so the delay is unknown: run chrony on both computers,"
    " or set estimator.mocap_delay"
)
_TOO_LATE = (
    "no vehicle can fly on poses this late. If the two computers' clocks merely differ, run"
    f" chrony on both. Otherwise {_NETWORK}"
)
_LONGEST_DELAY = 60.0  # s; no queue holds poses for longer, so such stamps are of another clock
_FARTHEST = 100.0  # m from the origin; no capture volume is larger


def check_mocap(config: Config, topic: str, network: bool) -> Iterator[Finding]:
    """Listen to the topic for a moment: on this computer alone, unless `network` is set."""
    try:
        require_ros()
    except SetupError as error:
        yield Finding("ROS 2", "fail", "it is missing", str(error))
        return
    from agile_control.nodes.transport.mocap_probe import listen

    heard, problem = listen(topic, config.ros, network, _PATIENCE, _DURATION)
    if heard:
        yield from judge_poses(heard, config)
    elif problem:
        yield Finding("mocap", "fail", *problem.rsplit(": ", 1))
    else:
        fix = "start the mocap driver, and check --mocap-topic and ROS_DOMAIN_ID"
        fix += "" if network else "; if it runs on another computer, give --network"
        yield Finding("mocap", "fail", f"no poses on {topic} in {_PATIENCE:g} s", fix)


def judge_poses(heard: Sequence[tuple[float, Pose]], config: Config) -> Iterator[Finding]:
    """Judge poses, each with the wall-clock time [s] of its arrival."""
    arrivals = np.array([arrival for arrival, _ in heard])
    rate = (len(heard) - 1) / max(arrivals[-1] - arrivals[0], 1e-9)
    gap = np.diff(arrivals).max(initial=0.0)
    yield judge(
        "mocap rate",
        f"{rate:.0f} Hz, longest gap {1e3 * gap:.0f} ms",
        (gap > config.safety.pose_timeout, "fail", _NETWORK),
        (rate < 95, "fail" if rate < 30 else "warn", "raise the camera rate to 100 Hz or more"),
        (gap > 0.05, "warn", _NETWORK),
    )
    yield _judge_delay([arrival - pose.stamp for arrival, pose in heard if pose.stamp], config)

    poses = np.array([[*pose.position, *pose.attitude] for _, pose in heard])
    with np.errstate(all="ignore"):
        distances = np.linalg.norm(poses[:, :3], axis=1) * config.estimator.mocap_scale
        unit = np.abs(np.linalg.norm(poses[:, 3:], axis=1) - 1) < 0.1
    valid = unit & np.isfinite(distances) & (distances > 0)
    distance, invalid = distances[valid].max(initial=0.0), 1 - valid.mean()
    occluded = "the cameras lose the vehicle: check its markers and its rigid body"
    yield judge(
        "mocap poses",
        f"{distance:.2f} m from the origin, {100 * invalid:.0f} % empty or invalid",
        (invalid > 0.1, "fail", occluded),
        (distance > _FARTHEST, "fail", "for millimetres, set estimator.mocap_scale to 0.001"),
        (invalid > 0, "warn", occluded),
    )


def _judge_delay(delays: list[float], config: Config) -> Finding:
    if not delays:
        fix = "have the driver stamp them, or set estimator.mocap_delay to the system's latency"
        unknown = not config.estimator.mocap_delay
        return judge("mocap delay", "the poses have no stamps", (unknown, "warn", fix))
    median, p99 = np.percentile(delays, [50, 99])
    return judge(
        "mocap delay",
        f"median {1e3 * median:.1f} ms, p99 {1e3 * p99:.1f} ms, from stamp to arrival",
        (not -0.001 < median < _LONGEST_DELAY, "warn", _OTHER_CLOCK),
        (median > 0.25, "fail", _TOO_LATE),
        (median > 0.05, "fail", _NETWORK),
        (p99 > 0.02, "warn", _NETWORK),
    )
