"""Starting, sharing a node, and ending: real processes under the real launcher."""

import json
import os
import shutil
import signal
import sys
import time

import numpy as np
import pytest
from jobs import COMMAND, is_alive, messages, mpirun, run, save_blobs, started, succeed, wait_for

from collectives import InputError, all_reduce
from collectives.launcher import VARIABLES, choose_network
from collectives.transport import MpiTransport
from spmd_kmeans.runtime import resources
from spmd_kmeans.runtime.launch import IDLE_RANK_BYTES, library_machine

PROGRAM = """
import hashlib, os, pathlib, sys
from spmd_kmeans.runtime.launch import command_machine

def compute():
    "Like a long kernel: no GIL held, no signal handler run."
    hashlib.pbkdf2_hmac("sha256", b"", b"", 2**30)

with command_machine() as machine:
    from collectives import InputError, all_reduce
    rank = machine.rank
    {}
    all_reduce(machine, 1)
"""
DESCRIBE = (
    "import json, threadpoolctl; blas = threadpoolctl.threadpool_info()[0]['num_threads']; "
    "os.write(1, json.dumps([machine.threads, blas, machine.budget]).encode() + b'\\n')"
)


def program(ranks, line):
    return [*mpirun(ranks), sys.executable, "-c", PROGRAM.format(line)]


@pytest.mark.parametrize(
    ("line", "status", "words"),
    [
        ("if rank: raise InputError('bad row')", 2, "error: bad row"),
        ("1 / (rank - 2)", 1, "on rank 2: ZeroDivisionError"),
        ("if rank == 1: raise MemoryError", 1, "out of memory"),
        ("rank or compute(); raise InputError('bad row')", 2, "error: bad row"),
    ],
)
def test_a_failure_ends_all_ranks_with_one_message(line, status, words):
    done = run(program(3, line), timeout=60)
    (message,) = messages(done.stderr)
    assert words in message
    assert done.returncode == status
    assert done.stderr.count("Traceback") == ("ZeroDivisionError" in words)


@pytest.mark.parametrize(
    ("ranks", "work"),
    [(1, "while 1: pass"), (2, "while 1: all_reduce(machine, 1)"), (2, "rank or compute()")],
)
def test_ctrl_c_ends_the_job_with_the_cause(tmp_path, ranks, work):
    ready = f"pathlib.Path({str(tmp_path)!r}, str(rank)).touch()\n    {work}"
    with started(program(ranks, ready)) as job:
        wait_for(lambda: len(list(tmp_path.iterdir())) == ranks)
        processes = job.children(recursive=True)
        job.send_signal(signal.SIGINT)
        _, stderr = job.communicate(timeout=30)
        wait_for(lambda: not any(map(is_alive, processes)), 10)
    assert job.returncode != 0
    if ranks == 1 or "Open MPI" not in succeed(["mpirun", "--version"]).stdout:  # which drops later output
        assert messages(stderr) == ["spmd-kmeans: stopped by Ctrl-C"]
    assert "Traceback" not in stderr


def test_a_bad_row_on_the_last_rank_ends_the_console_script(tmp_path):
    rows = np.ones((90, 2))
    rows[-1, 0] = np.nan
    np.save(tmp_path / "rows.npy", rows)
    done = run(
        [
            *mpirun(3),
            shutil.which("spmd-kmeans"),
            "fit",
            tmp_path / "rows.npy",
            "-k",
            2,
            "-o",
            tmp_path / "out",
        ]
    )
    assert done.returncode == 2
    assert len(messages(done.stderr)) == 1
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(("rank_name", "size_name"), [VARIABLES[1], VARIABLES[-1]])
def test_a_launcher_from_another_mpi_is_refused_before_any_write(tmp_path, rank_name, size_name):
    fit = [*COMMAND, "fit", save_blobs(tmp_path / "rows.npy", 50), "-k", 2, "-o", tmp_path / "out"]
    done = run(fit, **{rank_name: 0, size_name: 4})
    (message,) = messages(done.stderr)
    assert "started 4 processes" in message and "rank 0 of 1" in message and "srun --mpi=pmi2" in message
    assert done.returncode == 2
    assert not (tmp_path / "out").exists()


def test_a_launcher_that_would_crash_mpich_gets_the_remedy():
    if "MPICH" not in succeed([sys.executable, "-m", "mpi4py", "--mpi-lib-version"]).stdout:
        pytest.skip("this concerns MPICH")
    done = run(program(1, "pass"), OMPI_COMM_WORLD_RANK=0, OMPI_COMM_WORLD_SIZE=2, PMIX_RANK=0)
    assert done.returncode == 2
    assert "srun --mpi=pmi2" in messages(done.stderr)[0]


@pytest.mark.parametrize(
    ("device", "variables", "network"),
    [
        ("ch4:ucx,ofi", {"PMI_JOBID": "7.0"}, "ofi"),
        ("ch4:ucx,ofi", {"PMI_JOBID": "7.0", "MPIR_CVAR_CH4_NETMOD": "ucx"}, "ucx"),
        ("ch4:ucx,ofi", {"PMI_JOBID": "7.0", "MPI_LOCALNRANKS": "2"}, None),
        ("ch4:ucx,ofi", {}, None),
        ("ch4:ucx", {"PMI_JOBID": "7.0"}, None),
    ],
)
def test_only_the_wheel_under_srun_is_moved_to_libfabric(monkeypatch, device, variables, network):
    monkeypatch.setattr(os, "environ", dict(variables))
    choose_network(f"MPICH configure: --with-device={device}")
    assert os.environ.get("MPIR_CVAR_CH4_NETMOD") == network


def test_with_no_mpi_library_one_rank_runs_and_several_get_the_remedy(tmp_path):
    absent = tmp_path / "libmpi.so"
    succeed(program(1, "assert 'mpi4py' not in sys.modules"), MPI4PY_LIBMPI=absent)
    done = run(program(1, "pass"), MPI4PY_LIBMPI=absent, PMI_RANK=0, PMI_SIZE=2)
    assert done.returncode == 2
    assert "pip install mpich" in messages(done.stderr)[0]


def test_help_and_import_never_start_mpi():
    code = (
        "import atexit, sys, collectives, spmd_kmeans.cli; "
        "atexit.register(lambda: print('mpi4py' in sys.modules)); spmd_kmeans.cli.main(['fit', '--help'])"
    )
    assert succeed([sys.executable, "-c", code], PMI_RANK=0, PMI_SIZE=2).stdout.endswith("False\n")


def test_ranks_share_the_cores_and_the_memory_and_start_no_blas_pool():
    cores = min(len(resources.allowed_cores()), max(1, int(min(resources.core_quota(), 2**20))))
    threads, blas, budget = json.loads(succeed(program(1, DESCRIBE)).stdout)
    assert (threads, blas) == (cores, 1)
    shares = [json.loads(line) for line in succeed(program(2, DESCRIBE)).stdout.splitlines()]
    assert sum(share[0] for share in shares) <= max(2, cores)
    assert [share[1:] for share in shares] == [[1, (budget + IDLE_RANK_BYTES) // 2 - IDLE_RANK_BYTES]] * 2


def test_explicit_thread_settings_are_respected():
    threads, blas, _ = json.loads(succeed(program(1, DESCRIBE), OMP_NUM_THREADS=7).stdout)
    assert (threads, blas) == (7, min(7, len(resources.allowed_cores())))
    with library_machine(threads=5, memory=1234) as machine:
        assert (machine.threads, machine.budget) == (5, 1234)


@pytest.mark.parametrize("wrong", [{"threads": 0}, {"memory": 1.5}, {"comm": "world"}])
def test_the_library_refuses_bad_arguments(wrong):
    with pytest.raises(InputError, match=next(iter(wrong))), library_machine(**wrong):
        pass


@pytest.mark.parametrize(
    ("own", "files"),
    [
        ("0::/job/step", {"job/memory.max": "1000", "job/step/memory.max": "max", "job/cpu.max": "150 100"}),
        (
            "4:memory:/job\n2:cpu,cpuacct:/job",
            {
                "memory/job/memory.limit_in_bytes": "1000",
                "cpu/cpu.cfs_quota_us": "150",
                "cpu/cpu.cfs_period_us": "100",
            },
        ),
    ],
)
def test_cgroup_limits_count(tmp_path, monkeypatch, own, files):
    for name, text in (files | {"own": own}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(resources, "CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(resources, "OWN_CGROUPS", tmp_path / "own")
    assert (resources.node_memory(), resources.core_quota()) == (1000, 1.5)


def test_slurms_memory_counts(monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "10")
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "3")
    assert resources.node_memory() == 30 * 2**20
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "20")
    assert resources.node_memory() == 20 * 2**20
    monkeypatch.setenv("SLURM_MEM_PER_GPU", "4")
    monkeypatch.setenv("SLURM_GPUS_ON_NODE", "2")
    assert resources.node_memory() == 8 * 2**20


def test_one_rank_keeps_to_the_cores_that_slurm_gave_it(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "1")
    with library_machine() as machine:
        assert machine.threads == 1


@pytest.mark.mpi
def test_a_waiting_rank_leaves_its_core_to_the_others(machine):
    """This is what bounds the slowdown with more ranks than cores."""
    all_reduce(machine, 1)
    before = time.thread_time()
    if machine.rank == 0:
        time.sleep(0.5)
    all_reduce(machine, 1)
    assert time.thread_time() - before < 0.15


@pytest.mark.mpi
def test_a_communicator_knows_its_own_node_ranks_and_not_its_parents(machine):
    world = machine.transport
    assert world.node_ranks() == list(range(machine.size))
    half = MpiTransport(world.comm.Split(machine.rank % 2))
    twin = half.duplicate()
    assert twin.node_ranks() == half.node_ranks() == list(range(half.size))
    twin.free()
    half.free()


@pytest.mark.mpi
def test_the_library_agrees_on_a_budget_and_leaves_the_callers_messages_alone(machine):
    comm = machine.transport.comm
    pending = comm.isend("mine", (machine.rank + 1) % machine.size)
    with library_machine(comm, memory=10**6 + machine.rank) as own:
        assert (own.size, own.budget, own.ledger.rounds) == (machine.size, 10**6, 0)
    with pytest.raises(InputError, match="threads"), library_machine(comm, threads=machine.rank):
        pass
    assert comm.recv() == "mine"
    pending.wait()
