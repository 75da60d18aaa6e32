"""The named parts of a vector, declared once for Python and CasADi."""

from typing import TYPE_CHECKING, Any

import casadi
import numpy as np
from numpy.typing import NDArray


class Layout:
    """Parts in order, each with its size, as in `STATE = Layout(position=3, mass=1)`.

    A part's attribute indexes a NumPy or CasADi vector: `state[STATE.position]`. It is a slice, or
    a plain index for a part of size one.
    """

    def __init__(self, **sizes: int) -> None:
        self.sizes, self.size = sizes, sum(sizes.values())
        self.starts = dict(zip(sizes, np.cumsum([0, *sizes.values()]).tolist(), strict=False))
        for name, start in self.starts.items():
            if hasattr(self, name):
                raise ValueError(f"a part of a layout cannot be called {name}")
            setattr(self, name, start if sizes[name] == 1 else slice(start, start + sizes[name]))

    if TYPE_CHECKING:  # at run time it would slow every look-up

        def __getattr__(self, name: str) -> Any: ...

    def span(self, first: str, last: str) -> slice:
        """From the start of one part to the end of another."""
        return slice(self.starts[first], self.starts[last] + self.sizes[last])

    def indices(self, *names: str) -> NDArray[np.intp]:
        """The places of some parts, in the order given."""
        return np.r_[tuple(self.span(name, name) for name in names)]

    def split(self, vector: Any) -> dict[str, Any]:
        """The parts of a vector by name. Those of an array are views, also at size one."""
        return {name: vector[self.span(name, name)] for name in self.sizes}

    def pack(self, **parts: Any) -> NDArray[np.float64]:
        """An array of numbers, in which a part that is not given is zero."""
        vector = np.zeros(self.size)
        for name, value in parts.items():
            vector[self.span(name, name)] = value
        return vector

    def join(self, **parts: Any) -> casadi.SX:
        """A symbolic vector, in which a part that is not given is zero."""
        vector = casadi.SX.zeros(self.size)
        for name, value in parts.items():
            vector[self.span(name, name)] = value
        return vector
