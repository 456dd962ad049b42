"""The search for a bracket, the roundings side by side, and their true costs."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from optima import on_points, squared_distances

from collectives import Blocks, Machine, simulate
from spmd_kmeans.seeding.bisection import PASSES, first_at_most
from spmd_kmeans.seeding.reduction.bracket import bracket
from spmd_kmeans.seeding.reduction.costs import least_sum, nearest_marked
from spmd_kmeans.seeding.reduction.rounding import round_to_k, roundings


@settings(derandomize=True, max_examples=150, deadline=None)
@given(st.integers(0, 99), st.integers(-300, 300), st.integers(1, 3000), st.sampled_from([1, 2, 6, 7, 10**6]))
def test_a_few_passes_find_what_plain_bisection_finds(seed, first, length, at_once):
    counts, passes = np.random.default_rng(seed).integers(4, 8, length), []

    def counts_at(positions):
        assert first < min(positions) and max(positions) < first + length
        passes.append(len(positions))
        return [counts[at - first] for at in positions]

    low, high = first, first + length
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if counts[middle - first] > 5 else (low, middle)
    assert first_at_most(5, counts_at, first, first + length, at_once) == high
    assert max(passes, default=0) <= min(at_once, 2 * length ** (1 / PASSES))
    assert at_once < 100 or len(passes) <= PASSES


@pytest.mark.parametrize(
    ("counts", "at"),
    [
        ([50, 40], 0),
        ([60, 50], 0),
        ([9, 60, 10, 51, 49], 3),
        ([60, 49, 55, 1], 0),
        ([60, 51], None),
        ([9, 60], None),
    ],
)
def test_a_tuned_bracket_may_touch_k(counts, at):
    assert bracket(np.array(counts), 50) == at


IDS = np.arange(30)
FEW, MANY = (IDS < 4) | (IDS == 20), IDS >= 8
PARTNERS = np.where(MANY, IDS, 8 + IDS // 2)  # F1's five have only three partners


def rounded(ranks, k, seeds):
    def program(machine):
        blocks = Blocks.even(machine, 30)
        chosen = roundings(machine, blocks, FEW[blocks.ids], MANY[blocks.ids], PARTNERS[blocks.ids], k, seeds)
        return chosen, machine.ledger.rounds

    parts, rounds = zip(*simulate(ranks, program), strict=True)
    return np.concatenate(parts), rounds[0]


def test_roundings_share_their_rounds_and_each_is_what_its_seed_gives_alone():
    chosen, rounds = rounded(3, 11, range(40))
    assert rounds == rounded(3, 11, range(2))[1]
    assert (chosen.sum(axis=0) == 11).all()
    assert (chosen[FEW].all(axis=0) ^ (chosen[[8, 9, 20]].all(axis=0) & ~chosen[:4].any(axis=0))).all()
    machine = Machine()
    for seed in range(40):
        alone = round_to_k(machine, Blocks.even(machine, 30), FEW, MANY, PARTNERS, 11, seed)
        np.testing.assert_array_equal(chosen[:, seed], alone)


def test_a_solution_with_k_points_is_not_rounded():
    np.testing.assert_array_equal(rounded(2, 5, range(3))[0], FEW[:, None])
    np.testing.assert_array_equal(rounded(2, 22, range(3))[0], MANY[:, None])


@pytest.mark.parametrize(("ranks", "budget"), [(1, None), (3, None), (4, 9_000)])
def test_each_row_finds_the_nearest_marked_row_of_each_column(ranks, budget):
    rng = np.random.default_rng(0)
    rows = rng.integers(6, size=(90, 2)).astype(float)  # with ties and twins
    masks = rng.random((90, 3)) < [0.05, 0.3, 0.9]

    def program(machine, points):
        return nearest_marked(machine, points.rows, points.blocks.ids, masks[points.blocks.ids])

    nearest, distances = map(
        np.concatenate, zip(*on_points(rows, np.ones(90), program, ranks, budget), strict=True)
    )
    for column, mask in enumerate(masks.T):
        costs = np.where(mask, squared_distances(rows, rows), np.inf)
        np.testing.assert_array_equal(distances[:, column], costs.min(axis=1))
        np.testing.assert_array_equal(nearest[:, column], np.where(mask, np.arange(90), costs.argmin(axis=1)))


def test_only_the_marked_rows_travel():
    rows, masks = np.arange(4000.0)[:, None], np.arange(4000)[:, None] == [5, 3000]

    def program(machine, points):
        nearest_marked(machine, points.rows, points.blocks.ids, masks[points.blocks.ids])
        return machine.ledger.bytes_sent

    assert max(on_points(rows, np.ones(4000), program, 2)) < 100


@pytest.mark.parametrize("scale", [1e-300, 1, 1e300])
def test_the_least_sum_is_found_among_close_ones(scale):
    terms = np.full((63, 4), 1.999)
    terms[:, 1], terms[0, 1] = 0, 63 * 1.999 * (1 + 1e-12)
    terms[:, 2], terms[:2, 2] = 0, 31.5 * 1.999 * (1 - 1e-12)

    def program(machine):
        return least_sum(machine, scale * terms[Blocks.even(machine, 63).ids], 63)

    assert simulate(3, program) == [2] * 3
