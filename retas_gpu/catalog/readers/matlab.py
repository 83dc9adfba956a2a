"""ZMAP's matrix in a MATLAB file."""

import math

import numpy as np

from retas_gpu.catalog import limits
from retas_gpu.catalog.readers import layouts
from retas_gpu.catalog.readers.source import Source, require_size
from retas_gpu.catalog.readers.table import Table
from retas_gpu.errors import InputError

MARK = b"MATLAB "
_ZMAPS_NAME = "a"


def read_table(source: Source) -> Table:
    matrix = _matrix(source)
    header = None if matrix is None else layouts.header_for(list(map(str, matrix[0].tolist())))
    if matrix is None or header is None:
        raise InputError(
            f"{source} is a MATLAB file without one readable matrix in ZMAP's order of columns: "
            "export the events as CSV with writetable, or save the matrix alone with -v7."
        )
    rows = (list(map(str, row.tolist())) for row in matrix)
    return Table(str(source), header, enumerate(rows, start=1), "row")


def _matrix(source: Source) -> np.ndarray | None:
    from scipy import io

    with source.open(seekable=True) as stream:
        try:
            shapes = {
                name: shape
                for name, shape, kind in io.whosmat(stream)
                if kind in ("double", "single") and len(shape) == 2 and 9 <= shape[1] <= 13
            }
            (name,) = [_ZMAPS_NAME] if _ZMAPS_NAME in shapes else shapes
            require_size(source, 8 * math.prod(shapes[name]), source.size)
            limits.require_few_enough(source, shapes[name][0])
            stream.seek(0)
            matrix = np.asarray(io.loadmat(stream, variable_names=[name])[name])
        except InputError:
            raise
        except Exception:
            # SciPy raises whatever damage happens to cause, and refuses version 7.3.
            return None
    return matrix if len(matrix) else None
