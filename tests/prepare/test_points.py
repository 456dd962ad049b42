"""From rows to distinct points, and from those to a summary."""

import numpy as np
import pytest

from collectives import Machine
from spmd_kmeans.prepare.arrangement import Arrangement
from spmd_kmeans.prepare.summary import Pieces


def test_points_leave_out_rows_without_weight_and_merge_equal_ones():
    rows = np.array([[-0.0, 1], [5, 5], [0, 1], [2, 2], [5, 5], [7, 7]])
    arrangement = Arrangement(Machine(), rows, np.array([1, 0, 2, 4, 8, 0.0]), 100, 0)
    points = arrangement.points
    assert sorted(np.c_[points.rows, points.weights].tolist()) == [[0, 1, 3], [2, 2, 4], [5, 5, 8]]
    assert not np.signbit(points.rows).any()
    assert arrangement.to_rows(points.weights).tolist() == [3, 3, 4, 8]


def test_a_summary_keeps_the_weight_and_bounds_each_error():
    random = np.random.default_rng(0)
    machine, rows = Machine(), random.standard_t(2, (5000, 3))
    points = Arrangement(machine, rows, random.random(5000) + 0.1, 1000, 0).points
    pieces = Pieces(machine, points, 300)
    limit = pieces.error_at(300)
    summary = pieces.summary(limit)
    assert 300 <= len(summary.points.rows) <= 320
    for piece, (mean, weight) in enumerate(zip(summary.points.rows, summary.points.weights, strict=True)):
        members, weights = points.rows[summary.piece_of == piece], points.weights[summary.piece_of == piece]
        assert mean == pytest.approx(np.average(members, axis=0, weights=weights))
        assert weight == pytest.approx(weights.sum())
        assert np.square(members - mean).sum(axis=1) @ weights <= limit * (1 + 1e-9)
