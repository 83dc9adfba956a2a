"""Rows passing through filters, with a record of what happened to them."""

import numpy as np
import pandas as pd

from retas_gpu.arrays import Host
from retas_gpu.catalog import rounding
from retas_gpu.catalog.limits import MAX_EVENTS
from retas_gpu.catalog.magnitude_estimates import estimate_mc
from retas_gpu.errors import InputError


class Sieve:
    def __init__(self, rows: pd.DataFrame) -> None:
        if not len(rows):
            raise InputError("The catalog has no events.")
        if len(rows) > MAX_EVENTS:
            raise InputError(f"The limit is {MAX_EVENTS:,} events: raise mc or split the catalog.")
        self.rows = rows.copy(deep=False)
        self.rows.attrs = {}
        self.removed: dict[str, int] = {}
        self.notes: list[str] = []
        self.warnings: list[str] = []

    def __getitem__(self, column: str) -> Host:
        return np.asarray(self.rows[column].to_numpy())

    def keep(self, mask: Host, reason: str, fix: str = "widen the selection") -> None:
        dropped = len(mask) - int(mask.sum())
        if dropped == len(mask):
            raise InputError(f"No events are left, as the last {dropped:,} are {reason}: {fix}.")
        if dropped:
            self.removed[reason] = dropped
            self.rows = self.rows[mask]

    def keep_complete(self, column: str, mc: float | None, delta_m: float | None) -> float:
        """Bin the magnitudes into column `m`, and drop those below mc."""
        m = self[column]
        if delta_m:
            m = rounding.bin_magnitudes(m, mc, delta_m)
            if changed := int((np.abs(m - self[column]) > rounding.MAGNITUDE_TOLERANCE).sum()):
                self.notes.append(f"{changed:,} magnitudes rounded to a multiple of {delta_m:g}")
        if mc is None:
            mc = float(m.min())
            self.notes.append(f"assumed mc = {mc:g}, the smallest magnitude")
        self.rows = self.rows.assign(m=np.maximum(m, mc))
        complete = m >= mc - rounding.MAGNITUDE_TOLERANCE
        self.keep(complete, f"below magnitude {mc:g}", f"lower mc, the largest is {m.max():g}")
        return mc

    def estimated_mc(self, column: str, scored: Host, delta_m: float | None) -> float:
        found = estimate_mc(self[column][scored & self["inside"]], delta_m)
        self.notes.append(f"estimated {found}")
        return found.mc
