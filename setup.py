"""The part of the pip build that depends on the computer: whether ROS 2 comes from PyPI."""

import os
import platform
import shutil
import subprocess
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

ROOT = Path(__file__).resolve().parent
PACKAGE = "agile_control"


def wants_ros_wheels() -> bool:
    """True where the wheels exist, unless they would hide a ROS 2 that is installed already."""
    if choice := os.environ.get("AGILE_CONTROL_ROS_WHEELS"):
        if choice not in ("0", "1"):
            sys.exit(f"AGILE_CONTROL_ROS_WHEELS must be 0 or 1, not {choice!r}")
        return choice == "1"
    library, version = platform.libc_ver()
    exist = (
        (sys.platform, platform.machine(), library) == ("linux", "x86_64", "glibc")
        and tuple(map(int, version.split(".")[:2])) >= (2, 28)
        and sys.implementation.name == "cpython"
        and int(platform.python_version_tuple()[1]) <= 12
    )
    sourced = os.environ.get("ROS_DISTRO") and os.environ.get("ROS_VERSION") != "1"
    # A virtual environment keeps the wheels away from a ROS that has not been sourced.
    exposed = sys.prefix == sys.base_prefix and any(Path("/opt/ros").glob("*/share/rclpy"))
    return exist and not sourced and not exposed


def requirements(name: str) -> list[str]:
    lines = (ROOT / "requirements" / f"{name}.txt").read_text().splitlines()
    return [line for line in lines if line and not line.startswith("#")]


def shared_files() -> list[tuple[str, list[str]]]:
    """What colcon would put in `share`, laid out the same way."""
    files = [Path("package.xml")]
    for folder in ("config", "firmware", "launch", "msg", "srv", "action"):
        files += sorted(Path(folder).rglob("*"))
    return [
        (str(Path("share", PACKAGE, file.parent)), [str(file)])
        for file in files
        if file.is_file() and "__pycache__" not in file.parts
    ]


class BuildMessages(build_ext):
    """Generate and compile msg/, srv/ and action/ with CMake, into the package."""

    def run(self) -> None:
        missing = [tool for tool in ("cmake", "make", "c++") if not shutil.which(tool)]
        if missing:
            sys.exit(
                f"Building the ROS 2 messages needs {' and '.join(missing)}:"
                " sudo apt install build-essential cmake python3-dev."
                " To install without ROS 2, set AGILE_CONTROL_ROS_WHEELS=0."
            )
        package = (ROOT if self.inplace else Path(self.build_lib)) / PACKAGE
        with tempfile.TemporaryDirectory() as folder:
            prefix = Path(folder, "install")
            self.run_cmake(Path(folder, "build"), prefix)
            generated = prefix / "python" / PACKAGE
            files = {file: file.relative_to(generated) for file in generated.glob("*/*.py")}
            for library in (*generated.glob("*.so"), *prefix.glob("lib/*.so")):
                files[library] = Path("msg" if library.parent.name == "lib" else "", library.name)
            for file, name in files.items():
                (package / name).parent.mkdir(parents=True, exist_ok=True)
                # Writing over a library would crash a node that has it loaded.
                (package / name).unlink(missing_ok=True)
                shutil.copy(file, package / name)

    def run_cmake(self, build: Path, prefix: Path) -> None:
        # In pip's isolated build this is not sys.prefix.
        ros = str(Path(find_spec("ament_package").origin).parents[4])
        environment = os.environ | {"AMENT_PREFIX_PATH": ros, "CMAKE_PREFIX_PATH": ros}
        settings = {
            "FOR_WHEEL": "ON",
            "BUILD_TESTING": "OFF",
            "CMAKE_BUILD_TYPE": "MinSizeRel",
            "CMAKE_INSTALL_PREFIX": prefix,
            "CMAKE_INSTALL_RPATH": "$ORIGIN;$ORIGIN/msg",
            "PYTHON_INSTALL_DIR": "python",
            "Python3_EXECUTABLE": sys.executable,
        }
        for arguments in (
            ["-S", ROOT, "-B", build, *(f"-D{key}={value}" for key, value in settings.items())],
            ["--build", build, "--parallel", str(os.cpu_count() or 1)],
            ["--install", build, "--strip"],
        ):
            subprocess.run(["cmake", *arguments], env=environment, check=True, timeout=3600)


if __name__ == "__main__":
    ros = wants_ros_wheels()
    setup(
        install_requires=requirements("base") + (requirements("ros") if ros else []),
        setup_requires=requirements("ros-build") if ros else [],
        ext_modules=[Extension(f"{PACKAGE}.messages_for_ros", [])] if ros else [],
        cmdclass={"build_ext": BuildMessages},
        data_files=shared_files(),
    )
