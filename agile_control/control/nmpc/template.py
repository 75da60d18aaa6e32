"""The problem in acados's terms, from which `acados_template` generates the solver."""

import os
from pathlib import Path

import casadi
import numpy as np

from agile_control.control.nmpc import problem


def generate(motor_lag: bool) -> None:
    """Write the solver's C into the folder `generated`."""
    import acados

    # The renderer's path is handed to a shell unquoted, so it is linked from one with no spaces.
    renderer = Path("t_renderer").absolute()
    renderer.symlink_to(os.environ.get("TERA_PATH") or acados.TERA_PATH)
    os.environ.update(
        ACADOS_SOURCE_DIR=acados.DIR,
        ACADOS_PYTHON_INTERFACE_PATH=acados.TEMPLATE_DIR,
        TERA_PATH=str(renderer),
    )
    from acados.acados_template import AcadosOcp, AcadosOcpSolver

    stage, ocp = problem.pose(motor_lag).stage, AcadosOcp()
    model, cost, bounds, options = ocp.model, ocp.cost, ocp.constraints, ocp.solver_options
    model.name, ocp.code_export_directory = "ocp", "generated"
    model.x, model.u, model.p = (casadi.SX.sym(name, stage.nnz_in(name)) for name in "xup")
    model.disc_dyn_expr, model.cost_y_expr, model.cost_y_expr_e = stage(model.x, model.u, model.p)
    ocp.parameter_values = np.zeros(model.p.numel())

    # The weights are part of the residuals, so acados gets an identity and a zero reference.
    cost.cost_type = cost.cost_type_e = "NONLINEAR_LS"
    cost.W, cost.yref = np.eye(n := model.cost_y_expr.numel()), np.zeros(n)
    cost.W_e, cost.yref_e = np.eye(n := model.cost_y_expr_e.numel()), np.zeros(n)

    # step.c sets the bounds' values, the number of stages and the iteration limit.
    bounds.x0 = np.zeros(model.x.numel())
    bounds.idxbu, bounds.lbu, bounds.ubu = np.arange(4), np.zeros(4), np.ones(4)
    ocp.dims.N, options.tf = 2, 2.0
    options.integrator_type, options.hessian_approx = "DISCRETE", "GAUSS_NEWTON"
    options.nlp_solver_type = "SQP_RTI"
    options.qp_solver, options.hpipm_mode = "PARTIAL_CONDENSING_HPIPM", "SPEED"
    options.qp_solver_tol_stat, options.qp_solver_tol_comp = 1e-3, 1e-4
    options.qp_solver_tol_eq = options.qp_solver_tol_ineq = 1e-6
    options.qp_solver_cond_ric_alg = 0  # condense by the classical Riccati recursion
    AcadosOcpSolver.generate(ocp, json_file="ocp.json")
