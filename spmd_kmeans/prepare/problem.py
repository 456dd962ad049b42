"""A checked input in working units, and the way back to the caller's units."""

import math
from dataclasses import dataclass, replace

import numpy as np

from collectives import Blocks, InputError, Machine, all_reduce, place
from collectives.arrays import Array, row_bytes
from spmd_kmeans.core.memory import reads_by_slices
from spmd_kmeans.core.rows import LazyRows, Rows, as_array, collect, lazy, slices
from spmd_kmeans.core.scratch import require_disk
from spmd_kmeans.core.settings import Settings
from spmd_kmeans.prepare import globe
from spmd_kmeans.prepare.validation import (
    agree_on_settings,
    as_rows,
    checked_magnitude,
    rescaled,
    safe_scale,
    unit_rows,
    working_weights,
)


@dataclass(frozen=True)
class Problem:
    """This rank's rows, divided by 2**exponent, and their weights, divided by 2**weight_exponent."""

    rows: LazyRows
    weights: Array
    blocks: Blocks
    init: Array | None  # in even blocks
    settings: Settings
    exponent: int
    weight_exponent: int
    given_opening_cost: float | None  # the user's own; `settings` has it in working units, and within limits
    rounded_rows: bool  # whether float64 may not hold this rank's given values exactly

    def true_cost(self, cost: float) -> float:
        try:
            return math.ldexp(cost, 2 * self.exponent + self.weight_exponent)
        except OverflowError:
            raise InputError(
                "the cost is too large for float64; scale the data or the weights down"
            ) from None


def working_rows(
    machine: Machine, rows: Rows, centers: Array | None, metric: str
) -> tuple[LazyRows, Array | None, Blocks, int]:
    """Collective. Checked rows and centers, the rows' blocks, and the power of two that divided both."""
    rows, blocks = as_rows(machine, rows, "rows")
    largest = checked_magnitude(machine, rows, blocks.first, "rows", unit=metric == "cosine")
    if centers is not None:
        given, numbers = as_rows(machine, centers, "centers")
        largest = max(largest, checked_magnitude(machine, given, numbers.first, "centers"))
        if given.shape[1] != rows.shape[1]:
            raise InputError(f"the rows have {rows.shape[1]} columns, but the centers have {given.shape[1]}")
        centers = as_array(given.as_type(np.float64), None)
        if metric == "haversine":
            globe.check_places(centers, numbers.first, "centers")
            centers = globe.to_vectors(centers)
    if metric == "haversine":
        globe.check_places(rows, blocks.first, "rows")
        return rows.converted(globe.to_vectors), centers, blocks, 0
    if metric == "cosine":
        return rows.converted(unit_rows), centers, blocks, 0
    dtype, exponent = safe_scale(rows.dtype, float(all_reduce(machine, largest, np.maximum)))
    if exponent and centers is not None:
        centers = np.ldexp(centers, -exponent)
    return rescaled(rows, dtype, exponent), centers, blocks, exponent


def _stored_once(machine: Machine, rows: Rows, scratch: str | None) -> Rows:
    """Collective. A fit reads its rows several times, so those that must be decoded are first written out."""
    streamed = rows if isinstance(rows, LazyRows) and rows.is_streamed else None
    n_bytes = 0 if streamed is None else len(streamed) * row_bytes(streamed.stored(slice(0)))
    if scratch is not None:
        require_disk(machine, scratch, 2 * n_bytes)  # they will be sorted into a second file
    if streamed is None:
        return rows
    parts, shape = map(streamed.stored, slices(streamed)), (len(streamed), streamed.stored_width)
    return streamed.with_stored(collect(parts, shape, streamed.stored_dtype, scratch))


def pose(
    machine: Machine, rows: Rows, weights: Array | None, init: Array | None, settings: Settings
) -> Problem:
    """Collective. Check everything that a fit was given; all ranks raise the same error."""
    agree_on_settings(machine, settings, "no start" if init is None else "a start")
    rows = _stored_once(machine, rows, settings.scratch)
    source = rows.stored_dtype if isinstance(rows, LazyRows) else getattr(rows, "dtype", np.dtype(np.int64))
    rounded = source.itemsize > (4 if source.kind in "iu" else 8)
    rows, init, blocks, exponent = working_rows(machine, rows, init, settings.metric)
    unweighted = weights is None and reads_by_slices(rows.shape[1], settings)
    weights, weight_exponent = working_weights(machine, weights, blocks)
    if unweighted:
        weights = np.broadcast_to(1.0, len(weights))  # takes no memory
    n, k = blocks.total, settings.k
    if k is not None and k > n:
        raise InputError(f"k = {k} is more than the {n} rows (n_samples={n})")
    if init is not None:
        given = Blocks.of(machine, len(init))
        if given.total != k:
            raise InputError(f"the start has {given.total} centers, but k is {k or 'not given'}")
        if settings.metric == "cosine":
            checked_magnitude(machine, lazy(init), given.first, "centers", unit=True)
            init = unit_rows(init)
        (init,) = place(machine, Blocks.even(machine, given.total), given.ids, init)
    if (cost := settings.opening_cost) is not None:
        fraction, power = math.frexp(cost / globe.cost_unit(settings.metric))
        power = min(960, max(-960, power - 2 * exponent - weight_exponent))
        settings = replace(settings, opening_cost=math.ldexp(fraction, power))
    return Problem(rows, weights, blocks, init, settings, exponent, weight_exponent, cost, rounded)
