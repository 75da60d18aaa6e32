"""The NMPC's library: acados's generated solver, the problem's other functions and step.c."""

import platform
import subprocess
import sys
import tempfile
from functools import cache
from importlib.metadata import version
from pathlib import Path
from shutil import copytree

from agile_control.control import derating, plan
from agile_control.control.nmpc import lanes, problem
from agile_control.core.codegen import build_library
from agile_control.core.model.belief import BELIEF, STATE
from agile_control.core.model.layout import Layout
from agile_control.core.model.vehicle import VEHICLE
from agile_control.errors import SetupError

# What passes between Python and step.c. It begins with what each call is given.
GIVEN = Layout(time=1, state=STATE.size, belief=BELIEF.size, shortfall=1)
EXCHANGE = Layout(
    **GIVEN.sizes,
    nominal=VEHICLE.size,
    settings=problem.SETTINGS.size,
    thrusts=4,
    solve_time=1,
    at_limit=1,
)
BLOCK = 4  # stages condensed into one
STEP, LANES, TEMPLATE = map(Path(__file__).with_name, ("step.c", "lanes.h", "template.py"))
# acados's own x86 build needs AVX2 too.
VECTOR_FLAGS = ("-mavx2",) if platform.machine() == "x86_64" else ()
_TIME_LIMIT = 900  # s


@cache
def library(motor_lag: bool) -> Path:
    """The compiled solver: with four more states for the rotors if `motor_lag`."""
    import acados

    posed = problem.pose(motor_lag)
    header = _header(posed)

    def write(folder: Path) -> list[Path]:
        generated = _generate(folder, motor_lag)
        functions = map(lanes.in_lanes, [problem.linearised(posed.stage), *posed.helpers])
        (folder / "problem.h").write_text("".join([header, *functions]))
        for source in (STEP, LANES, plan.TIMELINE_SOURCE):
            (folder / source.name).write_text(source.read_text())
        return [folder / STEP.name, *generated]

    include = Path(acados.INCLUDE_DIR)
    flags = [
        *(f"-I{include / part}" for part in ("", "blasfeo/include", "hpipm/include")),
        f"-L{acados.LIB_DIR}",
        # An old-style run path also serves the libraries that acados itself needs.
        f"-Wl,--disable-new-dtags,-rpath,{acados.LIB_DIR}",
        *("-lacados", "-lhpipm", "-lblasfeo"),
        *VECTOR_FLAGS,
    ]
    writers = Path(lanes.__file__), Path(problem.__file__), TEMPLATE
    sources = [path.read_text() for path in (STEP, LANES, plan.TIMELINE_SOURCE, *writers)]
    functions = [each.serialize() for each in (posed.stage, *posed.helpers)]
    identity = "".join([version("comma-deps-acados"), header, *sources, *functions])
    return build_library("nmpc", identity, write, flags)


def _header(posed: problem.Problem) -> str:
    constants = {
        "NX": posed.stage.nnz_in("x"),
        "NP": posed.stage.nnz_in("p"),
        "DERATING_COLUMNS": derating.COLUMNS,
        "OFFSETS": derating.OFFSETS,
        "BLOCK": BLOCK,
        **STATE.constants("state"),
        **BELIEF.constants("belief"),
        **VEHICLE.constants("vehicle"),
        **plan.ROW.constants("row"),
        **problem.SETTINGS.constants("settings"),
        **EXCHANGE.constants("exchange"),
    }
    return "".join(f"#define {name} {value}\n" for name, value in constants.items())


def _generate(folder: Path, motor_lag: bool) -> list[Path]:
    """Have `acados_template` write the solver, and return the files to compile.

    It prints, changes directory and calls a shell, so it gets a process and a folder of its own.
    """
    root = str(Path(__file__).parents[3])
    script = f"import sys; sys.path.insert(0, {root!r}); import {__package__}.template as t"
    with tempfile.TemporaryDirectory() as scratch:
        try:
            subprocess.run(
                [sys.executable, "-c", f"{script}; t.generate({motor_lag})"],
                cwd=scratch,
                stdin=subprocess.DEVNULL,
                capture_output=True,
                text=True,
                timeout=_TIME_LIMIT,
                check=True,
            )
        except subprocess.SubprocessError as error:
            said = str(getattr(error, "stderr", "") or error)[-2000:]
            raise SetupError(f"acados could not generate the NMPC's solver:\n{said}") from None
        copytree(Path(scratch, "generated"), folder, dirs_exist_ok=True)
    return [folder / "acados_solver_ocp.c", *sorted(folder.glob("ocp_*/*.c"))]
