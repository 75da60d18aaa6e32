/* One real-time iteration of acados's generated solver, references included, in one call.
 * solver.py writes problem.h from the layouts. Thrusts are over the vehicle's mass in here. */

#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "acados_solver_ocp.h"
#include "problem.h"
#include "timeline.c"

enum { NU = OCP_NU, MAX_NODES = 101 };
enum { SOLVED, BAD_INPUT, QP_FAILED, IMPLAUSIBLE };
static const double RESTART_TIME = 0.3;      /* s in which a first guess joins the reference */
static const double PLAUSIBLE_RATE = 100.0;  /* rad/s */

typedef struct {
    double *exchange, *prediction; /* Python's */
    const double *nominal, *belief, *settings;

    int steps, iterations, warm;
    double times[MAX_NODES + 1], last_time;
    double x[MAX_NODES][NX], u[MAX_NODES][NU], values[MAX_NODES][NP];
    double rows[MAX_NODES + 1][ROW_SIZE], offsets[MAX_NODES + 1][OFFSETS];
    ocp_solver_capsule *capsule;
    ocp_nlp_config *config;
    ocp_nlp_dims *dims;
    ocp_nlp_out *out;
} Nmpc;

/* acados reports a failed QP with printf, which could block the loop or corrupt JSON output.
 * Python does not write through this stream, so swapping it during a solve hides nothing else. */
static FILE *real_stdout, *no_stdout;

__attribute__((constructor)) static void open_streams(void) {
    static char buffer[256];
    real_stdout = stdout;
    no_stdout = fmemopen(buffer, sizeof buffer, "w");
}

static void set_bounds(Nmpc *m, int node, const char *field, const double *values) {
    ocp_nlp_in *in = ocp_acados_get_nlp_in(m->capsule);
    ocp_nlp_constraints_model_set(m->config, m->dims, in, node, field, (void *)values);
}

Nmpc *nmpc_create(int steps, int iterations, const double *times, double *exchange,
                  double *prediction) {
    Nmpc *m = calloc(1, sizeof(Nmpc));
    m->exchange = exchange, m->prediction = prediction;
    m->nominal = exchange + EXCHANGE_NOMINAL, m->belief = exchange + EXCHANGE_BELIEF;
    m->settings = exchange + EXCHANGE_SETTINGS;
    m->steps = steps, m->iterations = iterations;
    memcpy(m->times, times, (steps + 1) * sizeof(double));
    m->times[steps + 1] = 2 * times[steps] - times[steps - 1];

    /* acados scales a stage's cost by its length, which our weights already hold. */
    double lengths[MAX_NODES];
    for (int k = 0; k < steps; ++k) lengths[k] = 1;
    m->capsule = ocp_acados_create_capsule();
    ocp_acados_create_with_discretization(m->capsule, steps, lengths);
    m->config = ocp_acados_get_nlp_config(m->capsule);
    m->dims = ocp_acados_get_nlp_dims(m->capsule);
    m->out = ocp_acados_get_nlp_out(m->capsule);
    void *options = ocp_acados_get_nlp_opts(m->capsule);
    ocp_nlp_solver_opts_set(m->config, options, "qp_iter_max", &iterations);
    ocp_acados_update_qp_solver_cond_N(m->capsule, (steps + BLOCK - 1) / BLOCK);
    return m;
}

void nmpc_destroy(Nmpc *m) {
    ocp_acados_free(m->capsule);
    ocp_acados_free_capsule(m->capsule);
    free(m);
}

/* A NaN left in the multipliers or in the QP's memory would fail every later solve. */
void nmpc_reset(Nmpc *m) {
    ocp_acados_reset(m->capsule, 1);
    m->warm = 0;
}

static double attitude_dot(const double *a, const double *b) {
    double sum = 0;
    for (int i = STATE_ATTITUDE; i < STATE_BODY_RATE; ++i) sum += a[i] * b[i];
    return sum;
}

static void align_attitude(double *x, const double *with) {
    const double scale = copysign(1 / sqrt(attitude_dot(x, x)), attitude_dot(x, with));
    for (int i = STATE_ATTITUDE; i < STATE_BODY_RATE; ++i) x[i] *= scale;
}

/* `motion` starts with a position and a velocity, as a state and a row both do. */
static void reference_at(Nmpc *m, int k, const double *motion, double *x, double *u) {
    const double *inputs[] = {m->rows[k], m->rows[k + 1], m->nominal, m->belief,
                              m->settings, motion, m->offsets[k]};
    double *outputs[] = {x, u};
    reference(inputs, outputs, NULL, NULL, NULL);
}

static void start_afresh(Nmpc *m, const double *now) {
    double offset[NX];
    for (int k = 0; k <= m->steps; ++k) {
        reference_at(m, k, m->rows[k], m->x[k], m->u[k]);
        align_attitude(m->x[k], k ? m->x[k - 1] : now);
    }
    for (int i = 0; i < NX; ++i) offset[i] = now[i] - m->x[0][i];
    for (int k = 0; k <= m->steps; ++k)
        for (int i = 0; i < NX; ++i) m->x[k][i] += offset[i] * exp(-m->times[k] / RESTART_TIME);
}

/* Move the last solution forward in time. The final interval is extrapolated. */
static void shift(Nmpc *m, double elapsed) {
    double x[MAX_NODES][NX], u[MAX_NODES][NU];
    memcpy(x, m->x, (m->steps + 1) * sizeof x[0]);
    memcpy(u, m->u, m->steps * sizeof u[0]);
    for (int k = 0, j = 0; k <= m->steps; ++k) {
        const double t = m->times[k] + elapsed;
        while (j < m->steps - 1 && m->times[j + 1] <= t) ++j;
        const double share = (t - m->times[j]) / (m->times[j + 1] - m->times[j]);
        const int next = j < m->steps - 1 ? j + 1 : j;
        for (int i = 0; i < NX; ++i) m->x[k][i] = x[j][i] + share * (x[j + 1][i] - x[j][i]);
        for (int i = 0; i < NU; ++i) m->u[k][i] = u[j][i] + share * (u[next][i] - u[j][i]);
    }
}

static void load(Nmpc *m, const double *now) {
    const double mass = m->nominal[VEHICLE_MASS];
    double lowest[NU], highest[NU];
    for (int i = 0; i < NU; ++i) {
        lowest[i] = m->belief[BELIEF_THRUST_MIN] / mass;
        highest[i] = m->belief[BELIEF_THRUST_MAX] / mass;
    }
    memcpy(m->x[0], now, sizeof m->x[0]);
    set_bounds(m, 0, "lbx", now);
    set_bounds(m, 0, "ubx", now);
    for (int k = 0; k <= m->steps; ++k) {
        double x[NX], u[NU], costate[NX] = {0};
        double dt = m->times[k + 1] - m->times[k], *values = m->values[k];
        if (k) align_attitude(m->x[k], m->x[k - 1]);
        if (k < m->steps) ocp_nlp_out_get(m->config, m->dims, m->out, k, "pi", costate);
        reference_at(m, k, m->x[k], x, u);
        const double *inputs[] = {m->rows[k], m->rows[k + 1], m->nominal, m->belief,
                                  m->settings, x, u, m->x[k], m->u[k], costate, &dt};
        parameters(inputs, &values, NULL, NULL, NULL);
        ocp_acados_update_params(m->capsule, k, values, NP);
        ocp_nlp_out_set(m->config, m->dims, m->out, k, "x", m->x[k]);
        if (k == m->steps) break;
        ocp_nlp_out_set(m->config, m->dims, m->out, k, "u", m->u[k]);
        set_bounds(m, k, "lbu", lowest);
        set_bounds(m, k, "ubu", highest);
    }
}

static int all_finite(const double *values, int count) {
    double sum = 0;
    for (int i = 0; i < count; ++i) sum += values[i];
    return isfinite(sum);
}

static int solve(Nmpc *m) {
    for (int k = 0; k <= m->steps; ++k)
        if (!all_finite(m->values[k], NP) || !all_finite(m->x[k], NX)) return BAD_INPUT;
    stdout = no_stdout;
    const int status = ocp_acados_solve(m->capsule);
    stdout = real_stdout;
    ocp_nlp_solver *solver = ocp_acados_get_nlp_solver(m->capsule);
    int iterations;
    ocp_nlp_get(m->config, solver, "qp_iter", &iterations);
    ocp_nlp_get(m->config, solver, "time_tot", m->exchange + EXCHANGE_SOLVE_TIME);
    m->exchange[EXCHANGE_AT_LIMIT] = iterations >= m->iterations;
    if (status != ACADOS_SUCCESS) return QP_FAILED;
    for (int k = 0; k <= m->steps; ++k) {
        ocp_nlp_out_get(m->config, m->dims, m->out, k, "x", m->x[k]);
        if (k < m->steps) ocp_nlp_out_get(m->config, m->dims, m->out, k, "u", m->u[k]);
        if (!all_finite(m->x[k], NX) || !all_finite(m->u[k], NU)) return QP_FAILED;
        for (int i = STATE_BODY_RATE; i < STATE_THRUSTS; ++i)
            if (fabs(m->x[k][i]) > PLAUSIBLE_RATE) return IMPLAUSIBLE;
        /* A step that stretches a quaternion this far has left its linearisation behind. */
        if (m->settings[SETTINGS_SAFEGUARDS] && attitude_dot(m->x[k], m->x[k]) > 4) return IMPLAUSIBLE;
    }
    return SOLVED;
}

static void sample_offsets(Nmpc *m, const Timeline *derated, const double *time, double *offsets) {
    const double *shortfall = m->exchange + EXCHANGE_SHORTFALL;
    if (derated->count && *shortfall > 1e-4) {
        double row[DERATING_COLUMNS];
        const double *inputs[] = {row, shortfall};
        sample_timeline(derated, time, row);
        derate(inputs, &offsets, NULL, NULL, NULL);
    } else {
        memset(offsets, 0, OFFSETS * sizeof(double));
    }
}

int nmpc_step(Nmpc *m, const Timeline *timeline, const Timeline *derated) {
    const double mass = m->nominal[VEHICLE_MASS], *state = m->exchange + EXCHANGE_STATE;
    const double time = m->exchange[EXCHANGE_TIME], elapsed = time - m->last_time;
    double now[NX];
    for (int i = 0; i < NX; ++i) now[i] = i < STATE_THRUSTS ? state[i] : state[i] / mass;
    for (int k = 0; k <= m->steps + 1; ++k) {
        const double t = time + m->times[k];
        sample_timeline(timeline, &t, m->rows[k]);
        sample_offsets(m, derated, &t, m->offsets[k]);
    }
    if (m->warm && fabs(elapsed) < m->times[m->steps] / 4) {
        shift(m, elapsed);
        align_attitude(now, m->x[0]);
    } else {
        start_afresh(m, now);
    }
    load(m, now);

    const int outcome = solve(m);
    if (outcome != SOLVED) {
        nmpc_reset(m);
        return outcome;
    }
    m->warm = 1;
    m->last_time = time;
    for (int i = 0; i < NU; ++i)
        m->exchange[EXCHANGE_THRUSTS + i] = fmin(
            fmax(m->u[0][i] * mass, m->belief[BELIEF_THRUST_MIN]), m->belief[BELIEF_THRUST_MAX]);
    for (int k = 0; k <= m->steps; ++k) memcpy(m->prediction + 3 * k, m->x[k], 3 * sizeof(double));
    return SOLVED;
}
