"""How a lattice is laid out in memory. `lattice.cu` repeats these numbers.

A slot is a source or a proxy. Each node of the tree has its sources in consecutive slots, in time
order; the proxies of all cells follow. A link is a cell's number, or a run of slots.
"""

PROXIES = 8
SMALLEST_CELL = 17
"""Fewer sources are a run."""
LONGEST_RUN = 40
"""A cell of at most this many is summed source by source, not split."""
RUN_BITS = 6
RUN_BASE = 2**RUN_BITS
"""The link to a run is -1 - (first slot * RUN_BASE + length)."""
NOTHING = -1
BRANCHES = 4
DEEPEST = 24
"""A walk in CUDA needs a stack of 40 + (BRANCHES - 1) * DEEPEST links."""

T, X, Y, M, LOG_WEIGHT, SHARPNESS = range(6)
"""Rows of the slots. The last two leave out the parts that depend on m."""
SLOT_ROWS = 6

START, COUNT, EARLY, LATE, IN_SPACE = range(5)
"""A cell's links: its run of slots, its two halves in time, and its parts in space."""
LINK_FIELDS = IN_SPACE + BRANCHES

EARLIEST, LATEST, WEST, EAST, SOUTH, NORTH = range(6)
LOG_MASS, NARROWEST, TIME_SPREAD, PLACE_SPREAD, WIDTH_SPREAD = range(6, 11)
"""A cell's bounds, its weight, the least 1 / sharpness, and the logs of how much it spreads."""
CELL_FIELDS = 11

ORDER = 3.0
"""The proxies' error falls as this power of a cell's spread over its distance."""
DROPPED, DROPPED_FROM_Z = -9.0, 9.0
"""A Gaussian cell is left out below this log share of the allowed error, and beyond this z."""
