/* The allocation's QP on OSQP's embedded solver, which neither allocates nor takes signals.
 * allocation.py generates workspace.h and the places in `exchange`. */

#include <math.h>
#include <string.h>

#include "osqp.h"
#include "workspace.h"

static double clipped(double value, double lowest, double highest) {
    return fmin(fmax(value, lowest), highest);
}

static double miss(const double *cost, const double *wanted, const double *thrusts) {
    double sum = 0;
    for (int i = 0; i < 4; ++i)
        for (int j = 0; j < 4; ++j)
            sum += (thrusts[i] - wanted[i]) * cost[4 * i + j] * (thrusts[j] - wanted[j]);
    return sum;
}

/* All callers share the one solver, so all that it remembers is kept in `exchange`. */
void allocate(double *exchange) {
    const double *cost = exchange + EXCHANGE_COST, *wanted = exchange + EXCHANGE_WANTED;
    const double unit = exchange[EXCHANGE_UNIT];
    const double lowest = exchange[EXCHANGE_LOWEST], highest = exchange[EXCHANGE_HIGHEST];
    double *x = exchange + EXCHANGE_PRIMAL, *y = exchange + EXCHANGE_DUAL;
    double *thrusts = exchange + EXCHANGE_THRUSTS;
    double triangle[10], gradient[4] = {0}, lower[4], upper[4], cut[4];
    for (int i = 0, at = 0; i < 4; ++i) {
        for (int j = 0; j <= i; ++j) triangle[at++] = cost[4 * i + j];
        for (int j = 0; j < 4; ++j) gradient[i] -= cost[4 * i + j] * wanted[j] / unit;
        lower[i] = lowest / unit, upper[i] = highest / unit;
        cut[i] = clipped(wanted[i], lowest, highest);
    }
    const int failed = osqp_update_data_mat(&solver, triangle, NULL, 10, NULL, NULL, 0) ||
                       osqp_update_data_vec(&solver, gradient, lower, upper) ||
                       osqp_update_rho(&solver, exchange[EXCHANGE_RHO]) ||
                       osqp_warm_start(&solver, x, y) || osqp_solve(&solver);
    for (int i = 0; i < 4; ++i) thrusts[i] = clipped(unit * solver.solution->x[i], lowest, highest);

    if (!failed && solver.info->status_val == OSQP_SOLVED) {
        memcpy(x, solver.solution->x, 4 * sizeof(double));
        memcpy(y, solver.solution->y, 4 * sizeof(double));
        exchange[EXCHANGE_RHO] = solver.settings->rho;
        return;
    }
    /* An unfinished solution still serves if it beats plain clipping. The next starts afresh. */
    if (failed || !(miss(cost, wanted, thrusts) < miss(cost, wanted, cut)))
        memcpy(thrusts, cut, sizeof cut);
    for (int i = 0; i < 4; ++i) x[i] = y[i] = 0;
    exchange[EXCHANGE_RHO] = FIRST_RHO;
}
