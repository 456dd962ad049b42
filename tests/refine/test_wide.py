"""The refinement of wide rows, on inputs that are smaller than it usually takes."""

from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from fitting import assert_same, assert_true, blobs, fit, same_partition, share, squared_distances
from hypothesis import given, settings
from hypothesis import strategies as st

from collectives import Blocks, Machine, simulate
from spmd_kmeans import pipeline
from spmd_kmeans.core.effort import EFFORTS
from spmd_kmeans.core.settings import Settings
from spmd_kmeans.files.checkpoints import FolderCheckpoints
from spmd_kmeans.geometry.sums import Frame, Terms, add_rows
from spmd_kmeans.refine import labels as label_stage
from spmd_kmeans.refine.wide import schedule

RANDOM = np.random.default_rng(0)
ROWS = RANDOM.normal(size=(4000, 10)) @ RANDOM.normal(size=(10, 40)) + RANDOM.normal(size=(4000, 40))
ROWS = ROWS.astype(np.float32)


@pytest.fixture(autouse=True)
def small_inputs_too(monkeypatch):
    monkeypatch.setattr(schedule, "FEWEST_POINTS", 0)


def phases(result):
    return {phase["name"] for phase in result.report["phases"]}


@settings(max_examples=20, deadline=None, derandomize=True, database=None)
@given(seed=st.integers(0, 2**32), power=st.integers(0, 42), ranks=st.integers(1, 3))
def test_sums_are_exact_at_any_size(seed, power, ranks):
    random = np.random.default_rng(seed)
    rows, clusters = random.normal(size=(50, 20)).astype(np.float32), random.integers(7, size=50)
    factors = random.choice([-1, 1], 50) * random.integers(1, 2**power + 1, 50).astype(float)
    expected = np.zeros((7, 32))
    np.add.at(expected[:, :20], clusters, np.rint(rows * factors[:, None]))

    def program(machine):
        blocks, own = Blocks.even(machine, 7), share(rows, machine)
        sums, tallies = np.zeros((blocks.n_local, 32)), np.zeros((blocks.n_local, 2))
        terms = Terms(np.arange(len(own)), share(clusters, machine), share(factors, machine))
        add_rows(machine, own, Frame(np.zeros(32, np.float32), 1.0), terms, blocks, sums, tallies)
        return sums, tallies[:, 0]

    sums, masses = map(np.concatenate, zip(*simulate(ranks, program, budget=2**14), strict=True))
    assert np.array_equal(sums, expected)
    assert np.array_equal(masses, np.bincount(clusters, factors, 7))


@pytest.mark.parametrize("options", [{}, {"metric": "cosine"}, {"weights": RANDOM.lognormal(0, 2, 4000)}])
def test_the_result_is_true_and_the_same_on_any_ranks(options):
    alone = fit(ROWS, 400, **options)
    assert schedule.PHASE in phases(alone) and "local search" not in phases(alone)
    assert_same(alone, fit(ROWS, 400, ranks=4, cuts=[0, 100, 3000], threads=2, **options))
    if "metric" in options:
        assert np.linalg.norm(alone.centers, axis=1) == pytest.approx(1)
    else:
        assert_true(alone, ROWS, 400, options.get("weights"))


def test_center_moves_on_a_whole_board_are_the_same_in_fewer_rounds(monkeypatch):
    weights = np.random.default_rng(1).lognormal(0, 1, len(ROWS))
    sharded = fit(ROWS, 400, ranks=3, weights=weights)
    monkeypatch.setattr("spmd_kmeans.refine.wide.board.FEWEST_RANKS", 3)
    whole = fit(ROWS, 400, ranks=3, weights=weights)
    assert_same(sharded, whole)
    assert whole.report["rounds"] < sharded.report["rounds"] - 100


def test_sharded_centers_change_nothing(monkeypatch):
    expected = fit(ROWS, 400)
    for name in ("geometry.fetch.SMALL_TABLE", "geometry.sums.SMALL_TABLE", "search.groups.LARGEST_BATCH"):
        monkeypatch.setattr(f"spmd_kmeans.{name}", 8000)
    monkeypatch.setattr("spmd_kmeans.geometry.fetch.BYTES_A_ROW", 0)
    assert_same(expected, fit(ROWS, 400, ranks=2))


def test_the_cost_is_below_that_of_scikit_learn():
    from sklearn.cluster import KMeans

    assert fit(ROWS, 100).cost < 0.995 * KMeans(100, random_state=0).fit(ROWS).inertia_


@pytest.mark.parametrize("offset", [0, 1e5])
def test_center_moves_find_every_clump_from_a_bad_start(offset):
    rows, truth = blobs(3000, 48, 60, 1.5)
    rows = (rows + offset).astype(np.float32)
    result = fit(rows, 60, init=rows[np.flatnonzero(truth < 40)[:60]])
    assert "local search" not in phases(result)
    assert same_partition(result.labels, truth)
    means = np.stack([rows[result.labels == j].mean(axis=0, dtype=np.float64) for j in range(60)])
    assert result.centers == pytest.approx(means, rel=0, abs=1e-8)


def test_far_rows_get_centers_of_their_own():
    rows = ROWS.copy()
    rows[:5] *= 300
    result = fit(rows, 30)
    assert "local search" not in phases(result)
    assert (np.bincount(result.labels)[result.labels[:5]] == 1).all()


@pytest.mark.parametrize("rows", [blobs(3000, 40, 5, 1e-3)[0], np.vstack([ROWS[:2999], 1e12 * ROWS[-1:]])])
def test_what_bytes_cannot_resolve_goes_to_neighbourhoods(rows):
    result = fit(rows, 40, effort="fast", assignment="exact")
    assert "local search" in phases(result)
    assert_true(result, rows, 40)
    assert_same(result, fit(rows, 40, ranks=3, effort="fast", assignment="exact"))


def test_a_widened_copy_beyond_the_budget_gets_a_warning(tmp_path, monkeypatch):
    monkeypatch.setattr(schedule, "FEWEST_POINTS", 4000)
    rows = np.random.default_rng(0).integers(0, 256, (3000, 1024), np.uint8)  # 3 MB, and 12 MB as floats
    tight, on_disk, roomy = (
        fit(rows, 4, ranks=2, effort="fast", memory=memory, scratch=scratch)
        for memory, scratch in ((8 * 2**20, None), (8 * 2**20, str(tmp_path)), (64 * 2**20, None))
    )
    assert ["--scratch" in note for note in tight.notes] == [True]
    assert on_disk.notes == roomy.notes == []
    assert_same(tight, on_disk)


def test_approximate_labels_report_their_agreement(monkeypatch):
    fast = EFFORTS["fast"]
    monkeypatch.setitem(EFFORTS, "fast", replace(fast, lists=replace(fast.lists, probes=1)))
    monkeypatch.setattr(label_stage, "SAMPLE", len(ROWS))
    result = fit(ROWS, 400, effort="fast")
    right = (result.labels == squared_distances(ROWS, result.centers).argmin(axis=1)).mean()
    assert not result.report["labels_exact"]
    assert result.report["label_agreement"] == right < 1
    assert_true(result, ROWS, 400)
    assert_same(result, fit(ROWS, 400, effort="fast", ranks=3))
    assert "label_agreement" not in fit(ROWS, 400, effort="fast", assignment="exact").report


def test_a_checkpoint_resumes_to_the_same_bytes(tmp_path):
    given = Settings(k=50)

    class StopsEarly(FolderCheckpoints):
        def offer(self, stage, arrays):
            if stage["done"] == 2:
                self.save(stage, arrays)
                raise TimeoutError

    with pytest.raises(TimeoutError):
        pipeline.fit(Machine(), ROWS, given, checkpoints=StopsEarly(Machine(), Path(tmp_path), given, ROWS))

    def resume(machine):
        checkpoints = FolderCheckpoints(machine, tmp_path, given, share(ROWS, machine), resume=True)
        return pipeline.fit(machine, share(ROWS, machine), given, checkpoints=checkpoints)

    parts = simulate(2, resume)
    assert "graph" not in phases(parts[0])
    centers, labels = (np.concatenate([getattr(p, name) for p in parts]) for name in ("centers", "labels"))
    assert_same(fit(ROWS, 50), SimpleNamespace(centers=centers, labels=labels, cost=parts[0].report["cost"]))
