"""Sample sizes, ranges and edge cases that the paper's proofs state, worked by hand."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
from optima import on_points

from collectives import Blocks, Machine
from spmd_kmeans.core.records import Points
from spmd_kmeans.runtime.progress import no_progress
from spmd_kmeans.seeding.bisection import first_at_most
from spmd_kmeans.seeding.facility import duals
from spmd_kmeans.seeding.facility.alternative import open_tight_facilities
from spmd_kmeans.seeding.facility.constants import SMALL, Proved
from spmd_kmeans.seeding.facility.opening import open_facilities
from spmd_kmeans.seeding.facility.paper import Instance, facility_weights
from spmd_kmeans.seeding.graph import lsh
from spmd_kmeans.seeding.graph.relay import Relay
from spmd_kmeans.seeding.reduction import ladder, paper
from spmd_kmeans.seeding.reduction.costs import least_sum
from spmd_kmeans.seeding.reduction.rounding import roundings


def spanner_on(n, held=None):
    """A stand-in on n points, of which this rank holds some."""
    blocks = Blocks(np.array([0, held or n, n]), 0)
    return SimpleNamespace(graph=SimpleNamespace(machine=Machine(), blocks=blocks))


@pytest.mark.parametrize(("n", "samples"), [(5, 24), (2**12, 26), (2**30 - 1, 60)])
def test_a_sketch_has_two_samples_for_each_bit_of_n(n, samples):
    assert duals._unit_sketches(spanner_on(n, 3), 0).shape == (3, samples)


@pytest.mark.parametrize(("n", "bits"), [(3, 4), (2**20 - 1, 40), (2**40 - 1, 22)])
def test_stakes_are_in_units_of_one_over_n_squared_unless_their_sum_would_overflow(n, bits):
    machine = Machine()
    relay = Relay(machine, Blocks.even(machine, 3), np.array([1, 1, 2]), "test")
    weights = facility_weights(spanner_on(n, 3), relay, np.array([[-7.0], [-8], [-99]]))
    assert weights.tolist() == [0, 2**bits + 2 ** (bits - 1), 1]


def test_the_alternative_step_seven_raises_duals_until_a_facility_is_paid():
    # Center 0's contributors are at 0 and 1. The point at 2 is just too far, and pays only its own α₀ of 2.
    # At ξ, the facility at 0 earns 4ξ + 2 · (4ξ - 1), and the one at 1 earns (4ξ - 1) + 2 · 4ξ + 1.
    machine, rows = Machine(), np.array([[0.0], [1], [2], [50], [90]])
    weights, centers = np.array([1.0, 2, 1, 3, 1]), np.array([True, False, False, True, False])
    lowest, highest = np.array([0.0, 0, 2, 1, 1]), np.array([4.0, 4, 4, 5, 9])
    opened, raised = open_tight_facilities(
        machine, Blocks.even(machine, 5), rows, weights, centers, lowest, highest, 9.0
    )
    assert np.flatnonzero(opened).tolist() == [1, 3] and raised.tolist() == [3, 3, 2, 3, 1]
    _, unpaid = open_tight_facilities(
        machine, Blocks.even(machine, 5), rows, weights, centers, lowest, highest, 99.0
    )
    assert unpaid.tolist() == [4, 4, 2, 5, 1]


@pytest.mark.parametrize(("k", "level"), [(3, 40), (7, -30), (None, 0), (3, -995), (3, -1100)])
@pytest.mark.parametrize("lightest", np.geomspace(3, 12, 5, endpoint=False))
def test_the_scales_follow_from_the_bounds_on_the_optimum(monkeypatch, k, level, lightest):
    machine, n, asked = Machine(), 9, []
    weights = lightest * np.arange(1.0, n + 1) ** (lightest / 4)
    points = Points(1e150 * np.eye(n, 2), weights, Blocks.even(machine, n), np.array([0, n]))
    monkeypatch.setattr(lsh, "level_of_k_cells", lambda *_: level)

    def stop(*given):
        asked.extend(given[-3:])
        raise InterruptedError

    monkeypatch.setattr(paper, "build_spanner", stop)
    with pytest.raises(InterruptedError):
        paper._prepare(machine, points, k, 100.0, 0, no_progress)
    grids, floor, top = asked
    # In units of the squared scale of k cells.
    least = lightest / (n * k * 2) ** 2 if k else 100
    most = weights.sum() * grids.stretch**2 if k else 100
    merged = math.sqrt(least / weights.sum()) / (64 * grids.stretch)
    farthest = 2 * Proved.of(grids.stretch).reach * math.sqrt(most / lightest)
    assert top == max(-1000, level + math.ceil(math.log2(farthest)))
    assert floor == max(-1000, level + math.floor(math.log2(merged)))


@pytest.mark.parametrize(("count", "last", "counts"), [(2, -3, (2, 9)), (7, 5, (1, 7))])
def test_a_bracket_may_lie_at_either_end_of_the_ladder(monkeypatch, count, last, counts):
    tried, instance = [], SimpleNamespace(spanner=spanner_on(9), constants=SMALL)
    monkeypatch.setattr(ladder, "ladder_ends", lambda _: (-3, 5))
    monkeypatch.setattr(ladder, "rungs_at_once", lambda _: 1)
    monkeypatch.setattr(ladder, "climb", lambda _, at: tried.extend(at) or [ladder.Rung(count, None)])
    few, many = ladder.bracket(instance, 4, lambda: None)
    assert (tried[-1], few.count, many.count) == (last, *counts)
    end = many if count == 2 else few
    assert len(set(end.clusters)) == end.count and set(end.clusters) <= set(range(9))


@pytest.mark.parametrize(
    ("answer", "at_once", "passes"),
    [
        (11, 99, [[32, 16, 48], [8, 4, 12], [10, 9, 11]]),
        (64, 99, [[32, 16, 48], [56, 52, 60], [62, 61, 63]]),
        (1, 2, [[32], [16], [8], [4], [2], [1]]),
    ],
)
def test_bisection_takes_three_passes_if_it_has_room(answer, at_once, passes):
    asked = []

    def counts_at(positions):
        asked.append(positions)
        return [5 + (at < answer) for at in positions]

    assert (first_at_most(5, counts_at, 0, 64, at_once), asked) == (answer, passes)


def test_each_rounding_takes_the_smaller_solution_with_the_papers_probability():
    machine, ids = Machine(), np.arange(20)
    chosen = roundings(machine, Blocks.even(machine, 20), ids < 4, ids >= 8, ids + 8, 6, range(400))
    assert chosen.mean(axis=1) == pytest.approx([0.75] * 4 + [0] * 4 + [0.25] * 12, abs=0.07)


def test_the_cheapest_solution_counts_weights_and_openings():
    machine, rows = Machine(), np.array([[0.0], [1], [4]])
    points = Points(rows, np.array([1.0, 2, 3]), Blocks.even(machine, 3), np.array([0, 3]))
    masks = list(np.array([[1, 0, 0], [1, 1, 1], [0, 1, 1]], bool))
    for price, best, winner, share in (
        (5, 2, "small", 11 / 55),
        (0.5, 1, "small", 1.5 / 50.5),
        (99, 0, "proved", 1),
    ):
        facts = {"constants": winner, "share_of_proved_cost": share}
        assert paper._cheapest(machine, points, masks, price) == (best, facts)


def test_the_proved_constants_run_at_the_given_opening_cost_and_the_small_ones_below(monkeypatch):
    asked, proved = [], Instance(SimpleNamespace(unit=3), None, None, Proved.of(5), 0)
    monkeypatch.setattr(paper, "_prepare", lambda *_: (proved, None, {}))
    monkeypatch.setattr(
        paper, "climb", lambda each, at: asked.append((each.constants, at)) or [ladder.Rung(1, 0)]
    )
    monkeypatch.setattr(paper, "_open", lambda *_: None)
    monkeypatch.setattr(paper, "_cheapest", lambda *_: (0, {}))
    paper.paper_facilities(Machine(), None, 2.0**17, 0, no_progress)
    assert asked == [(Proved.of(5), [11]), (SMALL, list(range(10, 0, -1)))]


def test_eta_where_its_smaller_term_shows():
    proved = Proved.of(1)
    assert proved.eta / (24 * 648) - proved.gamma_2**2 == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize(("nudge", "unit"), [(0.999, -1), (1.001, 0)])
def test_merging_at_the_floor_across_64_edges_costs_less_than_one_opening(nudge, unit):
    machine, rows = Machine(), np.array([[0], [1e-9], [9]])
    points = Points(rows, np.ones(3), Blocks.even(machine, 3), np.array([0, 3]))
    cost = nudge * 3 * (64 * lsh.Grids.for_points(3, 1, 0).stretch) ** 2
    assert paper._prepare(machine, points, None, cost, 0, no_progress)[0].spanner.unit == unit


def test_a_ladder_over_one_level_starts_from_its_weights():
    spanner = SimpleNamespace(graph=spanner_on(2).graph, n_levels=1)
    assert ladder.ladder_ends(Instance(spanner, None, np.array([[2.5], [6.5]]), SMALL, 0)) == (2 - 2, 7 - 2)


@pytest.mark.parametrize(("budget", "rungs"), [(3 * 5 * 3448, 5), (3 * 5 * 3448 - 1, 4), (1, 1)])
def test_the_opening_costs_of_one_pass_fit_a_third_of_the_budget(budget, rungs):
    graph = SimpleNamespace(machine=SimpleNamespace(budget=budget), most_rows=1, most_edges=202)
    assert ladder.rungs_at_once(SimpleNamespace(spanner=SimpleNamespace(graph=graph))) == rungs


def test_sums_are_told_apart_to_within_n_squared_over_two_to_the_sixty():
    assert least_sum(Machine(), np.array([[1, 1], [2.0**-50, 0]]), 2**10) == 1


def test_each_rank_opens_the_middle_of_the_clusters_that_it_owns():
    def program(machine, points):
        return open_facilities(machine, points, points.blocks.ids // 3, Blocks.even(machine, 3))

    opened = np.concatenate(on_points(np.arange(9.0)[:, None], np.ones(9), program, 2))
    assert opened.tolist() == [1, 1, 1, 4, 4, 4, 7, 7, 7]


@pytest.mark.parametrize(("best", "bracket"), [(0, [1, 6]), (1, [2, 2]), (2, [2, 2])])
def test_the_proved_centers_compete_with_the_small_ones_and_their_second_opening(monkeypatch, best, bracket):
    machine, offered = Machine(), []
    blocks, clusters = Blocks.even(machine, 3), {1: np.array([0, 0, 2]), 2: np.array([0, 1, 1])}
    proved = Instance(SimpleNamespace(graph=SimpleNamespace(blocks=blocks)), None, None, Proved.of(5), 0)

    def rungs(instance, *_):  # named after the constants
        return [
            ladder.Rung(count, None)
            for count in (instance.constants.rungs_per_doubling, instance.constants.separation)
        ]

    monkeypatch.setattr(paper, "_prepare", lambda *_: (proved, None, {}))
    monkeypatch.setattr(paper, "bracket", rungs)
    monkeypatch.setattr(paper, "_k_clusters", lambda *given: clusters[given[3][0].count])
    monkeypatch.setattr(paper, "_open", lambda *given: given[2] == 1)
    monkeypatch.setattr(paper, "_cheapest", lambda *given: offered.extend(given[2:]) or (best, {}))
    mask, facts = paper.paper_seeds(machine, SimpleNamespace(blocks=blocks), 2, 0, no_progress)
    np.testing.assert_equal(offered, [np.array([[1, 0, 1], [1, 1, 0], [0, 1, 1]], bool), 0])
    assert mask is offered[0][best] and facts == {"bracket": bracket}
