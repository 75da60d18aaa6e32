"""One real-time iteration: a linearisation by CasADi, and a QP that acados solves.

`shim.c` joins the two. acados's own `SQP_RTI` gives the same thrusts, but is slower and prints its
failures.
"""

import ctypes
import math
import platform
import weakref
from functools import cache
from importlib.metadata import version
from inspect import getsource
from pathlib import Path
from shutil import copy
from typing import Any, NamedTuple

import casadi
import numpy as np

from agile_control.config.control import NmpcConfig
from agile_control.control.nmpc import problem
from agile_control.core.codegen import build_library, function, symbols
from agile_control.core.codegen.kernel import c_code
from agile_control.core.messages import Array

BLOCK = 4  # stages condensed into one, for the interior-point iterations
SHIM = Path(__file__).with_name("shim.c")
# acados's own libraries round differently on each processor, and on x86 need these instructions.
_FAST_MATHS = ["-ffp-contract=fast", "-freciprocal-math"]
_FAST_MATHS += ["-mavx2", "-mfma"] if platform.machine() == "x86_64" else []
_ARRAYS = "guess", "solution", "parameters", "terms", "costates", "start"


class Solution(NamedTuple):
    """One row a node. The last has the input of the one before, and no costate."""

    nodes: Array  # the state, then the input
    costates: Array
    seconds: float  # that both phases took
    is_at_limit: bool  # of its iterations


class _Problem(ctypes.Structure):
    """As shim.c declares it."""

    _fields_ = (
        *((name, ctypes.c_int) for name in ("steps", "iterations", "breaks_limits")),
        *((name, ctypes.c_double) for name in ("seconds", "lowest")),
        ("highest", ctypes.c_double * 4),
        *((name, ctypes.c_void_p) for name in _ARRAYS),
    )


class Solver:
    """The iteration's two phases. Each releases the interpreter lock."""

    def __init__(self, settings: NmpcConfig, motor_lag: bool) -> None:
        self._shim, self._settings = _library(motor_lag), settings
        stage = problem.pose(motor_lag).stage
        nodes, states = settings.steps + 1, stage.nnz_in("x")
        self._guess, self._solution = np.zeros((2, nodes, states + 4))
        self._parameters = np.zeros((nodes, stage.nnz_in("p")))
        self._terms = np.zeros((nodes, 8, states, states))
        self._costates, self._start = np.zeros((nodes, states)), np.zeros(states)
        addresses = {name: getattr(self, f"_{name}").ctypes.data for name in _ARRAYS}
        self._problem = _Problem(steps=settings.steps, **addresses)
        self._address = ctypes.byref(self._problem)
        self.reset()

    def reset(self) -> None:
        """Begin with new memory: a NaN that a failure has left would fail every later solve."""
        self._bounded = self._first = self._new_qp(is_bounded=True)
        if self._settings.try_unconstrained:
            self._first = self._new_qp(is_bounded=False)

    def prepare(self, guess: Array, parameters: Array, lowest: float, highest: Array) -> None:
        """Linearise about these nodes, with the inputs between these limits."""
        self._guess[...], self._parameters[...] = guess, parameters
        self._problem.lowest, self._problem.highest[:] = lowest, highest.tolist()
        self._shim.prepare(self._address, self._first)

    def feed_back(self, start: Array) -> Solution | None:
        """Solve the QP from a state. None if that fails."""
        self._start[...], posed = start, self._problem
        is_solved = self._shim.solve(self._address, self._first, True)
        if self._first is not self._bounded and (posed.breaks_limits or not is_solved):
            is_solved = self._shim.solve(self._address, self._bounded, False)
        if not is_solved:
            return None
        is_at_limit = posed.iterations >= self._settings.iterations
        return Solution(self._solution.copy(), self._costates.copy(), posed.seconds, is_at_limit)

    def _new_qp(self, is_bounded: bool) -> ctypes.c_void_p:
        steps, iterations = self._settings.steps, self._settings.iterations
        blocks = math.ceil(steps / BLOCK) if is_bounded else steps
        address = self._shim.create(steps, blocks, is_bounded, iterations)
        qp = ctypes.c_void_p(address)
        # Not at exit: another thread may still be solving.
        weakref.finalize(qp, self._shim.destroy, ctypes.c_void_p(address)).atexit = False
        return qp


def _terms(stage: casadi.Function) -> list[casadi.Function]:
    """The QP's terms at a node and at the last, by acados's names. `y` is the next state."""
    given = symbols(**{name: stage.nnz_in(name) for name in "xup"}, y=stage.nnz_in("x"))
    x, u, p, y = given.values()
    following, residuals, last_residuals = stage(x, u, p)
    # Reverse mode takes a fifth fewer operations here.
    motion = casadi.jacobian(following, casadi.vertcat(u, x), {"allow_forward": False})
    dynamics = {"A": motion[:, 4:], "B": motion[:, :4], "b": following - y}
    # The Hessians are Gauss-Newton's.
    by_x, by_u = casadi.jacobian(residuals, x), casadi.jacobian(residuals, u)
    hessian = {"Q": by_x.T @ by_x, "S": by_u.T @ by_x, "R": by_u.T @ by_u}
    gradient = {"q": by_x.T @ residuals, "r": by_u.T @ residuals}
    last = casadi.jacobian(last_residuals, x)
    return [
        function("stage_terms", given, dynamics | hessian | gradient),
        function("last_terms", given, {"Q": last.T @ last, "q": last.T @ last_residuals}),
    ]


@cache
def _library(motor_lag: bool) -> Any:
    import acados

    stage = problem.pose(motor_lag).stage

    def write(folder: Path) -> list[Path]:
        sizes = "".join(f"#define N{name.upper()} {stage.nnz_in(name)}\n" for name in "xup")
        (folder / "terms.c").write_text(sizes + c_code(*_terms(stage)))
        return [Path(copy(SHIM, folder))]

    include = Path(acados.INCLUDE_DIR)
    flags = [
        *(f"-I{include / part}" for part in ("", "blasfeo/include", "hpipm/include")),
        f"-L{acados.LIB_DIR}",
        # An old-style run path also serves the libraries that acados itself needs.
        f"-Wl,--disable-new-dtags,-rpath,{acados.LIB_DIR}",
        *("-lacados", "-lhpipm", "-lblasfeo"),
        *_FAST_MATHS,
    ]
    sources = SHIM.read_text(), getsource(_terms), getsource(c_code), stage.serialize()
    identity = "".join([version("comma-deps-acados"), *sources])
    library = ctypes.CDLL(str(build_library("nmpc", identity, write, flags)))
    library.create.restype = ctypes.c_void_p
    return library
