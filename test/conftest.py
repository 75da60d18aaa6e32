"""Settings and fixtures for all tests."""

import os
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

REPOSITORY = Path(__file__).resolve().parents[1]

# Child processes inherit these: they run this checkout, and DDS opens no IP socket.
os.environ.update(
    PYTHONPATH=os.pathsep.join(filter(None, [str(REPOSITORY), os.environ.get("PYTHONPATH")])),
    OPENBLAS_NUM_THREADS="1",
    FASTDDS_BUILTIN_TRANSPORTS="SHM",
    ROS_AUTOMATIC_DISCOVERY_RANGE="SYSTEM_DEFAULT",
)

settings.register_profile(
    "repeatable",
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("repeatable")


def pytest_runtest_setup(item):
    if item.get_closest_marker("ros") and not (
        find_spec("rclpy") and find_spec("agile_control.msg")
    ):
        pytest.skip("needs ROS 2 and the built messages")


@pytest.fixture(scope="session")
def shared():
    """The folder beside the repository that holds other people's data."""
    folder = REPOSITORY.parent / "shared"
    if not (folder / "data").is_dir():
        pytest.skip("needs third-party data that is not in the repository")
    return folder


@pytest.fixture
def cli(tmp_path):
    """Run `agile-control` in a new process in `tmp_path`, and return the finished process."""

    def run(*arguments, timeout=500, **environment):
        return subprocess.run(
            [sys.executable, "-m", "agile_control", *map(str, arguments)],
            cwd=tmp_path,
            env=os.environ | environment,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=timeout,
        )

    return run
