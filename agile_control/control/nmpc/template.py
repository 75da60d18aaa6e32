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
    ocp.parameter_values = np.zeros(model.p.numel())

    # step.c evaluates the dynamics, for several stages at once. One real-time iteration has no
    # line search, and so never asks for their value alone.
    model.dyn_ext_fun_type, model.dyn_generic_source = "generic", "dynamics.h"
    model.dyn_disc_fun = model.dyn_disc_fun_jac = "linear_dynamics"
    Path(model.dyn_generic_source).touch()

    # The Gauss-Newton Hessian is sparse, which acados's own least-squares cost cannot use.
    _, residuals, last_residuals = stage(model.x, model.u, model.p)
    cost.cost_type = cost.cost_type_e = "EXTERNAL"
    model.cost_expr_ext_cost, model.cost_expr_ext_cost_custom_hess = _least_squares(
        residuals, casadi.vertcat(model.u, model.x)
    )
    model.cost_expr_ext_cost_e, model.cost_expr_ext_cost_custom_hess_e = _least_squares(
        last_residuals, model.x
    )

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


def _least_squares(residuals: casadi.SX, variables: casadi.SX) -> tuple[casadi.SX, casadi.SX]:
    """The cost, and its Gauss-Newton Hessian."""
    slopes = casadi.jacobian(residuals, variables)
    return casadi.sumsqr(residuals) / 2, slopes.T @ slopes
