"""The one place that chooses methods: from the catalog, model, tolerance and back end."""

import math
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any, cast

from retas_gpu.backends.contracts import Points
from retas_gpu.backends.portable.backend import Backend
from retas_gpu.backends.portable.formula_pairs import FormulaPairs
from retas_gpu.catalog.catalog import Catalog
from retas_gpu.catalog.sequence import is_one_sequence, opens_with_largest
from retas_gpu.errors import InputError, require_number
from retas_gpu.model.aftershocks import Aftershocks
from retas_gpu.model.kernels import FusedKernel
from retas_gpu.model.model import Model
from retas_gpu.model.profile import FLAT, GAUSSIAN, POWER_LAW
from retas_gpu.model.ruptures import RuptureAftershocks

DEFAULT_TOLERANCE = 1e-6
FUSED, FORMULAS, OUTLINES = "fused kernels", "its own formulas", "outlines"
POISSON = "closed form"
_LEAST_STRIDE, _MOST_IN_PILOT = 8, 32_000
_MOST_DRAWS, _TRACED_EVENTS = 99, 97


def checked_tolerance(tolerance: Any) -> float:
    value = require_number("tolerance", tolerance)
    if not 0 <= value <= 0.01:
        raise InputError(
            f"tolerance is the error in the log-likelihood per event, and must be from 0 to 0.01, "
            f"not {value:g}: the default is {DEFAULT_TOLERANCE:g}."
        )
    return value


def method_of(term: Aftershocks) -> str:
    if isinstance(term, RuptureAftershocks):
        return OUTLINES
    return FUSED if term.fused else FORMULAS


@dataclass(frozen=True)
class Plan:
    backend: str
    events: int
    tolerance: float
    terms: tuple[str, ...]
    renewal: str
    # Whether groups and float32 terms are quicker, in a catalog of this size on this back end.
    large: bool
    grouped_search: bool
    grouped_results: bool
    # Parents are drawn through groups beyond this many pairs.
    grouped_parents_from: float
    mixed: bool
    # Whether the parts have starting values of their own, and how many a fit tries.
    default_starts: bool
    several_starts: bool
    scattered_starts: bool
    regular_starts: bool
    pilot_stride: int
    # Whether a fit with a declustered background can afford to climb far past convergence.
    tight_alternation: bool
    # Among how many draws V and W are ranked; 0 where they have a closed form.
    rank_draws: int
    strips: bool
    # How many of the last events a forecast learns from.
    recent: int = 2**62
    # Whether samples of the parents take the place of groups, as some term has its own formulas.
    sampled: bool = False
    # For each term: that its formulas are compiled, why they are not, or nothing.
    compilation: tuple[str, ...] = ()

    @classmethod
    def of(
        cls,
        backend: Backend,
        catalog: Catalog,
        model: Model,
        tolerance: float = DEFAULT_TOLERANCE,
        precision: str = "auto",
    ) -> "Plan":
        sizes, events, scored = backend.thresholds, len(catalog.t), len(catalog)
        fused = all(term.fused for term in model.terms)
        shape = cast(FusedKernel, model.kernel).profile.kind if fused else FLAT
        kind = shape if backend.FUSED else FLAT
        large, small = backend.FUSED and events > sizes.large, events <= sizes.small
        sampled = backend.FUSED and not fused and events >= sizes.sampled_search
        # Sums over time alone are linear anyway, and a Gaussian's skip most pairs.
        search_from = {POWER_LAW: sizes.grouped_search, GAUSSIAN: sizes.grouped_gaussian_search}
        exact_up_to = {POWER_LAW: sizes.large, GAUSSIAN: sizes.exact_gaussian}
        # Without places, or within one sequence, quite different models explain the same times.
        few_times = not model.has_places and events <= sizes.few
        sequence = small and is_one_sequence(catalog)
        stride = max(_LEAST_STRIDE, scored // _MOST_IN_PILOT)
        on_box = not catalog.region or catalog.region.is_box
        closed = on_box and len(model.terms) == 1 and shape == GAUSSIAN
        # Coarser ranks are as exactly uniform, and so many events leave the tests power to spare.
        draws = _MOST_DRAWS if scored <= sizes.large else 7 if scored <= sizes.very_large else 3
        law = model.renewal
        return cls(
            backend=backend.name,
            events=events,
            tolerance=tolerance,
            terms=tuple(map(method_of, model.terms)),
            renewal=POISSON if law.memoryless else FUSED if law.FUSED else FORMULAS,
            large=large,
            grouped_search=sampled or events >= search_from.get(kind, math.inf),
            grouped_results=bool(tolerance)
            and large
            and (sampled or events > exact_up_to.get(kind, math.inf)),
            grouped_parents_from=sizes.large**2 if tolerance and backend.FUSED else math.inf,
            mixed=(fused or backend.FUSED)
            and (precision == "mixed" or (precision == "auto" and (large or sampled))),
            default_starts=model.fused,
            several_starts=model.fused and small,
            scattered_starts=model.fused and (few_times or sequence),
            regular_starts=model.fused
            and (sequence or (few_times and opens_with_largest(catalog))),
            pilot_stride=stride if scored >= stride * sizes.pilot else 0,
            tight_alternation=events <= sizes.large,
            rank_draws=0 if closed or not model.has_places else draws,
            strips=scored > sizes.large,
            recent=sizes.recent if tolerance and not small else events,
            sampled=sampled,
            compilation=tuple(_compilation(backend, catalog, term) for term in model.terms),
        )

    def __str__(self) -> str:
        def sums(grouped: bool) -> str:
            method = "from samples of the parents" if self.sampled else "through groups"
            return method if grouped else "over every pair"

        starts = [
            "from nested models" if self.default_starts else "the model's own values",
            *["several of them"] * self.several_starts,
            *["scattered ones too"] * self.scattered_starts,
            *["regular main-shocks"] * self.regular_starts,
            *[f"a pilot of one event in {self.pilot_stride}"] * bool(self.pilot_stride),
        ]
        rows = {
            "triggering terms": "; ".join(
                map("".join, zip_longest(self.terms, self.compilation, fillvalue=""))
            ),
            "renewal law": self.renewal,
            "starts": ", ".join(starts),
            "sums in the search": sums(self.grouped_search) + ", with float32 terms" * self.mixed,
            "sums in results": sums(self.grouped_results),
            "V and W": f"ranks among {self.rank_draws} draws" if self.rank_draws else "no draws",
        }
        title = f"Plan for {self.events:,} events on {self.backend}, tolerance {self.tolerance:g}"
        return "\n".join([title, *(f"  {name}: {method}" for name, method in rows.items())])


def _compilation(backend: Backend, catalog: Catalog, term: Aftershocks) -> str:
    if not (backend.FUSED and method_of(term) == FORMULAS):
        return ""
    some = slice(_TRACED_EVENTS)
    points, parent = Points.in_time(catalog.t[some]), term.columns.of(catalog)[some]
    obstacle = (
        FormulaPairs(backend, points, points).prepared(term.formula, parent, True, False).obstacle
    )
    return f", not compiled, as {obstacle}" if obstacle else ", compiled"
