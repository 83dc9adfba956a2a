"""Old states of the forward-backward algorithm, taken in blocks.

In a burst of aftershocks, thousands of events remain candidates for the latest main-shock. A block
is an aligned run of 16, 32, 64, ... states. Once it is old beside its own duration, the gap's
density is smooth across it, and equals its polynomial through eight Chebyshev nodes to 1e-9. Eight
signed weights then stand for the block, and a step costs the log of the number of live states.
The gamma law's exponential factor goes into the weights, so it limits no block's duration.
Going backwards, a block collects probability at its nodes, and shares it out once.

`forward_backward.cu` repeats these numbers.
"""

import numpy as np

SMALLEST_BLOCK = 16
NODES = 8
CHEBYSHEV = np.cos(np.outer(np.arange(NODES), np.arange(NODES) + 0.5) * np.pi / NODES)
"""Polynomial k at node n. Row 1 holds the nodes."""
YOUNGEST, OLDEST, PEAK, WEIGHTS = range(4)
"""A block's row: the ages of its last state between which it serves, its largest log weight
less that state's, and the weights of the nodes beside that."""
BLOCK_FIELDS = WEIGHTS + NODES
LEAST_AGE_IN_DURATIONS = 3.0


def block_count(states: int) -> int:
    """The block of states start..stop is number (start + stop) / SMALLEST_BLOCK."""
    return 2 * (states // SMALLEST_BLOCK + 1)
