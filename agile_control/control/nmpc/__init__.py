"""The nonlinear model predictive controller: its problem, its generated solver and its step."""

from agile_control.control.nmpc.controller import SOLVER_FAILED, Nmpc

__all__ = ["SOLVER_FAILED", "Nmpc"]
