"""The one Kalman update, against the textbook's formula."""

import numpy as np
import pytest
from casadi import DM, SX

from agile_control.core.model import kalman

RANDOM = np.random.default_rng(0)
MEAN, INNOVATION, ROWS = RANDOM.normal(size=5), RANDOM.normal(size=3), RANDOM.normal(size=(3, 5))
COVARIANCE, NOISE = (np.cov(RANDOM.normal(size=(size, 9))) for size in (5, 3))


def updated(innovation=INNOVATION, **options):
    after = kalman.update(*map(SX, (MEAN, COVARIANCE, ROWS, innovation, NOISE)), **options)
    return [DM(part).full().squeeze() for part in after]


def textbook(rows, innovation, noise):
    gain = COVARIANCE @ rows.T @ np.linalg.inv(rows @ COVARIANCE @ rows.T + noise)
    return MEAN + gain @ innovation, COVARIANCE - gain @ rows @ COVARIANCE


@pytest.mark.parametrize("used", [(1, 1, 1), (1, 0, 1), (0, 0, 0)])
def test_takes_the_rows_that_are_used(used):
    at = np.flatnonzero(used)
    mean, covariance, residual, _ = updated(used=SX(DM(used)))
    expected = textbook(ROWS[at], INNOVATION[at], NOISE[np.ix_(at, at)])
    assert mean == pytest.approx(expected[0]) and covariance == pytest.approx(expected[1])
    assert residual.all()


def test_gives_the_residual_and_the_signatures_in_standard_deviations():
    *_, residual, signature = updated(signatures=SX(2 * INNOVATION))
    root = np.linalg.cholesky(ROWS @ COVARIANCE @ ROWS.T + NOISE)
    assert root @ residual == pytest.approx(INNOVATION)
    assert signature == pytest.approx(2 * residual)


def test_an_outlier_moves_it_the_less_the_larger_it_is():
    assert updated(outlier=100.0)[0] == pytest.approx(updated()[0])
    assert updated(1e6 * INNOVATION, outlier=3.0)[0] == pytest.approx(MEAN, abs=1e-3)


def test_takes_many_rows_of_numbers():
    rows, innovation = RANDOM.normal(size=(40, 5)), RANDOM.normal(size=40)
    found = kalman.update_arrays(MEAN, COVARIANCE, rows, innovation)
    for part, expected in zip(found, textbook(rows, innovation, np.eye(40)), strict=True):
        assert part == pytest.approx(expected)
