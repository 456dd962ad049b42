"""Clients as `boxes.py` takes them, their incomes by brute force, and ways into its inlined functions."""

from itertools import product

import numba
import numpy as np
from optima import squared_distances

from spmd_kmeans.certificate.continuous.boxes import _halve, _relieve, income_bound

bound_in_box = numba.njit(lambda *arguments: income_bound(*arguments))
halve = numba.njit(lambda *arguments: _halve(*arguments))
relieve = numba.njit(lambda *arguments: _relieve(*arguments))


def random_clients(rng, n, on_sphere):
    rows = rng.normal(size=(n, 3)) * (rng.random(3) < 0.8 + np.arange(3))
    rows = rows / np.linalg.norm(rows, axis=1, keepdims=True) if on_sphere else rows
    return np.column_stack([rows, 10 ** rng.uniform(-1, 1, n), rng.uniform(0, 4, n)])


def incomes(clients, centers):
    return clients[:, 3] @ np.maximum(0, clients[:, 4:] - squared_distances(clients[:, :3], centers))


def largest_income(clients, on_sphere):
    """Some set of payers' mean earns the most."""
    sets = np.array(list(product([0, 1], repeat=len(clients)))[1:]) * clients[:, 3]
    sums = sets @ clients[:, :3]
    return incomes(
        clients, sums / (np.linalg.norm(sums, axis=1) if on_sphere else sets.sum(axis=1))[:, None]
    ).max()
