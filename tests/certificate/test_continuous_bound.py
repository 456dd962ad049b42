"""The tight bound and each of its steps, against exact arithmetic and exhaustive search."""

from fractions import Fraction
from itertools import combinations, product

import numpy as np
import pytest
from clients import bound_in_box, halve, incomes, largest_income, random_clients
from fitting import fit
from instances import as_fractions, best_partitions, greedy_centers, labelled, sample
from optima import best_on_a_line, on_points, squared_distances

from collectives import Blocks, Machine, simulate
from spmd_kmeans.certificate.continuous import bound, regions, start
from spmd_kmeans.certificate.continuous.boxes import Search, settle
from spmd_kmeans.certificate.continuous.grid import Clients, grid_sides, spread
from spmd_kmeans.certificate.goal import Goal
from spmd_kmeans.core.records import Points


def certify(rows, weights, centers, ranks=1, threads=1, budget=None, effort="fast", **goal):
    cells = np.append(np.arange(0, len(rows), 100), len(rows))

    def program(machine):  # with three or more ranks, one is empty
        cuts = np.arange(machine.size + 1) * (len(cells) - 1) // machine.size
        cuts[1] *= machine.size < 3
        blocks = Blocks(cells[cuts], machine.rank)
        own = cells[cuts[machine.rank] : cuts[machine.rank + 1] + 1] - blocks.first
        points = Points(rows[blocks.ids], weights[blocks.ids], blocks, own)
        return bound.continuous_bound(
            machine, points, labelled(machine, points, centers), Goal(**goal), effort
        )

    (found,) = set(simulate(ranks, program, budget, threads))
    return found


def fitted(rows, weights, k):
    return fit(rows, k, weights=weights).centers


@pytest.mark.parametrize("on_sphere", [False, True])
def test_a_box_is_bounded_from_above_and_ever_more_closely(on_sphere):
    rng = np.random.default_rng(0)
    for _ in range(300):
        clients, side = random_clients(rng, 6, on_sphere), 10 ** rng.uniform(-3, 0.5)
        centers = random_clients(rng, 1, on_sphere)[:, :3] + side * rng.uniform(-1, 1, (400, 3))
        centers = centers / np.linalg.norm(centers, axis=1, keepdims=True) if on_sphere else centers
        box, order = np.array([centers.min(axis=0), centers.max(axis=0)]), np.arange(6)
        most, _, count = bound_in_box(clients, order, 6, box, on_sphere, np.empty(3))
        assert incomes(clients, centers).max() <= most <= incomes(clients, centers).max() + 300 * side
        gaps = np.square(clients[:, :3] - np.clip(clients[:, :3], *box)).sum(axis=1)
        assert set(order[:count]) == set(np.flatnonzero(gaps < clients[:, 4]))


def test_a_box_worked_by_hand():
    # The first point pays 4 - c² in all of [0, 1]. The second's 1 - (c - 1.5)² runs from -5/4 to 3/4, so
    # its chord is 3/8 · (t + 5/4). With weight 8, the sum is 4 + 9c - 4c², and rises all the way.
    clients, center = np.array([[0, 0, 0, 1, 4], [1.5, 0, 0, 8, 1], [3, 0, 0, 1, 4]]), np.empty(3)
    most, excess, count = bound_in_box(
        clients, np.arange(3), 3, np.array([[0.0] * 3, [1, 0, 0]]), False, center
    )
    assert (most, excess, count, center.tolist()) == (pytest.approx(9, rel=1e-11), 3.75, 2, [1, 0, 0])
    for low, high in ((0.1, 0.5), (0.6, 0.9)):  # inside the sphere, and outside it
        assert bound_in_box(clients, np.arange(3), 3, np.array([[low] * 3, [high] * 3]), True, center)[0] == 0


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e-3, 1e9), (1e100, 0), (1e-160, 0)])
def test_rounding_never_hides_income(scale, offset):
    rng = np.random.default_rng(1)
    for _ in range(30):  # all pay all of the box, so that only the margin lies between bound and income
        rows, weights = offset + scale * rng.random((5, 3)), rng.uniform(0.1, 1, 5)
        clients = np.column_stack([rows, weights, scale**2 * rng.uniform(4, 5, 5)])
        box = np.array([rows.min(axis=0), rows.max(axis=0)])
        rows, weights, duals = as_fractions(rows), as_fractions(weights), as_fractions(clients[:, 4])
        income = weights @ (duals - np.square(rows - weights @ rows / weights.sum()).sum(axis=1))
        most = bound_in_box(clients, np.arange(5), 5, box, False, np.empty(3))[0]
        assert income <= Fraction(most) <= income * (1 + Fraction(1, 10**11)) + Fraction(2) ** -650


@pytest.mark.parametrize("on_sphere", [False, True])
@pytest.mark.parametrize("work", [1e4, 0.01])
def test_no_center_is_overpaid_after_the_search_even_in_haste(work, on_sphere):
    rng, region = np.random.default_rng(2), np.array([[-6.0] * 3, [6.0] * 3])
    for _ in range(40):
        clients, found = random_clients(rng, 8, on_sphere), np.empty((50, 3))
        before, limit = clients.copy(), largest_income(clients, on_sphere) * rng.uniform(0.5, 1.1)
        n_found = settle(clients, region, Search(0.99 * limit, limit, 0.0, work, on_sphere), found)
        assert largest_income(clients, on_sphere) <= limit
        assert (clients >= 0)[:, 4].all() and (clients <= before).all()
        if work > 1:  # then it lowers no more than it must
            assert largest_income(clients, on_sphere) >= min(0.98 * limit, largest_income(before, on_sphere))
            assert (
                (incomes(before, found[:n_found]) > 0.99 * limit).all()
                if n_found
                else (clients == before).all()
            )


@pytest.mark.parametrize("axis", range(3))
def test_a_box_is_halved_across_its_longest_side_while_the_stack_has_room(axis):
    boxes, longer = np.zeros((2, 2, 3)), np.eye(3)[axis]
    boxes[0, 1] = 3 + longer
    assert halve(boxes, 0, np.full(3, 2.5))
    assert np.array_equal(boxes, [[0 * longer, 3 - longer], [2 * longer, 3 + longer]])
    assert not halve(boxes, 1, np.zeros(3))


@pytest.mark.parametrize("on_sphere", [False, True])
def test_a_box_with_an_overpaid_center_loses_just_the_surplus(on_sphere):
    clients, found = np.array([[2, 3, 6, 7, 7], [3, 2, 6, 7, 7]]) / 7, np.empty((9, 3))
    best = np.array([2.5, 2.5, 6]) / (48.5**0.5 if on_sphere else 7)
    assert (
        settle(clients, np.array([[-1.0] * 3, [1.0] * 3]), Search(1.5, 1.51, 0.0, 1e4, on_sphere), found) == 1
    )
    assert found[0] == pytest.approx(best)
    assert incomes(clients, best[None]) == pytest.approx(1.5)


def test_a_box_too_small_to_cut_counts_against_the_duals():
    clients = np.array([[2.0**53, 0, 0, 1, 4], [2.0**53 + 2, 0, 0, 1, 4]])  # their mean is not a float
    settle(clients, clients[:, :3].copy(), Search(4.9, 5.0, 0.0, 1e4, False), np.empty((9, 3)))
    assert 3 < clients[:, 4].sum() - 2 <= 5


def test_the_grid_keeps_weight_and_mean_and_knows_its_variance():
    rng = np.random.default_rng(3)
    rows, weights = rng.normal(size=(200, 3)).round(1), rng.uniform(0.5, 2, 200)
    sides = grid_sides(radii := rng.choice([0, 1, 2], 200), 64, 3)
    assert ((sides > 0) == (radii > 0)[:, None]).all()
    assert set(np.log2(sides[sides > 0])) <= {-2, -1, 0, 1}
    nodes, variance = spread(Clients(rows, weights, np.ones(200)), sides)
    assert len(np.unique(nodes.rows, axis=0)) == len(nodes.rows)
    assert nodes.weights.sum() == pytest.approx(weights.sum())
    assert nodes.weights @ nodes.rows == pytest.approx(weights @ rows)
    for k in (1, 2, 5, 30):
        centers = rng.normal(size=(k, 3))
        on_grid = nodes.weights @ squared_distances(nodes.rows, centers).min(axis=1) - variance
        cost = weights @ squared_distances(rows, centers).min(axis=1)
        assert on_grid == pytest.approx(cost) if k == 1 else on_grid < cost


def test_regions_cover_space_and_hold_copies_of_all_who_reach_them():
    rng = np.random.default_rng(4)
    rows, reaches = rng.integers(-3, 6, size=(400, 3)) + rng.random((400, 1)).round(), rng.uniform(0, 9, 400)

    def program(machine, points):
        tree = regions.Regions.around(machine, points.rows, 20, regions.bounding_box(machine, points.rows))
        leaves, ids = tree.boxes[16:], points.blocks.ids
        assert np.ptp(leaves, axis=1).prod(axis=1).sum() == np.ptp(rows, axis=0).prod()
        assert (np.clip(rows, *leaves[tree.of(rows)].transpose(1, 0, 2)) == rows).all()
        assert np.bincount(tree.of(rows)).max() < 3 * 400 / 16
        halo = regions.Halo(machine, tree, points.rows, points.weights, reaches[ids])
        copies = halo.pull(ids)
        for region, members in halo.map(lambda *both: both):
            gaps = np.square(rows - np.clip(rows, *tree.box(region))).sum(axis=1)
            assert copies[members].tolist() == np.flatnonzero(gaps < reaches).tolist()
        assert halo.push(copies, ids + 1, np.minimum).tolist() == ids.tolist()
        return tree.blocks.n_local

    assert sum(on_points(rows, np.ones(400), program, 3)) == 16


def test_a_reach_that_takes_in_too_many_regions_is_cut_down():
    rows = np.random.default_rng(5).random((2048, 3))

    def program(machine, points):
        tree, reaches = (
            regions.Regions.around(machine, rows, 4, np.array([[0.0] * 3, [1.0] * 3])),
            np.full(9, 3.0),
        )
        sources, reached = tree.reached(rows[:9], reaches)
        for i, row in enumerate(rows[:9]):
            gaps = np.square(row - np.clip(row, *tree.boxes[512:].transpose(1, 0, 2))).sum(axis=1)
            assert reached[sources == i].tolist() == np.flatnonzero(gaps < reaches[i]).tolist()
        assert 0 < np.bincount(sources).max() <= regions.MOST_REGIONS_A_POINT

    on_points(rows, np.ones(2048), program)


@pytest.mark.parametrize(("dual", "k", "variance", "n"), [(3, 2, 0, 4), (3, 0, 1, 2**20), (30, 2, 0, 4)])
def test_a_proof_worked_by_hand(dual, k, variance, n):
    # With duals of 3, the middle of each pair earns the most, 4. Two centers there cost 12 - 2 · 4.
    rows, machine = np.array([[0.0, 0, 0], [2, 0, 0], [20, 0, 0], [22, 0, 0]]), Machine()
    tree, limit = regions.Regions.around(machine, rows, 2, rows[::3]), 4 + 2.0**-30
    begun = start.Start(Clients(rows, np.ones(4), np.ones(4)), variance, tree, [], 4.0)
    found = bound._prove(machine, begun, np.full(4, float(dual)), k, Search(4.0, limit, 0.0, 1e4, False), n)
    exact = 12 - k * limit - variance
    margin = (12 + k * limit) * 2.0**-46 + (exact + 2 * variance) * (2.0**-46 + n * 2.0**-50)
    assert (exact - found == pytest.approx(margin, rel=0.02, abs=0)) if dual == 3 else 0 <= found <= exact


@pytest.mark.parametrize("seed", range(6))
def test_the_bound_is_just_below_the_exhaustive_optimum(seed):
    rows, weights = sample(seed, 8, 1 + seed // 2)
    best, k = best_partitions(rows, weights), 1 + seed
    centers = fitted(rows, weights, k)
    assert 0.95 * best[k - 1] <= certify(rows, weights, centers, effort="default", k=k) <= best[k - 1]
    total = min(cost + (more + 1) * best[3] for more, cost in enumerate(best))
    assert 0.97 * total <= certify(rows, weights, centers, opening_cost=best[3]) <= total


@pytest.mark.parametrize(("seed", "k"), [(0, 1), (1, 3), (2, 2), (3, 40)])
def test_large_clusters_on_a_line(seed, k, monkeypatch):
    monkeypatch.setattr(bound, "FEW_CLUSTERS", 1)
    monkeypatch.setitem(bound.SCHEDULES, "fast", bound.SCHEDULES["default"]._replace(nodes=24))
    rows, weights = sample(seed, 600, 1)
    best = best_on_a_line(rows[:, 0], weights, k)
    assert 0.96 * best <= certify(rows, weights, fitted(rows, weights, k), k=k) <= best


@pytest.mark.parametrize("k", [1, 2, 3])
def test_centers_on_the_sphere_cost_more_than_centers_anywhere(k):
    rows, weights = sample(3, 8, 3)
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    best = best_partitions(rows, weights, lambda some, w: 2 * (w.sum() - np.linalg.norm(w @ some)))[k - 1]
    found = certify(rows, weights, greedy_centers(rows, weights, k), effort="default", k=k, on_sphere=True)
    assert max(0.97 * best, best_partitions(rows, weights)[k - 1]) <= found <= best


def test_a_poor_clustering_cannot_make_the_bound_wrong():
    rows, weights = sample(1, 8, 2)
    best = best_partitions(rows, weights)
    for chosen, k in product(list(combinations(range(8), 2))[::9], (1, 4)):
        assert 0 <= certify(rows, weights, rows[list(chosen)] + 30, k=k) <= best[k - 1]


@pytest.mark.parametrize("k", [2, 60])
def test_the_same_bits_on_any_ranks_and_threads(k, monkeypatch):
    monkeypatch.setattr(start, "SMALLEST_REGION", 64)
    monkeypatch.setitem(bound.SCHEDULES, "fast", bound.SCHEDULES["fast"]._replace(epochs=2, nodes=16))
    rows, weights = sample(3, 900, 2)
    centers = fitted(rows, weights, k)
    alone = certify(rows, weights, centers, k=k)
    assert 1.4 * alone > weights @ squared_distances(rows, centers).min(axis=1) > alone
    assert certify(rows, weights, centers, ranks=3, threads=2, k=k) == alone


def test_a_small_budget_gives_a_coarser_grid_or_no_bound():
    rows, weights = sample(0, 900, 1)
    centers, best = fitted(rows, weights, 3), best_on_a_line(rows[:, 0], weights, 3)
    assert 0.9 * best <= certify(rows, weights, centers, budget=500_000, k=3) <= best
    assert certify(rows, weights, centers, budget=60_000, k=3) is None
