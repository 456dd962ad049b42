"""Check a fit's input once, and bring its numbers into a range where squares cannot overflow."""

import hashlib
import math
from dataclasses import asdict
from typing import Any

import numpy as np

from collectives import Blocks, InputError, Machine, all_gather, all_reduce
from collectives.arrays import Array, offsets
from spmd_kmeans.core.rows import LazyRows, as_array, float_type, lazy, slices
from spmd_kmeans.core.settings import Settings
from spmd_kmeans.kernels.rows import bare_kernel, distance

FLOAT32_RANGE = (2.0**-30, 2.0**40)
FLOAT64_RANGE = (2.0**-100, 2.0**400)
SCALED_EXPONENT = 400


def agree_on_settings(machine: Machine, settings: Settings, *others: object) -> None:
    """Collective. Refuse bad settings, and ranks that were given different ones."""
    settings.check()
    shared = asdict(settings) | {"scratch": settings.scratch is not None}  # each node may have its own folder
    text = ", ".join([*(f"{name}={value}" for name, value in shared.items()), *map(str, others)])
    digest = int.from_bytes(hashlib.blake2b(text.encode(), digest_size=7).digest())
    digests = all_gather(machine, np.array([digest]), "settings", about=8 * machine.size)
    if (digests != digests[0]).any():
        other = int(np.argmax(digests != digests[0]))
        line = f"rank {machine.rank} has {text}; " if machine.rank in (0, other) else ""
        both = all_gather(machine, np.frombuffer(line.encode(), np.uint8), "settings").tobytes().decode()
        raise InputError(f"the ranks disagree on the settings: {both.rstrip('; ')}")


def as_rows(machine: Machine, values: Any, what: str) -> tuple[LazyRows, Blocks]:
    """Collective. Rows in one float type and width on all ranks, not yet read, and their numbers."""
    table = values if isinstance(values, LazyRows) else np.asanyarray(values)
    if table.ndim < 2 and 0 in table.shape:
        table = np.zeros((0, 0), np.float32)
    if table.ndim != 2 or table.dtype.kind not in "biuf":
        raise InputError(
            f"{what} must be a 2-D array of real numbers; got {table.dtype} of shape {table.shape}"
        )
    own = np.array([[*table.shape, float_type(table.dtype) == np.float64]], np.int64)
    shapes = all_gather(machine, own, "shapes", about=own.nbytes * machine.size)
    filled = np.flatnonzero(shapes[:, 0])
    if not len(filled):
        raise InputError(f"there are no {what}")
    d = int(shapes[filled[0], 1])
    if len(odd := filled[shapes[filled, 1] != d]):
        raise InputError(
            f"the ranks disagree on the columns of the {what}: "
            f"rank {filled[0]} has {d} and rank {odd[0]} has {shapes[odd[0], 1]}"
        )
    if d == 0:
        raise InputError(f"the {what} have no columns")
    dtype = np.float64 if shapes[filled, 2].any() else np.float32
    rows = lazy(table if table.shape[1] == d else np.empty((0, d), table.dtype))
    return rows.as_type(dtype), Blocks(offsets(shapes[:, 0]), machine.rank)


@bare_kernel
def _largest_word(words: Array, mask: Array) -> int:
    largest = mask[0] ^ mask[0]
    for i in range(len(words)):
        largest = max(largest, words[i] & mask[0])
    return largest


def _magnitude(rows: Array) -> float:
    """The largest absolute value, or NaN if there is one. Without their signs, floats sort as integers."""
    words = rows.reshape(-1).view(f"i{rows.itemsize}")
    largest = _largest_word(words, np.array([np.iinfo(words.dtype).max], words.dtype))
    return float(np.array(largest, words.dtype).view(rows.dtype))


def checked_magnitude(machine: Machine, rows: LazyRows, first: int, what: str, unit: bool = False) -> float:
    """Local. The largest absolute value of finite rows. With `unit`, rows of zeros are refused too."""

    def measure(part: slice) -> float:
        with np.errstate(over="ignore"):
            values = rows[part]
        largest = _magnitude(unit_rows(values) if unit else values)
        if math.isfinite(largest):
            return largest
        row = int(np.argmax(~np.isfinite(values).all(axis=1) | (unit & ~values.any(axis=1))))
        column = int(np.argmin(np.isfinite(values[row])))
        place = f"row {first + part.start + row} of the {what} (counting from 0)"
        if not values[row].any():
            raise InputError(f"{place} is zero, so it has no cosine to any center")
        raise InputError(
            f"{place} holds {values[row, column]} in column {column}; NaN and infinity cannot be clustered"
        )

    return max((map if rows.is_streamed else machine.map)(measure, slices(rows)), default=0.0)


def as_table(machine: Machine, values: Any, what: str) -> tuple[Array, float]:
    """Collective. Finite rows as one array, and their largest magnitude on any rank.

    The caller's array is returned itself if it is fit to use, and never changed.
    """
    rows, blocks = as_rows(machine, values, what)
    largest = checked_magnitude(machine, rows, blocks.first, what)
    return as_array(rows, None), float(all_reduce(machine, largest, np.maximum))


def working_weights(machine: Machine, weights: Array | None, rows: Blocks) -> tuple[Array, int]:
    """Collective. Float64 weights divided by 2**exponent to keep their sums safe, and that exponent."""
    given = np.ones(rows.n_local) if weights is None else np.asarray(weights)
    if given.shape != (rows.n_local,) or given.dtype.kind not in "biuf":
        raise InputError(
            f"{rows.n_local} rows need as many real weights; got {given.dtype} of shape {given.shape}"
        )
    given = given.astype(np.float64)
    if len(bad := np.flatnonzero(~(np.isfinite(given) & (given >= 0)))):
        raise InputError(
            f"row {rows.first + bad[0]} (counting from 0) has the weight {given[bad[0]]}; "
            "weights must be finite and not negative"
        )
    heaviest = float(all_reduce(machine, given.max(initial=0), np.maximum))
    if heaviest == 0:
        raise InputError("all weights are zero; at least one must be positive")
    exponent = 0 if 2.0**-30 < heaviest < 2.0**30 else math.frexp(heaviest)[1]
    return np.ldexp(given, -exponent) if exponent else given, exponent


def safe_scale(dtype: np.dtype, largest: float) -> tuple[np.dtype, int]:
    """The float type to work in, and the power of two to divide by. Both changes are exact."""
    if largest == 0 or FLOAT32_RANGE[0] < largest < FLOAT32_RANGE[1]:
        return dtype, 0
    in_range = FLOAT64_RANGE[0] < largest < FLOAT64_RANGE[1]
    return np.dtype(np.float64), 0 if in_range else math.frexp(largest)[1] - SCALED_EXPONENT


def rescaled(rows: LazyRows, dtype: np.dtype, exponent: int) -> LazyRows:
    rows = rows.as_type(dtype)
    return rows.converted(lambda part: np.ldexp(part, -exponent)) if exponent else rows


@bare_kernel
def _normalise(rows: Array, origin: Array, units: Array) -> None:
    for i in range(len(rows)):
        factor = 1 / np.sqrt(distance(rows, i, origin, 0))
        for c in range(rows.shape[1]):
            units[i, c] = rows[i, c] * factor


def unit_rows(rows: Array) -> Array:
    """Local. Rows of length 1, for the cosine metric. A row of zeros becomes NaN."""
    if rows.dtype == np.float64:  # only their squares can leave float64's range
        with np.errstate(invalid="ignore"):
            rows = rows / np.abs(rows).max(axis=1, keepdims=True)
    units = np.empty(rows.shape, rows.dtype)
    _normalise(rows, np.zeros((1, rows.shape[1])), units)
    return units
