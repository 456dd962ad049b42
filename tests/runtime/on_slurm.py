"""The batch scripts on a real Slurm. Needs root: `make test-slurm`."""

import json
import os

import pytest
from jobs import COMMAND, ROOT, messages, result_bytes, save_blobs, succeed, wait_for

TWO_NODES = ["--nodes=2", "--ntasks-per-node=2", "--cpus-per-task=1"]
SCRIPTS = {
    "one-node": ["--cpus-per-task=2", ROOT / "slurm" / "one-node.sbatch"],
    "many-nodes": [*TWO_NODES, ROOT / "slurm" / "many-nodes.sbatch"],
}


def local_fit(folder, columns, *options):
    """The arguments of a fit, and its bytes from a local run."""
    arguments = [save_blobs(folder / "my rows.npy", 20_000, columns), *options]
    succeed([*COMMAND, "fit", *arguments, "-o", folder / "out"])
    return arguments, result_bytes(folder / "out")


@pytest.fixture(scope="module")
def fit(tmp_path_factory):
    """A fit that lasts some seconds."""
    return local_fit(tmp_path_factory.mktemp("local"), 4, "-k", 1000, "--effort", "best")


@pytest.fixture(scope="module")
def wide_fit(tmp_path_factory):
    """A fit that reads its rows from scratch in every pass."""
    return local_fit(tmp_path_factory.mktemp("wide"), 32, "-k", 100)


def submit(slurm, folder, *words, variables=()):
    return slurm.ask("env", *variables, "sbatch", "--parsable", f"--chdir={folder}", "--output=log", *words)


def report(folder):
    return json.loads((folder / "out" / "report.json").read_text())


@pytest.mark.parametrize(("script", "ranks"), [("one-node", 1), ("many-nodes", 4)])
def test_a_job_gives_the_bytes_of_a_local_run(slurm, fit, tmp_path, script, ranks):
    job = slurm.finished(submit(slurm, tmp_path, *SCRIPTS[script], *fit[0], "-o", "out"))
    assert job["JobState"] == "COMPLETED", (tmp_path / "log").read_text()
    assert result_bytes(tmp_path / "out") == fit[1]
    assert report(tmp_path)["ranks"] == ranks


@pytest.mark.parametrize("script", SCRIPTS)
def test_a_warned_job_saves_requeues_and_resumes(slurm, fit, tmp_path, script):
    log = tmp_path / "log"
    number = submit(slurm, tmp_path, *SCRIPTS[script], *fit[0], "-o", "out")
    wait_for(lambda: log.exists() and "search" in log.read_text())
    slurm.ask("scancel", "--batch", "--signal=USR1", number)  # what --signal=B:USR1 does near the limit
    wait_for(lambda: slurm.job(number)["JobState"] == "PENDING")
    assert (tmp_path / "out" / ".checkpoint" / "manifest.json").exists(), log.read_text()
    assert not (tmp_path / "out" / "report.json").exists()

    job = slurm.finished(number)
    assert (job["JobState"], job["Restarts"]) == ("COMPLETED", "1"), log.read_text()
    assert result_bytes(tmp_path / "out") == fit[1]
    assert "graph" not in [phase["name"] for phase in report(tmp_path)["phases"]]  # it did not start afresh
    assert not (tmp_path / "out" / ".checkpoint").exists()


@pytest.mark.parametrize("variable", ["SLURM_TMPDIR", "TMPDIR"])
@pytest.mark.parametrize("script", SCRIPTS)
def test_a_job_with_its_rows_on_disk_gives_the_same_bytes(slurm, wide_fit, tmp_path, script, variable):
    (disk := tmp_path / "node disk").mkdir()
    words = [*SCRIPTS[script], *wide_fit[0], "-o", "out"]
    job = slurm.finished(submit(slurm, tmp_path, *words, variables=["USE_SCRATCH=1", f"{variable}={disk}"]))
    assert job["JobState"] == "COMPLETED", (tmp_path / "log").read_text()
    assert report(tmp_path)["scratch"] == str(disk)
    assert result_bytes(tmp_path / "out") == wide_fit[1]
    spare_kernel_cache = {disk / f"spmd-kmeans-{os.getuid()}"} if variable == "TMPDIR" else set()
    assert set(disk.rglob("*")) <= spare_kernel_cache


def test_srun_without_pmi_is_refused_before_any_write(slurm, fit, tmp_path):
    script = tmp_path / "plain.sbatch"
    script.write_text('#!/bin/bash\nsrun spmd-kmeans fit "$@"\n')
    job = slurm.finished(submit(slurm, tmp_path, *TWO_NODES, script, *fit[0], "-o", "out"))
    (message,) = messages((tmp_path / "log").read_text())
    assert "started 4 processes" in message and "--mpi=pmi2" in message
    assert job["ExitCode"] == "2:0"
    assert not (tmp_path / "out").exists()


def test_one_rank_in_a_batch_script_of_many_tasks_is_legal(slurm, fit, tmp_path):
    script = tmp_path / "alone.sbatch"
    script.write_text('#!/bin/bash\nspmd-kmeans fit "$@"\n')
    job = slurm.finished(submit(slurm, tmp_path, *TWO_NODES, script, fit[0][0], "-k", 10, "-o", "out"))
    assert job["JobState"] == "COMPLETED", (tmp_path / "log").read_text()
    assert report(tmp_path)["ranks"] == 1


def test_bad_input_fails_the_job_and_is_not_requeued(slurm, tmp_path):
    job = slurm.finished(submit(slurm, tmp_path, *SCRIPTS["many-nodes"], "absent.npy", "-k", 3, "-o", "out"))
    assert (job["JobState"], job["Restarts"]) == ("FAILED", "0")
    (message,) = messages((tmp_path / "log").read_text())
    assert "absent.npy" in message


def test_the_lines_of_plan_take_the_place_of_the_scripts_sizes(slurm, fit, tmp_path):
    plan = succeed(
        [*COMMAND, "plan", "--rows", 4_000_000, "--dims", 16, "-k", 1000, "--memory", "512MiB"]
    ).stdout
    script = tmp_path / "planned.sbatch"
    paragraphs = (ROOT / "slurm" / "many-nodes.sbatch").read_text().split("\n\n")
    script.write_text("\n\n".join(plan if "#SBATCH --nodes" in text else text for text in paragraphs))
    job = slurm.finished(submit(slurm, tmp_path, script, fit[0][0], "-k", 10, "-o", "out"))
    assert job["JobState"] == "COMPLETED", (tmp_path / "log").read_text()
    assert report(tmp_path)["ranks"] > 1
    assert f"#SBATCH --ntasks={report(tmp_path)['ranks']}\n" in plan
