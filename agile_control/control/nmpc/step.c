/* One real-time iteration of acados's generated solver, references included, in two phases.
 * They call acados's own steps, since its `solve` lays out a workspace anew each time, condenses
 * only when the state has come, and prints when it fails.
 * solver.py writes problem.h from the layouts and the problem's functions.
 * Thrusts are over the vehicle's mass in here. */

#include <math.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "acados/ocp_nlp/ocp_nlp_sqp_rti.h"
#include "acados/ocp_qp/ocp_qp_hpipm.h"
#include "acados_solver_ocp.h"
#include "blasfeo_d_aux.h"
#include "hpipm_d_ocp_qp_kkt.h"
#include "lanes.h"
#include "problem.h"
#include "timeline.c"

/* Past the last node there is room for the lanes that are left over. */
enum { NU = OCP_NU, MAX_NODES = 101 + LANES };
enum { SOLVED, BAD_INPUT, QP_FAILED, IMPLAUSIBLE };
static const double RESTART_TIME = 0.3;      /* s in which a first guess joins the reference */
static const double PLAUSIBLE_RATE = 100.0;  /* rad/s */
static const double LONGEST_HOLD = 0.04;     /* s that thrusts are expected to be held, at most */
static const double MOST_SKEW = 0.003;       /* s between a state and the time prepared for */

typedef struct {
    double *exchange, *prediction; /* Python's */
    const double *nominal, *belief, *settings;

    int steps, iterations, try_unconstrained, warm, prepared;
    double times[MAX_NODES + 1], lengths[MAX_NODES];
    double time, busy; /* s: that x and u start at, and that acados has spent on preparing */
    double solved, interval; /* s: the time of the last solve, and from the one before to it */
    double x[MAX_NODES][NX], u[MAX_NODES][NU], values[MAX_NODES][NP];
    double rows[MAX_NODES + 1][ROW_SIZE], offsets[MAX_NODES][OFFSETS];
    double following[LANES][NX], slopes[LANES][NX * (NU + NX)];
    ocp_solver_capsule *capsule;
    ocp_nlp_config *config;
    ocp_nlp_dims *dims;
    ocp_nlp_in *in;
    ocp_nlp_out *out;
    ocp_nlp_opts *options;
    ocp_nlp_memory *memory;
    ocp_nlp_workspace *work;
} Nmpc;

#define NLP(m) m->config, m->dims, m->in, m->out, m->options, m->memory, m->work

static _Thread_local Nmpc *running; /* acados's callbacks carry no pointer of ours */

/* acados asks for the stages in order. */
int linear_dynamics(void **in, void **out, void *unused) {
    Nmpc *m = running;
    const struct blasfeo_dvec_args *state = in[0], *following = out[0];
    const struct blasfeo_dmat_args *slopes = out[1];
    const int k = state->x - m->out->ux, lane = k % LANES;
    if (lane == 0)
        linearise(ROWS(m->x, k), ROWS(m->u, k), ROWS(m->values, k), ROWS(m->following, 0),
                  ROWS(m->slopes, 0));
    blasfeo_pack_dvec(NX, m->following[lane], 1, following->x, following->xi);
    blasfeo_pack_dmat(NU + NX, NX, m->slopes[lane], NU + NX, slopes->A, slopes->ai, slopes->aj);
    return 0;
}

static void set_bounds(Nmpc *m, int node, const char *field, const double *values) {
    ocp_nlp_constraints_model_set(m->config, m->dims, m->in, node, field, (void *)values);
}

Nmpc *nmpc_create(int steps, int iterations, int try_unconstrained, const double *times,
                  double *exchange, double *prediction) {
    Nmpc *m = calloc(1, sizeof(Nmpc));
    m->exchange = exchange, m->prediction = prediction;
    m->nominal = exchange + EXCHANGE_NOMINAL, m->belief = exchange + EXCHANGE_BELIEF;
    m->settings = exchange + EXCHANGE_SETTINGS;
    m->steps = steps, m->iterations = iterations, m->try_unconstrained = try_unconstrained;
    memcpy(m->times, times, (steps + 1) * sizeof(double));
    m->times[steps + 1] = 2 * times[steps] - times[steps - 1];
    for (int k = 0; k <= steps; ++k) m->lengths[k] = m->times[k + 1] - m->times[k];

    /* acados scales a stage's cost by its length, which our weights already hold. */
    double lengths[MAX_NODES];
    for (int k = 0; k < steps; ++k) lengths[k] = 1;
    m->capsule = ocp_acados_create_capsule();
    ocp_acados_create_with_discretization(m->capsule, steps, lengths);
    m->config = ocp_acados_get_nlp_config(m->capsule);
    m->dims = ocp_acados_get_nlp_dims(m->capsule);
    m->in = ocp_acados_get_nlp_in(m->capsule);
    m->out = ocp_acados_get_nlp_out(m->capsule);
    void *options = ocp_acados_get_nlp_opts(m->capsule);
    ocp_nlp_solver_opts_set(m->config, options, "qp_iter_max", &iterations);
    ocp_acados_update_qp_solver_cond_N(m->capsule, (steps + BLOCK - 1) / BLOCK);
    const ocp_nlp_solver *solver = ocp_acados_get_nlp_solver(m->capsule);
    m->options = ((ocp_nlp_sqp_rti_opts *)solver->opts)->nlp_opts;
    m->memory = ((ocp_nlp_sqp_rti_memory *)solver->mem)->nlp_mem;
    m->work = ((ocp_nlp_sqp_rti_workspace *)solver->work)->nlp_work;
    ocp_nlp_alias_memory_to_submodules(NLP(m));
    ocp_nlp_initialize_submodules(NLP(m));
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
    m->warm = m->prepared = 0;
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

/* For the nodes from k. `motion` starts with a position and a velocity, as a state and a row do. */
static void reference_at(Nmpc *m, int k, Rows motion, Rows x, Rows u) {
    reference(ROWS(m->rows, k), ROWS(m->rows, k + 1), SHARED(m->nominal), SHARED(m->belief),
              SHARED(m->settings), motion, ROWS(m->offsets, k), x, u);
}

static void start_afresh(Nmpc *m, const double *now) {
    double offset[NX];
    for (int k = 0; k <= m->steps; k += LANES)
        reference_at(m, k, ROWS(m->rows, k), ROWS(m->x, k), ROWS(m->u, k));
    for (int k = 0; k <= m->steps; ++k) align_attitude(m->x[k], k ? m->x[k - 1] : now);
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

static void set_stages(Nmpc *m) {
    const double mass = m->nominal[VEHICLE_MASS];
    double lowest[NU], highest[NU];
    for (int i = 0; i < NU; ++i) {
        lowest[i] = m->belief[BELIEF_THRUST_MIN] / mass;
        highest[i] = m->belief[BELIEF_THRUST_MAX] / mass;
    }
    for (int k = 1; k <= m->steps; ++k) align_attitude(m->x[k], m->x[k - 1]);
    for (int k = 0; k <= m->steps; k += LANES) {
        double x[LANES][NX], u[LANES][NU], costate[LANES][NX] = {{0}};
        for (int lane = 0; lane < LANES && k + lane < m->steps; ++lane)
            blasfeo_unpack_dvec(NX, m->out->pi + k + lane, 0, costate[lane], 1);
        reference_at(m, k, ROWS(m->x, k), ROWS(x, 0), ROWS(u, 0));
        parameters(ROWS(m->rows, k), ROWS(m->rows, k + 1), SHARED(m->nominal), SHARED(m->belief),
                   SHARED(m->settings), ROWS(x, 0), ROWS(u, 0), ROWS(m->x, k), ROWS(m->u, k),
                   ROWS(costate, 0), ROWS(m->lengths, k), ROWS(m->values, k));
    }
    for (int k = 0; k <= m->steps; ++k) {
        /* Of the generated functions, only the cost with its derivatives is ever called. */
        external_function_param_casadi *cost = &m->capsule->ext_cost_0_fun_jac_hess;
        if (k) cost = m->capsule->ext_cost_fun_jac_hess + k - 1;
        if (k == m->steps) cost = &m->capsule->ext_cost_e_fun_jac_hess;
        cost->set_param(cost, m->values[k]);
        blasfeo_pack_dvec(NX, m->x[k], 1, m->out->ux + k, k < m->steps ? NU : 0);
        if (k == m->steps) break;
        blasfeo_pack_dvec(NU, m->u[k], 1, m->out->ux + k, 0);
        set_bounds(m, k, "lbu", lowest);
        set_bounds(m, k, "ubu", highest);
    }
}

static int all_finite(const double *values, int count) {
    double sum = 0;
    for (int i = 0; i < count; ++i) sum += values[i];
    return isfinite(sum);
}

/* For `solve_time` alone. */
static double seconds(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec + 1e-9 * now.tv_nsec;
}

static void set_start(Nmpc *m, const double *x) {
    set_bounds(m, 0, "lbx", x);
    set_bounds(m, 0, "ubx", x);
}

static void linearise_and_condense(Nmpc *m) {
    const ocp_qp_xcond_solver_opts *options = m->options->qp_solver_opts;
    const ocp_qp_xcond_solver_memory *qp = m->memory->qp_solver_mem;
    running = m;
    set_start(m, m->x[0]);
    ocp_nlp_approximate_qp_matrices(NLP(m));
    ocp_nlp_approximate_qp_vectors_sqp(NLP(m));
    m->config->qp_solver->xcond->condensing(m->memory->qp_in, qp->xcond_qp_in, options->xcond_opts,
                                            qp->xcond_memory, NULL);
}

/* One Riccati recursion gives the optimum without bounds. If that keeps them, it is the answer. */
static int solve_unconstrained(ocp_qp_in *qp, ocp_qp_out *solution, ocp_qp_hpipm_opts *options,
                               ocp_qp_hpipm_memory *memory) {
    d_ocp_qp_fact_solve_kkt_unconstr(qp, solution, options->hpipm_opts, memory->hpipm_workspace);
    for (int k = 0; k <= qp->dim->N; ++k) {
        const int count = qp->dim->nb[k];
        const double *bounds = qp->d[k].pa; /* the lower ones, then minus the upper ones */
        for (int i = 0; i < count; ++i) {
            const double value = solution->ux[k].pa[qp->idxb[k][i]];
            if (!(bounds[i] <= value && value <= -bounds[count + i])) return 0;
        }
        blasfeo_dvecse(2 * count, 0, solution->lam + k, 0);
    }
    return 1;
}

/* Whether the QP from this state gave a step, which is then taken. */
static int solve_qp(Nmpc *m, const double *now) {
    const ocp_qp_xcond_solver_opts *options = m->options->qp_solver_opts;
    const ocp_qp_xcond_solver_memory *qp = m->memory->qp_solver_mem;
    const ocp_qp_xcond_config *xcond = m->config->qp_solver->xcond;
    ocp_qp_hpipm_memory *hpipm = qp->solver_memory;
    set_start(m, now);
    ocp_nlp_embed_initial_value(NLP(m));
    xcond->condensing_rhs(m->memory->qp_in, qp->xcond_qp_in, options->xcond_opts, qp->xcond_memory,
                          NULL);
    m->exchange[EXCHANGE_AT_LIMIT] = 0;
    if (!m->try_unconstrained ||
        !solve_unconstrained(qp->xcond_qp_in, qp->xcond_qp_out, options->qp_solver_opts, hpipm)) {
        const int status = ocp_qp_hpipm(m->config->qp_solver->qp_solver, qp->xcond_qp_in,
                                        qp->xcond_qp_out, options->qp_solver_opts, hpipm, NULL);
        if (status != ACADOS_SUCCESS && status != ACADOS_MAXITER) return 0;
        m->exchange[EXCHANGE_AT_LIMIT] = hpipm->iter >= m->iterations;
    }
    xcond->expansion(qp->xcond_qp_out, m->memory->qp_out, options->xcond_opts, qp->xcond_memory, NULL);
    ocp_nlp_update_variables_sqp(NLP(m), 1);
    return 1;
}

static void sample_plans(Nmpc *m, const Timeline *timeline, const Timeline *derated, double time) {
    const double *shortfall = m->exchange + EXCHANGE_SHORTFALL;
    for (int k = 0; k <= m->steps + 1; ++k)
        sample_timeline(timeline, &(double){time + m->times[k]}, m->rows[k]);
    if (!(derated->count && *shortfall > 1e-4)) {
        memset(m->offsets, 0, (m->steps + 1) * sizeof m->offsets[0]);
        return;
    }
    for (int k = 0; k <= m->steps; k += LANES) {
        double rows[LANES][DERATING_COLUMNS] = {{0}};
        for (int lane = 0; lane < LANES && k + lane <= m->steps; ++lane)
            sample_timeline(derated, &(double){time + m->times[k + lane]}, rows[lane]);
        derate(ROWS(rows, 0), SHARED(shortfall), ROWS(m->offsets, k));
    }
}

static int can_shift(const Nmpc *m, double time) {
    return m->warm && fabs(time - m->time) < m->times[m->steps] / 4;
}

/* Linearise and condense. With no state, the last solution says where the vehicle will be. */
static void prepare(Nmpc *m, const Timeline *timeline, const Timeline *derated, double *now) {
    const double time = m->exchange[EXCHANGE_TIME];
    sample_plans(m, timeline, derated, time);
    if (can_shift(m, time)) {
        shift(m, time - m->time);
        align_attitude(now ? now : m->x[0], m->x[0]);
    } else {
        start_afresh(m, now);
    }
    if (now) memcpy(m->x[0], now, sizeof m->x[0]);
    set_stages(m);
    m->time = time, m->prepared = 1;
    for (int k = 0; k <= m->steps; ++k)
        m->prepared &= all_finite(m->values[k], NP) && all_finite(m->x[k], NX);
    const double began = seconds();
    if (m->prepared) linearise_and_condense(m);
    m->busy = seconds() - began;
}

static int feed_back(Nmpc *m, const double *now) {
    if (!m->prepared || !all_finite(now, NX)) return BAD_INPUT;
    const double began = seconds();
    if (!solve_qp(m, now)) return QP_FAILED;
    m->exchange[EXCHANGE_SOLVE_TIME] = m->busy + seconds() - began;
    for (int k = 0; k <= m->steps; ++k) {
        blasfeo_unpack_dvec(NX, m->out->ux + k, k < m->steps ? NU : 0, m->x[k], 1);
        if (k < m->steps) blasfeo_unpack_dvec(NU, m->out->ux + k, 0, m->u[k], 1);
        if (!all_finite(m->x[k], NX) || !all_finite(m->u[k], NU)) return QP_FAILED;
        for (int i = STATE_BODY_RATE; i < STATE_THRUSTS; ++i)
            if (fabs(m->x[k][i]) > PLAUSIBLE_RATE) return IMPLAUSIBLE;
        /* A step that stretches a quaternion this far has left its linearisation behind. */
        if (m->settings[SETTINGS_SAFEGUARDS] && attitude_dot(m->x[k], m->x[k]) > 4) return IMPLAUSIBLE;
    }
    return SOLVED;
}

/* How long the new thrusts will be held [s]. One late solve is a stall, and two are the pace. */
static double expected_hold(Nmpc *m, double time) {
    const double interval = m->warm ? time - m->solved : 0, hold = fmin(interval, m->interval);
    m->solved = time, m->interval = interval;
    return fmin(hold, LONGEST_HOLD);
}

/* A rotor's planned mean over a hold. The first step's alone would overshoot in a longer one. */
static double held_input(const Nmpc *m, int rotor, double hold) {
    if (hold < m->lengths[0] + MOST_SKEW) return m->u[0][rotor];
    double sum = 0;
    for (int k = 0; k < m->steps && m->times[k] < hold; ++k)
        sum += m->u[k][rotor] * (fmin(m->times[k + 1], hold) - m->times[k]);
    return sum / fmin(hold, m->times[m->steps]);
}

/* The first phase, for a state that is yet to come. A fresh start must wait for that state. */
void nmpc_prepare(Nmpc *m, const Timeline *timeline, const Timeline *derated) {
    if (can_shift(m, m->exchange[EXCHANGE_TIME])) prepare(m, timeline, derated, NULL);
}

/* The second phase, after the first unless what was prepared still `holds`. */
int nmpc_step(Nmpc *m, const Timeline *timeline, const Timeline *derated, int holds) {
    const double mass = m->nominal[VEHICLE_MASS], *state = m->exchange + EXCHANGE_STATE;
    const double skew = m->exchange[EXCHANGE_TIME] - m->time;
    double now[NX];
    for (int i = 0; i < NX; ++i) now[i] = i < STATE_THRUSTS ? state[i] : state[i] / mass;
    if (holds && m->prepared && fabs(skew) < MOST_SKEW) {
        /* Stamps jitter, and at 20 m/s a millisecond would pass for an error of 2 cm. */
        align_attitude(now, m->x[0]);
        for (int i = 0; i < NX; ++i) now[i] -= (m->x[1][i] - m->x[0][i]) * skew / m->lengths[0];
    } else {
        prepare(m, timeline, derated, now);
    }

    const int outcome = feed_back(m, now);
    if (outcome != SOLVED) {
        nmpc_reset(m);
        return outcome;
    }
    const double hold = expected_hold(m, m->exchange[EXCHANGE_TIME]);
    m->warm = 1, m->prepared = 0;
    for (int i = 0; i < NU; ++i)
        m->exchange[EXCHANGE_THRUSTS + i] =
            fmin(fmax(held_input(m, i, hold) * mass, m->belief[BELIEF_THRUST_MIN]),
                 m->belief[BELIEF_THRUST_MAX]);
    for (int k = 0; k <= m->steps; ++k) memcpy(m->prediction + 3 * k, m->x[k], 3 * sizeof(double));
    return SOLVED;
}
