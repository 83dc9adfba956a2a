"""The folder of `retas rolling`. A window is done once it has its row, which is written last."""

import io
import json
from pathlib import Path
from typing import Any

import pandas as pd

from retas_gpu.errors import InputError
from retas_gpu.interface.csep.gridded import NAME, window_of
from retas_gpu.interface.files import atomic_write, explained
from retas_gpu.tasks.simulation.cascade import checked_seed
from retas_gpu.tasks.simulation.forecast_result import Forecast


def file_name(forecast: Forecast, suffix: str) -> str:
    """As floatCSEP's, with the time of day too where that is not midnight."""
    dates = window_of(forecast)
    texts = [date.strftime("%Y-%m-%dT%H%M%S.%f").removesuffix(".000000") for date in dates]
    return "_".join([NAME, *(text.removesuffix("T000000") for text in texts)]) + suffix


class Archive:
    """It refuses to go on with other `settings` than it began with, but lends its seed."""

    def __init__(self, folder: Path, settings: dict[str, Any], seed: int | None) -> None:
        self.forecasts, self._table = folder / "forecasts", folder / "windows.csv"
        self._record, earlier = folder / "settings.json", {}
        if self._table.exists():
            earlier = self._earlier_settings()
        self.seed = checked_seed(earlier.get("seed") if seed is None else seed)
        self._settings = json.loads(json.dumps(settings | {"seed": self.seed}))
        for name in (k for k in self._settings if earlier and earlier.get(k) != self._settings[k]):
            raise InputError(
                f"{folder} holds a run with another {name.replace('_', '-')}: give that as it is "
                f"in {self._record.name} to resume, or choose another --out."
            )
        self._done = self.windows().dropna(subset="observed") if earlier else pd.DataFrame()

    def __len__(self) -> int:
        """The windows that are done. One that ended after the events is made again."""
        return len(self._done)

    def open(self) -> None:
        with explained(self.forecasts):
            self.forecasts.mkdir(parents=True, exist_ok=True)
        with atomic_write(self._record) as stream:
            stream.write(json.dumps(self._settings, indent=2).encode())
        with atomic_write(self._table) as stream:
            stream.write(self._text(self._done, header=True) if len(self) else b"")

    def add(self, row: dict[str, Any]) -> None:
        with explained(self._table), self._table.open("ab") as stream:
            stream.write(self._text(pd.DataFrame([row]), header=not stream.tell()))

    def windows(self) -> pd.DataFrame:
        """Without a last line that an interruption cut short."""
        whole = self._table.read_bytes().rpartition(b"\n")[0]
        if b"\n" not in whole:
            return pd.DataFrame(columns=["observed"])
        try:
            table = pd.read_csv(io.BytesIO(whole), float_precision="round_trip")
            dates = {
                name: pd.to_datetime(table[name], format="ISO8601") for name in ("start", "end")
            }
            return table.assign(**dates, observed=table["observed"].astype("Int64"))
        except (ValueError, KeyError, TypeError):
            raise InputError(
                f"{self._table} was changed: restore it, or choose another --out."
            ) from None

    def _earlier_settings(self) -> dict[str, Any]:
        try:
            return dict(json.loads(self._record.read_bytes())) or {"seed": None}
        except (OSError, ValueError, TypeError):
            raise InputError(
                f"{self._table} has no readable {self._record.name} beside it, so its run cannot "
                "be resumed: choose another --out."
            ) from None

    @staticmethod
    def _text(rows: pd.DataFrame, header: bool) -> bytes:
        return str(rows.to_csv(index=False, header=header, lineterminator="\n")).encode()
