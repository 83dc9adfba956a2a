"""`fit`: from a catalog and options to fits."""

import sys
from collections.abc import Mapping
from typing import Any

from retas_gpu.backends.choose import sized, use_backend
from retas_gpu.backends.cuda.backend import OutOfGpuMemoryError
from retas_gpu.catalog.catalog import Catalog
from retas_gpu.likelihood.summation import DEFAULT_TOLERANCE
from retas_gpu.model.renewal import RENEWALS
from retas_gpu.tasks.fitting.blas import one_blas_thread
from retas_gpu.tasks.fitting.fitter import Fitter
from retas_gpu.tasks.fitting.request import GAMMA, Options, Request
from retas_gpu.tasks.fitting.result import Fit
from retas_gpu.tasks.progress import Progress


class FitInterrupted(KeyboardInterrupt):
    """Ctrl-C during a fit. `best` holds the best parameters so far, ready for `initial`."""

    def __init__(self, best: dict[str, float]) -> None:
        super().__init__()
        self.best = best

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.best,)


def fit(
    catalog: Catalog,
    renewal: str = GAMMA,
    spatial: str | None = Options.spatial,
    background: Any = Options.background,
    *,
    preset: str | None = None,
    ruptures: bool | None = None,
    incompleteness: bool | None = None,
    sequence_productivity: bool | None = None,
    taper: bool | None = None,
    min_bandwidth: float | None = None,
    fixed: Mapping[str, float] | None = None,
    initial: Mapping[str, float] | None = None,
    precision: str = "auto",
    tolerance: float = DEFAULT_TOLERANCE,
    backend: Any = "auto",
    device: Any = None,
    progress: bool = True,
) -> Fit:
    """Fit RETAS by maximum likelihood; no starting values are needed.

    `renewal` is "exponential", "weibull", "gamma" or "bpt". `spatial` is "gaussian", "power-law" or
    None. `background` is "kde", "uniform", "declustered" (with kernels of at least `min_bandwidth`)
    or a `KernelDensity`. For one aftershock sequence it may be "none", or the `Fit` of earlier
    years; both also set the rate of main-shocks.

    `preset="forecast"` chooses the power law and the declustered background, and turns on
    `ruptures`, `incompleteness` and `sequence_productivity`. An option that is given overrides it.
    `fixed` can also hold b, and those parts' settings G, m_r, margin, beta and k.
    `taper=True` multiplies the Omori law by exp(-lag / tau).

    `tolerance` is the error allowed in the log-likelihood per event; 0 sums every pair.
    `precision="mixed"` uses float32 pair terms in the search, and in the result where that is
    checked to be within `tolerance`; "auto" does so where it pays.
    """
    options = Options(
        spatial,
        background,
        fixed=fixed,
        initial=initial,
        preset=preset,
        ruptures=ruptures,
        incompleteness=incompleteness,
        sequence_productivity=sequence_productivity,
        precision=precision,
        tolerance=tolerance,
        min_bandwidth=min_bandwidth,
        taper=taper,
    )
    request = Request.checked(catalog, [renewal], options)
    try:
        return fit_each(request, backend, device, progress)[0]
    except FitInterrupted as stop:
        if stop.best:
            print(f"Interrupted. Resume with initial={stop.best}", file=sys.stderr)
        raise


def fit_each(request: Request, backend: Any, device: Any, progress: bool) -> list[Fit]:
    """One fit per renewal law. They share the upload, the background and the ETAS stage."""
    backend, fitter = sized(backend, device, len(request.catalog.t)), None
    try:
        with (
            use_backend(backend, device) as engine,
            Progress(progress) as display,
            one_blas_thread(),
        ):
            fitter = Fitter(engine, request, display, (backend, device))
            return [fitter.fit(RENEWALS[name]) for name in request.renewals]
    except (KeyboardInterrupt, OutOfGpuMemoryError) as stop:
        reached = fitter.best_so_far() if fitter else {}
        best = {name: float(f"{value:.8g}") for name, value in reached.items()}
        if isinstance(stop, KeyboardInterrupt):
            raise FitInterrupted(best) from None
        values = ",".join(f"{name}={value}" for name, value in best.items())
        resume = f" Resume with --initial {values} (initial= in Python)." if best else ""
        raise OutOfGpuMemoryError(f"{stop}{resume}") from None
