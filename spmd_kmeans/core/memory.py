"""The memory model: budgets, what a fit will need, and what it took."""

import bisect
import math
import threading
import weakref
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from collectives import BudgetError, Machine, all_reduce
from collectives.simulation import ThreadTransport
from spmd_kmeans.core.effort import EFFORTS
from spmd_kmeans.core.rows import Rows, in_memory, is_wide
from spmd_kmeans.core.settings import Settings
from spmd_kmeans.core.units import format_size
from spmd_kmeans.runtime import resources

SIGMA_RECORDS = 256
RECORD_OVERHEAD_BYTES = 64
MOST_RANKS = 2**20
MEBIBYTE = 2**20
MARGIN = 1.12  # uneven shares, and freed memory that the allocator keeps
FIXED_BYTES = 2 * MEBIBYTE
SAMPLE_SECONDS, LONGEST_PAUSE = 0.02, 1.0


def sigma_budget(n: int, d: int, sigma: float) -> int:
    """Bytes for 256·n^σ records, a record being d float64 coordinates and 64 bytes of ids and weights."""
    # The rounding hides the last bit of pow, which may differ between the ranks' math libraries.
    return SIGMA_RECORDS * math.ceil(round(n**sigma, 3)) * (8 * d + RECORD_OVERHEAD_BYTES)


def given_budget(n: int, d: int, settings: Settings) -> int | None:
    """The budget that the user set, if any. Unlike the default one, it is the same on any number of ranks."""
    return settings.memory if settings.sigma is None else sigma_budget(n, d, settings.sigma)


def reads_by_slices(d: int, settings: Settings) -> bool:
    """Whether all stages of a fit take lazy points, which keep their stored type."""
    is_plain = settings.profile == "tuned" and settings.refine and settings.k is not None
    return is_wide(d) and is_plain and not settings.certify


class Shape(NamedTuple):
    """An input, as far as memory goes."""

    n: int
    d: int
    itemsize: int  # as stored
    is_held: bool  # in memory, and not in mapped files

    def point_bytes(self, settings: Settings) -> int:
        """What a row takes in the sorted copy."""
        return self.d * (self.itemsize if reads_by_slices(self.d, settings) else max(4, self.itemsize))


def _certain_bytes(shape: Shape, ranks: int, settings: Settings) -> int:
    """A rank's rows and their sorted copy, as far as they are in memory."""
    copy = shape.point_bytes(settings) if settings.scratch is None else 0
    return math.ceil(shape.n / ranks) * (shape.is_held * shape.d * shape.itemsize + copy)


def _suits_lists(shape: Shape, k: int, settings: Settings) -> bool:
    """Whether the shape is one for refinement on short lists, as `refine.wide.schedule.suits` decides."""
    return is_wide(shape.d) and settings.k is not None and shape.n >= max(2**14, 4 * k)


def _widened_bytes(shape: Shape, k: int, ranks: int, settings: Settings) -> int:
    """The float32 copy that neighbourhoods need of points which kept a narrower type."""
    is_widened = shape.point_bytes(settings) < 4 * shape.d and not _suits_lists(shape, k, settings)
    return math.ceil(shape.n / ranks) * 4 * shape.d if is_widened and settings.scratch is None else 0


def _working_bytes(shape: Shape, k: int, ranks: int, settings: Settings, budget: int) -> int:
    """A rank's arrays at the tuned path's fullest moment. `benchmarks/memory.py` checks the constants."""
    n, d, itemsize, _ = shape
    rows, centers, width = math.ceil(n / ranks), math.ceil(k / ranks), d * max(4, itemsize)
    nodes = min(rows, EFFORTS[settings.effort].nodes_per_center * centers)
    points, means, travels = rows * width, centers * 8 * d, ranks > 1
    summary = nodes * width if nodes < rows else 0

    def batch(share: int, mebibytes: int, whole: float) -> float:
        return min(max(1, budget // share), mebibytes * MEBIBYTE, whole)

    stretch = batch(8, 256, points) if settings.scratch else 0
    projected = min(width, 700)
    phases = {
        "cells": max(85 * rows, 42 * rows + stretch + (1 + 2 * travels) * batch(32, 16, 2**21 + points / 64)),
        "graph": 42 * rows + summary + nodes * max(4 * travels * projected + 300, 2 * projected + 1200),
    }
    if _suits_lists(shape, k, settings):
        tables = batch(32, 64, k * d) * 4 + travels * batch(32, 16, 2 * k * d) * 3
        in_turns = budget // 8 if k * d > batch(32, 64, math.inf) else 0
        phases["list search"] = 105 * rows + 4 * means + tables + min(in_turns, rows * (d + 180))
        phases["labels"] = 80 * rows + 3 * means + 2 * batch(32, 2**20, min(k * 8 * d, 2**23 + points / 64))
        if settings.limits_sizes:
            phases["size limit"] = 200 * rows + 4 * means + tables
    else:
        n_waves = 1 + rows * (width + 48) // batch(16, 48, math.inf)
        guests = travels * (2.0 if n_waves == 1 else 3.5) * rows / n_waves * (width + 16)
        cell = batch(32, 8, min(rows, 2**14) * (width + 128))
        leaves = rows * width + 0.1 * points if d > 5 and not is_wide(d) and k >= 256 else 0
        streamed = 4 * batch(128, 64, 1.5 * means) + batch(32, 32, k * 8 * d)
        phases["local search"] = 110 * rows + guests + 2 * cell + summary + centers * (3.5 * width + 200)
        phases["labels"] = (110 + 45 * travels) * rows + leaves + 2 * means + streamed
    return int(_certain_bytes(shape, ranks, settings) + max(phases.values()))


def estimate_rank_bytes(shape: Shape, k: int, ranks: int, settings: Settings) -> int:
    """The most that a rank will add to an idle one, its share of the input included."""
    budget = given_budget(shape.n, shape.d, settings) or 2**62
    arrays = _working_bytes(shape, k, ranks, settings, budget) + _widened_bytes(shape, k, ranks, settings)
    return int(MARGIN * arrays) + FIXED_BYTES


def fewest_ranks(are_enough: Callable[[int], bool]) -> int | None:
    """A number of ranks that is enough when one fewer is not, by bisection; None if no real job is."""
    ranks = 1 + bisect.bisect_left(range(1, MOST_RANKS + 1), True, key=are_enough)
    return ranks if ranks <= MOST_RANKS else None


def require_enough_ranks(
    machine: Machine, n: int, d: int, itemsize: int, settings: Settings, is_held: bool = True
) -> None:
    """Local. Refuse a fit that cannot keep to the budget, saying how many ranks can, or that scratch can."""
    k = min(n, settings.k or (n // settings.min_size if settings.min_size else 1))
    shape, budget = Shape(n, d, itemsize, is_held), machine.budget

    def needed(ranks: int) -> int:
        return _working_bytes(shape, k, ranks, settings, budget)

    def fits(shape: Shape, settings: Settings) -> bool:
        """The rows, their sorted copy and the centers are certain. The rest gets some slack."""
        certain = _certain_bytes(shape, machine.size, settings) + math.ceil(k / machine.size) * 8 * d
        estimate = _working_bytes(shape, k, machine.size, settings, budget)
        return certain <= budget and estimate <= MARGIN * budget + FIXED_BYTES

    if fits(shape, settings):
        return
    margin = MARGIN * budget / (budget - min(FIXED_BYTES, budget / 4))
    ranks = fewest_ranks(lambda ranks: ranks > machine.size and margin * needed(ranks) <= budget)
    remedy = f"use at least {ranks} ranks, or a larger budget" if ranks else "no number of ranks would do"
    on_disk = replace(settings, scratch="DIR")
    if settings.scratch is None and fits(shape, on_disk):
        remedy += ", or keep the rows on disk with --scratch DIR (scratch= in Python)"
    elif fits(shape._replace(is_held=False), on_disk):
        remedy += ", or keep the rows on disk with --scratch DIR (in Python, scratch= and a mapped array)"
    else:
        remedy += " (--scratch DIR keeps the rows on disk, but the rest alone is too much here)"
    raise BudgetError(
        f"{n:,} × {d:,} values need about {format_size(needed(machine.size))} a rank on {machine.size}, but "
        f"the budget is {format_size(budget)}; {remedy}"
    )


class MemoryMeter:
    """Measures how far a rank's resident memory grows, less what kernels take, plus the `inputs` it holds."""

    def __init__(self, machine: Machine, *inputs: Rows) -> None:
        self._machine = machine
        # A mapped file shows up in the growth as it is read.
        self._input_bytes = sum(array.nbytes for rows in inputs for array in in_memory(rows))
        self._start = None if isinstance(machine.transport, ThreadTransport) else resources.resident_bytes()
        self._kernel_bytes = resources.kernel_memory.n_bytes
        self._growth = 0
        self._done = threading.Event()
        if self._start is not None:
            threading.Thread(target=self._watch, args=(weakref.ref(self), self._done), daemon=True).start()

    @staticmethod
    def _watch(reference: "weakref.ref[MemoryMeter]", done: threading.Event) -> None:
        pause = SAMPLE_SECONDS
        while not done.wait(pause) and (meter := reference()):
            meter._sample()
            del meter
            pause = min(1.05 * pause, LONGEST_PAUSE)  # the phases of a long fit are long

    def _sample(self) -> None:
        reading = resources.resident_bytes()
        if self._start is not None and reading is not None and not resources.kernel_memory.is_growing:
            # The system's high-water mark misses nothing, but only tells of this fit once it has moved.
            highest = reading[1] if reading[1] > self._start[1] else reading[0]
            kernels = resources.kernel_memory.n_bytes - self._kernel_bytes
            self._growth = max(self._growth, highest - self._start[0] - kernels)

    def peak(self) -> int:
        """Collective. The largest figure of any rank; the ledger's where ranks share a process."""
        self._done.set()
        self._sample()
        own = max(
            self._growth + self._input_bytes, self._machine.ledger.peak_bytes if self._start is None else 0
        )
        return int(all_reduce(self._machine, own, np.maximum, "peak memory"))
