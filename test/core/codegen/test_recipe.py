import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import agile_control

GAIN = """
from agile_control.core.codegen import function, recipe, symbols
from agile_control.core.model import GRAVITY

@recipe
def weight(times):
    print("built")
    given = symbols(mass=1)
    return function("weight", given, {"force": times * GRAVITY * given["mass"]})
"""
USE = """
from agile_control.core.fingerprint import declare_process
declare_process(is_ours={})
from agile_control.core.codegen import Kernel
from agile_control.gain import weight
{}
print(Kernel(weight({})).taking("mass", giving="force")(1.0))
"""
EDIT = """
from pathlib import Path
model = Path("agile_control/core/model/__init__.py")
model.write_text(model.read_text() + "GRAVITY = 1.0")
"""


@pytest.fixture
def weigh(tmp_path):
    package, source = tmp_path / "agile_control", Path(agile_control.__file__).parent
    shutil.copytree(source / "core", package / "core")
    for name in ("__init__.py", "errors.py"):
        shutil.copy(source / name, package)
    (package / "gain.py").write_text(GAIN)
    env = os.environ | {"AGILE_CONTROL_CACHE": str(tmp_path / "cache"), "PYTHONPATH": str(tmp_path)}

    def run(times=1, meanwhile="", is_ours=True):
        command = [sys.executable, "-c", USE.format(is_ours, meanwhile, times)]
        output = subprocess.check_output(command, cwd=tmp_path, env=env, text=True, timeout=120)
        return output.split()

    return run


def test_a_second_process_builds_only_what_the_cache_has_lost_or_never_had(weigh, tmp_path):
    assert weigh() == ["built", "9.81"]
    assert weigh() == ["9.81"]
    assert weigh(times=2) == ["built", "19.62"]
    for library in tmp_path.glob("cache/*.so"):
        library.write_bytes(b"")
    assert weigh() == ["built", "9.81"]


def test_an_edit_anywhere_is_flown_even_if_it_came_while_a_process_started(weigh):
    assert weigh(meanwhile=EDIT) == ["built", "9.81"]
    assert weigh() == ["built", "1.0"]


def test_a_users_program_flies_its_own_changes_and_leaves_none_behind(weigh):
    patch = "import agile_control.gain; agile_control.gain.GRAVITY = 2.0"
    assert weigh() == ["built", "9.81"]
    assert weigh(meanwhile=patch, is_ours=False) == ["built", "2.0"]
    taken_in_later = f"Kernel(weight(2)); declare_process(is_ours=False); {patch}"
    assert weigh(meanwhile=taken_in_later) == ["built", "built", "2.0"]
    assert weigh() == ["9.81"]
