"""Stopping a real job at a seeded random moment, and resuming it."""

import json
import os
import shutil
import signal
import sys
import time
from contextlib import suppress

import numpy as np
import psutil
from jobs import is_alive, mpirun, result_bytes, save_blobs, started, succeed, wait_for

WAYS = ("SIGKILL to one rank", "SIGTERM to the launcher", "Ctrl-C")
RESULT_FILES = {"centers.npy", "distances.npy", "labels.npy", "report.json", "sizes.npy"}
# The command itself, but with a checkpoint at every chance, so that a small input meets many.
EAGER = [
    sys.executable,
    "-c",
    "import sys; from spmd_kmeans import cli; from spmd_kmeans.files import checkpoints; "
    "checkpoints.FolderCheckpoints._is_due = lambda *_: True; sys.exit(cli.main())",
]


class Trials:
    def __init__(self, folder):
        self.fit = ["fit", save_blobs(folder / "rows.npy", 8000), "-k", 400]
        self.earlier = folder / "earlier"
        succeed([*EAGER, *self.fit, "--seed", 1, "-o", self.earlier])
        with started([*mpirun(2), *EAGER, *self.fit, "-o", folder / "whole"]) as job:
            job.stderr.readline()
            began = time.monotonic()
            assert job.wait(240) == 0
        self.seconds = time.monotonic() - began
        self.whole = result_bytes(folder / "whole")
        assert self.whole != result_bytes(self.earlier)

    def assert_finished(self, out):
        """The folder holds the unbroken fit's result, and nothing that a stopped job left."""
        assert result_bytes(out) == self.whole
        assert set(os.listdir(out)) == RESULT_FILES

    def stop_and_resume(self, out, seed):
        """The seconds that the job took to end, and whether it left a checkpoint; None if it was done."""
        rng, way = np.random.default_rng(seed), WAYS[seed % len(WAYS)]
        ranks = int(rng.integers(2, 4))
        has_earlier = seed % 4 != 3
        if has_earlier:
            shutil.copytree(self.earlier, out)
        with started([*mpirun(ranks), *EAGER, *self.fit, "-o", out]) as job:
            job.stderr.readline()
            processes = job.children(recursive=True)
            workers = [process for process in processes if not process.children()]
            time.sleep(rng.uniform(0, self.seconds))
            stopped = time.monotonic()
            with suppress(psutil.NoSuchProcess, ProcessLookupError):
                if way == "Ctrl-C":
                    os.killpg(job.pid, signal.SIGINT)
                elif way == "SIGTERM to the launcher":
                    job.terminate()
                else:
                    workers[rng.integers(len(workers))].kill()
            job.communicate(timeout=10)
            wait_for(lambda: not any(map(is_alive, processes)), 10)
            seconds = time.monotonic() - stopped
        assert seconds <= 10

        finished = False
        if has_earlier or any((out / name).exists() for name in ("report.json", "centers.npy", "labels.npy")):
            finished = json.loads((out / "report.json").read_text())["seed"] == 0
            assert result_bytes(out) == (self.whole if finished else result_bytes(self.earlier))
        assert finished or job.returncode != 0
        saved = (out / ".checkpoint" / "manifest.json").exists()
        succeed([*mpirun(int(rng.integers(1, 4))), *EAGER, *self.fit, "-o", out, "--resume"])
        self.assert_finished(out)
        return None if finished else (seconds, saved)
