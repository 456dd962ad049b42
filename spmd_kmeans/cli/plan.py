"""`spmd-kmeans plan`: how many ranks a fit needs, as lines for a batch script."""

import argparse
import math
import shlex
import sys

from spmd_kmeans.runtime.launch import IDLE_RANK_BYTES

ITEM_BYTES = {"float32": 4, "float64": 8, "float16": 2, "uint8": 1, "int8": 1}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--rows", required=True, type=_count, metavar="N", help="rows of the input")
    parser.add_argument("--dims", required=True, type=_count, metavar="D", help="columns of the input")
    parser.add_argument("-k", required=True, type=_count, metavar="K", help="the number of clusters")
    parser.add_argument(
        "--memory", required=True, metavar="SIZE", help="what a rank may add to an idle one, such as 4GiB"
    )
    parser.add_argument(
        "--dtype",
        choices=list(ITEM_BYTES),
        default="float32",
        help="the values' type (default: float32); decimals in text files are read as float64",
    )
    parser.add_argument(
        "--scratch",
        nargs="?",
        const="FOLDER",
        metavar="FOLDER",
        help="plan a fit that keeps its rows on disk there",
    )


def _count(text: str) -> int:
    """A whole number, also as 1e9, 1_000 or 1,000."""
    try:
        value = float(text.replace(",", ""))
    except ValueError:
        value = 0.0
    if not (1 <= value < 2**53 and value.is_integer()):
        raise argparse.ArgumentTypeError(f"expected a whole number of at least 1, not {text!r}")
    return int(value)


def run(args: argparse.Namespace) -> int:
    from collectives import InputError
    from spmd_kmeans.runtime.stopping import say

    try:
        sys.stdout.write(_plan(args.rows, args.dims, args.k, args.memory, args.dtype, args.scratch))
    except InputError as error:
        say(error)
        return 2
    return 0


def _plan(n: int, d: int, k: int, size: str, dtype: str, scratch: str | None) -> str:
    """Every line is a comment or a directive, so that all of it can go into a batch script."""
    from collectives import InputError
    from spmd_kmeans.core.memory import Shape, estimate_rank_bytes, fewest_ranks
    from spmd_kmeans.core.settings import Settings
    from spmd_kmeans.core.units import format_size, parse_size

    if k > n:
        raise InputError(f"k = {k:,} is more than the {n:,} rows")
    if scratch is not None and not scratch.isprintable():
        raise InputError(f"the scratch folder {scratch!r} cannot be written on one line of a script")
    budget, shape = parse_size(size), Shape(n, d, ITEM_BYTES[dtype], is_held=scratch is None)
    settings = Settings(k=k, memory=budget, scratch=scratch)
    ranks = fewest_ranks(lambda ranks: estimate_rank_bytes(shape, k, ranks, settings) <= budget)
    if ranks is None:
        raise InputError(
            f"no number of ranks fits this in {format_size(budget)} each; give a larger --memory"
        )
    peak = estimate_rank_bytes(shape, k, ranks, settings)
    options, disk = f"--memory {''.join(size.split())}", ""
    if scratch is not None:
        options += f" --scratch {shlex.quote(scratch)}"
        share = format_size(math.ceil(n / ranks) * shape.point_bytes(settings))
        disk = f"# Scratch: {share} a rank, and as much again if the input is not a bare array.\n"
    return (
        f"# {n:,} × {d:,} {dtype} into {k:,} clusters needs {ranks} rank{'s' * (ranks > 1)}.\n"
        f"# Estimated peak: {format_size(peak)} a rank ({peak} bytes) beyond an idle one.\n"
        f"{disk}#SBATCH --ntasks={ranks}\n"
        "#SBATCH --cpus-per-task=1\n"
        f"#SBATCH --mem-per-cpu={math.ceil((budget + IDLE_RANK_BYTES) / 2**20)}M\n"
        f"# srun --mpi=pmi2 spmd-kmeans fit INPUT -k {k} {options} -o DIR --resume\n"
    )
