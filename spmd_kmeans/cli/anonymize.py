"""`spmd-kmeans anonymize`: its options. The work is in `anonymizing`, which is slow to import."""

import argparse
from pathlib import Path

from spmd_kmeans.cli.read_arguments import _names, add_read_arguments, input_path
from spmd_kmeans.cli.run_arguments import add_run_arguments


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s TABLE --min-size S -o OUT.csv [options]"
    parser.epilog = "Columns that are not aggregated are left out, unless --keep or --strata names them."
    parser.add_argument(
        "inputs",
        nargs="+",
        type=input_path,
        metavar="TABLE",
        help="any input that fit reads, shards included",
    )
    parser.add_argument("-o", "--output", required=True, type=Path, metavar="OUT.csv", help="the new table")
    parser.add_argument(
        "--min-size", required=True, type=int, metavar="S", help="the fewest rows that share their values"
    )
    parser.add_argument(
        "--strata", type=_names, default=(), metavar="A,B", help="group only rows that agree in these columns"
    )
    parser.add_argument("--report", type=Path, metavar="FILE", help="also write the figures as JSON")
    parser.add_argument(
        "--effort", choices=["fast", "default", "best"], default="default", help="trades time for loss"
    )
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="fixes the result (default: 0)")
    add_read_arguments(parser, without=("weights",))
    add_run_arguments(parser)


def run(args: argparse.Namespace) -> None:
    from spmd_kmeans.runtime.launch import command_machine

    with command_machine(args.threads, args.memory) as machine:
        from spmd_kmeans.cli.anonymizing import anonymize_files

        anonymize_files(machine, args)
