"""Each step of the bound for centers at data points, against exact arithmetic and cases worked by hand."""

from fractions import Fraction
from types import SimpleNamespace

import numpy as np
import pytest
from instances import as_fractions, labelled, sample
from optima import on_points, squared_distances

from collectives import Blocks, Machine
from spmd_kmeans.certificate.discrete import bound, parts
from spmd_kmeans.certificate.discrete.ascent import DualProgram
from spmd_kmeans.certificate.discrete.neighbours import nearest_lists
from spmd_kmeans.certificate.goal import Goal
from spmd_kmeans.runtime.progress import no_progress


def program_of(rows, weights, length=None, threads=1):
    machine, n = Machine(), len(rows)
    machine.threads = threads
    lists = nearest_lists(machine, Blocks.even(machine, n), rows, np.full(n, length or n + 1), no_progress)
    return DualProgram(machine, lists, weights, n)


@pytest.mark.parametrize("opening_cost", [0.01, 3, 1e4])
def test_the_ascent_starts_from_the_papers_duals(opening_cost):
    rows, weights = sample(3, 15, 2)
    costs = squared_distances(rows, rows)
    balls = costs[:, None] <= costs[:, :, None]  # each point's, out to each other point
    radii = ((opening_cost + (balls * costs[:, None]) @ weights) / (balls @ weights)).min(axis=1)
    found = program_of(rows, weights, threads=2).ideal_duals(opening_cost)
    np.testing.assert_allclose(found, np.maximum(radii, costs).min(axis=1), rtol=1e-12)


def test_each_thread_gets_a_run_of_whole_lists():
    runs = program_of(np.eye(5), np.ones(5), 3, threads=2)._in_runs(
        lambda starts, run: (starts.tolist(), run)
    )
    assert runs == [([0, 3, 6], slice(0, 2)), ([6, 9, 12, 15], slice(2, 5))]


def test_every_point_visits_every_rank_once_in_batches_that_fit(monkeypatch):
    monkeypatch.setattr(Machine, "batch_bytes", 3 * 16)  # for two rows with their ids
    rows = np.array([[0.0], [50], [1], [3], [52], [55], [59], [64]])

    def program(machine, points):
        told = []
        lists = nearest_lists(
            machine, points.blocks, points.rows, np.full(4, 2), lambda *now: told.append(now[1:])
        )
        assert told == [(done, 4) for done in range(5)]
        return lists.ghosts.ids[lists.pairs & lists.mask].tolist()

    assert on_points(rows, np.ones(8), program, 2) == [[0, 2, 1, 4, 2, 0, 3, 2], [4, 1, 5, 4, 6, 5, 7, 6]]


@pytest.mark.parametrize(
    ("budget", "n", "n_parts", "pairs"),
    [
        (2**40, 9, 1, 2**25),
        (2**40, 9, 2, 2**23),
        (2**40, 2**20, 1, 2**28),
        (256 * 300, 300, 1, 256 * 300 * 3 // 24),
        (256 * 300 - 1, 300, 1, 1799),
    ],
)
def test_the_pairs_allowed_are_those_of_the_docs(budget, n, n_parts, pairs):
    assert parts._pairs_allowed(SimpleNamespace(budget=budget, size=3), n, n_parts) == pairs


def test_a_plan_keeps_to_the_pairs_allowed_and_shares_an_outlier_among_all_parts(monkeypatch):
    monkeypatch.setattr(parts, "_pairs_allowed", lambda *_: 3000)
    rows = np.append(np.linspace(-1, 1, 99), 9)[:, None]

    def program(machine, points):
        best = labelled(machine, points, np.zeros((1, 1)))
        return parts.plan_parts(machine, points, best.clustering, best.distances, best.cost)

    n_parts, copies, lengths = on_points(rows, np.ones(100), program)[0]
    assert copies.tolist() == [1] * 99 + [n_parts] and 3000 / 1.25 < copies @ lengths <= 3000
    assert n_parts == 8 and lengths.min() >= 2 * (copies.sum() // n_parts)


def test_a_dual_stops_at_the_end_of_its_list_and_before_its_stake_overflows():
    rows, weights = np.array([[0.0], [1], [3]]), np.array([2.0**-90, 1, 2.0**30])
    assert program_of(rows, weights, 2).ceilings.tolist() == [1, 1, 4]
    assert program_of(rows, weights).ceilings.tolist() == [2.0**1020, 2.0**980, 2.0**950]


def test_coverage_adds_up_the_facilities_that_a_dual_pays():
    program = program_of(np.array([[0.0], [1], [3]]), np.ones(3))
    assert program.coverage(np.array([1, 4.5, 0]), np.array([1.0, 10, 100])).tolist() == [1, 111, 0]


@pytest.mark.parametrize("scale", [2.0**-530, 1.0, 2.0**400])
@pytest.mark.parametrize("spread", [0, 150])
def test_no_rounding_hides_a_facilitys_income(scale, spread):
    rng = np.random.default_rng(0)
    rows, weights = scale * rng.integers(4, size=(7, 2)), 10 ** (spread * rng.uniform(-2, 0, 7))
    program, costs = program_of(rows, weights), as_fractions(squared_distances(rows, rows))
    for _ in range(5):
        duals = scale**2 * rng.uniform(0, 9, 7)
        exact = as_fractions(weights) @ np.maximum(0, as_fractions(duals)[:, None] - costs)
        excess = as_fractions(program.incomes(duals)) - exact
        assert 0 <= excess.min() <= excess.max() <= exact.max() / 2**46 + Fraction(2) ** -990


def test_incomes_worked_by_hand():
    # Seven stakes just below 1 are the most that seven points can pay, in units of 2^-58.
    full = program_of(np.zeros((7, 1)), np.ones(7)).incomes(np.full(7, 1 - 2.0**-10))
    assert full / (7 - 7 * 2.0**-10) - 1 == pytest.approx(np.full(7, 2.0**-48), rel=0.1, abs=0)
    # Any payment is at least one unit, here 2^-59, even if its rate underflows.
    apart = program_of(np.array([[0.0], [2.0**300], [2.0**301]]), np.array([1, 2.0**-1070, 1]))
    found = apart.incomes(np.array([0.75, 1, 0]) * 2.0**400) / 2.0**400
    assert found == pytest.approx([0.75, 2.0**-59, 0], rel=1e-13, abs=0)
    # A rate that underflows counts as 2^-1000, which a large enough dual would show.
    light = program_of(np.array([[0.0], [2.0**510]]), np.array([1, 2.0**-1070]))
    assert light.incomes(np.array([0.75 * 2.0**400, 2.0**1010]))[1] / 2.0**341 == pytest.approx(2**10 + 1)


@pytest.mark.parametrize(("k", "owed"), [(None, 4), (2, 14)])
def test_a_bound_worked_by_hand(k, owed):
    program = program_of(np.zeros((3, 1)), np.array([1.0, 2, 3]))
    found = program.bound(np.array([1.0, 2, 5]), np.array([2.0, 6, 8]), 5.0, k)
    assert 20 - owed - found == pytest.approx((20 + owed) * 2.0**-48, rel=0.02, abs=0)
    assert program.bound(np.zeros(3), np.zeros(3), 0.0, k) == -3 * 2.0**-1000


def combined(monkeypatch, n_parts, goal, found, weight=1.0, in_parts=True):
    """The bounds if the ascent finds this much, and the (k, opening cost) that it was asked for."""
    rows, asked = np.arange(12.0).reshape(4, 3), []
    monkeypatch.setattr(bound, "plan_parts", lambda *_: parts.Plan(n_parts, np.ones(4, int), np.full(4, 2)))
    monkeypatch.setattr(bound, "best_bound", lambda _, k, price, __: asked.append((k, price)) or found)

    def program(machine, points):
        return bound.discrete_bounds(machine, points, labelled(machine, points, rows[:1]), goal, in_parts)

    return on_points(rows, np.full(4, weight), program)[0], asked


@pytest.mark.parametrize("n_parts", [1, 2, 3])
def test_each_part_gets_all_k_centers_or_its_share_of_the_opening_cost(monkeypatch, n_parts):
    bounds, [(k, _)] = combined(monkeypatch, n_parts, Goal(k=5), 1.0)
    half = (1 - 11 * 2.0**-52) / 2
    assert k == 5 * n_parts and bounds == (2 * half if n_parts == 1 else half, half)
    _, asked = combined(monkeypatch, n_parts, Goal(opening_cost=6.0), 1.0)
    assert asked == [(None, 6 / n_parts * (1 - 2.0**-48))]
    skipped, _ = combined(monkeypatch, n_parts, Goal(k=5), 1.0, in_parts=False)
    assert skipped == (bounds if n_parts == 1 else (0, 0))


def test_what_underflow_may_lose_counts_against_the_bound(monkeypatch):
    tiny = 2.0**-1074 * 2**100
    assert combined(monkeypatch, 1, Goal(k=1), 50 * tiny, 2.0**100)[0] == pytest.approx(
        (6 * tiny, 3 * tiny), rel=1e-12, abs=0
    )
    assert combined(monkeypatch, 1, Goal(k=1), -1.0)[0] == (0, 0)
    assert combined(monkeypatch, 1, Goal(opening_cost=2.0**-1001), 1.0) == ((0, 0), [])


@pytest.mark.parametrize(("n_parts", "ranks"), [(1, 1), (2, 1), (3, 1), (5, 3)])
def test_parts_share_out_each_weight_and_lie_infinitely_far_apart(n_parts, ranks):
    ids = np.arange(13)
    copies, weights, lengths = 1 + ids % n_parts, 1 + ids / 7, 2 + ids % 4

    def program(machine, points):
        own = points.blocks.ids
        return parts.deal(machine, points, parts.Plan(n_parts, copies[own], lengths[own]))

    by_rank = on_points(ids[:, None] * 1.0, weights, program, ranks)
    rows, shares, dealt = map(np.concatenate, zip(*by_rank, strict=True))
    sources = rows[:, 0].astype(int)
    assert np.array_equal(np.bincount(sources), copies) and np.array_equal(dealt, lengths[sources])
    totals = as_fractions(shares) * copies[sources] / as_fractions(weights)[sources]
    assert 1 - 2**-50 < totals.min() <= totals.max() <= 1
    with np.errstate(over="ignore"):
        together = squared_distances(rows, rows) < np.inf
    assert len(np.unique(together, axis=0)) == n_parts and np.ptp(together.sum(axis=0)) <= 1
    assert len(np.unique(rows, axis=0)) == len(rows)
    assert np.ptp([own.sum() for _, _, own in by_rank]) <= 2 * lengths.max()


def test_a_share_that_underflows_is_not_negative():
    def program(machine, points):
        return parts.deal(machine, points, parts.Plan(3, np.array([3]), np.array([2])))[1].tolist()

    assert on_points(np.zeros((1, 1)), np.array([5e-324]), program) == [[0, 0, 0]]
