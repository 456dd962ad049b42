"""Moving rows into cells: in one round, in batches and through a scratch file."""

import numpy as np
import pytest
from fitting import share

from collectives import simulate
from spmd_kmeans.geometry import splitters
from spmd_kmeans.geometry.cells import Cells, _order_by
from spmd_kmeans.prepare.arrangement import Arrangement


@pytest.mark.parametrize("seed", range(8))
def test_every_way_to_move_gives_the_one_rank_order(tmp_path, monkeypatch, seed):
    monkeypatch.setattr(splitters, "SMALL_SAMPLE_BYTES", 1)
    random = np.random.default_rng(seed)
    n, ranks = int(random.integers(1, 3000)), int(random.integers(2, 7))
    rows = random.normal(size=(n, 20)).astype(np.float32)
    rows[:, 0] += np.arange(n) % 400 * (seed % 2)  # sorted runs send all ranks' batches to one rank
    cuts, taking_part = np.sort(random.integers(n, size=ranks - 1)), random.random(n) < 0.8

    def program(machine):
        ids = share(np.arange(n), machine, cuts if machine.size > 1 else None)
        own, picks = rows[ids], np.flatnonzero(taking_part[ids])
        cells = Cells(machine, own, ids[picks], 100, seed, picks, lambda _: 40)
        for moved in (cells.forward(own), cells.stream(own.__getitem__, str(tmp_path))):
            assert np.array_equal(moved, rows[cells.keys])
        assert np.array_equal(cells.back(cells.keys)[0], ids[picks])
        assert np.diff(cells.starts).max(initial=0) <= 100
        return cells.keys

    (alone,) = simulate(1, program)
    assert sorted(alone) == np.flatnonzero(taking_part).tolist()
    assert np.array_equal(np.concatenate(simulate(ranks, program, budget=2**17)), alone)


def test_keys_that_differ_only_in_their_last_bits_are_still_sorted():
    random = np.random.default_rng(0)
    cells, keys = (
        random.integers(5, 900, 5000),
        random.integers(3, size=5000) << 61 | random.permutation(5000),
    )
    assert np.array_equal(_order_by(cells, keys), np.lexsort((keys, cells)))


def test_small_cells_load_the_ranks_evenly_and_rows_move_once():
    rows = np.random.default_rng(0).normal(size=(40_000, 32)).astype(np.float32)

    def program(machine):
        own = share(rows, machine)
        points = Arrangement(machine, own, np.ones(len(own)), 4096, 0, lambda _: 256).points
        return len(points.rows), machine.ledger.bytes_sent, machine.ledger.rounds

    loads, sent, rounds = np.array(simulate(8, program)).T
    assert loads.max() <= 1.08 * loads.mean()
    assert sent.sum() <= 1.5 * rows.nbytes and rounds[0] <= 25
