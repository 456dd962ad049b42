"""Have a release write its own folder in `stored/`. Describe it in `released.py` first.

git worktree add ../release 1eaf843
cd ../release && PYTHONPATH=. python ../spmd-kmeans/tests/release/write_stored.py
"""

import json
import os
import pickle
import re
import shutil
import subprocess
import tempfile
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import released

import spmd_kmeans
from collectives import simulate
from spmd_kmeans import KMeans, facility_location, microaggregate, pipeline
from spmd_kmeans.cli import main

ROOT = Path(spmd_kmeans.__file__).parents[1]
COMMIT = subprocess.check_output(["git", "-C", ROOT, "rev-parse", "HEAD"], text=True)
RELEASE = {release.commit: release for release in released.RELEASES}[COMMIT[:7]]
STORED = RELEASE.stored

if RELEASE is released.FIRST:
    from spmd_kmeans import checkpoints, settings
else:
    from spmd_kmeans.core import settings
    from spmd_kmeans.files import checkpoints


class Killed(Exception):
    pass


def write_json(name, value):
    (STORED / name).write_text(json.dumps(value, indent=1) + "\n")


def write_results():
    released.write_inputs(Path.cwd())
    for name, command in RELEASE.results.items():
        assert main([*command.split(), "-o", name, "--quiet"]) == 0
        shutil.copytree(name, STORED / "results" / name)
    assert main(RELEASE.anonymize.split()) == 0
    shutil.copy("anonymized.json", STORED)


def write_checkpoint(stop):
    """Keep a checkpoint of a fit on two ranks. Returns an unbroken fit's cost."""
    rows, asked = released.blobs(stop.n, stop.d, 3), settings.Settings(k=stop.k)
    folder = STORED / "checkpoints" / str(stop)

    class Stopping(checkpoints.FolderCheckpoints):
        def offer(self, stage, arrays):
            if stage["phase"] == stop.phase:
                self.save(stage, arrays)
                if not stop.at_its_end:
                    raise Killed

    def program(machine):
        mine = np.array_split(rows, 2)[machine.rank]
        pipeline.fit(machine, mine, asked, checkpoints=Stopping(machine, folder, asked, mine))

    with suppress(Killed):
        simulate(2, program)
    assert folder.exists(), f"{stop}: the fit offered no such checkpoint"
    return KMeans(stop.k).fit(rows).inertia_


def write_pickles():
    rows = released.blobs(60, 3, 4)
    kept = {
        "kmeans": KMeans(4, random_state=3, max_iter=50).fit(pd.DataFrame(rows, columns=["a", "b", "c"])),
        "kmeans-cosine": KMeans(3, metric="cosine", min_size=10).fit(rows),
        "facilities": facility_location(rows, 2000),
        "microaggregation": microaggregate(rows, 5),
    }
    if RELEASE is not released.FIRST:
        kept["kmeans-places"] = KMeans(3, metric="haversine", max_size=30).fit(released.places())
    for name, value in kept.items():
        (STORED / f"{name}.pickle").write_bytes(pickle.dumps(value))


def write_programs():
    """The manual's Python programs, and the arguments of its commands."""
    programs, commands = {}, []
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]:
        for language, block in re.findall(r"```(\w*)\n(.*?)```", page.read_text(), re.DOTALL):
            if language == "python":
                programs.setdefault(page.stem, []).append(block)
            elif language == "sh":
                commands += re.findall(r"spmd-kmeans ((?:fit|predict|plot|anonymize|plan) [^#\n]*\w)", block)
    write_json("programs.json", {"python": programs, "commands": commands})


if __name__ == "__main__":
    shutil.rmtree(STORED, ignore_errors=True)
    STORED.mkdir()
    write_json("surface.json", released.surface())
    write_programs()
    write_pickles()
    write_json("unbroken-costs.json", {str(stop): write_checkpoint(stop) for stop in RELEASE.stops})
    with tempfile.TemporaryDirectory() as work:
        os.chdir(work)
        write_results()
