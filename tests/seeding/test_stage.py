"""Which seeds a fit starts from: its own, the user's, or those of a checkpoint of format 1."""

from contextlib import nullcontext
from types import SimpleNamespace

import numpy as np
import pytest
from fitting import assert_true, blobs, fit, same_partition, squared_distances
from optima import on_points

from spmd_kmeans.geometry.projection import project_to
from spmd_kmeans.seeding.migration import seeds_from

ROWS, TRUTH = blobs(200, 3, 4, spread=0.05)


@pytest.mark.parametrize("goal", [{"k": 4}, {"opening_cost": 30.0}])
def test_unrefined_seeds_are_one_row_of_each_clump(goal):
    result = fit(ROWS, refine=False, **goal)
    assert_true(result, ROWS, 4)
    assert (
        same_partition(result.labels, TRUTH) and not squared_distances(result.centers, ROWS).min(axis=1).any()
    )


def test_an_unrefined_start_is_kept_and_as_many_centers_as_points_need_no_search():
    np.testing.assert_array_equal(fit(ROWS, 4, init=ROWS[:4] + 0.5, refine=False).centers, ROWS[:4] + 0.5)
    result = fit(ROWS[:5], 5)
    assert result.cost == 0 and "summary" not in [phase["name"] for phase in result.report["phases"]]


@pytest.mark.parametrize("k", [None, 6])
@pytest.mark.parametrize("width", [4, 9])
def test_each_point_joins_the_nearest_saved_center(k, width):
    rows = np.random.default_rng(0).normal(size=(30, 9))
    saved_as = project_to(rows, width, 0) if width < 9 else rows
    saved = SimpleNamespace(arrays={"means": saved_as[:6], "counts": np.array([1, 0, 2, 3, 4, 5])})

    def program(machine, points):
        job = SimpleNamespace(machine=machine, settings=SimpleNamespace(k=k), phase=nullcontext)
        return seeds_from(job, points, saved)

    (seeds,) = on_points(rows, np.ones(30), program)
    assert seeds.k == seeds.draft.blocks.total == (k or 5)
    nearest = squared_distances(saved_as, saved_as[[0, 2, 3, 4, 5]]).argmin(axis=1)
    np.testing.assert_array_equal(seeds.draft.labels, nearest)
