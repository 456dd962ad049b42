"""Whole fits with a cap or with even sizes, by cells and by prices."""

import itertools

import numpy as np
import pytest
from fitting import assert_same, blobs, fit, share, squared_distances
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment

from collectives import Blocks, InputError, all_gather, simulate
from spmd_kmeans import KMeans
from spmd_kmeans.sizes import cell_rounds
from spmd_kmeans.sizes.limits import Limits
from spmd_kmeans.sizes.prices import ShortLists, adjust
from spmd_kmeans.sizes.repair import repair

SMALL_CELLS = 2**21  # a budget that cuts a few thousand rows into many cells and slices


def skewed(n, d, seed=0):
    """Denser in the middle, so that plain k-means gives uneven sizes."""
    rng = np.random.default_rng(seed)
    return rng.normal(size=(n, d)) * np.exp(rng.normal(size=(n, 1)) / d**0.7)


def assert_within(result, rows, k, lower, upper, weights=None):
    """The sizes hold, each center is its rows' mean, and the cost is theirs."""
    weights, labels = np.ones(len(rows)) if weights is None else weights, result.labels
    sizes = np.bincount(labels, minlength=k)
    assert len(result.centers) == len(sizes) == k
    assert lower <= sizes.min() and sizes.max() <= upper
    means = np.stack([np.average(rows[labels == j], 0, weights[labels == j] + 1e-30) for j in range(k)])
    assert result.centers == pytest.approx(means, abs=1e-8)
    assert result.cost == pytest.approx(weights @ np.square(rows - result.centers[labels]).sum(axis=1))


@pytest.fixture
def by_prices(monkeypatch):
    """Fails a fit that falls back on cells."""
    monkeypatch.setattr(cell_rounds, "search_cells", lambda *_: pytest.fail("the prices gave up"))


@pytest.mark.parametrize(
    "options, message",
    [
        (
            {"k": 7, "max_size": 14},
            r"7 clusters of at most 14 rows would hold 98 rows; there are 100.* 8 .* 15",
        ),
        ({"k": 7, "max_size": 14, "balanced": True}, "at most 14"),
        ({"k": 7, "min_size": 15, "balanced": True}, "at least 15"),
        ({"min_size": 5, "max_size": 9}, "max_size needs the number of clusters"),
        ({"min_size": 5, "balanced": True}, "balanced needs the number of clusters"),
    ],
)
def test_impossible_limits_are_refused_with_the_numbers(options, message):
    with pytest.raises(InputError, match=message):
        fit(skewed(100, 2), ranks=2, **options)


def test_by_hand_the_farthest_row_leaves_the_full_cluster():
    result = fit(np.array([[0.0], [1], [2], [3], [11]]), 2, max_size=3)
    assert sorted(result.centers.ravel()) == [1, 7]
    assert result.cost == 2 + 32
    assert result.report["labels_exact"] is False


def test_a_cap_that_is_met_anyway_changes_nothing():
    rows = blobs(300, 2, 3)[0]
    assert_same(fit(rows, 3, balanced=True), fit(rows, 3))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("n, k, lower, upper", [(9, 3, 3, 3), (8, 3, 2, 3), (9, 3, 1, 4), (11, 2, 4, 7)])
def test_tiny_inputs_get_the_optimum(seed, n, k, lower, upper):
    rows = skewed(n, 2, seed)
    members = np.array(list(itertools.product(range(k), repeat=n)))[:, None] == np.arange(k)[:, None]
    members = members[((members.sum(2) >= lower) & (members.sum(2) <= upper)).all(1)]
    least = np.square(rows).sum() - (np.square(members @ rows).sum(2) / members.sum(2)).sum(1).max()

    result = fit(rows, k, min_size=lower, max_size=upper, effort="best")

    assert_within(result, rows, k, lower, upper)
    assert result.cost == pytest.approx(least)


@pytest.mark.parametrize("k, lower, upper", [(3, 500, 501), (23, 1, 80), (200, 7, 8)])
def test_cells_give_the_same_bytes_on_any_ranks(k, lower, upper):
    rows = skewed(1501, 3)
    options = {"balanced": True} if upper == lower + 1 else {"max_size": upper}
    alone = fit(rows, k, memory=SMALL_CELLS, effort="fast", **options)
    assert_within(alone, rows, k, lower, upper)
    assert_same(alone, fit(rows, k, ranks=3, cuts=[900, 900], memory=SMALL_CELLS, effort="fast", **options))


@pytest.mark.parametrize(
    "k, lower, upper, weighted",
    [(3, 800, 801, True), (60, 40, 41, False), (60, 1, 50, True), (40, 50, 2401, False)],
)
def test_prices_give_the_same_bytes_on_any_ranks(by_prices, k, lower, upper, weighted):
    rows = skewed(2401, 32).astype(np.float32)
    weights = np.random.default_rng(0).integers(2, 5, len(rows)) * (np.arange(len(rows)) % 50 > 0) / 3
    options = {
        "min_size": lower,
        "max_size": upper,
        "memory": SMALL_CELLS,
        "weights": weights if weighted else None,
    }
    options["effort"] = "fast"
    alone = fit(rows, k, **options)
    assert_within(alone, rows, k, lower, upper, options["weights"])
    assert_same(alone, fit(rows, k, ranks=3, cuts=[1500, 1500], threads=2, **options))


def test_prices_need_no_rank_to_hold_all_centers_or_converted_rows(by_prices):
    rows = skewed(4000, 256).astype(np.float16)  # twice the budget as float32
    options = {"max_size": 30, "memory": SMALL_CELLS, "effort": "fast"}
    few, many = (fit(rows, 150, ranks=ranks, **options) for ranks in (4, 5))
    assert_within(few, rows.astype(float), 150, 1, 30)
    assert_same(few, many)


def test_prices_end_close_to_the_best_labels_for_their_centers(by_prices):
    rows = skewed(1000, 32)
    result = fit(rows, 25, balanced=True, memory=SMALL_CELLS)
    places = squared_distances(rows, result.centers).repeat(40, axis=1)
    assert result.cost <= 1.002 * places[linear_sum_assignment(places)].sum()


@pytest.mark.parametrize("d", [3, 32])
def test_cosine_gives_unit_centers(d):
    rows = skewed(1500, d) + 0.5
    result = fit(rows, 30, ranks=2, balanced=True, metric="cosine", memory=SMALL_CELLS, effort="fast")
    units = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    sums = np.stack([units[result.labels == j].sum(axis=0) for j in range(30)])
    assert np.bincount(result.labels).tolist() == [50] * 30
    assert result.centers == pytest.approx(sums / np.linalg.norm(sums, axis=1, keepdims=True))


@pytest.mark.parametrize("d", [2, 32])
@pytest.mark.parametrize("n_others", [0, 5, 300])
@pytest.mark.parametrize("lower, upper", [(1, 60), (50, 51)])
def test_copies_of_one_row_are_shared_out(d, n_others, lower, upper):
    rows = np.ones((2003, d))
    rows[:n_others] = 50 + skewed(n_others, d)
    result = fit(rows, 40, ranks=2, min_size=lower, max_size=upper, memory=SMALL_CELLS, effort="fast")
    assert_within(result, rows, 40, lower, upper)
    assert len(np.intersect1d(result.labels[:n_others], result.labels[n_others:])) <= (lower > 1)


def test_far_apart_clumps_of_wide_rows_get_centers_by_their_rows():
    rows, truth = blobs(2400, 32, 12)
    keep = (truth < 2) | (np.arange(2400) < 600)  # two clumps of 200 rows and ten of 50
    result = fit(rows[keep], 18, balanced=True, memory=SMALL_CELLS)
    assert len(set(zip(result.labels, truth[keep], strict=True))) == 18


@settings(derandomize=True, deadline=None, database=None, max_examples=15)
@given(
    st.integers(0, 10**6), st.integers(2, 12), st.integers(0, 3), st.integers(0, 3), st.sampled_from([0, 20])
)
def test_the_repair_meets_the_limits_where_no_list_has_room(seed, k, below, above, n_steps):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(4 * k, 100))
    limits, costs = (
        Limits(n // k - below, -(-n // k) + above),
        rng.integers(3, size=(n, k), dtype=np.int32) * 999,
    )

    def program(machine):
        blocks, own = Blocks.even(machine, k), share(costs, machine)

        def listed(numbers, ids):
            table = np.tile(ids.astype(np.int32), (len(numbers), 1))
            return ShortLists(
                machine, blocks, table, own[numbers][:, ids].copy(), np.zeros(len(numbers), int)
            )

        lists = listed(np.arange(len(own)), np.arange(2))
        prices = adjust(lists, np.zeros(blocks.n_local), limits, n_steps)
        return repair(
            lists, prices, limits, lambda rows, mask: listed(rows, all_gather(machine, blocks.ids[mask]))
        )[0]

    (alone,), shared = simulate(1, program), simulate(3, program)
    assert not limits.violations(np.bincount(alone, minlength=k)).any()
    assert (np.concatenate(shared) == alone).all()


def test_even_territories_on_the_globe_reach_across_the_date_line():
    rng = np.random.default_rng(0)
    towns = np.repeat([[0.0, 180], [0, 0]], [80, 40], axis=0) + rng.normal(size=(120, 2)) * [3, 0.1]
    towns[:, 1] = (towns[:, 1] + 180) % 360 - 180
    labels = KMeans(3, balanced=True, metric="haversine").fit(towns).labels_
    assert np.bincount(labels).tolist() == [40] * 3
    assert len(set(labels[80:])) == 1
    assert all(np.ptp(towns[:80][labels[:80] == j, 1]) > 350 for j in set(labels[:80]))


@pytest.mark.parametrize("limit", [{"min_size": 2}, {"max_size": 3}, {"balanced": True}])
def test_a_limit_that_does_not_bind_keeps_the_numbers_of_lloyd_steps(limit):
    """Cluster 0 ends nearer to the other's start than to its own."""
    rows, start = np.array([[0.0], [0.4], [1.4], [9], [11]]), np.array([[0.0], [1]])
    assert fit(rows, 2, init=start, max_iter=50, **limit).labels.tolist() == [0, 0, 0, 1, 1]
