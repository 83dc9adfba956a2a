"""Which event types count as earthquakes."""

import re
from collections.abc import Sequence

import pandas as pd

from retas_gpu.arrays import Host

# QuakeML names, ANSS and SCEDC codes, ISC codes, and Kandilli's Sm (suspected explosion).
_NOT_EARTHQUAKES = re.compile(
    r"blast|explo|quarry|nuclear|burst|collapse|mining|slide|avalanche|sonic|boom|thunder|meteor"
    r"|crash|noise|acoustic|eruption|ice ?quake|not existing|not an earthquake|duplicate|road cut"
    r"|shot|calibration|anthropogenic|debris|other event|not locatable"
    r"|^(qb|ex|nt|sn|sh|bc|ls|rs|mi|th|st|km|sm|kh|kn|kr|sr|kx|sx)$"
)
_EARTHQUAKES = re.compile(
    r"earthquake|^(|eq|ke|se|fe|de|le|re|ts|lp|tectonic|outside of network interest)$|induced"
)


def normalised(types: pd.Series) -> pd.Series:
    codes, names = pd.factorize(types.astype(object).where(types.notna(), ""))
    cleaned = pd.Index(
        [str(name).strip().lower().replace("_", " ") for name in names], dtype=object
    )
    return pd.Series(cleaned[codes], index=types.index, dtype=object)


def wanted(types: pd.Series, event_types: str | Sequence[str] | None) -> Host:
    """Which rows to keep. A blank type is an earthquake."""
    names = types.unique()
    if event_types is None:
        kept = [name for name in names if not _NOT_EARTHQUAKES.search(name)]
    else:
        listed = [event_types] if isinstance(event_types, str) else list(event_types)
        kept = normalised(pd.Series(listed, dtype=object)).tolist()
        if "all" in kept:
            kept = list(names)
        elif "earthquake" in kept:
            kept += ["", "eq", "ke"]
    return types.isin(kept).to_numpy()


def unfamiliar(types: pd.Series) -> list[str]:
    """Types that are neither known earthquakes nor known to be something else."""
    return sorted(name for name in types.unique() if not _EARTHQUAKES.search(name))
