"""Field declarations for messages. Each `doc` states the unit, frame and invalid value."""

from collections.abc import Sequence
from dataclasses import field
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
IDENTITY = (1.0, 0.0, 0.0, 0.0)


def vector(default: int | Sequence[float], doc: str) -> Any:
    """A float64 array of fixed length, zero unless values are given. Write into it in place."""
    values = [0.0] * default if isinstance(default, int) else list(default)
    return field(
        default_factory=lambda: np.array(values, dtype=np.float64),
        metadata={"doc": doc, "length": len(values)},
    )


def scalar(default: float | bool | str | bytes, doc: str) -> Any:
    """A float, int, bool, string or bytes. The type of the default is the type on the wire."""
    return field(default=default, metadata={"doc": doc})
