"""What setup.py decides. The installs themselves are in .ci/installs."""

import platform
import runpy
import sys
from pathlib import Path
from xml.etree import ElementTree

import pytest

import agile_control

REPOSITORY = Path(__file__).resolve().parents[1]


@pytest.fixture
def wants_ros_wheels(monkeypatch):
    """setup.py's decision, in a virtual environment on a computer that has the wheels."""
    decide = runpy.run_path(str(REPOSITORY / "setup.py"))["wants_ros_wheels"]
    for name in ("ROS_DISTRO", "ROS_VERSION", "AGILE_CONTROL_ROS_WHEELS"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(sys, "platform", "linux")
    monkeypatch.setattr(sys, "base_prefix", "/elsewhere")
    monkeypatch.setattr(platform, "machine", lambda: "x86_64")
    monkeypatch.setattr(platform, "libc_ver", lambda: ("glibc", "2.35"))
    monkeypatch.setattr(platform, "python_version_tuple", lambda: ("3", "12", "3"))
    assert decide()
    return decide


@pytest.mark.parametrize(
    ("fact", "value"),
    [
        ("machine", "aarch64"),
        ("libc_ver", ("glibc", "2.27")),
        ("libc_ver", ("", "")),
        ("python_version_tuple", ("3", "13", "0")),
    ],
)
def test_ros_is_left_out_where_its_wheels_do_not_exist(wants_ros_wheels, monkeypatch, fact, value):
    monkeypatch.setattr(platform, fact, lambda: value)
    assert not wants_ros_wheels()


def test_ros_wheels_are_never_laid_over_a_sourced_ros(wants_ros_wheels, monkeypatch):
    monkeypatch.setenv("ROS_DISTRO", "jazzy")
    assert not wants_ros_wheels()


def test_the_user_can_decline_the_ros_wheels(wants_ros_wheels, monkeypatch):
    monkeypatch.setenv("AGILE_CONTROL_ROS_WHEELS", "0")
    assert not wants_ros_wheels()


def test_the_ros_package_and_the_python_package_have_one_version():
    manifest = ElementTree.parse(REPOSITORY / "package.xml")
    assert manifest.findtext("version") == agile_control.__version__
