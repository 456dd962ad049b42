"""Picking records across ranks, the same ones on any number of ranks."""

import numpy as np

from collectives import Blocks, Machine, all_gather, scan
from collectives.arrays import Array
from collectives.sums import sparse_sum

DIGIT_BITS = 8
SHORT_DIGIT_BITS = 6  # for budgets that a few tables of 256 counts would fill
SMALL_BUDGET = 2**20
MOST_GATHERED = 512


def _ordered_bits(values: Array) -> Array:
    """Unsigned integers in the order of the values, which are floats or uint64."""
    if values.dtype == np.uint64:
        return values
    bits = np.add(values, 0.0, dtype=np.float64).view(np.int64)  # -0 becomes 0
    flips = bits >> 63
    flips |= np.int64(-(2**63))
    bits ^= flips
    return bits.view(np.uint64)


def _first_of(bits: Array, count: int) -> Array:
    """A mask of the `count` smallest, ties going to the earlier."""
    if not 0 < count < len(bits):
        return np.full(len(bits), count > 0)
    last = np.partition(bits, count - 1)[count - 1]
    chosen = bits < last
    chosen[np.flatnonzero(bits == last)[: count - np.count_nonzero(chosen)]] = True
    return chosen


def smallest(machine: Machine, values: Array, count: int, among: Array | None = None) -> Array:
    """Collective. A mask of the `count` smallest values overall, ties going to the earlier record.

    It narrows the threshold digit by digit, until so few values are left that every rank can see them.
    """
    if machine.size == 1 and among is None:
        return _first_of(_ordered_bits(values), count)
    undecided = np.arange(len(values)) if among is None else np.flatnonzero(among)
    bits, chosen = _ordered_bits(values[undecided]), np.zeros(len(values), bool)
    if machine.size == 1:
        chosen[undecided] = _first_of(bits, count)
        return chosen
    width = DIGIT_BITS if machine.budget >= SMALL_BUDGET else SHORT_DIGIT_BITS
    for _ in range(0, 64, width):
        digits = (bits >> np.uint64(64 - width)).view(np.int64)
        sizes = sparse_sum(machine, np.bincount(digits, minlength=2**width), "select")
        up_to = sizes.cumsum()
        digit = int(np.searchsorted(up_to, count, side="right"))
        chosen[undecided[digits < digit]] = True
        count -= int(up_to[digit - 1]) if digit else 0
        if count <= 0 or digit == len(up_to):
            return chosen
        kept = np.flatnonzero(digits == digit)
        undecided, bits = undecided[kept], bits[kept] << np.uint64(width)
        if sizes[digit] <= min(MOST_GATHERED, machine.batch_bytes // 16):
            tagged = np.stack([bits, np.full(len(bits), machine.rank, np.uint64)], axis=1)
            left, holders = all_gather(machine, tagged, "select the last", about=16 * int(sizes[digit])).T
            chosen[undecided] = _first_of(left, count)[holders == machine.rank]
            return chosen
    chosen[undecided[: max(0, count - int(scan(machine, len(undecided), "select ties")[0]))]] = True
    return chosen


def number(machine: Machine, mask: Array) -> tuple[Array, Blocks]:
    """Collective. Number the marked records from 0 in global order; entries for the others mean nothing."""
    blocks = Blocks.of(machine, int(np.count_nonzero(mask)))
    return blocks.first + np.cumsum(mask) - 1, blocks
