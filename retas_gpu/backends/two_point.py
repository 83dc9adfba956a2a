"""Gauss's rule of two points, for many weighted sets of values at once."""

import numpy as np

from retas_gpu.arrays import Host


def two_point_rules(values: Host, weights: Host, begins: Host) -> tuple[Host, Host]:
    """Two rows of nodes and two of weights, that sum any cubic as each set does. The sets lie
    side by side, from `begins` on, and their weights are positive."""
    sizes = np.diff(begins, append=len(values))
    offsets = values - np.repeat(values[begins], sizes)
    mass = np.add.reduceat(weights, begins)
    mean = np.add.reduceat(weights * offsets, begins) / mass
    offsets -= np.repeat(mean, sizes)
    squares = weights * offsets * offsets
    variance, third = (np.add.reduceat(a, begins) / mass for a in (squares, squares * offsets))
    middle = third / (2 * variance + 1e-300)
    half, sides = np.sqrt(variance + middle**2), np.array([[-1.0], [1.0]])
    shares = (1 - sides * middle / (half + 1e-300)) / 2
    return values[begins] + mean + middle + sides * half, mass * shares
