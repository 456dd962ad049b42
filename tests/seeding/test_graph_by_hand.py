"""Grids, hops, relays and spanners so small that their answers can be written down."""

from types import SimpleNamespace

import numpy as np
import pytest

from collectives import Blocks, Machine, simulate
from spmd_kmeans.seeding.facility.constants import SMALL
from spmd_kmeans.seeding.facility.paper import dependency_base, facility_weights
from spmd_kmeans.seeding.graph import hops, lsh, sketches, spanner
from spmd_kmeans.seeding.graph.relay import Relay
from spmd_kmeans.seeding.graph.spanner import Spanner, measured_stretch
from spmd_kmeans.seeding.reduction.paper import partners_in
from spmd_kmeans.seeding.ruling import gather, weighted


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
    stars = Spanner(graph_of(3, [1, 2], [0, 0]), np.array([1, 3]), 4, 1, 3, 99.0, np.arange(3))
    assert measured_stretch(stars, np.array([[1.0, 1], [7, 9], [1, 33]])) == 10 / 4
    stars.graph.machine.budget = 200  # for one column at a time
    assert measured_stretch(stars, np.outer([0, 1, 0], np.ones(4))) == 2 / 4


def test_the_side_is_at_least_two_and_the_stretch_is_four_diagonals():
    grids = lsh.Grids.for_points(10**7, 1, 0)
    assert (grids.side, grids.stretch, lsh.Grids(9, 2.5, 1, 0).stretch) == (2, 8, 30)


def test_different_cells_have_different_keys():
    lattice = np.indices((7, 7, 7)).reshape(3, -1).T - 3.0
    assert len(np.unique(lsh.Grids(3, 1.0, 1, 0).cells(lattice, np.array([0]), np.array([0])))) == 7**3


def test_neighbouring_cells_far_from_the_origin_have_different_keys():
    line = np.append(2.0**40 + np.arange(298), [2**21, -(2**21) - 1])[:, None]  # these differ in two bits
    assert len(np.unique(lsh.Grids(1, 1.0, 1, 0).cells(line, np.array([0]), np.array([0])))) == 300


def test_filled_cells_are_counted_at_each_level():
    machine, rows = Machine(), np.array([[0], [1e6], [1e-6], [1e6], [1e12]])
    counts = lsh.filled_cells(
        machine, Blocks.even(machine, 5), rows, lsh.Grids(1, 2.0, 1, 0), [-30, 0, 30, 60]
    )
    assert counts == [4, 3, 2, 1]


@pytest.mark.parametrize(("count", "level"), [(3, -1000), (4, 8)])
def test_the_level_of_k_cells_may_lie_at_either_end(monkeypatch, count, level):
    monkeypatch.setattr(lsh, "filled_cells", lambda *given: [count] * len(given[-1]))
    machine = Machine()
    assert lsh.level_of_k_cells(machine, Blocks.even(machine, 9), None, None, 3, 7) == level


@pytest.mark.parametrize(("budget", "width"), [(3 * 5 * 320, 5), (3 * 5 * 320 - 1, 4), (1, 1)])
def test_batches_of_grids_and_of_columns_fit_a_third_of_the_budget(budget, width):
    graph = graph_of(2, [1], [0])
    graph.machine.budget = budget
    assert lsh.grids_at_once(graph.machine, graph.blocks) == width  # 2 points of 160 bytes
    assert graph.batches(9, 20)[0] == slice(0, width)  # 2 rows of 20 bytes, in 8 copies


def test_a_hop_books_its_edges_and_four_copies():
    graph = graph_of(3, [1, 2], [0, 1])
    hops.minima(graph, np.zeros((3, 10), np.int64), 1)
    assert graph.machine.ledger.peak_bytes == (24 + 24) * 2 + 4 * 3 * 80


def test_a_relay_tree_delivers_both_ways_and_spares_the_owner():
    def program(machine):  # the fan-in is 2
        blocks = Blocks.even(machine, 4)
        relay = Relay(machine, blocks, np.array([0]), "test")
        stand_in = SimpleNamespace(graph=SimpleNamespace(machine=machine, blocks=blocks))
        weights = facility_weights(stand_in, relay, -1.0 * blocks.ids[:, None])
        return *relay.pull(blocks.ids + 7), *weights, relay.most_rows <= 2

    assert simulate(4, program, 8192) == [(7, 64 + 32 + 16 + 8, True)] + [(7, 0, True)] * 3


def test_an_empty_sketch_adds_nothing_to_the_smallest_term():
    draws = sketches.scaled(sketches.unit_sketches(np.arange(3), 30, 0), np.full(3, -900))
    assert draws.max() < sketches.EMPTY


@pytest.mark.parametrize("at_once", [1, 3, 99])
@pytest.mark.parametrize("floor", [-20, 2])
def test_any_batches_of_grids_give_the_stars_down_to_the_first_level_without_one(monkeypatch, at_once, floor):
    monkeypatch.setattr(spanner, "grids_at_once", lambda *_: at_once)
    machine, rows, grids = Machine(), np.array([[0.0], [1], [5], [21], [23], [60]]), lsh.Grids(1, 2.0, 2, 0)
    built, expected = spanner.build_spanner(machine, Blocks.even(machine, 6), rows, grids, floor, 5), {}
    for level in range(5, floor - 1, -1):
        keys = grids.cells(rows, np.full(2, level), np.arange(2))
        leaders = np.where(keys[:, :, None] == keys[:, None], built.ranking, 2**62).argmin(axis=2)
        found = {(tail, head): level for row in leaders for tail, head in enumerate(row) if tail != head}
        expected |= found
        if not found:
            break
    ends = zip(built.graph.tails, built.graph.heads.ids[built.graph.heads.slots], strict=True)
    assert dict(zip(ends, built.edge_levels + level, strict=True)) == expected
    assert (built.unit, built.lowest_edge_level) == (level, 0 if found else 1)
    assert len(built.edge_levels) == len(expected)
    assert built.ranking.argsort().tolist() != list(range(6))


def test_with_room_the_levels_take_at_most_four_batches(monkeypatch):
    monkeypatch.setattr(spanner, "filled_cells", lambda *_: [1, 2, 9, 8] + [9] * 16)
    batches = spanner._batches(
        machine := Machine(), Blocks.even(machine, 9), None, lsh.Grids(1, 2.0, 2, 0), range(20)
    )
    assert list(batches) == [range(10), range(10, 14), range(14, 20), range(20, 40)]


def pair_and_loner():
    """Point 1 leads point 0 at level 1, and point 2 is beyond the last level."""
    return Spanner(graph_of(3, [0], [1]), np.array([1]), 4, 1, 0, 99.0, np.array([2**40, 1, 2]))


def test_levels_round_up_within_their_range_and_the_lowest_edge_counts():
    stars = pair_and_loner()
    assert stars.level_of(np.array([-5, 0, 0.1, 3, 9])).tolist() == [0, 0, 1, 3, 3]
    for level, least in ((0, [5, 4, 3]), (1, [4, 4, 3])):
        [(_, found)] = stars.balls(np.array([level]), lambda _: np.array([[5], [4], [3]]))
        assert found.tolist() == least


def test_a_point_that_reaches_no_member_still_gets_one_as_its_partner():
    assert partners_in(pair_and_loner(), np.array([False, True, False])).tolist() == [1, 1, 1]


@pytest.mark.parametrize("level", [0, 1999])
def test_a_partner_comes_from_the_lowest_level_that_holds_a_member(level):
    stars = Spanner(graph_of(3, [2, 2], [0, 1]), level + np.array([1, 0]), 2001, 0, 0, 99.0, np.arange(3))
    assert partners_in(stars, np.array([True, True, False])).tolist() == [0, 1, 1]


def test_the_levels_in_use_are_listed_for_each_opening_cost():
    np.testing.assert_array_equal(pair_and_loner().occurring(np.array([[3, 0, 3]])), [[0, 1, 2], [3, 0, 3]])


@pytest.mark.parametrize(("larger", "edges"), [(1, [0]), (2, [])])
def test_h_prime_joins_radii_up_to_the_reach_apart(larger, edges):
    base = dependency_base(pair_and_loner(), np.ones((3, 1), bool), np.array([[0], [larger], [0]]), SMALL)
    assert base.tails.tolist() == edges


def test_a_node_goes_to_the_nearest_ruler_and_a_tie_to_the_lowest():
    ids = np.arange(8)
    found = weighted.nearest_rulers(graph_of(8, ids[1:], ids[:-1]), ids >= 0, np.isin(ids, [0, 3, 7]), 2)
    assert found.tolist() == [0, 0, 3, 3, 3, 3, 7, 7]


def test_a_luby_step_reaches_every_class_although_they_outnumber_the_nodes():
    graph = graph_of(2, [1], [0])
    graph.machine.budget = 2000  # for one class at a time
    alive = np.array([[1, 0, 0], [0, 0, 1]], bool)
    np.testing.assert_array_equal(weighted.luby_step(graph, alive, np.arange(2), 2**20, 1, 0), alive)


@pytest.mark.parametrize(
    ("length", "wanted", "limit", "radius", "known"),
    [
        (40, 8, 99, 4, 23),
        (40, 9, 99, 8, 27),
        (40, 9, 14, 8, 27),
        (40, 9, 13, 4, 23),
        (40, 9, 1, 1, 20),
        (4, 9, 99, 9, 4),
    ],
)
def test_gathering_a_path_doubles_to_half_the_wanted_radius(length, wanted, limit, radius, known):
    ids = np.arange(length)
    tails, heads = np.repeat(ids, 2)[1:-1], (ids[:, None] + [-1, 1]).ravel()[1:-1]

    def program(machine):
        blocks, machine.budget = Blocks.even(machine, length), limit * gather.BYTES_AN_ARC
        own = blocks.owner(tails) == machine.rank
        return gather.gather(gather.Arcs(machine, blocks, tails[own], heads[own]), wanted)

    arcs, reached = simulate(2, program)[0]
    assert reached == radius
    np.testing.assert_array_equal([arcs.tails, arcs.heads], [tails[tails < known], heads[tails < known]])
