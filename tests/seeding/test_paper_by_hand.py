"""Sample sizes, ranges and edge cases that the paper's proofs state, worked by hand."""

import math
from types import SimpleNamespace

import numpy as np
import pytest

from collectives import Blocks, Machine
from spmd_kmeans.core.records import Points
from spmd_kmeans.runtime.progress import no_progress
from spmd_kmeans.seeding.bisection import first_at_most
from spmd_kmeans.seeding.facility import duals
from spmd_kmeans.seeding.facility.alternative import open_tight_facilities
from spmd_kmeans.seeding.facility.constants import SMALL, Proved
from spmd_kmeans.seeding.facility.paper import Instance, facility_weights
from spmd_kmeans.seeding.graph import hops, lsh
from spmd_kmeans.seeding.graph.relay import Relay
from spmd_kmeans.seeding.graph.spanner import Spanner, measured_stretch
from spmd_kmeans.seeding.reduction import ladder, paper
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


def test_every_grid_and_axis_has_a_shift_of_its_own(monkeypatch):
    given, grids = [], lsh.Grids(3, 2.0, 5, 0)
    monkeypatch.setattr(lsh, "_hash_cells", lambda *arguments: given.extend(arguments))
    grids.cells(np.zeros((1, 3)), np.repeat([-1000, -1, 0, 1, 2, 1000], 5), np.tile(np.arange(5), 6))
    assert len(np.unique(given[2])) == 30 * 3 and len(np.unique(given[3])) == 30


def graph_of(n, tails, heads):
    machine = Machine()
    return hops.Graph(machine, Blocks.even(machine, n), np.array(tails), np.array(heads))


def test_a_value_that_arrives_twice_is_listed_once():
    lists = hops.smallest(graph_of(5, [1, 2, 2, 3], [0, 0, 1, 2]), np.array([7, 5, 7, 2, 9]), 2, 2)
    assert lists.tolist() == [[2, 5]] * 4 + [[9, hops.NOBODY]]
    lists = hops.smallest(graph_of(3, [1, 2], [0, 1]), np.array([3, 1, 2]), 4, 3)
    assert lists.tolist() == [[1, 2, 3, hops.NOBODY]] * 3


def test_the_stretch_is_the_largest_length_over_weight_of_an_edge():
    # In a unit of 8, levels 1 and 3 weigh 4 and 16.
    spanner = Spanner(graph_of(3, [1, 2], [0, 0]), np.array([1, 3]), 4, 1, 3, 99.0, np.arange(3))
    assert measured_stretch(spanner, np.array([[1.0, 1], [7, 9], [1, 33]])) == 10 / 4
    assert measured_stretch(spanner, np.ones((3, 2))) == 0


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
