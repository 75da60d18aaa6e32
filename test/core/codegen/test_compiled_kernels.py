import copy
import ctypes
import os
import subprocess
import sys
import weakref

import casadi
import numpy as np
import pytest

from agile_control.core.codegen import Kernel, build_library, function, symbols
from agile_control.errors import SetupError

BUILD = """
import ctypes, pathlib, sys
from agile_control.core.codegen import build_library

def write(folder):
    with open(sys.argv[1], "a") as log:
        log.write("compiled\\n")
    (folder / "answer.c").write_text("int answer(void) { return 42; }")
    return [folder / "answer.c"]

print(ctypes.CDLL(str(build_library("answer", "1", write))).answer())
"""


@pytest.fixture(autouse=True)
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("AGILE_CONTROL_CACHE", str(tmp_path / "a cache's folder"))


def rolled(factor=1.0):
    given = symbols(x=3, gain=1)
    return function("rolled", given, {"y": factor * given["gain"] * given["x"][[1, 2, 0]]})


def test_an_output_may_overwrite_its_input():
    values = np.array([1.0, 2.0, 3.0])
    Kernel(rolled(), x=values, y=values, gain=np.array([10.0])).run()
    assert values.tolist() == [20.0, 30.0, 10.0]


def test_run_keeps_its_buffers_when_the_kernel_is_dropped():
    values, gain = np.array([1.0, 2.0, 3.0]), np.array([10.0])
    run, watched = Kernel(rolled(), x=values, y=values, gain=gain).run, weakref.ref(gain)
    del gain
    assert watched() is not None
    run()
    assert values.tolist() == [20.0, 30.0, 10.0]


def test_a_call_takes_arguments_and_gives_new_arrays():
    roll = Kernel(rolled()).taking("x", "gain", giving="y")
    first, second = roll([1, 2, 3], 1.0), roll(np.array([1, 2, 3]), 10)
    assert (first.tolist(), second.tolist()) == ([2, 3, 1], [20, 30, 10])
    with pytest.raises(ValueError, match="shape"):
        roll([1, 2], 1.0)


def test_a_deep_copy_has_a_memory_of_its_own():
    given = symbols(total=1, more=1)
    source = function("adding", given, {"next_total": given["total"] + given["more"]})
    add = Kernel(source).taking("more", giving="next_total")
    assert add(1) == 1
    assert (copy.deepcopy(add)(10), add(2)) == (11, 3)


def test_a_kernel_of_many_rows_steps_through_them_and_carries_its_memory():
    given = symbols(total=1, more=1, gain=1)
    total = given["total"] + given["gain"] * given["more"]
    source = function("summing", given, {"sums": total, "next_total": total})
    sums = Kernel(source, 3, more=np.zeros((3, 1))).taking("more", "gain", giving="sums")
    assert sums([[1], [2], [3]], 10).tolist() == [[10], [30], [60]]


def test_rows_match_casadi():
    source, rows = rolled(), np.random.default_rng(0).normal(size=(5, 3))
    result = Kernel(source, gain=np.array([2.0])).over_rows(5, x=rows)["y"]
    assert np.array_equal(result, casadi.DM(source.map(5)(rows.T, 2.0)).full().T)


def test_only_changed_maths_is_compiled_again(capfd):
    for factor, compiles in ((1.0, True), (1.0, False), (2.0, True)):
        Kernel(rolled(factor))
        assert ("Compiling rolled" in capfd.readouterr().err) == compiles


@pytest.mark.parametrize("array", [np.zeros(2), np.zeros(3, np.float32), np.zeros(6)[::2]])
def test_a_buffer_that_c_would_misread_is_refused(array):
    with pytest.raises(ValueError, match="x takes 3 contiguous doubles"):
        Kernel(rolled(), x=array)


def test_processes_that_start_together_compile_once(tmp_path):
    log = tmp_path / "log"
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    command = [sys.executable, "-c", BUILD, str(log)]
    children = [
        subprocess.Popen(command, stdout=subprocess.PIPE, env=environment) for _ in range(4)
    ]
    try:
        assert [child.communicate(timeout=300)[0] for child in children] == [b"42\n"] * 4
    finally:
        for child in children:
            child.kill()
    assert log.read_text() == "compiled\n"


def test_a_library_that_a_power_cut_has_emptied_is_built_again():
    def write(folder):
        (folder / "one.c").write_text("int one(void) { return 1; }")
        return [folder / "one.c"]

    build_library("one", "1", write).write_bytes(b"")
    assert ctypes.CDLL(str(build_library("one", "1", write))).one() == 1


def test_a_missing_compiler_says_what_to_install(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("CC", raising=False)
    with pytest.raises(SetupError, match="apt install build-essential"):
        Kernel(rolled())


def test_a_failed_compilation_is_reported_and_not_cached():
    def write(folder):
        (folder / "broken.c").write_text("#error on purpose")
        return [folder / "broken.c"]

    for _ in range(2):
        with pytest.raises(SetupError, match="on purpose"):
            build_library("broken", "1", write)


def test_importing_the_flight_code_compiles_nothing():
    modules = ("pilot", "sim.flight", "analysis.replay", "logs.bag")
    script = "; ".join(f"import agile_control.{module}" for module in modules)
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "CC": "no-such-cc"}
    subprocess.run([sys.executable, "-c", script], env=environment, check=True, timeout=120)
