/* The allocation's QP: by pivoting, or on OSQP's embedded solver, which neither allocates nor
 * takes signals. allocation.py generates workspace.h and the places in `exchange`. */

#include <math.h>
#include <string.h>

#include "osqp.h"
#include "workspace.h"

enum { MOST_PIVOTS = 32 };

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

/* The best thrusts with each rotor that is `held` (-1 or 1) at that bound, and the rest free. */
static void best_with(const int *held, const double *cost, const double *wanted, double lowest,
                      double highest, double *thrusts) {
    double rows[4][5]; /* equations in thrusts - wanted, which need no row exchanges */
    for (int i = 0; i < 4; ++i) {
        for (int j = 0; j < 4; ++j) rows[i][j] = held[i] ? i == j : cost[4 * i + j];
        rows[i][4] = held[i] ? (held[i] < 0 ? lowest : highest) - wanted[i] : 0;
    }
    for (int pivot = 0; pivot < 4; ++pivot)
        for (int i = 0; i < 4; ++i) {
            if (i == pivot || held[i]) continue;
            const double share = rows[i][pivot] / rows[pivot][pivot];
            for (int j = pivot; j < 5; ++j) rows[i][j] -= share * rows[pivot][j];
        }
    for (int i = 0; i < 4; ++i)
        thrusts[i] = held[i] ? (held[i] < 0 ? lowest : highest) : wanted[i] + rows[i][4] / rows[i][i];
}

/* Murty's rule: hold or free the first rotor that breaks the conditions of an optimum. */
static int solve_by_pivoting(const double *cost, const double *wanted, double lowest,
                             double highest, double *thrusts) {
    int held[4];
    for (int i = 0; i < 4; ++i) held[i] = (wanted[i] > highest) - (wanted[i] < lowest);
    for (int pivots = 0; pivots < MOST_PIVOTS; ++pivots) {
        best_with(held, cost, wanted, lowest, highest, thrusts);
        int i = 0;
        for (; i < 4; ++i) {
            double slope = 0;
            for (int j = 0; j < 4; ++j) slope += cost[4 * i + j] * (thrusts[j] - wanted[j]);
            if (!(held[i] ? held[i] * slope <= 0 : lowest <= thrusts[i] && thrusts[i] <= highest))
                break;
        }
        if (i == 4) return 1;
        held[i] = held[i] ? 0 : thrusts[i] > highest ? 1 : -1;
    }
    return 0;
}

/* All callers share the one solver, so all that it remembers is kept in `exchange`. */
void allocate(double *exchange) {
    const double *cost = exchange + EXCHANGE_COST, *wanted = exchange + EXCHANGE_WANTED;
    const double unit = exchange[EXCHANGE_UNIT];
    const double lowest = exchange[EXCHANGE_LOWEST], highest = exchange[EXCHANGE_HIGHEST];
    double *x = exchange + EXCHANGE_PRIMAL, *y = exchange + EXCHANGE_DUAL;
    double *thrusts = exchange + EXCHANGE_THRUSTS;
    if (exchange[EXCHANGE_TRY_PIVOTING] && solve_by_pivoting(cost, wanted, lowest, highest, thrusts))
        return;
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
