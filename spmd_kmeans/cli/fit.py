"""`spmd-kmeans fit`: its options. The work is in `fitting`, which is slow to import."""

import argparse
from pathlib import Path

from spmd_kmeans.cli.read_arguments import add_read_arguments, input_path
from spmd_kmeans.cli.run_arguments import add_assignment_argument, add_run_arguments


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s INPUT... (-k K | --opening-cost L) -o DIR [options]"
    parser.add_argument(
        "inputs",
        nargs="+",
        type=input_path,
        metavar="INPUT",
        help="CSV or other delimited text, .xlsx, .npy, .npz, Parquet, HDF5, .fvecs, .bvecs or .fbin; "
        "several files or a folder are shards of one input",
    )
    parser.add_argument("-o", "--output", required=True, type=Path, metavar="DIR", help="the result's folder")
    goal = parser.add_mutually_exclusive_group(required=True)
    goal.add_argument("-k", type=int, metavar="K", help="the number of clusters")
    goal.add_argument(
        "--opening-cost", type=float, metavar="L", help="leave k free, and charge L for each center"
    )

    group = parser.add_argument_group("clustering")
    group.add_argument(
        "--effort",
        choices=["fast", "default", "best"],
        default="default",
        help="trades time for cost; the labels of fast may be approximate",
    )
    add_assignment_argument(group, "exact, except at --effort fast")
    group.add_argument("--seed", type=int, default=0, metavar="S", help="fixes the result (default: 0)")
    group.add_argument(
        "--profile",
        choices=["tuned", "paper"],
        default="tuned",
        help="the paper's steps with measured constants (the default), or as proved",
    )
    group.add_argument(
        "--no-refine", dest="refine", action="store_false", help="stop after seeding: centers are data points"
    )
    group.add_argument("--certify", action="store_true", help="prove how far the cost can be from the best")
    group.add_argument("--min-size", type=int, metavar="S", help="give every cluster at least S rows")
    group.add_argument("--max-size", type=int, metavar="S", help="give every cluster at most S rows")
    group.add_argument("--balanced", action="store_true", help="make the clusters' sizes differ by at most 1")
    group.add_argument(
        "--init",
        type=input_path,
        metavar="CENTERS",
        help="start from the centers in this file or result folder",
    )
    group.add_argument(
        "--metric",
        choices=["euclidean", "cosine", "haversine"],
        default="euclidean",
        help="cosine clusters the rows' directions, and gives unit centers; "
        "haversine clusters places on the globe, by latitude and longitude in degrees",
    )
    group.add_argument("--standardize", action="store_true", help="give each column mean 0 and variance 1")

    add_read_arguments(parser)
    group = add_run_arguments(parser, sigma=True)
    group.add_argument(
        "--scratch", metavar="FOLDER", help="keep the rows in files in this node-local folder, not in memory"
    )
    group.add_argument(
        "--resume", action="store_true", help="go on from the last checkpoint in DIR, if there is one"
    )


def run(args: argparse.Namespace) -> None:
    from spmd_kmeans.runtime.launch import command_machine

    with command_machine(args.threads, args.memory) as machine:
        from spmd_kmeans.cli.fitting import fit_files

        fit_files(machine, args)
