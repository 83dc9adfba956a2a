"""Figures. Matplotlib is imported only when one is asked for."""

from typing import Any

from retas_gpu.catalog.catalog import Catalog, require_catalog
from retas_gpu.interface.files import FileName


def plot_magnitudes(catalog: Catalog, path: FileName | None = None) -> Any:
    """Frequency against magnitude, and magnitude against time, as a Matplotlib figure.

    Parameters
    ----------
    catalog : Catalog
        To choose mc by the plots, select it without one.
    path : str or path-like, optional
        A .png, .pdf or .svg file to write.

    Examples
    --------
    >>> figure = rg.plot_magnitudes(catalog, "magnitudes.png")
    """
    from retas_gpu.interface.plots import magnitudes  # Matplotlib is slow to import

    return magnitudes.draw(require_catalog(catalog), path)
