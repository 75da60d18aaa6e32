/* The value and derivatives of a piecewise polynomial. piecewise.py describes the arrays. */

#include <string.h>

/* Writes `orders` rows of `axes` numbers, for a time that is clamped to the curve's own. */
void evaluate(const double *breaks, const double *coefficients, int pieces, int terms, int axes,
              int orders, double time, double *restrict out) {
    time = time < 0 ? 0 : time > breaks[pieces] ? breaks[pieces] : time;
    long low = 0, high = pieces - 1;
    while (low < high) {
        const long middle = (low + high + 1) / 2;
        if (breaks[middle] <= time) low = middle; else high = middle - 1;
    }
    const double since = time - breaks[low];
    memset(out, 0, orders * axes * sizeof(double));
    for (int power = terms - 1; power >= 0; --power) {
        const double *term = coefficients + (low * terms + power) * axes;
        double factor = 1; /* that differentiating `order` times puts on this power */
        for (int order = 0; order < orders && order <= power; factor *= power - order++)
            for (int axis = 0; axis < axes; ++axis)
                out[order * axes + axis] = out[order * axes + axis] * since + factor * term[axis];
    }
}

void evaluate_all(const double *breaks, const double *coefficients, int pieces, int terms, int axes,
                  int orders, const double *times, int count, double *out) {
    for (long i = 0; i < count; ++i)
        evaluate(breaks, coefficients, pieces, terms, axes, orders, times[i], out + i * orders * axes);
}
