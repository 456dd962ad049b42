"""The options that say what a command may use and print."""

import argparse
from typing import Any

FEWEST_BYTES = 1024  # no command runs in less


def add_run_arguments(parser: argparse.ArgumentParser, sigma: bool = False) -> Any:
    """Add --memory, --threads, --quiet and, if asked, --sigma. Returns their group."""
    group = parser.add_argument_group("running")
    budget = group.add_mutually_exclusive_group()
    budget.add_argument(
        "--memory",
        type=_size,
        metavar="SIZE",
        help="what a rank may add to an idle one, such as 512MiB (default: its share of the node's or job's)",
    )
    if sigma:
        budget.add_argument(
            "--sigma", type=float, metavar="X", help="give each rank memory in proportion to n^X, 0 < X <= 1"
        )
    group.add_argument(
        "--threads", type=_count, metavar="T", help="threads a rank (default: its share of the cores)"
    )
    group.add_argument("--quiet", "-q", action="store_true", help="print only notes, warnings and errors")
    return group


def add_assignment_argument(group: Any, default: str) -> None:
    group.add_argument(
        "--assignment",
        choices=["exact", "approximate"],
        help=f"approximate is quicker on wide rows, but may miss the nearest center (default: {default})",
    )


def _size(text: str) -> int:
    from spmd_kmeans.core.units import parse_size

    if text.isdecimal() and int(text) < FEWEST_BYTES:
        raise argparse.ArgumentTypeError(f"a bare {text} counts bytes; add a unit, such as MiB or GiB")
    try:
        return parse_size(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a whole number of at least 1, not {text!r}")
    return int(text)
