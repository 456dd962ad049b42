"""Short lists, cells, means and projections, against brute force."""

import numpy as np
import pytest
from fitting import blobs, share, squared_distances

from collectives import Blocks, simulate
from spmd_kmeans.geometry.cells import Cells
from spmd_kmeans.geometry.means import cluster_means
from spmd_kmeans.geometry.projection import project_randomly
from spmd_kmeans.kernels.tiles import nearest_few
from spmd_kmeans.prepare.arrangement import Arrangement

RANDOM = np.random.default_rng(0)
SHAPES = {"clumps": blobs(3000, 16, 40, 1.0)[0], "noise": RANDOM.normal(size=(3000, 70))}


@pytest.mark.parametrize("n_targets", [3, 50])
def test_short_lists_hold_the_nearest(n_targets):
    rows = SHAPES["clumps"][:101]
    chosen, found = np.arange(n_targets) * 2, np.empty((101, 5), np.int64)
    nearest_few(rows, np.arange(101), rows, chosen, found)
    expected = chosen[np.argsort(squared_distances(rows, rows[chosen]), axis=1)]
    assert np.array_equal(found[:, :n_targets], expected[:, :5])


@pytest.mark.parametrize("rows", [SHAPES["clumps"], np.zeros((3000, 2))], ids=["clumps", "all equal"])
def test_cells_are_small_even_and_the_same_on_any_ranks(rows):
    def program(machine):
        ids = Blocks.even(machine, len(rows)).ids
        cells = Cells(machine, rows[ids], ids, 40, 0)
        assert np.array_equal(cells.forward(rows[ids]), rows[cells.keys])
        assert np.array_equal(cells.back(cells.keys)[0], ids)
        assert abs(len(cells.keys) - len(ids)) <= 40
        return [cell.tolist() for cell in np.split(cells.keys, cells.starts[1:-1])]

    (alone,) = simulate(1, program)
    assert max(map(len, alone)) <= 40
    assert [cell for cells in simulate(7, program, budget=2**17) for cell in cells] == alone


def test_means_of_clusters_that_span_cells_and_ranks():
    rows = SHAPES["noise"]

    def program(machine):
        points = Arrangement(machine, share(rows, machine), share(rows[:, 0] ** 2, machine), 100, 0).points
        return cluster_means(machine, points, (points.rows[:, 1] > 0) * 2, Blocks.even(machine, 3))[0]

    means = np.concatenate(simulate(4, program, budget=2**19))
    for mean, side in zip(means[::2], (rows[:, 1] <= 0, rows[:, 1] > 0), strict=True):
        assert mean == pytest.approx(np.average(rows[side], axis=0, weights=rows[side, 0] ** 2))
    assert not means[1].any()


def test_random_projection_roughly_keeps_distances():
    rows = RANDOM.normal(size=(60, 900))
    projected = project_randomly(rows, 1000, 0)
    pairs = np.triu_indices(60, 1)
    ratios = squared_distances(projected, projected)[pairs] / squared_distances(rows, rows)[pairs]
    assert projected.shape[1] == 80
    assert 0.4 < ratios.min() < ratios.max() < 1.8
    assert ratios.mean() == pytest.approx(1, abs=0.1)
