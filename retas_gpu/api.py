"""The public interface. The package's other modules are private."""

from retas_gpu import deprecated  # noqa: F401  # gives old members back to their classes
from retas_gpu.catalog.catalog import Catalog
from retas_gpu.catalog.readers.read import read_catalog
from retas_gpu.catalog.region import Region
from retas_gpu.errors import BackendError, EventLimitError, InputError, RetasError, RetasWarning
from retas_gpu.interface.aftershocks import aftershocks
from retas_gpu.interface.csep.evaluation import CsepTests, csep_tests
from retas_gpu.interface.download.client import DownloadError
from retas_gpu.interface.download.fetch import fetch_catalog
from retas_gpu.interface.other_packages import from_etas, from_r_etas
from retas_gpu.interface.plots import plot_magnitudes
from retas_gpu.interface.saved import load
from retas_gpu.model.activity import Activity
from retas_gpu.model.background import KernelDensity, Uniform
from retas_gpu.model.background_rate import BackgroundRate
from retas_gpu.model.decay import Decay
from retas_gpu.model.gap_laws import BrownianPassageTime, Exponential, Gamma, Weibull
from retas_gpu.model.incompleteness import ShortTermIncompleteness
from retas_gpu.model.kernels import Gaussian, PowerLaw
from retas_gpu.model.magnitude_law import MagnitudeLaw
from retas_gpu.model.magnitudes import GutenbergRichter, TaperedGutenbergRichter, b_positive
from retas_gpu.model.model import Model
from retas_gpu.model.omori import Omori, TaperedOmori
from retas_gpu.model.part import Parameter
from retas_gpu.model.productivity import Productivity
from retas_gpu.model.renewal import Renewal
from retas_gpu.model.ruptures import Ruptures
from retas_gpu.model.spatial import SpatialKernel
from retas_gpu.model.term import Term
from retas_gpu.tasks.backtest import Backtest, backtest
from retas_gpu.tasks.bootstrap import bootstrap
from retas_gpu.tasks.conformance import ContractError, check_part
from retas_gpu.tasks.decluster import decluster, latest_main_shock
from retas_gpu.tasks.episodes import episodes
from retas_gpu.tasks.evaluate import loglik, loglik_and_gradient
from retas_gpu.tasks.fitting.fit import FitInterrupted, fit
from retas_gpu.tasks.fitting.result import Fit, compare
from retas_gpu.tasks.intensity import intensity
from retas_gpu.tasks.posterior import posterior
from retas_gpu.tasks.residuals.residuals import Residuals, residuals
from retas_gpu.tasks.rolling import rolling_forecasts
from retas_gpu.tasks.score import Score, score
from retas_gpu.tasks.shape_test import ShapeTest, shape_test
from retas_gpu.tasks.simulation.forecast import forecast
from retas_gpu.tasks.simulation.forecast_result import Forecast
from retas_gpu.tasks.simulation.simulate import simulate
from retas_gpu.version import __version__

__all__ = [
    "Activity",
    "BackendError",
    "BackgroundRate",
    "Backtest",
    "BrownianPassageTime",
    "Catalog",
    "ContractError",
    "CsepTests",
    "Decay",
    "DownloadError",
    "EventLimitError",
    "Exponential",
    "Fit",
    "FitInterrupted",
    "Forecast",
    "Gamma",
    "Gaussian",
    "GutenbergRichter",
    "InputError",
    "KernelDensity",
    "MagnitudeLaw",
    "Model",
    "Omori",
    "Parameter",
    "PowerLaw",
    "Productivity",
    "Region",
    "Renewal",
    "Residuals",
    "RetasError",
    "RetasWarning",
    "Ruptures",
    "Score",
    "ShapeTest",
    "ShortTermIncompleteness",
    "SpatialKernel",
    "TaperedGutenbergRichter",
    "TaperedOmori",
    "Term",
    "Uniform",
    "Weibull",
    "__version__",
    "aftershocks",
    "b_positive",
    "backtest",
    "bootstrap",
    "check_part",
    "compare",
    "csep_tests",
    "decluster",
    "episodes",
    "fetch_catalog",
    "fit",
    "forecast",
    "from_etas",
    "from_r_etas",
    "intensity",
    "latest_main_shock",
    "load",
    "loglik",
    "loglik_and_gradient",
    "plot_magnitudes",
    "posterior",
    "read_catalog",
    "residuals",
    "rolling_forecasts",
    "score",
    "shape_test",
    "simulate",
]
