"""The tuned profile from ruling sets to k centers: the search for a price, clusters and connections."""

from types import SimpleNamespace

import numpy as np
import pytest
from fitting import blobs, squared_distances
from scipy.sparse.csgraph import dijkstra

from collectives import Blocks, Machine, simulate
from spmd_kmeans.core.records import Points
from spmd_kmeans.seeding import seeds
from spmd_kmeans.seeding.facility.tuned import C_A, Q, join_clusters
from spmd_kmeans.seeding.graph.measured import measured_graph
from spmd_kmeans.seeding.reduction import tuned

N = 120
IDS = np.arange(N)
ROWS = blobs(N, 3, 4, spread=0.2)[0]


def small_problem():
    machine = Machine()
    points = Points(ROWS, np.ones(N), Blocks.even(machine, N), np.array([0, N]))
    return points, measured_graph(machine, ROWS, points.blocks, 16, 1, 1000, 0)


def search(monkeypatch, count_at, k, guess, refinements):
    """The prices of each pass, and the bracket's counts, when a price opens `count_at(price)` centers."""
    passes = []

    def centers(graph, weights, prices, seed):
        passes.append(prices)
        return np.arange(4000)[:, None] < count_at(prices)

    monkeypatch.setattr(tuned, "cluster_centers", centers)
    stand_in = SimpleNamespace(machine=Machine(), weights=None)
    found = tuned._find_bracket(stand_in, stand_in, k, guess, refinements, 0)
    return passes, [None if mask is None else mask.sum() for mask in found]


@pytest.mark.parametrize(
    ("guess", "refinements", "n_passes", "gap"),
    [
        (1, 0, 1, 2.01),
        (1, 1, 2, 1.1),
        (1e3, 0, 2, 2.01),
        (1e-2, 0, 3, 2.01),
        (1e-6, 0, 4, 2.01),
        (1e6, 1, 5, 1.1),
    ],
)
def test_the_search_moves_to_the_right_price_and_then_narrows(monkeypatch, guess, refinements, n_passes, gap):
    passes, (many, few) = search(monkeypatch, lambda prices: 1000 / prices, 1050, guess, refinements)
    assert passes[0] == pytest.approx(guess / 32 * 128 ** (np.arange(1, 9) / 8))
    assert few <= 1050 <= many <= gap * few
    assert len(passes) <= n_passes


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("count", "guess", "found"), [(3, 1e-300, [None, 3]), (30, 1e300, [30, None])])
def test_the_search_gives_up_where_no_price_gives_k(monkeypatch, count, guess, found):
    passes, counts = search(monkeypatch, lambda prices: np.full(len(prices), count), 10, guess, 0)
    assert counts == found and len(passes) == 4
    assert (np.abs(np.log2(passes)) <= 1000.01).all()


def test_the_tuned_constants_are_those_of_the_docs():
    assert (C_A, Q) == (1.3, 4)


def test_each_node_joins_the_center_nearest_in_the_graph_or_stays_alone():
    _, graph = small_problem()
    costs, (starts, slots, lengths) = np.zeros((N, N)), graph.edges
    costs[IDS.repeat(np.diff(starts)), graph.plan.ids[slots]] = lengths
    centers = np.column_stack([IDS % 7 == 0, IDS < 2])
    for homes, mask in zip(join_clusters(graph, centers).T, centers.T, strict=True):
        paths = np.where(mask, dijkstra(costs), np.inf)
        np.testing.assert_array_equal(homes, np.where(paths.min(axis=1) < np.inf, paths.argmin(axis=1), IDS))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("has_many", "has_few"), [(True, True), (False, True), (True, False)])
def test_clients_connect_as_in_the_papers_rounding(monkeypatch, seed, has_many, has_few):
    points, graph = small_problem()
    many, few = IDS < 24, IDS < 4
    monkeypatch.setattr(
        tuned, "_find_bracket", lambda *_: (many if has_many else None, few if has_few else None)
    )
    (near, _), (far, _) = tuned._open(graph, points, [many, few])
    near = near if has_many else IDS
    far = far if has_few else np.full(N, squared_distances(ROWS, [ROWS.mean(axis=0)]).argmin())
    centers = tuned.k_facilities(points, graph, 12, 1.0, 0, seed)
    chosen = centers == IDS
    assert chosen.sum() == 12 and chosen[centers].all()
    expected = np.where(chosen[near], near, np.where(chosen[far], far, near[far]))
    np.testing.assert_array_equal(centers[~chosen], expected[~chosen])


def test_a_high_opening_cost_opens_the_middle_of_each_clump():
    facilities = tuned.facilities_at_cost(*small_problem(), 300.0, 0)
    for clump in IDS.reshape(-1, 4).T:
        middle = clump[squared_distances(ROWS[clump], [ROWS[clump].mean(axis=0)]).argmin()]
        assert (facilities[clump] == middle).all()


def test_centers_beyond_the_points_repeat_the_first():
    def program(machine):
        blocks = Blocks(np.array([0, 0, 2, 3]), machine.rank)
        points = Points(ROWS[blocks.ids], np.ones(blocks.n_local), blocks, np.arange(blocks.n_local + 1))
        return seeds.every_point(machine, points, 5).centers

    np.testing.assert_array_equal(np.concatenate(simulate(3, program)), ROWS[[0, 1, 2, 0, 0]])
