"""What each step computes, entry by entry, from the spanner's balls as dense matrices.

The lemmas leave room of many orders of magnitude, and the small constants have none to check.
"""

import dataclasses
import math
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.sparse.csgraph import shortest_path
from scipy.special import ndtr

from collectives import Blocks, Machine, simulate
from spmd_kmeans.core.records import Points
from spmd_kmeans.runtime.progress import no_progress
from spmd_kmeans.seeding.facility import duals, paper
from spmd_kmeans.seeding.facility.constants import SKETCH_SLACK, SMALL, Proved
from spmd_kmeans.seeding.graph import lsh, sketches
from spmd_kmeans.seeding.graph.relay import Relay
from spmd_kmeans.seeding.graph.spanner import NO_RADIUS, build_spanner
from spmd_kmeans.seeding.reduction import ladder
from spmd_kmeans.seeding.reduction.paper import CLUSTER_HOPS, _prepare

N = 130
IDS = np.arange(N)
ROWS = np.random.default_rng(0).standard_cauchy((N, 2))
WEIGHTS = np.random.default_rng(1).lognormal(3, 1, N)
DISTANCES = np.linalg.norm(ROWS[:, None] - ROWS, axis=2)
GRIDS = lsh.Grids.for_points(N, 2, 3)
OTHER = dataclasses.replace(SMALL, c_d_minus=2, c_d_plus=9, q=16, gamma_1=1.5, c_a=20, eta=30, reach=7)


def spanner_of(machine, floor=-30):
    blocks = Blocks.even(machine, N)
    return build_spanner(machine, blocks, ROWS[blocks.ids], GRIDS, floor, 9)


def edge_levels(spanner):
    """The level of the edge from each tail to each head."""
    levels, graph = np.full((N, N), np.inf), spanner.graph
    levels[graph.tails, graph.heads.ids[graph.heads.slots]] = spanner.edge_levels
    return levels


@cache
def shared():
    """The instance, and the lowest level whose ball around each point holds each other point."""
    spanner = spanner_of(Machine())
    one_hop = np.minimum(edge_levels(spanner), edge_levels(spanner).T)
    np.fill_diagonal(one_hop, 0)
    return paper.Instance.of(spanner, WEIGHTS, 3), np.maximum(one_hop[:, :, None], one_hop).min(axis=1)


@cache
def solutions(constants):
    instance = dataclasses.replace(shared()[0], constants=constants)
    log_costs = np.array([-3, 1.5, 6, 12]) - 2 * instance.spanner.unit
    return log_costs, paper.solve(instance, log_costs)


@pytest.fixture(params=[SMALL, OTHER], ids=["small", "other"])
def case(request):
    (instance, reaches), (log_costs, solved) = shared(), solutions(request.param)
    top = instance.spanner.n_levels - 1
    return SimpleNamespace(
        **vars(solved),
        **vars(request.param),
        instance=instance,
        log_costs=log_costs,
        reaches=reaches[:, :, None],
        level_of=lambda radii: np.ceil(np.log2(radii)).clip(0, top),
    )


@pytest.mark.parametrize("floor", [-30, -2])
def test_each_point_is_joined_to_the_leader_of_each_of_its_cells(floor):
    spanner = spanner_of(Machine(), floor)
    expected = np.full((N, N), np.inf)
    for level in range(9, spanner.unit - 1, -1):
        for keys in GRIDS.cells(ROWS, np.full(GRIDS.tables, level), np.arange(GRIDS.tables)):
            leaders = np.where(keys[:, None] == keys, spanner.ranking, 2**62).argmin(axis=1)
            expected[IDS[leaders != IDS], leaders[leaders != IDS]] = level - spanner.unit
    np.testing.assert_array_equal(edge_levels(spanner), expected)
    assert set(spanner.edge_levels) <= set(range(spanner.n_levels)) and spanner.unit + spanner.n_levels == 10
    assert spanner.edge_levels.min() == spanner.lowest_edge_level == (spanner.unit > floor)
    assert spanner.unit == floor or 2.0**spanner.unit < DISTANCES[DISTANCES > 0].min()


def test_with_room_the_spanner_takes_a_few_rounds_and_without_it_more():
    def program(machine):
        return len(spanner_of(machine).edge_levels), machine.ledger.rounds

    (roomy, _), (tight, _) = simulate(2, program), simulate(2, program, 400_000)
    assert roomy[0] == tight[0] and roomy[1] <= 2 + 4 * 4 + 2 < tight[1]


@pytest.mark.parametrize(("n", "d"), [(20, 1), (1000, 2), (1000, 12), (10**7, 40)])
def test_near_points_share_a_cell_often_enough_and_far_points_never(n, d):
    grids, tries = lsh.Grids.for_points(n, d, 0), 4000
    many = dataclasses.replace(grids, tables=tries)
    rows = np.outer([0, 8, 8 * grids.stretch / 4 * (1 + 1e-9)], np.full(d, d**-0.5))
    keys = many.cells(rows + 0.3, np.full(tries, 3), np.arange(tries))
    chance = (1 - 1 / (grids.side * math.sqrt(d))) ** d
    assert (keys[:, 0] == keys[:, 1]).mean() == pytest.approx(chance, abs=0.03)
    assert not (keys[:, 0] == keys[:, 2]).any()
    assert chance == pytest.approx(n**-0.1) or (grids.side == 2 and chance > n**-0.1)
    assert (1 - chance) ** grids.tables <= n**-3 < (1 - chance) ** (grids.tables - 1)


@pytest.mark.parametrize(("k", "columns"), [(3, 8), (1000, 20)])
def test_the_projection_keeps_squared_lengths_on_average(k, columns):
    projected = lsh.project(np.eye(600), k, 0)
    assert projected.shape == (600, columns)
    assert np.square(projected).sum(axis=1).mean() == pytest.approx(1, abs=0.06)
    quantiles = ndtr(np.sort(projected.ravel()) * math.sqrt(columns))  # Kolmogorov and Smirnov, at 1%
    assert np.abs(quantiles - np.linspace(0, 1, projected.size)).max() < 1.63 / math.sqrt(projected.size)
    np.testing.assert_array_equal(lsh.project(np.eye(columns), k, 0), np.eye(columns))


def test_the_levels_of_the_diameter_and_of_k_cells():
    def program(machine):
        blocks = Blocks.even(machine, N)
        top = lsh.diameter_level(machine, ROWS[blocks.ids] + 1e4)
        return top, lsh.level_of_k_cells(machine, blocks, ROWS[blocks.ids], GRIDS, 20, top)

    top, level = simulate(3, program, 40_000)[0]
    assert 2 ** (top - 1) <= math.hypot(*np.ptp(ROWS, axis=0)) < 2**top
    at, below = GRIDS.cells(ROWS, np.array([level, level - 1]), np.zeros(2, np.int64))
    assert len(set(at)) <= 20 < len(set(below))


@pytest.mark.parametrize("k", [None, 6])
def test_the_scales_run_from_where_merging_is_free_to_beyond_every_step(k):
    rows = np.array([[0], [1e-90], [1], [2], [4], [8], [16], [1e140]])
    weights, least, machine = (
        np.arange(1.0, 9) * 1000,
        1000.0,
        Machine(),
    )  # least: either optimum's lower bound
    points = Points(rows, weights, Blocks.even(machine, 8), np.array([0, 8]))
    instance = _prepare(machine, points, k, least, 0, no_progress)[0]
    spanner = instance.spanner
    merging = weights.sum() * (CLUSTER_HOPS * spanner.stretch * 2.0**spanner.unit) ** 2
    assert least / (4 if k is None else 1e6) < merging <= least
    largest_radius = math.sqrt(least / weights.min())
    assert (
        2
        <= 2.0 ** (spanner.unit + spanner.n_levels - 1) / (instance.constants.reach * largest_radius)
        < (4 if k is None else 1e3)
    )


def test_the_proved_constants_by_hand():
    gamma_1 = math.sqrt(2 * 37.5 * 48_600 * 405_000 / 50)
    rho = 48_600**2 * 405_000**2 / 50**2
    zeta = 1 + 2 * math.sqrt(37.5 * rho)
    expected = {"c_r": 45, "c_d_minus": 50, "c_d_plus": 405_000, "q": 48_600, "c_a": 48_600 * 405_000}
    expected |= {"kappa": 37.5, "gamma_1": gamma_1, "gamma_2": 450 * gamma_1, "rho": rho, "zeta": zeta}
    expected |= {"eta": 24 * (1 + (450 * gamma_1) ** 2) * 405_000, "reach": 45 * zeta**3}
    assert vars(Proved.of(5)) == pytest.approx(
        expected | {"separation": 6, "rungs_per_doubling": 1}, rel=1e-13
    )
    assert Proved.of(100).q == 8e8


def test_the_small_constants_are_those_of_the_docs():
    assert dataclasses.astuple(SMALL) == (1 / 4, 1, 4, 1, 3, 1, 2, 2, 2)


@pytest.mark.parametrize("highest", [-1, 0, 1, 4, 99])
def test_the_closest_offer_is_sought_up_to_the_given_level(highest):
    (instance, reaches), members = shared(), IDS % 5 == 0
    levels, found = instance.spanner.closest(np.where(members, 0, NO_RADIUS)[:, None], highest)
    least = reaches[:, members].min(axis=1)
    within = least <= max(highest, 0)
    np.testing.assert_array_equal(levels[:, 0], np.where(within, least, NO_RADIUS))
    assert members[found[within]].all() and (reaches[IDS, found[:, 0]] == least)[within].all()


def test_ball_weights_are_upper_estimates():
    instance, reaches = shared()
    exact = np.column_stack([(reaches <= level) @ WEIGHTS for level in range(instance.spanner.n_levels)])
    ratios = 2**instance.log_ball_weights / exact
    assert ratios.min() >= 1 and ratios.max() <= 9 and np.median(ratios[:, 0]) == pytest.approx(3, rel=0.1)


def test_step_one_takes_the_largest_radius_that_the_opening_cost_affords(case):
    weights = case.instance.log_ball_weights

    def spent(log_radii):
        return np.take_along_axis(weights, log_radii.clip(0, weights.shape[1] - 1), axis=1) + 2 * log_radii

    assert (spent(case.log_radii) <= case.log_costs).all() and (
        spent(case.log_radii + 1) > case.log_costs
    ).all()
    assert duals.radii(np.array([[0.0, 1, 2]]), np.array([-5.0, 5.9, 6, 20])).tolist() == [[-3, 1, 2, 9]]


def offers(case):
    """max(r̂ of f, the level that reaches f), as a logarithm for each client, f and opening cost."""
    return np.where(case.reaches > 0, np.maximum(case.log_radii, case.reaches), case.log_radii)


def test_step_two_takes_the_best_offer(case):
    np.testing.assert_allclose(2**case.log_duals, 4.0 ** offers(case).min(axis=1) / (4 * case.c_d_minus))
    assert (offers(case).min(axis=1) < case.log_radii).any()


def test_step_three_finds_far_smaller_duals_nearby(case):
    alpha = 2**case.log_duals
    nearby = case.reaches <= case.level_of(case.gamma_1 * np.sqrt(case.c_d_plus * alpha))[:, None]
    expected = (nearby & (alpha <= alpha[:, None] / case.q)).any(axis=1)
    np.testing.assert_array_equal(case.problematic, expected)
    np.testing.assert_allclose(2**case.log_raised, np.where(expected, alpha, case.c_a * alpha))
    assert 0 < expected.mean() < 1


def test_step_four_pays_a_facility_whose_offers_reach_the_opening_cost(case, monkeypatch):
    unit_sketches = sketches.unit_sketches
    monkeypatch.setattr(sketches, "unit_sketches", lambda names, _, seed: unit_sketches(names, 1000, seed))
    paid = duals.paid(case.instance.spanner, np.log2(WEIGHTS), case.log_raised, case.log_costs, 0)
    alpha = 2**case.log_raised
    reached = case.reaches <= case.level_of(np.sqrt(alpha))[:, None]
    shares = SKETCH_SLACK * (reached * (WEIGHTS[:, None] * alpha)[:, None]).sum(axis=0) / 2**case.log_costs
    assert paid[shares > 1.15].all() and not paid[shares < 0.87].any() and 0.1 < paid.mean() < 0.95


def test_a_client_favours_the_best_paid_offer_unless_that_is_too_far(case):
    paid = np.random.default_rng(0).random(case.paid.shape) < 0.2
    limits = case.log_radii + IDS[:, None] % 3 * 0.5
    favourites = paper.favourite_facilities(case.instance.spanner, paid, case.log_radii, limits)
    least = np.where(paid, offers(case), np.inf).min(axis=1)
    alone = paid | (least > limits)
    np.testing.assert_array_equal(favourites == IDS[:, None], alone)
    assert np.take_along_axis(paid, favourites, axis=0)[~alone].all()
    assert (offers(case)[IDS[:, None], favourites, np.arange(4)] == least)[~alone].all()

    served = offers(case)[IDS[:, None], case.favourites, np.arange(4)]
    excess = (4.0**served / (case.eta * 2**case.log_duals))[case.favourites != IDS[:, None]]
    assert 1 < excess.max() <= 4


def base_edges(case, column):
    tails, heads = case.base.tails, case.base.heads.ids[case.base.heads.slots]
    assert (tails % 4 == heads % 4).all() and len({*zip(tails, heads, strict=True)}) == len(tails)
    edges = np.zeros((N, N), bool)
    edges[tails[tails % 4 == column] // 4, heads[tails % 4 == column] // 4] = True
    return edges


@pytest.mark.parametrize("column", range(4))
def test_step_five_joins_each_radius_class_to_its_leader_in_each_star(case, column):
    spanner, radii, paid = case.instance.spanner, 2.0 ** case.log_radii[:, column], case.paid[:, column]
    levels, reach, expected = (
        edge_levels(spanner),
        2 ** math.ceil(math.log2(case.reach)),
        np.zeros((N, N), bool),
    )
    np.fill_diagonal(levels, 0)
    for radius in set(radii[paid]):
        members = paid & (radius <= radii) & (radii <= reach * radius)
        joined = levels <= case.level_of(reach * radius)
        leaders = np.where((joined | joined.T) & members, spanner.ranking, 2**62).argmin(axis=1)
        tails, stars = np.nonzero(joined & members[:, None])
        expected[tails, leaders[stars]] = True
    np.testing.assert_array_equal(base_edges(case, column), expected & ~np.eye(N, dtype=bool))


@pytest.mark.parametrize("column", range(4))
def test_step_six_gives_each_client_the_center_nearest_its_favourite(case, column):
    hops = shortest_path(base_edges(case, column), directed=False, unweighted=True)
    centers, favourites = np.flatnonzero(case.centers[:, column]), case.favourites[:, column]
    assert case.paid[centers, column].all() and case.paid[favourites, column].all()
    assert ((hops[np.ix_(centers, centers)] <= case.separation) == np.eye(len(centers))).all()
    np.testing.assert_array_equal(
        case.clusters[:, column], centers[hops[favourites][:, centers].argmin(axis=1)]
    )


def test_a_facility_weighs_the_duals_of_the_clients_that_favour_it(monkeypatch):
    seen, ruling_set = [], paper.weighted_ruling_set
    monkeypatch.setattr(
        paper, "weighted_ruling_set", lambda *given: seen.append(given[2]) or ruling_set(*given)
    )
    instance = dataclasses.replace(shared()[0], constants=SMALL)
    solved = paper.solve(instance, solutions(SMALL)[0][2:3])
    stakes = WEIGHTS * 2 ** solved.log_duals[:, 0]
    units = np.ceil(stakes / stakes.max() * 2**16)  # 16 bits are above n²
    np.testing.assert_allclose(seen[-1], np.bincount(solved.favourites[:, 0], units, N), rtol=1e-4)
    relay = Relay(instance.spanner.graph.machine, instance.spanner.graph.blocks, IDS, "test")
    assert paper.facility_weights(instance.spanner, relay, -1e4 * IDS[:, None]).min() == 1


@pytest.mark.parametrize("small", [False, True])
def test_the_ladder_runs_from_every_point_to_one_and_a_bracket_is_two_adjacent_rungs(small, monkeypatch):
    instance = dataclasses.replace(shared()[0], constants=SMALL) if small else shared()[0]
    lowest, highest = ladder.ladder_ends(instance)
    assert [rung.count for rung in ladder.climb(instance, [lowest, highest])] == [N, 1]
    # H' reaches level 0 from every point at one end, and the last level at the other; a rung inside, not so.
    log_costs = np.array([lowest, lowest + 3, highest - 2, highest])
    levels = duals.radii(instance.log_ball_weights, log_costs) + math.ceil(
        math.log2(instance.constants.reach)
    )
    assert levels[:, 0].max() <= 0 < levels[:, 1].max()
    assert levels[:, 2].min() < instance.spanner.n_levels - 1 <= levels[:, 3].min()
    tried, climb = {}, ladder.climb

    def spy(instance, log_costs):
        tried.update(zip(log_costs, rungs := list(climb(instance, log_costs)), strict=True))
        return rungs

    monkeypatch.setattr(ladder, "climb", spy)
    few, many = ladder.bracket(instance, 20, lambda: None)
    costs = {id(rung): log_cost for log_cost, rung in tried.items()}
    assert few.count <= 20 < many.count and costs[id(few)] - costs[id(many)] == (0.5 if small else 1)
    assert len(set(few.clusters)) == few.count


def test_the_top_of_the_ladder_pays_for_the_ball_from_which_h_prime_reaches_the_last_level():
    n_levels = shared()[0].spanner.n_levels
    weights = np.tile(3.0 * np.arange(n_levels), (N, 1))
    instance = dataclasses.replace(shared()[0], constants=SMALL, log_ball_weights=weights)
    assert ladder.ladder_ends(instance) == (-2, (3 + 2) * (n_levels - 2))
