/* One real-time iteration on acados, references included, in one call. nmpc_problem.py generates
 * the functions and the sizes in problem.h. Thrusts are over the vehicle's mass in here. */

#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "acados_c/external_function_interface.h"
#include "acados_c/ocp_nlp_interface.h"
#include "problem.h"
#include "timeline.c"

enum { NU = 4, ATTITUDE = 6, BODY_RATE = 10, THRUSTS = 13, MAX_NODES = 101 };
enum { SOLVED, BAD_INPUT, QP_FAILED, IMPLAUSIBLE };
static const double RESTART_TIME = 0.3;      /* s in which a first guess joins the reference */
static const double PLAUSIBLE_RATE = 100.0;  /* rad/s */

typedef external_function_param_casadi Function;

typedef struct {
    /* Shared with Python. */
    const double *time, *state, *nominal, *belief, *settings, *shortfall;
    double *thrusts, *prediction, *solve_time;

    int steps, warm;
    double times[MAX_NODES + 1], last_time;
    double x[MAX_NODES][NX], u[MAX_NODES][NU], values[MAX_NODES][NP];
    double rows[MAX_NODES + 1][COLUMNS], offsets[MAX_NODES + 1][OFFSETS];
    Function dynamics[MAX_NODES], cost[MAX_NODES];
    ocp_nlp_plan_t *plan;
    ocp_nlp_config *config;
    ocp_nlp_dims *dims;
    ocp_nlp_in *in;
    ocp_nlp_out *out;
    void *options;
    ocp_nlp_solver *solver;
} Nmpc;

#define BIND(function, name)                                \
    do {                                                    \
        (function)->casadi_fun = name;                      \
        (function)->casadi_work = name##_work;              \
        (function)->casadi_n_in = name##_n_in;              \
        (function)->casadi_n_out = name##_n_out;            \
        (function)->casadi_sparsity_in = name##_sparsity_in;   \
        (function)->casadi_sparsity_out = name##_sparsity_out; \
        external_function_param_casadi_create(function, NP);   \
    } while (0)

static void set_bounds(Nmpc *m, int node, const char *field, const void *values) {
    ocp_nlp_constraints_model_set(m->config, m->dims, m->in, node, field, (void *)values);
}

static void create_dimensions(Nmpc *m) {
    int nx[MAX_NODES], nu[MAX_NODES], none[MAX_NODES] = {0};
    for (int k = 0; k <= m->steps; ++k) nx[k] = NX, nu[k] = k < m->steps ? NU : 0;
    m->dims = ocp_nlp_dims_create(m->config);
    ocp_nlp_dims_set_opt_vars(m->config, m->dims, "nx", nx);
    ocp_nlp_dims_set_opt_vars(m->config, m->dims, "nu", nu);
    ocp_nlp_dims_set_opt_vars(m->config, m->dims, "nz", none);
    ocp_nlp_dims_set_opt_vars(m->config, m->dims, "ns", none);
    for (int k = 0; k <= m->steps; ++k) {
        int fixed = k == 0 ? NX : 0, residuals = NY + nu[k];
        ocp_nlp_dims_set_constraints(m->config, m->dims, k, "nbx", &fixed);
        ocp_nlp_dims_set_constraints(m->config, m->dims, k, "nbxe", &fixed);
        ocp_nlp_dims_set_constraints(m->config, m->dims, k, "nbu", &nu[k]);
        ocp_nlp_dims_set_cost(m->config, m->dims, k, "ny", &residuals);
    }
}

/* The weights are part of the residuals, so acados gets an identity and a zero reference. */
static void create_stages(Nmpc *m) {
    int indices[NX];
    for (int i = 0; i < NX; ++i) indices[i] = i;
    m->in = ocp_nlp_in_create(m->config, m->dims);
    set_bounds(m, 0, "idxbx", indices);
    set_bounds(m, 0, "idxbxe", indices);
    for (int k = 0; k <= m->steps; ++k) {
        const int residuals = k < m->steps ? NY + NU : NY;
        double identity[(NY + NU) * (NY + NU)] = {0}, zero[NY + NU] = {0}, one = 1;
        for (int i = 0; i < residuals; ++i) identity[i * (residuals + 1)] = 1;
        if (k < m->steps) {
            BIND(&m->cost[k], stage_cost);
            BIND(&m->dynamics[k], dynamics);
            ocp_nlp_dynamics_model_set(m->config, m->dims, m->in, k, "disc_dyn_fun_jac",
                                       &m->dynamics[k]);
            set_bounds(m, k, "idxbu", indices);
        } else {
            BIND(&m->cost[k], final_cost);
        }
        ocp_nlp_cost_model_set(m->config, m->dims, m->in, k, "nls_y_fun_jac", &m->cost[k]);
        ocp_nlp_cost_model_set(m->config, m->dims, m->in, k, "W", identity);
        ocp_nlp_cost_model_set(m->config, m->dims, m->in, k, "yref", zero);
        ocp_nlp_cost_model_set(m->config, m->dims, m->in, k, "scaling", &one);
    }
}

static void create_options(Nmpc *m, int iterations) {
    int blocks = (m->steps + BLOCK - 1) / BLOCK;
    double stationarity = 1e-3, feasibility = 1e-6, complementarity = 1e-4;
    m->options = ocp_nlp_solver_opts_create(m->config, m->dims);
    ocp_nlp_solver_opts_set(m->config, m->options, "qp_cond_N", &blocks);
    ocp_nlp_solver_opts_set(m->config, m->options, "qp_hpipm_mode", "SPEED");
    ocp_nlp_solver_opts_set(m->config, m->options, "qp_iter_max", &iterations);
    ocp_nlp_solver_opts_set(m->config, m->options, "qp_tol_stat", &stationarity);
    ocp_nlp_solver_opts_set(m->config, m->options, "qp_tol_eq", &feasibility);
    ocp_nlp_solver_opts_set(m->config, m->options, "qp_tol_ineq", &feasibility);
    ocp_nlp_solver_opts_set(m->config, m->options, "qp_tol_comp", &complementarity);
}

Nmpc *nmpc_create(int steps, const double *times, int iterations, double *const *shared) {
    Nmpc *m = calloc(1, sizeof(Nmpc));
    m->time = shared[0], m->state = shared[1], m->nominal = shared[2], m->belief = shared[3];
    m->settings = shared[4], m->shortfall = shared[5], m->thrusts = shared[6];
    m->prediction = shared[7], m->solve_time = shared[8];
    m->steps = steps;
    memcpy(m->times, times, (steps + 1) * sizeof(double));
    m->times[steps + 1] = 2 * times[steps] - times[steps - 1];

    m->plan = ocp_nlp_plan_create(steps);
    m->plan->nlp_solver = SQP_RTI;
    m->plan->ocp_qp_solver_plan.qp_solver = PARTIAL_CONDENSING_HPIPM;
    for (int k = 0; k <= steps; ++k) {
        m->plan->nlp_cost[k] = NONLINEAR_LS;
        m->plan->nlp_constraints[k] = BGH;
        if (k < steps) m->plan->nlp_dynamics[k] = DISCRETE_MODEL;
    }
    m->config = ocp_nlp_config_create(*m->plan);
    create_dimensions(m);
    create_stages(m);
    create_options(m, iterations);
    m->out = ocp_nlp_out_create(m->config, m->dims);
    m->solver = ocp_nlp_solver_create(m->config, m->dims, m->options);
    ocp_nlp_precompute(m->solver, m->in, m->out);
    return m;
}

void nmpc_destroy(Nmpc *m) {
    ocp_nlp_solver_opts_destroy(m->options);
    ocp_nlp_in_destroy(m->in);
    ocp_nlp_out_destroy(m->out);
    ocp_nlp_solver_destroy(m->solver);
    ocp_nlp_dims_destroy(m->dims);
    ocp_nlp_config_destroy(m->config);
    ocp_nlp_plan_destroy(m->plan);
    for (int k = 0; k < m->steps; ++k) external_function_param_casadi_free(&m->dynamics[k]);
    for (int k = 0; k <= m->steps; ++k) external_function_param_casadi_free(&m->cost[k]);
    free(m);
}

/* A NaN left in the multipliers or in the QP's memory would fail every later solve. */
void nmpc_reset(Nmpc *m) {
    double zero[2 * (NX + NU)] = {0};
    for (int k = 0; k <= m->steps; ++k) {
        ocp_nlp_out_set(m->config, m->dims, m->out, k, "lam", zero);
        ocp_nlp_out_set(m->config, m->dims, m->out, k, "t", zero);
        if (k < m->steps) ocp_nlp_out_set(m->config, m->dims, m->out, k, "pi", zero);
    }
    ocp_nlp_solver_reset_qp_memory(m->solver, m->in, m->out);
    m->warm = 0;
}

/* For fault injection: the next solve starts from a guess that is not a number. */
void nmpc_corrupt(Nmpc *m) {
    m->x[1][BODY_RATE] = NAN;
    m->warm = 1;
    m->last_time = *m->time;
}

static double attitude_dot(const double *a, const double *b) {
    double sum = 0;
    for (int i = ATTITUDE; i < BODY_RATE; ++i) sum += a[i] * b[i];
    return sum;
}

static void align_attitude(double *x, const double *with) {
    const double scale = copysign(1 / sqrt(attitude_dot(x, x)), attitude_dot(x, with));
    for (int i = ATTITUDE; i < BODY_RATE; ++i) x[i] *= scale;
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
    const double mass = m->nominal[MASS];
    double lowest[NU], highest[NU];
    for (int i = 0; i < NU; ++i)
        lowest[i] = m->belief[THRUST_MIN] / mass, highest[i] = m->belief[THRUST_MAX] / mass;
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
        m->cost[k].set_param(&m->cost[k], values);
        ocp_nlp_out_set(m->config, m->dims, m->out, k, "x", m->x[k]);
        if (k == m->steps) break;
        m->dynamics[k].set_param(&m->dynamics[k], values);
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
    const int status = ocp_nlp_solve(m->solver, m->in, m->out);
    ocp_nlp_get(m->config, m->solver, "time_tot", m->solve_time);
    if (status != ACADOS_SUCCESS) return QP_FAILED;
    for (int k = 0; k <= m->steps; ++k) {
        ocp_nlp_out_get(m->config, m->dims, m->out, k, "x", m->x[k]);
        if (k < m->steps) ocp_nlp_out_get(m->config, m->dims, m->out, k, "u", m->u[k]);
        if (!all_finite(m->x[k], NX) || !all_finite(m->u[k], NU)) return QP_FAILED;
        for (int i = BODY_RATE; i < THRUSTS; ++i)
            if (fabs(m->x[k][i]) > PLAUSIBLE_RATE) return IMPLAUSIBLE;
        /* A step that stretches a quaternion this far has left its linearisation behind. */
        if (m->settings[SAFEGUARDS] && attitude_dot(m->x[k], m->x[k]) > 4) return IMPLAUSIBLE;
    }
    return SOLVED;
}

static void sample_retreat(Nmpc *m, const Timeline *retreats, const double *time, double *offsets) {
    if (retreats->count && *m->shortfall > 1e-4) {
        double row[RETREAT_COLUMNS];
        const double *inputs[] = {row, m->shortfall};
        sample_timeline(retreats, time, row);
        retreat(inputs, &offsets, NULL, NULL, NULL);
    } else {
        memset(offsets, 0, OFFSETS * sizeof(double));
    }
}

int nmpc_step(Nmpc *m, const Timeline *timeline, const Timeline *retreats) {
    const double mass = m->nominal[MASS], elapsed = *m->time - m->last_time;
    double now[NX];
    for (int i = 0; i < NX; ++i) now[i] = i < THRUSTS ? m->state[i] : m->state[i] / mass;
    for (int k = 0; k <= m->steps + 1; ++k) {
        const double t = *m->time + m->times[k];
        sample_timeline(timeline, &t, m->rows[k]);
        sample_retreat(m, retreats, &t, m->offsets[k]);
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
    m->last_time = *m->time;
    for (int i = 0; i < NU; ++i)
        m->thrusts[i] = fmin(fmax(m->u[0][i] * mass, m->belief[THRUST_MIN]), m->belief[THRUST_MAX]);
    for (int k = 0; k <= m->steps; ++k) memcpy(m->prediction + 3 * k, m->x[k], 3 * sizeof(double));
    return SOLVED;
}
