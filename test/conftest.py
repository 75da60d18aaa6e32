"""Settings and fixtures for all tests."""

import io
import os
import subprocess
import sys
from contextlib import redirect_stderr, redirect_stdout
from importlib.util import find_spec
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from hypothesis.internal.conjecture import providers

REPOSITORY = Path(__file__).resolve().parents[1]
STARTS_ROS = {"fly", "doctor", "console"}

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
# Else it draws constants from whichever modules are loaded, so examples vary with the tests' order.
providers._get_local_constants = lambda: providers._local_constants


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
    """Run `agile-control` in `tmp_path`, and return its `returncode`, `stdout` and `stderr`.

    It runs in this process, unless it starts ROS, is given an environment, or `process` is set.
    """

    def run(*arguments, timeout=500, process=False, **environment):
        words = list(map(str, arguments))
        if not (process or environment or STARTS_ROS.intersection(words[:1])):
            return run_here(words, tmp_path)
        return subprocess.run(
            [sys.executable, "-m", "agile_control", *words],
            cwd=tmp_path,
            env=os.environ | environment,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=timeout,
        )

    return run


def run_here(words, folder):
    from agile_control.cli.main import main

    out, err = io.StringIO(), io.StringIO()
    with pytest.MonkeyPatch.context() as patch, redirect_stdout(out), redirect_stderr(err):
        patch.chdir(folder)
        try:
            status = main(words)
        except SystemExit as exit:
            status = exit.code
    return subprocess.CompletedProcess(words, status, out.getvalue(), err.getvalue())
