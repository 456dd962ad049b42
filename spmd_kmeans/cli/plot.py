"""`spmd-kmeans plot`: its options. The work is in `plotting`, which is slow to import."""

import argparse
from importlib.util import find_spec
from pathlib import Path

from spmd_kmeans.cli.read_arguments import add_read_arguments, input_path
from spmd_kmeans.cli.run_arguments import add_run_arguments

FORMATS = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s DIR INPUT... -o FILE.png [options]"
    parser.add_argument("result", type=Path, metavar="DIR", help="the folder that fit or predict wrote")
    parser.add_argument("inputs", nargs="+", type=input_path, metavar="INPUT", help="the rows to draw")
    parser.add_argument(
        "-o", "--output", required=True, type=_picture, metavar="FILE", help="a .png, .pdf, .svg or .jpg file"
    )
    add_read_arguments(parser, without=("keep", "weights", "id", "carry"))
    add_run_arguments(parser)


def run(args: argparse.Namespace) -> None:
    from collectives import InputError
    from spmd_kmeans.runtime.launch import command_machine

    with command_machine(args.threads, args.memory) as machine:
        if find_spec("matplotlib") is None:
            raise InputError("plot needs matplotlib; install it with: pip install matplotlib")
        from spmd_kmeans.cli.plotting import plot_files

        plot_files(machine, args)


def _picture(text: str) -> Path:
    if Path(text).suffix.lower() not in FORMATS:
        raise argparse.ArgumentTypeError(f"expected a name that ends in {', '.join(FORMATS)}, not {text!r}")
    return Path(text)
