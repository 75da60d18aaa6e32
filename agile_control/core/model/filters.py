"""Limits and filters as CasADi expressions. Filters take their step, so any rate works."""

from casadi import SX, fmax, fmin, pi, sqrt, sumsqr, tan, vertcat


def clip(value: SX, lowest: SX, highest: SX) -> SX:
    """Each element within its bounds."""
    return fmin(fmax(value, lowest), highest)


def length(vector: SX) -> SX:
    """The Euclidean norm, never quite zero."""
    return sqrt(sumsqr(vector) + 1e-18)


def shortened(vector: SX, longest: SX) -> SX:
    """The vector, scaled down if it is longer than `longest`."""
    return vector * fmin(1, longest / length(vector))


def butterworth(memory: SX, signal: SX, cutoff: SX, dt: SX) -> tuple[SX, SX]:
    """One step of a second-order Butterworth low-pass [Hz, s]: the output and the next memory.

    It is the bilinear transform, in a form whose memory (twice the signal's length, zero at rest)
    stays valid when the step changes.
    """
    size = signal.numel()
    gain = tan(pi * fmin(cutoff * dt, 0.45))
    slope = (memory[:size] + gain * (signal - memory[size:])) / (1 + gain * (gain + sqrt(2)))
    output = memory[size:] + gain * slope
    return output, 2 * vertcat(slope, output) - memory
