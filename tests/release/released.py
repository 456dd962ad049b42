"""What `write_stored.py` and the tests share: the releases, their inputs, and a description of the surface.

The inputs come from `RandomState`, whose stream NumPy has frozen, so they need not be stored.
"""

import inspect
import io
import json
import re
from contextlib import redirect_stdout, suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import collectives
import spmd_kmeans
from spmd_kmeans.cli import main

COMMANDS = ("fit", "predict", "plot", "anonymize", "plan")


class Stop(NamedTuple):
    """A fit, and the phase in which it was stopped. With k = 8 the local search runs on a summary."""

    d: int
    k: int
    phase: str
    n: int = 2600
    at_its_end: bool = False  # so that no later round makes up for labels that were misread

    def __str__(self):
        return f"{self.d}-columns-k{self.k}-{self.phase.replace(' ', '-')}"


class Release(NamedTuple):
    version: str
    commit: str
    results: dict[str, str]  # folders and their commands, in order, among the files of `write_inputs`
    anonymize: str
    stops: list[Stop]

    def __str__(self):
        return self.version

    @property
    def stored(self):
        return Path(__file__).with_name("stored") / self.version

    def json(self, name):
        return json.loads((self.stored / f"{name}.json").read_text())


FIRST = Release(
    "0.1.0",
    "92abcf3",
    {
        "array": "fit rows.npy -k 4",
        "cosine": "fit rows.npy -k 3 --metric cosine --certify --weights weights.npy",
        "limited": "fit rows.npy -k 4 --min-size 14",
        "opened": "fit rows.npy --opening-cost 2000 --no-refine",
        "table": "fit customers.csv -k 3 --missing drop",
        "standardized": "fit customers.csv -k 3 --standardize --missing mean",
        "predicted": "predict standardized customers.csv",
    },
    "anonymize people.csv --min-size 5 --keep region -o public.csv --report anonymized.json",
    [
        Stop(d, k, phase)
        for d in (3, 128)
        for k, phase in ((8, "coarse search"), (8, "local search"), (8, "labels"), (24, "local search"))
    ],
)
SECOND = Release(
    "0.2.0",
    "1eaf843",
    FIRST.results
    | {
        "limited": "fit rows.npy -k 4 --balanced --max-size 15 --assignment approximate",
        "table": "fit customers.csv -k 3 --missing drop --id customer_id --keep all",
        "places": "fit places.parquet -k 3 --metric haversine --id town",
    },
    "anonymize people.csv --min-size 5 --strata region -o public.csv --report anonymized.json",
    [
        Stop(3, 8, "coarse search"),
        Stop(3, 8, "labels"),
        Stop(128, 24, "local search"),
        Stop(32, 8, "list search", n=2**14, at_its_end=True),
    ],
)
RELEASES = [FIRST, SECOND]


def blobs(n, d, n_blobs):
    random = np.random.RandomState(0)
    middles = random.randint(40, 100, (n_blobs, d))
    return (middles[np.arange(n) % n_blobs] + random.randint(-30, 31, (n, d))).astype(np.float32)


def places():
    """The longitude comes first, which a stored model must remember."""
    longitudes, latitudes = blobs(60, 2, 3).T.astype(np.float64)
    return pd.DataFrame({"lon": longitudes, "lat": latitudes - 50})


def write_inputs(folder):
    places().assign(town=[f"T{i}" for i in range(60)]).to_parquet(folder / "places.parquet")
    rows = blobs(60, 3, 4)
    np.save(folder / "rows.npy", rows)
    np.save(folder / "weights.npy", 1.0 + np.arange(60) % 3)
    people = [[f"C{i:03}", f"{a:g}", f"{b * 500:g}", f"{c / 4:g}"] for i, (a, b, c) in enumerate(rows)]
    regions = [[*person[1:3], "NS"[i % 2]] for i, person in enumerate(people)]
    people[7][2] = ""
    for name, lines in (
        ("customers.csv", [["customer_id", "age", "income", "visits"], *people]),
        ("people.csv", [["age", "income", "region"], *regions]),
    ):
        (folder / name).write_text("".join(",".join(line) + "\n" for line in lines))


def _options(command):
    """Each flag in the command's help, with its choices."""
    with redirect_stdout(io.StringIO()) as text, suppress(SystemExit):
        main([command, "--help"])
    found = re.findall(r"(?:\[|\(|\| |^  |, )(--?[a-z][a-z-]*)(?: \{(.*?)\})?", text.getvalue(), re.MULTILINE)
    return sorted({f"{flag} {choice}".strip() for flag, choices in found for choice in choices.split(",")})


def _parameters(function):
    """Each parameter, with its position if it has one and its default if it has one."""
    described = []
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        name = str(parameter.replace(annotation=parameter.empty))
        described.append(name if parameter.kind == parameter.KEYWORD_ONLY else f"{position}: {name}")
    return described


def surface():
    """A list of facts for each command and each exported name. A later version may only add to them."""
    facts = {f"spmd-kmeans {command}": _options(command) for command in COMMANDS}
    for package in (spmd_kmeans, collectives):
        facts[package.__name__] = package.__all__
        for name in package.__all__:
            exported, path = getattr(package, name), f"{package.__name__}.{name}"
            if inspect.isclass(exported) and issubclass(exported, Exception):
                facts[path] = [base.__name__ for base in exported.__mro__]
                continue
            facts[path] = _parameters(exported)
            for member, value in vars(exported).items() if inspect.isclass(exported) else ():
                if not member.startswith(("_", "set_")):
                    method = getattr(exported, member)
                    facts[f"{path}.{member}"] = [] if isinstance(value, property) else _parameters(method)
    return facts
