"""Differentiable filtering in JAX, built on the optimal-transport feedback particle filter."""

from . import _pickles, datasets, diagnostics, plot, problems, sensors
from ._batches.replication import replicate
from ._batches.variance import VarianceStudy, variance_study
from ._checks import FilterError
from ._data.records import Increments, Samples
from ._filters.bootstrap import BootstrapFilter
from ._filters.custom import CustomFilter
from ._filters.deterministic_fpf import DeterministicFPF
from ._filters.ekf import EKF
from ._filters.enkf import EnKF
from ._filters.etpf import ETPF
from ._filters.fpf import FPF
from ._filters.kalman import Kalman
from ._filters.laplace import Laplace
from ._filters.mixture import MixtureFilter
from ._filters.otfpf import OTFPF
from ._filters.ukf import UKF
from ._fitting.fitting import fit
from ._fitting.parameters import Bounded, Covariance, Fixed, Positive, Random
from ._fitting.profiling import profile_likelihood
from ._fitting.report import Fit, FitWarning
from ._forecasts.feedback import optimal_skew
from ._health.doubts import FilterWarning
from ._models.from_inputs import FromInputs
from ._models.gaussian import Gaussian
from ._models.linear import DiscreteLinearModel, LinearModel
from ._models.nonlinear import DiscreteNonlinearModel, NonlinearModel
from ._models.simulator import SimulatorModel
from ._models.stationary import stationary
from ._models.transport import TransportMap, solve_lyapunov, transport_map, wasserstein_distance
from ._running.comparing import compare
from ._running.comparison import Comparison
from ._running.filtering import run
from ._running.forecasting import forecast
from ._running.paper_terms import as_terms
from ._running.result import Result, Save
from ._running.simulation import simulate
from ._running.smoothing import sample_paths, smooth
from ._running.state import State
from ._running.storage import load_state, save_state
from ._updates.gains import ConstantGain, DiffusionMapGain, GalerkinGain
from ._updates.tapers import gaspari_cohn, sparse_taper

_pickles.register_old_modules()

__all__ = [
    "EKF",
    "ETPF",
    "FPF",
    "OTFPF",
    "UKF",
    "BootstrapFilter",
    "Bounded",
    "Comparison",
    "ConstantGain",
    "Covariance",
    "CustomFilter",
    "DeterministicFPF",
    "DiffusionMapGain",
    "DiscreteLinearModel",
    "DiscreteNonlinearModel",
    "EnKF",
    "FilterError",
    "FilterWarning",
    "Fit",
    "FitWarning",
    "Fixed",
    "FromInputs",
    "GalerkinGain",
    "Gaussian",
    "Increments",
    "Kalman",
    "Laplace",
    "LinearModel",
    "MixtureFilter",
    "NonlinearModel",
    "Positive",
    "Random",
    "Result",
    "Samples",
    "Save",
    "SimulatorModel",
    "State",
    "TransportMap",
    "VarianceStudy",
    "as_terms",
    "compare",
    "datasets",
    "diagnostics",
    "fit",
    "forecast",
    "gaspari_cohn",
    "load_state",
    "optimal_skew",
    "plot",
    "problems",
    "profile_likelihood",
    "replicate",
    "run",
    "sample_paths",
    "save_state",
    "sensors",
    "simulate",
    "smooth",
    "solve_lyapunov",
    "sparse_taper",
    "stationary",
    "transport_map",
    "variance_study",
    "wasserstein_distance",
]
