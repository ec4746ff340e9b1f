"""Survey calibration and sample allocation as convex programs."""

import logging
import sys

from calopt.calibration.calibrate import calibrate, rake, tightest_bounds, to_cvxpy
from calopt.calibration.result import Calibration
from calopt.convex.entropy import Entropy, PseudoHuber, Renyi
from calopt.convex.program import Program, Solution
from calopt.convex.solvers.backend import Backend, Settings
from calopt.design.design import Design
from calopt.distributed import calibration as _on_dask  # noqa: F401, which joins `calibrate`
from calopt.errors import CaloptError, CaloptWarning, ConvergenceError, InfeasibleError, InputError
from calopt.estimation.derive import combine, derive
from calopt.estimation.estimate import Estimate
from calopt.files.samples import read_sample, write_sample
from calopt.files.targets.reading import read_targets
from calopt.jobs.run import run
from calopt.models.glm import glm
from calopt.models.imputation.impute import impute
from calopt.models.imputation.result import Imputation
from calopt.models.regression import Regression
from calopt.models.solve_equation import solve_equation
from calopt.models.weight_volunteers import weight_volunteers
from calopt.planning.allocation import Allocation
from calopt.planning.allocation.allocate import allocate
from calopt.planning.allocation.phases import (
    allocate_overlap,
    allocate_two_phase,
    allocate_two_stage,
)
from calopt.planning.allocation.sample_size import clustering, sample_size
from calopt.planning.allocation.strata import strata_table
from calopt.planning.allocation.stratify import stratify
from calopt.planning.selection.draw import draw
from calopt.planning.selection.max_entropy import fit_max_entropy
from calopt.planning.selection.probabilities import inclusion_probabilities, optimal_probabilities
from calopt.report.page import write_report
from calopt.report.plots import plot
from calopt.report.topline.tables import Topline, topline
from calopt.response.nonresponse import adjust_nonresponse
from calopt.response.second_phase import second_phase
from calopt.studies.compare import compare
from calopt.studies.simulate import simulate
from calopt.synthetic import synthetic_survey
from calopt.targets.targets import Targets
from calopt.targets.values import Between, Near
from calopt.version import MissingModules as _MissingModules
from calopt.version import __version__ as __version__

logging.getLogger(__name__).addHandler(logging.NullHandler())
sys.meta_path.append(_MissingModules)

__all__ = [
    "Allocation",
    "Backend",
    "Between",
    "Calibration",
    "CaloptError",
    "CaloptWarning",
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
    "Topline",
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
    "run",
    "sample_size",
    "second_phase",
    "simulate",
    "solve_equation",
    "strata_table",
    "stratify",
    "synthetic_survey",
    "tightest_bounds",
    "to_cvxpy",
    "topline",
    "weight_volunteers",
    "write_report",
    "write_sample",
]
