"""`spmd-kmeans predict`: its options. The work is in `predicting`, which is slow to import."""

import argparse
from pathlib import Path

from spmd_kmeans.cli.read_arguments import add_read_arguments, input_path
from spmd_kmeans.cli.run_arguments import add_assignment_argument, add_run_arguments


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s DIR INPUT... -o DIR2 [options]"
    parser.epilog = "The scaling and the metric are the fit's. So are --columns and --missing, unless given."
    parser.add_argument("result", type=Path, metavar="DIR", help="the folder that fit wrote")
    parser.add_argument("inputs", nargs="+", type=input_path, metavar="INPUT", help="the rows to label")
    parser.add_argument(
        "-o", "--output", required=True, type=Path, metavar="DIR2", help="the folder for the new labels"
    )
    add_assignment_argument(parser, "exact")
    add_read_arguments(parser, without=("keep", "weights"))
    add_run_arguments(parser)


def run(args: argparse.Namespace) -> None:
    from spmd_kmeans.runtime.launch import command_machine

    with command_machine(args.threads, args.memory) as machine:
        from spmd_kmeans.cli.predicting import predict_files

        predict_files(machine, args)
