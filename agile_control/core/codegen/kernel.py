"""A CasADi function as compiled C, bound to fixed NumPy buffers."""

import ctypes
from collections.abc import Callable, Mapping
from functools import cache, partial
from pathlib import Path
from typing import Any

import casadi
import numpy as np

from agile_control.core.codegen.compiler import build_library, processor_flags
from agile_control.core.codegen.native import native_function
from agile_control.core.codegen.routine import Array, Call, address, entry_of, routine

# Outputs pass through scratch space, so that one may share its buffer with an input.
_WRAPPER = """
#include <math.h>
#include <string.h>

/* As the C library's, which pass over a NaN, but with no call that spills every register. */
static inline double lesser(double x, double y) {{ return x < y || y != y ? x : y; }}
static inline double greater(double x, double y) {{ return x > y || y != y ? x : y; }}
#define fmin lesser
#define fmax greater
#include "function.c"

void run_rows(double *const *buffers, const long *strides, long rows) {{
    static const int sizes[] = {{{sizes}}};
    const double *inputs[{input_slots}];
    double *outputs[{output_slots}], scratch[{scratch}], work[{work}];
    casadi_int integer_work[{integer_work}];
    for (long row = 0; row < rows; ++row) {{
        for (int i = 0; i < {inputs}; ++i) inputs[i] = buffers[i] + row * strides[i];
        for (int i = 0, at = 0; i < {outputs}; at += sizes[i++]) outputs[i] = scratch + at;
        {name}(inputs, outputs, integer_work, work, 0);
        for (int i = 0, at = 0; i < {outputs}; at += sizes[i++])
            memcpy(buffers[{inputs} + i] + row * strides[{inputs} + i], scratch + at,
                   sizes[i] * sizeof(double));
    }}
}}

void run(double *const *buffers) {{
    static const long strides[{inputs} + {outputs}];
    run_rows(buffers, strides, 1);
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


def write_functions(path: Path, *sources: casadi.Function) -> None:
    """Write functions as one C file."""
    generator = casadi.CodeGenerator(path.name, {"casadi_int": "int"})
    for source in sources:
        generator.add(source)
    path.write_text(generator.dump())


def write_kernel(source: casadi.Function, folder: Path) -> list[Path]:
    """Write a function and its calling wrapper as C."""
    sizes = [source.nnz_out(i) for i in range(source.n_out())]
    write_functions(folder / "function.c", source)
    wrapper = folder / "kernel.c"
    wrapper.write_text(
        _WRAPPER.format(
            name=source.name(),
            sizes=", ".join(map(str, sizes)),
            inputs=source.n_in(),
            outputs=source.n_out(),
            input_slots=source.sz_arg(),
            output_slots=source.sz_res(),
            scratch=sum(sizes),
            work=source.sz_w() + 1,
            integer_work=source.sz_iw() + 1,
        )
    )
    return [wrapper]


@cache
def _loaded(source: casadi.Function) -> tuple[dict[str, int], dict[str, int], Any, Any]:
    """The sizes of the inputs and of the outputs, and the C functions `run` and `run_rows`."""
    identity = source.serialize() + _WRAPPER
    write = partial(write_kernel, source)
    path = str(build_library(source.name(), identity, write, processor_flags()))
    inputs = {name: source.nnz_in(name) for name in source.name_in()}
    outputs = {name: source.nnz_out(name) for name in source.name_out()}
    library = ctypes.CDLL(path)
    return inputs, outputs, library.run, library.run_rows


class Kernel:
    """One compiled function with a buffer for each named input and output.

    Pass arrays by name to use them as the buffers; the rest start at zero. An output may share
    an input's array. Matrices are in column order. Build `source` under `functools.cache`, so
    that a second kernel of it costs nothing.
    """

    def __init__(self, source: casadi.Function, **arrays: Array) -> None:
        # `entry` is the C function, which takes the addresses of the inputs, then the outputs.
        self._inputs, self._outputs, self.entry, self._run_rows = _loaded(source)
        sizes = self._inputs | self._outputs
        for name, array in arrays.items():
            if name not in sizes:
                raise KeyError(f"{source.name()} has no {name}")
            if array.dtype != np.float64 or array.size != sizes[name] or not array.flags.forc:
                raise ValueError(f"{source.name()}: {name} takes {sizes[name]} contiguous doubles")
            if name in self._outputs and not array.flags.writeable:
                raise ValueError(f"{source.name()}: {name} is read-only")
        self._buffers = {
            name: arrays[name] if name in arrays else np.zeros(size) for name, size in sizes.items()
        }
        buffers = [self._buffers[name] for name in (*self._inputs, *self._outputs)]
        self.call = Call(self.entry, _pointers(buffers))
        self.run = routine(self.call)

    def __getitem__(self, name: str) -> Array:
        return self._buffers[name]

    def __call__(self) -> None:
        """Evaluate. A hot loop may keep `run` instead, which saves a Python frame."""
        self.run()

    def taking(self, *names: str, result: object = None) -> Callable[..., Any]:
        """A function that writes its arguments to these inputs, evaluates, and returns `result`."""
        return routine(*(self._buffers[name] for name in names), self.call, result=result)

    def over_rows(self, rows: int, **inputs: Array) -> dict[str, Array]:
        """Evaluate once for each row of `inputs`; the other inputs come from their buffers."""
        arrays, strides = [], []
        for name, size in self._inputs.items():
            if name in inputs:
                arrays.append(np.ascontiguousarray(inputs[name], np.float64).reshape(rows, size))
            else:
                arrays.append(self._buffers[name])
            strides.append(size if name in inputs else 0)
        results = {name: np.empty((rows, size)) for name, size in self._outputs.items()}
        strides.extend(self._outputs.values())
        self._run_rows(
            _pointers([*arrays, *results.values()]),
            (ctypes.c_long * len(strides))(*strides),
            ctypes.c_long(rows),
        )
        return results


@cache
def evaluator(source: casadi.Function) -> Callable[..., list[Array]]:
    """The function from input vectors to new outputs. It keeps no buffer, so is thread-safe."""
    inputs, outputs, entry, _ = _loaded(source)
    sizes = *inputs.values(), *outputs.values()
    run = native_function("evaluate", [entry_of(entry), len(sizes), *sizes], keeps=entry)

    def evaluate(*vectors: Array) -> list[Array]:
        results = [np.empty(size) for size in outputs.values()]
        run(*vectors, *results)
        return results

    return evaluate


def _pointers(arrays: list[Array]) -> "ctypes.Array[ctypes.c_void_p]":
    pointers = (ctypes.c_void_p * len(arrays))(*map(address, arrays))
    # `run` may outlive its kernel, so the addresses keep their arrays alive.
    vars(pointers)["arrays"] = arrays
    return pointers
