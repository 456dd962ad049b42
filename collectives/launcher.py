"""What the program that started this process says about the job."""

import os
from pathlib import Path
from typing import NamedTuple

from collectives.errors import InputError
from collectives.slurm import inherited_variables

# mpirun comes before srun, because inside a Slurm job mpirun starts its own helpers with srun.
# SLURM_NTASKS would not do: it is also set in a batch script, where a plain command is one rank.
VARIABLES = (
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_SIZE"),
    ("JSM_NAMESPACE_RANK", "JSM_NAMESPACE_SIZE"),
    ("PMI_RANK", "PMI_SIZE"),
    ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
)
RANK_VARIABLES = ("PMIX_RANK", "PMI_RANK", "PMI_ID", "PALS_RANKID")  # of launchers that tell no size
NODE_SIZE_VARIABLES = ("OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS", "MV2_COMM_WORLD_LOCAL_SIZE")
REMEDY = (
    "Start it with the mpirun of the MPI library that mpi4py loads, or with `srun --mpi=pmi2` (MPICH, "
    "Intel MPI) or `srun --mpi=pmix` (Open MPI). MPI4PY_LIBMPI=/path/to/libmpi.so picks another library"
)


class Launch(NamedTuple):
    """This process's place in the job. Some launchers do not tell the size."""

    rank: int
    size: int | None


def _number(name: str) -> int | None:
    text = os.environ.get(name, "")
    return int(text) if text.isdecimal() else None


def _by_mpirun() -> bool:
    return any(name in os.environ for name in NODE_SIZE_VARIABLES)


def _inherited() -> set[str]:
    return inherited_variables(_by_mpirun())


def find_launch() -> Launch | None:
    """Local. The job that a launcher started, or None if this process runs alone."""
    inherited = _inherited()
    for rank_name, size_name in VARIABLES:
        rank, size = _number(rank_name), _number(size_name)
        if rank is not None and size is not None and rank_name not in inherited:
            return Launch(rank, size) if size > 1 else None
    for rank_name in RANK_VARIABLES:
        rank = _number(rank_name)
        if rank is not None and rank_name not in inherited:
            return Launch(rank, None)
    return None


def forget_earlier_steps() -> None:
    """Local, before MPI starts. Or the library would look for the process manager of another step."""
    for name in _inherited():
        if name.startswith("PMI"):
            del os.environ[name]


def copies_on_node() -> int:
    """Local. How many processes mpirun says it started on this node."""
    return next(filter(None, map(_number, NODE_SIZE_VARIABLES)), 1)


def refuse_foreign_launcher(library: str) -> None:
    """Local, before MPI starts. An MPICH without PMIx would crash under a launcher that offers only that."""
    loaded = Path("/proc/self/maps")
    only_pmix = "PMIX_RANK" in os.environ and not {"PMI_FD", "PMI_PORT"} & os.environ.keys()
    if only_pmix and library.startswith("MPICH") and loaded.exists() and b"pmix" not in loaded.read_bytes():
        raise InputError(
            f"the launcher (Open MPI's mpirun, or srun --mpi=pmix) speaks PMIx, and the MPI library "
            f"({library}) does not. {REMEDY}"
        )


def choose_network(version: str) -> None:
    """Local, before MPI starts. The mpich wheel's default, UCX, has addresses too long for srun's pmi2."""
    if "ch4:ucx,ofi" in version and "PMI_JOBID" in os.environ and not _by_mpirun():
        os.environ.setdefault("MPIR_CVAR_CH4_NETMOD", "ofi")


def refuse_lone_copies(launch: Launch, rank: int, size: int, library: str) -> None:
    """Local. Refuse to go on if MPI does not see the job that the launcher started."""
    if size != launch.size and (launch.size is not None or (size == 1 and launch.rank > 0)):
        raise InputError(
            f"the launcher started {launch.size or 'several'} processes, but the MPI library ({library}) "
            f"takes this one for rank {rank} of {size}, so each would do all the work and write the same "
            f"files. {REMEDY}"
        )
