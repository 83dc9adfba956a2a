"""Parquet, through PyArrow."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from retas_gpu.catalog import limits
from retas_gpu.catalog.readers.extras import imported
from retas_gpu.catalog.readers.source import Source, require_size
from retas_gpu.catalog.readers.table import Row, Table
from retas_gpu.errors import InputError

_VALUES_PER_BATCH = 200_000


def read_table(source: Source) -> Table:
    arrow = imported("pyarrow", "parquet", f"{source} is a Parquet file")
    with _opened(source, arrow) as file:
        sizes = file.metadata
        unpacked = sum(sizes.row_group(k).total_byte_size for k in range(sizes.num_row_groups))
        # Repeated values take no room in the file, so each also counts as a byte.
        require_size(source, max(unpacked, sizes.num_rows * sizes.num_columns), source.size)
        if sizes.num_rows > limits.MAX_EVENTS or sizes.num_columns > limits.MAX_COLUMNS:
            raise InputError(
                f"{source} has over the limit of {limits.MAX_EVENTS:,} events or "
                f"{limits.MAX_COLUMNS:,} columns: split it."
            )
        header = [field.name for field in file.schema_arrow if _is_plain(field.type, arrow.types)]
    return Table(str(source), header, _rows(source, arrow, header), "row")


def _is_plain(kind: Any, types: Any) -> bool:
    return not (
        types.is_nested(kind)
        or types.is_binary(kind)
        or types.is_large_binary(kind)
        or hasattr(kind, "storage_type")
    )


def _rows(source: Source, arrow: Any, header: list[str]) -> Iterator[Row]:
    with _opened(source, arrow) as file:
        done = 0
        for batch in file.iter_batches(_VALUES_PER_BATCH // len(header), columns=header):
            columns = [_text(column, arrow) for column in batch.columns]
            yield from enumerate(zip(*columns, strict=True), start=done + 1)
            done += batch.num_rows


def _text(column: Any, arrow: Any) -> list[str]:
    if arrow.types.is_timestamp(column.type):
        column = column.cast(arrow.timestamp("us", column.type.tz and "UTC"), safe=False)
    return list(column.cast(arrow.string()).fill_null("").to_pylist())


@contextmanager
def _opened(source: Source, arrow: Any) -> Iterator[Any]:
    from pyarrow import parquet

    try:
        with source.open(seekable=True) as stream:
            yield parquet.ParquetFile(stream)
    except InputError:
        raise
    except (arrow.ArrowException, OSError, ValueError):
        raise InputError(
            f"{source} is a damaged or incomplete Parquet file: download it again."
        ) from None
