"""Survey calibration and sample allocation as convex programs."""

import logging

from calopt.convex.backend import Backend, Settings
from calopt.convex.entropy import Entropy, PseudoHuber, Renyi
from calopt.convex.program import Program, Solution
from calopt.design.design import Design
from calopt.design.estimate import Estimate
from calopt.errors import CaloptError, ConvergenceError, InfeasibleError, InputError
from calopt.synthetic import synthetic_survey
from calopt.weighting.calibrate import calibrate, rake
from calopt.weighting.calibration import Calibration
from calopt.weighting.inspection import tightest_bounds, to_cvxpy
from calopt.weighting.margin import Between, Near
from calopt.weighting.targets import Targets

__version__ = "0.1.0"

logging.getLogger(__name__).addHandler(logging.NullHandler())

__all__ = [
    "Backend",
    "Between",
    "Calibration",
    "CaloptError",
    "ConvergenceError",
    "Design",
    "Entropy",
    "Estimate",
    "InfeasibleError",
    "InputError",
    "Near",
    "Program",
    "PseudoHuber",
    "Renyi",
    "Settings",
    "Solution",
    "Targets",
    "calibrate",
    "rake",
    "synthetic_survey",
    "tightest_bounds",
    "to_cvxpy",
]
