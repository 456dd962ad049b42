"""Through the whole pipeline: the bounds hold for the problem as the user gave it, at any scale."""

from decimal import Decimal, localcontext
from fractions import Fraction
from types import SimpleNamespace

import numpy as np
import pytest
from fitting import fit
from hypothesis import given, settings
from hypothesis import strategies as st
from instances import as_fractions, best_partitions, best_rows, labelled, sample
from optima import on_points

from collectives import InputError, Machine
from spmd_kmeans.certificate.as_given import as_given, goal_of
from spmd_kmeans.certificate.continuous import bound as in_space
from spmd_kmeans.certificate.discrete import bound as at_points
from spmd_kmeans.certificate.discrete import parts
from spmd_kmeans.certificate.goal import Bounds, Goal
from spmd_kmeans.certificate.stage import certify
from spmd_kmeans.core.records import Points
from spmd_kmeans.core.settings import Settings
from spmd_kmeans.prepare.globe import RADIUS
from spmd_kmeans.prepare.problem import pose


def bounds_of(rows, k=None, **options):
    report = fit(rows, k, certify=True, effort="fast", **options).report
    return Fraction(report["lower_bound"]), Fraction(report["lower_bound_discrete"])


def optima(rows, weights, k, opening_cost=None):
    """Anywhere and at data points, exactly."""
    rows, weights = as_fractions(rows[weights > 0]), as_fractions(weights[weights > 0])
    for costs in (best_partitions(rows, weights), best_rows(rows, weights)):
        if opening_cost is None:
            yield costs[min(k, len(costs)) - 1]
        else:
            yield min(cost + (more + 1) * Fraction(opening_cost) for more, cost in enumerate(costs))


def carried(rows, bounds, weights=None, **options):
    """What bounds of (discrete, anywhere) in working units become."""
    problem = pose(Machine(), rows, weights, None, Settings(**options))
    points = Points(problem.rows[:], problem.weights, problem.blocks, np.array([0, len(rows)]))
    return as_given(Machine(), problem, points, Bounds(*bounds))


def test_carrying_a_bound_over_loses_only_a_margin():
    assert all(3 * (1 - 2**-45) < bound < 3 * (1 - 2**-47) for bound in carried(np.eye(2), (3, 3), k=1))
    # Rows of 2^-200 are worked on as 2^399, and weights of 2^100 as 1/2.
    scaled = carried(np.eye(2) * 2.0**-200, (2.0**800, 2.0**799), np.full(2, 2.0**100), k=1)
    assert scaled == pytest.approx((2.0**-297, 2.0**-298), rel=1e-13, abs=0)
    assert carried(np.eye(2) * 2.0**-200, (1.9 * 2.0**124, 0), k=1) == (5e-324, 0)
    assert carried(np.eye(2) * 1e300, (1e200, 0), k=1).discrete == np.finfo(float).max


@pytest.mark.parametrize(
    ("rows", "metric", "shift"),
    [
        (np.ones((9, 4), np.float32), "cosine", 2.0**-23 + 20 * 2.0**-52),
        (np.ones((9, 4)), "cosine", 21 * 2.0**-52),
        (np.full((9, 4), -(2**60)), "euclidean", 512),
        (np.full((9, 4), 2.0**60), "euclidean", 0),
    ],
)
def test_rounded_rows_count_by_the_triangle_inequality(rows, metric, shift):
    root = 30 * shift or 1
    expected = (root - 2 * 3 * shift) ** 2, (root / 2 - 3 * shift) ** 2
    assert carried(rows, (root**2, root**2 / 4), k=1, metric=metric) == pytest.approx(
        expected, rel=1e-12, abs=0
    )


def test_a_bound_for_a_raised_opening_cost_falls_in_proportion():
    bounds = carried(np.eye(9), (7 * 2.0**-960, 0), opening_cost=1e-300)
    assert bounds == pytest.approx((7e-300, 1e-300), rel=1e-13, abs=0)
    assert carried(np.eye(9), (2.0**1000, 0), opening_cost=2.0**990).discrete < 2.0**1000


def test_the_margin_is_three_roundings_and_the_globes_radius_takes_one_more_float():
    assert 1 - carried(np.eye(2), (1, 1), k=1).anywhere == 3 * 2.0**-48
    assert carried(np.eye(2), (0, 0), k=1) == (0, 0)
    assert carried(np.eye(2), (0, 0), opening_cost=0.3) == (0.3, 0.3)
    rounded = carried(np.eye(2), (0, 0), opening_cost=RADIUS**2, metric="haversine")
    assert rounded == (1 - 2.0**-53,) * 2


@pytest.mark.parametrize("sign", [-1, 1])
@pytest.mark.parametrize(("heaviest", "exponent"), [(1, 0), (2.0**-101, -100), (2.0**99, 100)])
def test_only_weights_that_were_scaled_down_may_have_underflowed(sign, heaviest, exponent):
    rows, unit = sign * 3 * 2.0**300 * np.eye(5, 2), 2.0 ** (600 - 1074)
    surplus = 4 * 2 * 3**2 * 5 * (exponent > 0)
    for lightest, hidden in ((heaviest, False), (0, exponent > 0)):
        weights = np.array([heaviest] * 4 + [lightest], float)
        found = np.array(carried(rows, (900 * unit, 500 * unit), weights, k=1)) / unit / 2.0**exponent
        assert found == pytest.approx([(500 if hidden else 900) - surplus, 500 - surplus])


def test_the_goal_counts_size_limits_and_keeps_an_opening_cost_in_range():
    def goal(**options):
        return goal_of(pose(Machine(), np.eye(7), None, None, Settings(**options)))

    assert goal(min_size=2) == Goal(3) == (3, None, False) and goal(k=2, metric="cosine") == (2, None, True)
    costs = [goal(opening_cost=cost).opening_cost for cost in (1e-300, 0.3, 1e300)]
    assert costs == [2.0**-960, 0.3, 2.0**960]


def test_a_bound_smaller_than_the_roundings_becomes_zero():
    assert carried(np.eye(2), (0, 0), k=1, metric="cosine") == (0, 0)
    assert carried(np.eye(2), (0, 0), k=1, metric="haversine") == (0, 0)
    assert carried(np.eye(2), (0, 0), np.full(2, 2.0**99), k=1) == (0, 0)


@pytest.mark.parametrize(
    ("columns", "goal", "tight", "expected", "in_parts"),
    [
        (3, {"opening_cost": 2.0}, 4.0, (4, 4), [False]),
        (3, {"opening_cost": 2.0}, 3.9, (3.9, 3.9), [True]),
        (3, {"k": 2}, 1.34, (1.34, 1.34), [False]),
        (3, {"k": 2}, 0.2, (0.3, 0.2), [True]),
        (3, {"k": 2}, None, (0.3, 0.15), [True]),
        (4, {"k": 2}, 4.0, (0.3, 0.15), [True]),
        (3, {"k": 3}, 4.0, (0, 0), []),
    ],
)
def test_the_report_has_the_better_of_the_methods_that_apply(
    monkeypatch, columns, goal, tight, expected, in_parts
):
    asked, rows = [], np.eye(3, columns)  # two centers at rows cost 2
    monkeypatch.setattr(in_space, "continuous_bound", lambda *_: tight)
    monkeypatch.setattr(
        at_points, "discrete_bounds", lambda *given: asked.append(given[4]) or Bounds(0.3, 0.15)
    )

    def program(machine, points):
        settings, findings = Settings(**goal, certify=True), SimpleNamespace()
        job = SimpleNamespace(machine=machine, settings=settings, findings=findings, notes=[], progress=None)
        certify(job, pose(machine, rows, None, None, settings), points, labelled(machine, points, rows[:2]))
        return findings.lower_bound_discrete, findings.lower_bound, len(job.notes)

    assert on_points(rows, np.ones(3), program)[0] == pytest.approx((*expected, int(tight is None)))
    assert asked == in_parts


@st.composite
def awkward_inputs(draw):
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    n, d = rng.integers(2, 7), rng.integers(1, 5)
    rows = [
        rng.normal(size=(n, d)),
        rng.normal(size=(n, 1)) * rng.normal(size=d),
        rng.integers(3, size=(n, d)),
    ]
    rows = rows[rng.integers(3)] * 10.0 ** (rng.choice([0, 0, 8, 100]) * rng.uniform(-1, 0, (n, 1)))
    rows = (rows[rng.integers(n, size=n)] if rng.random() < 0.3 else rows) + rng.choice([0, 0, 0, 1e15])
    weights = 10.0 ** (rng.choice([0, 1, 20, 300]) * rng.uniform(-1, 1, n))
    scale = rng.choice([1, 1, 1e-160, 1e-40, 1e130])
    opening_cost = 10 ** rng.uniform(-320, 300) if rng.random() < 0.5 else scale**2 * rng.uniform(0.1, 3)
    goal = {"k": int(rng.integers(1, n))} if rng.random() < 0.6 else {"k": None, "opening_cost": opening_cost}
    return rows * scale, weights, goal


@settings(derandomize=True, max_examples=40, deadline=None)
@given(awkward_inputs())
def test_no_bound_is_above_the_exhaustive_optimum(case):
    rows, weights, goal = case
    try:
        bounds = bounds_of(rows, weights=weights, **goal)
    except InputError as error:
        assert "the cost is too large" in str(error)
        return
    anywhere, discrete = optima(rows, weights, **goal)
    assert 0 <= bounds[0] <= anywhere
    assert bounds[0] <= bounds[1] <= discrete


@pytest.mark.parametrize("opening_cost", [5e-324, 1e-300, 1e-30])
def test_a_tiny_opening_cost_opens_every_point(opening_cost):
    anywhere, discrete = bounds_of(sample(0, 20, 2)[0], opening_cost=opening_cost)
    assert 19 <= anywhere / Fraction(opening_cost) <= discrete / Fraction(opening_cost) <= 20


def test_a_large_opening_cost_is_not_cut_down():
    rows = np.array([[0.0], [1], [5e100], [6e100]])  # the best is three centers
    assert 2.9e199 <= bounds_of(rows, opening_cost=1e199)[0] <= 3 * Fraction(1e199) + Fraction(1, 2)


def test_wide_rows_in_large_clusters_are_certified_in_parts(monkeypatch):
    monkeypatch.setattr(parts, "PAIRS_FOR_ANY_INPUT", 0)
    monkeypatch.setattr(parts, "PAIRS_A_POINT", 50)
    rows = sample(0, 100, 4)[0] / 100
    best = np.square(rows - rows.mean(axis=0)).sum()
    anywhere, discrete = bounds_of(rows, 1)
    assert best / 2.5 <= anywhere == discrete <= best


def test_a_huge_opening_cost_opens_one_center():
    assert bounds_of(sample(0, 20, 2)[0] * 1e-200, opening_cost=1e308) == (Fraction(1e308),) * 2


@pytest.mark.parametrize(("scale", "weight"), [(1, 1), (1e-155, 1), (1e150, 1e-290), (1e-100, 1e250)])
def test_the_bound_is_tight_at_any_scale(scale, weight):
    rows, weights = np.array([[0, 1], [1, 1], [7, 0], [7, 3], [7, 3]]) * scale, np.full(5, 0.3 * weight)
    for bound, best in zip(bounds_of(rows, 2, weights=weights), optima(rows, weights, 2), strict=True):
        assert best * Fraction(95, 100) <= bound <= best


def test_a_row_whose_weight_underflows_can_still_be_a_center():
    assert bounds_of(np.array([[-1.0], [0], [1]]), 1, weights=np.array([1e300, 1e-300, 1e300]))[1] <= 2e300


def test_a_weight_that_underflow_rounds_up_does_not_count_in_full():
    rows, weights = np.array([[0.0] * 4, [2.0**300] * 4]), np.array([2.0**999, 0.6 * 2.0**-74])
    assert bounds_of(rows, 1, weights=weights)[1] <= list(optima(rows, weights, 1))[1]


def test_integers_that_float64_rounds_apart():
    rows = np.array([[2**60 + 127], [2**60 + 129]])
    assert bounds_of(rows, 1)[0] <= 2


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_rows_of_one_direction_cost_nothing_however_they_are_rounded(dtype):
    rows = (np.arange(1, 40)[:, None] * [3, 7, 11]).astype(dtype)
    rows[:, 0] += np.spacing(rows[:, 0]) * (np.arange(39) % 2)
    with localcontext(prec=80):
        exact = np.array([[Decimal(value) for value in row] for row in rows.tolist()])
        units = exact / np.sqrt(np.square(exact).sum(axis=1, keepdims=True))
        best = 2 * (39 - np.square(units.sum(axis=0)).sum().sqrt())
    assert bounds_of(rows, 1, metric="cosine")[0] <= Fraction(best)


def test_places_on_the_globe():
    places = np.array([[0, 179], [0, -179], [89, 0], [89, 180.0]])  # two pairs, each 2° apart
    best = 4 * (2 * RADIUS * np.sin(np.radians(0.5))) ** 2
    assert 0.97 * best <= bounds_of(places, 2, metric="haversine")[0] <= best
    assert 0.97 * 3 * best <= bounds_of(places, metric="haversine", opening_cost=best)[0] <= 3 * best
    for cost, least in ((1e-3, 3.9), (1e-300, 0.999)):  # the second is far below the places' rounding
        assert least <= bounds_of(places, metric="haversine", opening_cost=cost)[0] / Fraction(cost) <= 4


@pytest.mark.parametrize("limits", [{"k": 2, "min_size": 4}, {"min_size": 3}, {"k": 3, "balanced": True}])
def test_size_limits_get_the_bound_without_them(limits):
    rows, weights = sample(0, 8, 2)
    best = best_partitions(rows, weights)[limits.get("k", 2) - 1]
    assert 0.85 * best <= bounds_of(rows, **limits)[0] <= best


def test_nothing_is_claimed_when_every_point_can_be_a_center():
    assert bounds_of(np.repeat(sample(0, 5, 2)[0], 2, axis=0), 6) == (0, 0)


@pytest.mark.parametrize(
    ("name", "k", "optimum"),
    [("gr666", 10, 224_184), ("gr666", 20, 106_277), ("gr666", 50, 35_179.6), ("pr2392", 8, 7.01339e9)],
)
def test_proven_optima(shared_data, name, k, optimum):
    """From Aloise, Hansen and Liberti, Mathematical Programming 131 (2012), rounded up."""
    rows = np.load(shared_data / "optima" / f"{name}.npz")["points"]
    assert 0.98 * optimum <= fit(rows, k, certify=True).report["lower_bound"] <= optimum
