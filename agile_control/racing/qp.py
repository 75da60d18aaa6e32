"""A QP over a chain of nodes with soft rows, solved by the HPIPM that comes with acados.

Its Riccati recursion takes a time in proportion to the nodes.
"""

import ctypes
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from agile_control.core.messages import Array

PENALTY = 30.0  # for each unit by which a row is broken; more than keeping any row can cost
_SPEED = 1  # of HPIPM's modes
_ITERATIONS = 50
_SETTINGS = {"mu0": 0.1, "tol_comp": 1e-6, "tol_stat": 1e-3, "tol_eq": 1e-8, "tol_ineq": 1e-6}


class Rows(NamedTuple):
    """`lower <= slope @ step <= upper`, each for the step of one node."""

    node: NDArray[np.intp]
    slope: Array
    lower: Array
    upper: Array


def solve(
    motion: Array, defect: Array, hessian: Array, gradient: Array, rows: Rows
) -> tuple[Array, Array, Array]:
    """The step of each node, its costate, and each row's multiplier, positive at `upper`.

    A node is a state, then an input. The next state's step is `motion @ step + defect`.
    """
    (nodes, size), states = gradient.shape, defect.shape[1]
    x, u = slice(states), slice(states, size)
    counts = np.bincount(rows.node, minlength=nodes)
    firsts, total = np.cumsum(counts) - counts, len(rows.node)
    order = np.argsort(np.argsort(rows.node, kind="stable"))
    places = order - firsts[rows.node]

    def by_node(table: Array) -> Any:  # matrices go by columns
        packed = np.ascontiguousarray(table.swapaxes(1, -1))
        return _pointers(packed, np.arange(nodes) * packed[0].size)

    def by_row(table: NDArray[Any]) -> Any:
        width, packed = table.size // total, np.empty(table.size, table.dtype)
        starts = firsts[rows.node] * width + places
        packed[starts[:, None] + counts[rows.node, None] * np.arange(width)] = table.reshape(
            total, -1
        )
        return _pointers(packed, firsts * width)

    dim = _created("dim", nodes - 1)
    sizes = states, size - states, 0, 0, counts, 0, 0, counts
    _call("dim_set_all", *(np.full(nodes, count, np.intc).ctypes for count in sizes), dim)
    qp, solution, options = _created("", dim), _created("sol", dim), _created("ipm_arg", dim)
    _call("ipm_arg_set_default", _SPEED, options)
    _call("ipm_arg_set_iter_max", ctypes.byref(ctypes.c_int(_ITERATIONS)), options)
    for name, value in _SETTINGS.items():
        _call(f"ipm_arg_set_{name}", ctypes.byref(ctypes.c_double(value)), options)
    zero, penalty = by_row(np.zeros(total)), by_row(np.full(total, PENALTY))
    terms = motion[:, :, x], motion[:, :, u], defect, hessian[:, x, x], hessian[:, u, x]
    _call(
        "set_all",
        *map(by_node, (*terms, hessian[:, u, u], gradient[:, x], gradient[:, u])),
        *[zero] * 6,  # no plain bounds
        *map(by_row, (rows.slope[:, x], rows.slope[:, u], rows.lower, rows.upper)),
        *(*[penalty] * 4, by_row(places.astype(np.intc)), zero, zero, qp),
    )
    ws = _created("ipm_ws", dim, options)
    _call("ipm_solve", qp, solution, options, ws)

    inputs, steps, costates = (np.zeros((nodes, n)) for n in (size - states, states, states))
    pushes = np.zeros((3, total))
    lower, upper, unused = (_pointers(push, firsts) for push in pushes)
    results = by_node(inputs), by_node(steps), unused, unused, by_node(costates)
    _call("sol_get_all", solution, *results, unused, unused, lower, upper, unused, unused)
    return np.hstack([steps, inputs]), costates, (pushes[1] - pushes[0])[order]


def _pointers(array: NDArray[Any], starts: NDArray[np.intp]) -> Any:
    """A C array of addresses within an array, which it keeps alive."""
    pointers = (array.ctypes.data + starts * array.itemsize).astype(np.uintp).ctypes
    vars(pointers)["array"] = array
    return pointers


def _created(kind: str, *arguments: Any) -> Any:
    """One of HPIPM's structures, followed by its memory."""
    prefix = f"{kind}_" if kind else ""
    head = _call(f"{prefix}strsize")
    memory = np.zeros(head + _call(f"{prefix}memsize", *arguments), np.uint8)
    _call(f"{prefix}create", *arguments, memory.ctypes, memory[head:].ctypes)
    return memory.ctypes


def _call(name: str, *arguments: Any) -> int:
    function = getattr(_library(), f"d_ocp_qp_{name}")
    function.restype = ctypes.c_size_t
    return int(function(*arguments))


@cache
def _library() -> ctypes.CDLL:
    import acados

    ctypes.CDLL(str(Path(acados.LIB_DIR, "libblasfeo.so")), ctypes.RTLD_GLOBAL)
    return ctypes.CDLL(str(Path(acados.LIB_DIR, "libhpipm.so")))
