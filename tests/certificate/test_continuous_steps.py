"""The steps that the tight bound's proof rests on, each against its formula or a case worked by hand."""

import numpy as np
import pytest
from clients import bound_in_box, incomes, random_clients, relieve
from instances import labelled, sample
from optima import on_points

from collectives import Machine
from spmd_kmeans.certificate.continuous import bound, regions, start
from spmd_kmeans.certificate.continuous.boxes import Search, settle
from spmd_kmeans.certificate.continuous.grid import Clients, merged, spread
from spmd_kmeans.certificate.goal import Goal


def sum_of_chords(clients, box, on_sphere):
    """Its highest value in the box, where that is, the chords' excess, and the margin for rounding."""
    rows, duals = clients[:, :3], clients[:, 4]
    most = duals - np.square(rows - rows.clip(*box)).sum(axis=1)
    least = np.minimum(0, duals - np.square(rows[:, None] - box).max(axis=1).sum(axis=1))
    rows, weights, duals, most, least = (each[most > 0] for each in (rows, *clients.T[3:], most, least))
    slopes = weights * most / (most - least)
    multiple = slopes.sum() - np.linalg.norm(slopes @ rows) if on_sphere else 0
    peak = (slopes @ rows / (slopes.sum() - multiple)).clip(*box)
    value = slopes @ (duals - np.square(rows - peak).sum(axis=1) - least) + multiple * (peak @ peak - 1)
    return value, peak, -slopes @ least, (len(rows) + 8) * 2.0**-46 * (weights @ duals + abs(multiple))


@pytest.mark.parametrize("on_sphere", [False, True])
def test_a_boxs_bound_is_the_top_of_its_chords_plus_the_margin(on_sphere):
    rng, center = np.random.default_rng(0), np.empty(3)
    for _ in range(40):
        clients = random_clients(rng, 6, on_sphere)
        box = clients[0, :3] + 10 ** rng.uniform(-2, 0, (2, 3)) * [[-1], [1]]
        most, excess, _ = bound_in_box(clients, np.arange(6), 6, box, on_sphere, center)
        value, peak, expected, margin = sum_of_chords(clients, box, on_sphere)
        assert most - value == pytest.approx(margin, rel=0.02, abs=0)
        assert [excess, *center] == pytest.approx([expected, *peak])


def test_a_box_has_a_margin_for_underflow():
    clients, box = np.array([[0, 0, 0, 1, 2.0**-900]]), np.zeros((2, 3))
    assert bound_in_box(clients, np.arange(1), 1, box, False, np.empty(3))[0] == 9 * 2.0**-660


@pytest.mark.parametrize(("gap", "counts"), [(0, True), (3 * 2.0**-49, True), (5 * 2.0**-49, False)])
@pytest.mark.parametrize("side", [-1, 1])
def test_a_box_that_misses_the_sphere_by_a_rounding_still_counts(gap, counts, side):
    clients, box = np.array([[1.0, 0, 0, 1, 2]]), np.array([[1 + side * gap, 0, 0]] * 2)
    assert bound_in_box(clients, np.arange(1), 1, box, True, np.empty(3))[0] == pytest.approx(2 * counts)


@pytest.mark.parametrize("work", [1e4, 1e-3])
def test_the_search_covers_the_whole_region_and_no_more(work):
    region = np.array([[1.0, 3, 7], [2, 5, 11]])
    corners = np.array(np.meshgrid(*region.T)).reshape(3, 8).T
    rows = np.concatenate([corners, corners + np.sign(corners - region.mean(axis=0)) / 4])
    clients = np.column_stack([rows, np.ones(16), np.full(16, 0.125)])
    settle(clients, region, Search(0.05, 0.06, 0.0, work, False), np.empty((1, 3)))
    assert clients[:8, 4].max() <= 0.06 and (clients[8:, 4] == 0.125).all()


@pytest.mark.parametrize(("limit", "share"), [(1.0, 0.25), (2.0**-657, 2.0**-660), (2.0**-659, 0)])
def test_a_box_that_is_given_up_scales_its_duals_to_just_below_the_limit(limit, share):
    clients, box = np.array([[0, 0, 0, 1, 4.0]]), np.zeros((2, 3))
    most = bound_in_box(clients, np.arange(1), 1, box, False, np.empty(3))[0]
    settle(
        clients, box, Search(99.0, limit, 0.0, 1e4, False), np.empty((1, 3))
    )  # no center passes this price
    assert clients[0, 4] == pytest.approx(4 * share, rel=1e-11, abs=0)
    assert clients[0, 4] == 4 * max(0, limit / most * (1 - 2.0**-46) - 2.0**-660)


def test_a_chord_whose_slope_was_rounded_up_still_covers_its_low_end():
    clients, box = np.array([[0, 0, 0, 1, 1.25**2 - 2.0**-52]]), np.array([[0, 0, 0], [1.25, 0, 0]])
    assert bound_in_box(clients, np.arange(1), 1, box, False, np.empty(3))[1] * 2.0**52 == pytest.approx(1)


@pytest.mark.parametrize("on_sphere", [False, True])
@pytest.mark.parametrize("price", [2.0, 99.0])
def test_relief_cuts_the_top_of_a_hill_to_the_price_and_raises_no_dual(on_sphere, price):
    clients, center = np.array([[2, 3, 6, 7, 21], [6, 2, 3, 14, 14]]) / 7, np.array([0.1, 0.4, 0.7])
    top, before = np.array([[14, 7, 12]]) / (389**0.5 if on_sphere else 21), clients.copy()
    relieve(clients, np.arange(2), 2, on_sphere, center, price)
    assert center == pytest.approx(top[0]) and (clients <= before).all()
    assert incomes(clients, top) == pytest.approx(np.minimum(price, incomes(before, top)))


def gaps_to(tree, row):
    leaves = tree.boxes[tree.blocks.total :]
    return np.square(row - row.clip(leaves[:, 0], leaves[:, 1])).sum(axis=1)


def test_a_point_is_copied_to_just_the_regions_that_it_can_pay():
    rows, machine = np.random.default_rng(0).integers(6, size=(16, 3)) / 4, Machine()
    tree = regions.Regions.around(machine, rows, 2, regions.bounding_box(machine, rows))
    reaches = np.arange(16) % 8 / 16  # some are 0, and some end on a region's edge
    halo = regions.Halo(machine, tree, rows, np.ones(16), reaches.copy())
    pays, copies = reaches > np.array([gaps_to(tree, row) for row in rows]).T, halo.pull(np.arange(16))
    assert copies.tolist() == np.flatnonzero(reaches).tolist()
    assert halo.map(lambda _, members: copies[members].tolist()) == [
        np.flatnonzero(own).tolist() for own in pays
    ]


def test_a_point_that_reaches_one_rank_is_found_there():
    rows = np.array([[9.0], [0], [7], [2]]) * [1, 0, 0]  # the cut is at 7

    def program(machine, points):
        tree = regions.Regions.around(machine, points.rows, 2, rows[[1, 0]] * 2)
        halo = regions.Halo(machine, tree, points.rows * 1.1, points.weights, np.full(2, 0.2))
        copies = halo.pull(points.blocks.ids)
        return halo.map(lambda _, members: copies[members].tolist())

    assert on_points(rows, np.ones(4), program, 2) == [[[1, 3]], [[0, 2]]]


def test_a_reach_is_cut_until_all_regions_within_it_are_listed():
    rows, reaches = np.arange(512.0)[:, None] * [1, 0, 0], np.array([129.0**2])
    tree = regions.Regions.around(Machine(), rows, 1, rows[[0, -1]])
    _, reached = tree.reached(rows[256:257], reaches)
    assert reached.tolist() == np.flatnonzero(gaps_to(tree, rows[256]) < reaches).tolist()
    assert 250 < len(reached) <= 256


def test_the_schedules_are_those_of_the_docs():
    assert [each[:3] for each in bound.SCHEDULES.values()] == [
        (6, 0.008, 128),
        (12, 0.002, 512),
        (32, 0.0005, 2048),
    ]
    assert (bound.STEPS_AN_EPOCH, bound.FEW_CLUSTERS) == (40, 32)


def test_a_point_spread_by_hand():
    point = Clients(np.array([[0.5, -1, 3]]), np.array([8.0]), np.array([1.0]))
    nodes, variance = spread(point, np.array([[2.0, 4, 0]]))
    assert nodes.rows.tolist() == [[0, -4, 3], [2, -4, 3], [0, 0, 3], [2, 0, 3]]
    assert nodes.weights.tolist() == [1.5, 0.5, 4.5, 1.5]
    assert (variance, nodes.duals.tolist()) == (8 * (0.75 + 3), [1 + 0.75 + 3] * 4)


def test_merging_adds_weights_and_drops_those_that_underflow_may_have_raised():
    rows, weights = np.eye(3)[[0, 1, 2, 0]], np.array([1, 2.0**-900, 0.99 * 2.0**-900, 3])
    kept = merged(Clients(rows, weights, np.array([1.0, 2, 3, 5])))
    assert [column.tolist() for column in kept] == [[[1, 0, 0], [0, 1, 0]], [4, 2.0**-900], [4, 2]]


@pytest.mark.parametrize(("d", "on_sphere"), [(1, False), (3, False), (2, True), (3, True)])
def test_the_start_keeps_the_weight_and_its_regions_hold_every_useful_center(d, on_sphere):
    rows, weights = sample(3, 200, d)
    rows = rows / np.linalg.norm(rows, axis=1, keepdims=True) if on_sphere else rows

    def program(machine, points):
        points = type(points)(rows, weights, points.blocks, np.array([0, 90, 200]))
        best = labelled(machine, points, rows[:1])
        return start.start_from(machine, points, best, Goal(1, None, on_sphere), 16)

    (nodes, shares, _), variance, tree, *_ = on_points(rows, weights, program)[0]
    assert not nodes[:, d:].any() and variance > 0
    assert [shares.sum(), *shares @ nodes[:, :d]] == pytest.approx([weights.sum(), *weights @ rows])
    assert shares @ np.square(nodes).sum(axis=1) - variance == pytest.approx(weights @ (rows**2).sum(axis=1))
    ends = np.outer([-1, 1], np.arange(3) < d) if on_sphere else [nodes.min(axis=0), nodes.max(axis=0)]
    np.testing.assert_array_equal(tree.boxes[1], ends)


def test_a_proof_allows_each_point_an_underflow_and_claims_nothing_below_zero():
    rows, machine = np.zeros((1, 3)), Machine()
    tree = regions.Regions.around(machine, rows, 2, np.zeros((2, 3)))
    begun = start.Start(Clients(rows, np.ones(1), np.ones(1)), 0.0, tree, [], 1.0)
    search = Search(1.0, 2.0, 0.0, 1e4, False)
    for k, units in ((0, 100 - 16 * 3), (1, 0)):
        found = bound._prove(machine, begun, np.array([100 * 2.0**-660]), k, search, 3)
        assert found * 2.0**660 == pytest.approx(units)


@pytest.mark.parametrize(
    ("goal", "share"),
    [(Goal(2), 1), (Goal(2, None, True), 1), (Goal(None, 9.0), 1), (Goal(None, 2.0), 0.25)],
)
def test_the_proof_is_exhaustive_and_holds_for_the_goal_that_was_asked(monkeypatch, goal, share):
    (rows, weights), asked = sample(0, 8, 2), []
    monkeypatch.setattr(bound, "_improve", lambda *_: (None, 8.0))
    monkeypatch.setattr(bound, "_prove", lambda *given: asked.extend(given[3:]) or 100.0)

    def program(machine, points):
        return bound.continuous_bound(machine, points, labelled(machine, points, rows[:2]), goal, "fast")

    assert on_points(rows, weights, program) == [100 * share]
    k, search, n = asked
    assert (k, search.roughness, search.on_sphere, n) == (goal.k or 0, 0, goal.on_sphere, 8)
    assert search.price < search.limit <= search.price * 1.008 and 8 in search[:2]
