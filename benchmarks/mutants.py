"""Mutation testing: the share of small faults in the seeding and the certificate that the tests notice.

python benchmarks/mutants.py [SOURCE...] [--tests TEST...] [--record FILE]

Prints each surviving mutant's line, and then a table. docs/paper.md has the method. No source file changes.
"""

import argparse
import importlib
import os
import tempfile
from collections import Counter
from pathlib import Path

import hypothesis
import pytest
from mutation.faults import ROOT, Mutant, mutants_of
from mutation.trials import Record, Trials

FOLDERS = ("spmd_kmeans/seeding", "spmd_kmeans/certificate")


def files_in(sources: list[str]) -> list[str]:
    found = [file for source in sources for file in sorted((ROOT / source).rglob("*.py")) or [ROOT / source]]
    return [str(file.relative_to(ROOT)) for file in found]


def print_table(every: dict[str, list[Mutant]], run: list[Mutant], record: Record) -> None:
    print("| File | Mutants | Run | Killed | Of those, ran away | Met no test |\n|---|---|---|---|---|---|")
    for name in [*filter(every.get, every), "All"]:
        keys = [mutant.key for mutant in run if name in (mutant.path, "All")]
        endings = Counter(record.killers[key][1] for key in keys if key in record.killers)
        untested = sum(key not in record.killers and not record.passed[key] for key in keys)
        total = sum(len(mutants) for path, mutants in every.items() if name in (path, "All"))
        print(f"| {name} | {total} | {len(keys)} | {endings.total()} | {endings['ran away']} | {untested} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "sources", nargs="*", default=FOLDERS, help="files or folders, from the project's root"
    )
    parser.add_argument("--tests", nargs="+", default=["tests/seeding", "tests/certificate"])
    parser.add_argument("-k", default="", help="pytest's expression that selects among them")
    parser.add_argument("--seconds", type=float, default=0.5, help="of CPU, that a mutant's tests may take")
    parser.add_argument("--share", type=float, default=1, help="of the mutants, drawn at random")
    parser.add_argument("--seed", type=int, default=0, help="of the sample")
    parser.add_argument("--record", type=Path, help="keep the outcomes here, so a later run tries the rest")
    args = parser.parse_args()
    every = {path: list(mutants_of(path, args.seed)) for path in files_in(args.sources)}
    run = [each for own in every.values() for each in own if float.fromhex(f"0.{each.key}") < args.share]
    paths = files_in(FOLDERS)
    phases = [hypothesis.Phase.explicit, hypothesis.Phase.generate]
    hypothesis.settings.register_profile("mutants", phases=phases, database=None, report_multiple_bugs=False)
    hypothesis.settings.load_profile("mutants")
    with tempfile.TemporaryDirectory() as folder:
        record = Record((args.record or Path(folder, "record")).resolve())
        os.chdir(ROOT)
        for path in paths:
            importlib.import_module(path.removesuffix(".py").removesuffix("/__init__").replace("/", "."))
        options = ["-qs", "--assert=plain", "-m", "not mpi", "-k", args.k, "-o", "timeout=0"]
        options += ["-o", "markers=filterwarnings"]
        options += [f"-pno:{plugin}" for plugin in ("cacheprovider", "faulthandler", "logging", "warnings")]
        if status := pytest.main([*options, *args.tests], [Trials(run, paths, args.seconds, record)]):
            raise SystemExit(status)
    print(*(mutant for mutant in run if mutant.key not in record.killers), sep="\n")
    print_table(every, run, record)


if __name__ == "__main__":
    main()
