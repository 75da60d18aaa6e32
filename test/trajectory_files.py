"""Small trajectory files whose true motion is known."""

import numpy as np

RADIUS, RATE = 3.0, 2.0


def helix(times, order=0):
    """A derivative of a rising circle."""
    phase = RATE * np.asarray(times) + order * np.pi / 2
    height = {0: 2 + 0.1 * np.asarray(times), 1: 0.1}.get(order, 0) + 0 * phase
    size = RADIUS * RATE**order
    return np.stack([size * np.cos(phase), size * np.sin(phase), height], axis=1)


def as_csv(header, *columns, digits=6):
    rows = np.column_stack(columns)
    return "".join(f"{line}\n" for line in [header, *(_row(row, digits) for row in rows)])


def helix_csv(rows=201, step=0.01):
    times = step * np.arange(rows)
    return as_csv("t,p_x,p_y,p_z", times, helix(times))


def saved(folder, content, name="lap.csv"):
    path = folder / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def _row(values, digits):
    return ",".join(f"{value:.{digits}f}" for value in values)
