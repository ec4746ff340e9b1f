"""Survey calibration and sample allocation as convex programs."""

import logging

from calopt.convex.backend import Backend, Settings
from calopt.convex.entropy import Entropy, PseudoHuber, Renyi
from calopt.convex.program import Program, Solution
from calopt.design.design import Design
from calopt.design.estimate import Estimate
from calopt.design.functions import combine, derive
from calopt.errors import CaloptError, ConvergenceError, InfeasibleError, InputError
from calopt.files.samples import read_sample, write_sample
from calopt.files.targets import read_targets
from calopt.models.glm import glm
from calopt.models.imputation.impute import impute
from calopt.models.imputation.result import Imputation
from calopt.models.own import solve_equation
from calopt.models.regression import Regression
from calopt.models.volunteers import weight_volunteers
from calopt.planning.allocate import allocate
from calopt.planning.allocation import Allocation
from calopt.planning.draw import draw
from calopt.planning.max_entropy import fit_max_entropy
from calopt.planning.phases import allocate_overlap, allocate_two_phase, allocate_two_stage
from calopt.planning.probabilities import inclusion_probabilities, optimal_probabilities
from calopt.planning.size import clustering, sample_size
from calopt.planning.strata import strata_table, stratify
from calopt.report.page import write_report
from calopt.report.plots import plot
from calopt.studies.compare import compare
from calopt.studies.simulate import simulate
from calopt.synthetic import synthetic_survey
from calopt.weighting.calibrate import calibrate, rake
from calopt.weighting.calibration import Calibration
from calopt.weighting.inspection import tightest_bounds, to_cvxpy
from calopt.weighting.margin import Between, Near
from calopt.weighting.nonresponse import adjust_nonresponse
from calopt.weighting.phases import second_phase
from calopt.weighting.targets import Targets

__version__ = "0.2.0"

logging.getLogger(__name__).addHandler(logging.NullHandler())

__all__ = [
    "Allocation",
    "Backend",
    "Between",
    "Calibration",
    "CaloptError",
    "ConvergenceError",
    "Design",
    "Entropy",
    "Estimate",
    "Imputation",
    "InfeasibleError",
    "InputError",
    "Near",
    "Program",
    "PseudoHuber",
    "Regression",
    "Renyi",
    "Settings",
    "Solution",
    "Targets",
    "adjust_nonresponse",
    "allocate",
    "allocate_overlap",
    "allocate_two_phase",
    "allocate_two_stage",
    "calibrate",
    "clustering",
    "combine",
    "compare",
    "derive",
    "draw",
    "fit_max_entropy",
    "glm",
    "impute",
    "inclusion_probabilities",
    "optimal_probabilities",
    "plot",
    "rake",
    "read_sample",
    "read_targets",
    "sample_size",
    "second_phase",
    "simulate",
    "solve_equation",
    "strata_table",
    "stratify",
    "synthetic_survey",
    "tightest_bounds",
    "to_cvxpy",
    "weight_volunteers",
    "write_report",
    "write_sample",
]
