"""A function in lanes gives what CasADi gives, whatever a new cost term is made of."""

import ctypes

import casadi
import numpy as np
import pytest

from agile_control.control.nmpc.lanes import in_lanes
from agile_control.control.nmpc.solver import LANES, VECTOR_FLAGS
from agile_control.core.codegen import build_library, function, symbols

CALLER = """
void run(double (*x)[2], double *y, double (*out)[OUTPUTS], int count) {
    for (int k = 0; k < count; k += LANES) mixed(ROWS(x, k), SHARED(y), ROWS(out, k));
}
"""


@pytest.mark.parametrize("flags", [(), VECTOR_FLAGS], ids=["two lanes", "this computer's"])
def test_each_lane_holds_its_own_nodes_result(flags):
    given = symbols(x=2, y=1)
    (a, b), y = casadi.vertsplit(given["x"]), given["y"]
    terms = [a / b - y / b, -(a**2), casadi.sqrt(casadi.fabs(a)), casadi.fmin(a, b), 2 * a, 1 / b]
    terms += [casadi.fmax(a, y), casadi.if_else(a < b, a, -3), a <= y, casadi.sign(b), 0]
    terms += [casadi.atan2(a, b), casadi.exp(a), y**b, casadi.logic_and(a < y, b < casadi.inf)]
    mixed = function("mixed", given, {"out": casadi.vertcat(*terms)})
    source = f"#define OUTPUTS {len(terms)}\n{LANES.read_text()}{in_lanes(mixed)}{CALLER}"

    def write(folder):
        (folder / "mixed.c").write_text(source)
        return [folder / "mixed.c"]

    x, out = np.random.default_rng(0).normal(size=(8, 2)), np.ones((8, len(terms)))
    library = ctypes.CDLL(str(build_library("test_lanes", source, write, flags)))
    library.run(x.ctypes, np.array([0.3]).ctypes, out.ctypes, len(x))
    assert out == pytest.approx(mixed(x.T, 0.3).full().T, rel=1e-12)
