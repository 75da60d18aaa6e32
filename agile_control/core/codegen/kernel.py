"""A CasADi function as compiled C, called through ctypes."""

import ctypes
import re
from collections.abc import Callable, Mapping
from copy import deepcopy
from functools import cache, partial
from pathlib import Path
from types import MethodType
from typing import Any

import casadi
import numpy as np
from numpy.typing import NDArray

from agile_control.core.codegen.compiler import build_library, cache_directory, processor_flags
from agile_control.core.codegen.recipe import Compiled, Recipe

Array = NDArray[np.float64]

# `at` holds the addresses of the inputs, then of the outputs. Outputs pass through the stack, so
# that one may replace an input. `lesser` and `greater` are libm's, without the cost of a call.
_GLUE = """
#include <math.h>
#include <string.h>
static double lesser(double x, double y) {{ return x < y || y != y ? x : y; }}
static double greater(double x, double y) {{ return x > y || y != y ? x : y; }}
#define fmin lesser
#define fmax greater
#include "function.c"

static void run_row(double *const *at, const long *strides, long row) {{
    double work[{work}], {results};
    {name}((const double *[{in_slots}]){{{inputs}}}, (double *[{out_slots}]){{{outputs}}},
           (int[{integer_work}]){{0}}, work, 0);
    {copies}
}}
void run(double *const *at) {{ static const long none[{count}]; run_row(at, none, 0); }}
void run_rows(double *const *at, const long *strides, long rows) {{
    for (long row = 0; row < rows; ++row) run_row(at, strides, row);
}}
"""


def symbols(**sizes: int) -> dict[str, casadi.SX]:
    """A symbolic vector of each name and size."""
    return {name: casadi.SX.sym(name, size) for name, size in sizes.items()}


def function(
    name: str, inputs: Mapping[str, casadi.SX], outputs: Mapping[str, casadi.SX]
) -> casadi.Function:
    """A CasADi function with named inputs, dense outputs and shared subexpressions merged."""
    results = casadi.cse([casadi.densify(casadi.SX(output)) for output in outputs.values()])
    return casadi.Function(name, list(inputs.values()), results, list(inputs), list(outputs))


def c_code(*sources: casadi.Function) -> str:
    """The functions as one C file."""
    generator = casadi.CodeGenerator("function.c", {"casadi_int": "int"})
    for source in sources:
        generator.add(source)
    code = str(generator.dump())
    if all(source.is_a("SXFunction") for source in sources):
        # CasADi tests each address before it uses it. Only its own calls may pass a null one.
        code = re.sub(r"arg\[\d+\]\? (arg\[\d+\]\[\d+\]) : 0", r"\1", code)
        code = re.sub(r"if \(res\[\d+\]!=0\) ", "", code)
    return code


def write_kernel(source: casadi.Function, folder: Path) -> list[Path]:
    """Write a function and its glue as C."""
    (folder / "function.c").write_text(c_code(source))
    places = [f"at[{i}] + row * strides[{i}]" for i in range(source.n_in() + source.n_out())]
    results = {f"result{i}": source.nnz_out(i) for i in range(source.n_out())}
    targets = zip(places[source.n_in() :], results, strict=True)
    glue = _GLUE.format(
        name=source.name(),
        count=len(places),
        inputs=", ".join(places[: source.n_in()]),
        outputs=", ".join(results),
        results=", ".join(f"{result}[{size}]" for result, size in results.items()),
        copies=" ".join(f"memcpy({to}, {result}, sizeof {result});" for to, result in targets),
        in_slots=source.sz_arg(),
        out_slots=source.sz_res(),
        work=source.sz_w() + 1,
        integer_work=source.sz_iw() + 1,
    )
    (folder / "kernel.c").write_text(glue)
    return [folder / "kernel.c"]


def _compiled(source: casadi.Function) -> Compiled:
    write = partial(write_kernel, source)
    library = build_library(source.name(), source.serialize() + _GLUE, write, processor_flags())
    inputs = {name: source.nnz_in(name) for name in source.name_in()}
    outputs = {name: source.nnz_out(name) for name in source.name_out()}
    return Compiled(library.name, inputs, outputs)


@cache
def _loaded(source: casadi.Function | Recipe) -> tuple[Compiled, Any, Any]:
    """What was compiled, and its library with and without the interpreter lock."""
    made = source.compiled(_compiled) if isinstance(source, Recipe) else _compiled(source)
    path = str(cache_directory() / made.file)
    # A tick keeps the interpreter lock, since it could wait long to get it back.
    holding, releasing = ctypes.PyDLL(path), ctypes.CDLL(path)
    holding.run.restype = holding.run_rows.restype = releasing.run_rows.restype = None
    return made, holding, releasing


class Kernel:
    """One compiled function with a buffer for each named input and output.

    Pass arrays by name to use them as the buffers; the rest start at zero. An output may share
    an input's array, and one called `next_x` replaces the input `x`. Matrices are in column order.
    With `rows`, a run evaluates so many times. It steps through the outputs, and through each
    input that was given so many rows.
    Build `source` under `recipe` or `functools.cache`, so that a second kernel of it costs nothing.
    """

    def __init__(self, source: casadi.Function | Recipe, rows: int = 1, /, **arrays: Array) -> None:
        self._source, self._rows = source, rows
        (file, self._inputs, self._outputs), holding, self._releasing = _loaded(source)
        sizes = self._inputs | self._outputs
        if unknown := arrays.keys() - sizes.keys():
            raise KeyError(f"{file} has no {', '.join(sorted(unknown))}")
        self._buffers: dict[str, Array] = {}
        for name, size in sizes.items():
            is_output, replaced = name in self._outputs, name.removeprefix("next_")
            array = arrays.get(name, self._buffers.get(replaced) if is_output else None)
            if array is None:
                array = np.zeros((rows, size) if is_output and rows > 1 else size)
            self._buffers[name] = array
            fits = array.size == size or (array.shape == (rows, size) and array.flags.c_contiguous)
            if array.dtype != np.float64 or not fits or not array.flags.forc:
                raise ValueError(f"{file}: {name} takes {size} contiguous doubles")
            if is_output and not array.flags.writeable:
                raise ValueError(f"{file}: {name} is read-only")
        addresses, strides = self._bound(self._buffers, self._buffers)
        self.run: Callable[[], None] = (
            partial(holding.run, addresses)
            if rows == 1
            else partial(holding.run_rows, addresses, strides, ctypes.c_long(rows))
        )

    def __getitem__(self, name: str) -> Array:
        return self._buffers[name]

    def __deepcopy__(self, memo: dict[int, Any]) -> "Kernel":
        return Kernel(self._source, self._rows, **deepcopy(self._buffers, memo))

    def taking(self, *inputs: str, giving: str = "") -> Callable[..., Any]:
        """A function of these inputs. The others keep the values in their buffers.

        It returns the outputs that `giving` names, with spaces between: each in a new array, or
        as a float if its size is one.
        """
        names = *inputs, *giving.split()
        numbers = frozenset(name for name in names if self[name].size == 1)
        return MethodType(_method(inputs, giving, numbers), _Targets(self, names))

    def over_rows(self, rows: int, **inputs: Array) -> dict[str, Array]:
        """Evaluate once for each row of `inputs`; the other inputs come from their buffers."""
        tables = {
            name: np.ascontiguousarray(inputs[name], np.float64).reshape(rows, size)
            for name, size in self._inputs.items()
            if name in inputs
        }
        results = {name: np.empty((rows, size)) for name, size in self._outputs.items()}
        self._releasing.run_rows(*self._bound(self._buffers | tables, results), ctypes.c_long(rows))
        return results

    def _bound(self, inputs: Mapping[str, Array], outputs: Mapping[str, Array]) -> tuple[Any, Any]:
        """The glue's `at` and `strides`."""
        arrays = [inputs[name] for name in self._inputs] + [outputs[name] for name in self._outputs]
        sizes = *self._inputs.values(), *self._outputs.values()
        strides = [size * (array.size > size) for array, size in zip(arrays, sizes, strict=True)]
        addresses = (ctypes.c_void_p * len(arrays))(*(array.ctypes.data for array in arrays))
        # `run` may outlive its kernel, so the addresses keep their arrays alive.
        vars(addresses)["arrays"] = arrays
        return ctypes.byref(addresses), (ctypes.c_long * len(strides))(*strides)


class _Targets:
    """A kernel's `run` and some of its buffers. A number's is a memoryview, which is quicker."""

    def __init__(self, kernel: Kernel, names: tuple[str, ...]) -> None:
        buffers = [kernel[name] for name in names]
        self.all = kernel.run, *(at.ravel().data if at.size == 1 else at for at in buffers)
        self._origin = kernel, names

    def __deepcopy__(self, memo: dict[int, Any]) -> "_Targets":
        return _Targets(*deepcopy(self._origin, memo))


@cache
def _method(inputs: tuple[str, ...], giving: str, numbers: frozenset[str]) -> Callable[..., Any]:
    """Written out, as a dataclass's methods are: a loop would take twice as long in each tick."""
    buffers = ", ".join(f"_{name}" for name in (*inputs, *giving.split()))
    lines = [f"def call(targets, {', '.join(inputs)}):", f"run, {buffers} = targets.all"]
    lines += [f"_{name}[{0 if name in numbers else '...'}] = {name}" for name in inputs]
    results = [f"_{name}[0]" if name in numbers else f"_{name}.copy()" for name in giving.split()]
    scope: dict[str, Callable[..., Any]] = {}
    exec("\n    ".join([*lines, "run()", f"return {', '.join(results)}"]), scope)
    return scope["call"]
