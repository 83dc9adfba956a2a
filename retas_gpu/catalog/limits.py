"""Sizes past which input is refused. docs/formats.md states them."""

from retas_gpu.errors import InputError

MAX_FILE_BYTES = 8 * 2**30
MAX_LINE_BYTES = 2**20
MAX_EVENTS = 20_000_000
MAX_VERTICES = 10_000
MAX_REGION_FILE_BYTES = 16 * 2**20
# Catalogs compress 4 to 30 times. A far higher ratio is refused without unpacking it all.
MAX_COMPRESSION_RATIO = 200
RATIO_APPLIES_FROM_BYTES = 32 * 2**20
MAX_COLUMNS = 1000
# A spreadsheet may save all of its empty rows and columns.
MAX_SHEET_ROWS, MAX_SHEET_COLUMNS = 2**20, 2**14
# Comments, repeated headers and the like, beyond one for each event.
MAX_OTHER_ROWS = 50_000
# JSON and bulletins are held in memory whole.
MAX_WHOLE_FILE_BYTES = 256 * 2**20


def require_few_enough(source: object, events: int) -> None:
    if events > MAX_EVENTS:
        raise InputError(
            f"{source} has more than the limit of {MAX_EVENTS:,} events: split it, or leave out "
            "the smallest."
        )
