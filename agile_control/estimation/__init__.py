"""From sensor samples to the vehicle's state."""

from agile_control.estimation.estimator import Estimator
from agile_control.estimation.external import ExternalEstimator

__all__ = ["Estimator", "ExternalEstimator"]
