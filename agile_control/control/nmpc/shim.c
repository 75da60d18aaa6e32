/* The NMPC's QP on acados's public interface. solver.py calls these, and owns the arrays.
 * Python would spend longer on the loops over the stages than acados takes to solve. */

#include <stdlib.h>
#include <time.h>

#include "acados_c/ocp_qp_interface.h"
#include "terms.c" /* generated: NX, NU, NP, and the functions `stage_terms` and `last_terms` */

enum { TERMS = 8, LAST_TERMS = 2 };

typedef struct { double x[NX], u[NU]; } Node;

typedef struct {
    int steps;
    int iterations, breaks_limits; /* of the last solve */
    double seconds;                /* spent since the last linearisation began */
    double lowest, highest[NU];    /* limits on each input */
    Node *guess, *solution;
    double (*parameters)[NP], (*terms)[TERMS][NX * NX], (*costates)[NX], *start;
} Problem;

typedef struct {
    ocp_qp_xcond_solver_config *config;
    ocp_qp_xcond_solver_dims *dims;
    void *options;
    ocp_qp_in *in;
    ocp_qp_out *out;
    ocp_qp_solver *solver;
} Qp;

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + 1e-9 * time.tv_nsec;
}

static void set_size(Qp *qp, int node, const char *field, int size) {
    qp->config->dims_set(qp->config, qp->dims, node, field, &size);
}

static void set_option(Qp *qp, const char *field, void *value) {
    ocp_qp_xcond_solver_opts_set(qp->config, qp->options, field, value);
}

static void set(Qp *qp, int node, const char *field, void *value) {
    ocp_qp_in_set(qp->config, qp->in, node, (char *)field, value);
}

/* The steps are condensed into `blocks`. Without bounds, one Riccati recursion solves the QP. */
Qp *create(int steps, int blocks, int is_bounded, int iterations) {
    Qp *qp = calloc(1, sizeof(Qp));
    const ocp_qp_solver_plan_t plan = {PARTIAL_CONDENSING_HPIPM};
    qp->config = ocp_qp_xcond_solver_config_create(plan);
    qp->dims = ocp_qp_xcond_solver_dims_create(qp->config, steps);
    for (int k = 0; k <= steps; ++k) {
        set_size(qp, k, "nx", NX);
        set_size(qp, k, "nu", k < steps ? NU : 0);
        set_size(qp, k, "nbu", k < steps && is_bounded ? NU : 0);
    }
    set_size(qp, 0, "nbx", NX);
    set_size(qp, 0, "nbxe", NX); /* the first state's bounds are equalities */

    int all[NX];
    for (int i = 0; i < NX; ++i) all[i] = i;
    qp->in = ocp_qp_in_create(qp->dims->orig_dims);
    qp->out = ocp_qp_out_create(qp->dims->orig_dims);
    for (int k = 0; k < steps; ++k) set(qp, k, "idxbu", all);
    set(qp, 0, "idxbx", all);
    set(qp, 0, "idxbxe", all);

    qp->options = ocp_qp_xcond_solver_opts_create(qp->config, qp->dims);
    set_option(qp, "hpipm_mode", "SPEED");
    set_option(qp, "cond_N", &blocks);
    set_option(qp, "cond_ric_alg", &(int){0}); /* the classical recursion */
    set_option(qp, "comp_res_exit", &is_bounded);
    set_option(qp, "iter_max", &iterations);
    set_option(qp, "tol_stat", &(double){1e-3});
    set_option(qp, "tol_comp", &(double){1e-4});
    set_option(qp, "tol_eq", &(double){1e-6});
    set_option(qp, "tol_ineq", &(double){1e-6});
    qp->solver = ocp_qp_create(qp->config, qp->dims, qp->options);
    return qp;
}

void destroy(Qp *qp) {
    ocp_qp_solver_destroy(qp->solver);
    ocp_qp_xcond_solver_opts_free(qp->options);
    ocp_qp_out_free(qp->out);
    ocp_qp_in_free(qp->in);
    ocp_qp_xcond_solver_dims_free(qp->dims);
    ocp_qp_xcond_solver_config_free(qp->config);
    free(qp);
}

/* The QP's variables are steps from the guess. Its terms bear the names of acados's fields. */
static void load(const Problem *p, Qp *qp) {
    for (int k = 0; k < p->steps; ++k) {
        double lower[NU], upper[NU];
        for (int i = 0; i < NU; ++i) lower[i] = p->lowest - p->guess[k].u[i];
        for (int i = 0; i < NU; ++i) upper[i] = p->highest[i] - p->guess[k].u[i];
        set(qp, k, "lbu", lower);
        set(qp, k, "ubu", upper);
        for (int i = 0; i < TERMS; ++i) set(qp, k, stage_terms_name_out(i), p->terms[k][i]);
    }
    for (int i = 0; i < LAST_TERMS; ++i)
        set(qp, p->steps, last_terms_name_out(i), p->terms[p->steps][i]);
}

/* Linearise about the guess, and load the QP that will be solved first. */
void prepare(Problem *p, Qp *qp) {
    const double began = now();
    for (int k = 0; k <= p->steps; ++k) {
        const Node *node = p->guess + k, *next = k < p->steps ? node + 1 : node;
        const double *in[] = {node->x, node->u, p->parameters[k], next->x};
        double *out[TERMS];
        for (int i = 0; i < TERMS; ++i) out[i] = p->terms[k][i];
        (k < p->steps ? stage_terms : last_terms)(in, out, NULL, NULL, 0);
    }
    load(p, qp);
    p->seconds = now() - began;
}

/* Whether the QP from the start gave a step, which is then taken. */
int solve(Problem *p, Qp *qp, int is_loaded) {
    const double began = now();
    if (!is_loaded) load(p, qp);
    Node step;
    for (int i = 0; i < NX; ++i) step.x[i] = p->start[i] - p->guess[0].x[i];
    set(qp, 0, "lbx", step.x);
    set(qp, 0, "ubx", step.x);
    p->breaks_limits = 0;
    const int status = ocp_qp_solve(qp->solver, qp->in, qp->out);
    for (int k = 0; k <= p->steps; ++k) {
        const int stage = k < p->steps ? k : k - 1; /* the last node holds the input before it */
        d_ocp_qp_sol_get_x(k, qp->out, step.x);
        d_ocp_qp_sol_get_u(stage, qp->out, step.u);
        d_ocp_qp_sol_get_pi(stage, qp->out, p->costates[stage]);
        for (int i = 0; i < NX; ++i) p->solution[k].x[i] = p->guess[k].x[i] + step.x[i];
        for (int i = 0; i < NU; ++i) {
            const double input = p->solution[k].u[i] = p->guess[stage].u[i] + step.u[i];
            p->breaks_limits |= !(p->lowest <= input && input <= p->highest[i]);
        }
    }
    qp_info *info;
    ocp_qp_out_get(qp->out, "qp_info", &info);
    p->iterations = info->num_iter;
    p->seconds += now() - began;
    return status == ACADOS_SUCCESS || status == ACADOS_MAXITER;
}
