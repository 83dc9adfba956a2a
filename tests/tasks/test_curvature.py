"""What short climbs teach about the curvature."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from retas_gpu.tasks.fitting.curvature import Learned

TRUE, ESTIMATE = np.array([[2.0, 0.5], [0.5, 1.0]]), np.diag([3.0, 3.0])


def after_a_climb(step, true=TRUE):
    learned = Learned(lambda _: ESTIMATE)
    learned.add(*(SimpleNamespace(position=u, gradient=-true @ u) for u in (step, 0 * step)))
    return learned(None)


def test_the_curvature_along_a_short_climb_is_the_true_one():
    step = np.array([0.01, -0.02])
    assert_allclose(after_a_climb(step) @ step, TRUE @ step)
    assert (np.linalg.eigvalsh(after_a_climb(step)) > 0).all()


@pytest.mark.parametrize(
    ("length", "factor"), [(1.0, 1.0), (0.01, -1.0), (0.01, 100.0), (0.0, 1.0)]
)
def test_a_long_or_implausible_climb_teaches_nothing(length, factor):
    assert_allclose(after_a_climb(np.full(2, length), factor * TRUE), ESTIMATE)
