"""How a rank comes to its `Machine`: the ranks, its threads and its budget.

Importing this module loads no NumPy, so that `cap_blas_pools` can come first.
"""

from __future__ import annotations

import os
import threading
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from functools import cache
from numbers import Integral
from typing import TYPE_CHECKING, Any, NoReturn

from spmd_kmeans.runtime import resources
from spmd_kmeans.runtime.stopping import PATIENCE_SECONDS, Stopped, say, stopping_on_signals

if TYPE_CHECKING:
    from collectives import Machine
    from collectives.transport import MpiTransport

BLAS_VARIABLES = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
IDLE_RANK_BYTES = 320 * 2**20  # Python, MPI and the kernels take about half, and compiling them the rest
FLUSH_SECONDS = 0.2  # an abort drops output that the launcher has not yet passed on


def cap_blas_pools() -> None:
    """Local. Before NumPy is imported, keep BLAS from starting a thread a core, unless the user set that."""
    if not _blas_threads_are_set():
        os.environ.update(dict.fromkeys(BLAS_VARIABLES, "1"))


def _blas_threads_are_set() -> bool:
    return any(map(resources.number_from_environment, ("OMP_NUM_THREADS", *BLAS_VARIABLES)))


@cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def _one_blas_thread() -> AbstractContextManager[Any]:
    return nullcontext() if _blas_threads_are_set() else _thread_pools().limit(limits=1, user_api="blas")


def _node_share(machine: Machine, transport: MpiTransport | None) -> tuple[float, int]:
    """Collective. This rank's part of the cores it is bound to, and the number of ranks on its node."""
    import numpy as np

    from collectives.launcher import copies_on_node

    cores = resources.allowed_cores()
    if transport is None:
        bound = len(cores) < (os.cpu_count() or 1)
        return len(cores) / (1 if bound else copies_on_node()), copies_on_node()
    node = transport.node_ranks()
    users = np.bincount(machine.multicast(node, np.array(cores), "cores"))
    return float((1 / users[cores]).sum()), len(node)


def _equip(machine: Machine, transport: MpiTransport | None, threads: int | None, memory: int | None) -> None:
    """Collective. Set the machine's threads and budget."""
    import numpy as np

    from collectives import InputError, all_reduce

    cores, neighbours = _node_share(machine, transport)
    for name, value in (("threads", threads), ("memory", memory)):
        if value is not None and (not isinstance(value, Integral) or isinstance(value, bool) or value < 1):
            raise InputError(f"{name} must be a whole number of at least 1; got {value!r}")
    if transport is not None and cores < 1:
        transport.expect_crowding()
    granted = resources.number_from_environment("SLURM_CPUS_PER_TASK" if transport else "SLURM_CPUS_ON_NODE")
    share = max(1, int(min(cores, resources.core_quota() / neighbours, granted or cores) + 1e-6))
    machine.threads = int(threads or resources.number_from_environment("OMP_NUM_THREADS") or share)
    if memory is None:
        memory = resources.node_memory() // neighbours
        memory = max(memory - IDLE_RANK_BYTES, memory // 4)
    machine.budget = int(all_reduce(machine, min(int(memory), machine.budget), np.minimum, "budget"))
    machine.ledger.rounds = machine.ledger.bytes_sent = machine.ledger.peak_bytes = 0


@contextmanager
def library_machine(
    comm: Any = None, threads: int | None = None, memory: int | None = None
) -> Iterator[Machine]:
    """Collective. A machine on the ranks of `comm`, or on this process alone. All ranks raise if one does."""
    from collectives import InputError, Machine
    from collectives.transport import MpiTransport

    if comm is not None and not (hasattr(comm, "Split_type") and comm and not comm.Is_inter()):
        raise InputError(f"comm must be an mpi4py intracommunicator, such as MPI.COMM_WORLD; got {comm!r}")
    transport = None if comm is None else MpiTransport(comm).duplicate()
    try:
        with closing(Machine(transport)) as machine, _one_blas_thread(), machine.failing_together():
            _equip(machine, transport, threads, memory)
            yield machine
    finally:
        if transport is not None:
            transport.free()


def _status(error: BaseException) -> int:
    from collectives import InputError

    return error.status if isinstance(error, Stopped) else 2 if isinstance(error, InputError) else 1


def _join_job() -> MpiTransport | None:
    """Collective. The launcher's ranks, or None with no launcher. Exits if MPI does not see them."""
    from collectives import InputError
    from collectives.launcher import find_launch, forget_earlier_steps
    from collectives.transport import join_job

    launch = find_launch()
    if launch is None:
        return None
    forget_earlier_steps()
    try:
        return join_job(launch, PATIENCE_SECONDS)
    except InputError as error:
        if launch.rank == 0 or (launch.size is None and launch.rank == 1):
            say(error)
        else:
            time.sleep(PATIENCE_SECONDS)  # or the launcher may end the speaker before it has spoken
        raise SystemExit(2) from None


def _raise(stopped: Stopped) -> NoReturn:
    raise stopped


@contextmanager
def command_machine(threads: int | None = None, memory: int | None = None) -> Iterator[Machine]:
    """Collective. A machine on the ranks that a launcher started, or on this process alone.

    If the block fails on any rank, one rank writes one message and all raise `SystemExit`: with 2 for an
    `InputError`, 128 plus the number for a signal, and otherwise 1.
    """
    cap_blas_pools()
    from collectives import Machine, RankFailure
    from collectives.errors import Stranded

    transport = _join_job()
    machine = Machine(transport)
    where = f" on rank {machine.rank}" if transport else ""
    said = threading.Event()
    # Among several ranks a signal must wait for the next round, or it could tear the one under way.
    with stopping_on_signals(machine.interrupt if transport else _raise, machine.rank, said):
        try:
            with closing(machine), machine.failing_together():
                _equip(machine, transport, threads, memory)
                resources.keep_freed_memory_below(machine.budget // 256)
                yield machine
        except Stranded as stranded:
            assert transport is not None
            if isinstance(stranded.error, Stopped):
                time.sleep(PATIENCE_SECONDS)  # the signal's own deadline comes first, and speaks
            said.set()
            if stranded.speaks:
                say(stranded.error, where)
            time.sleep(FLUSH_SECONDS if stranded.speaks else PATIENCE_SECONDS)
            transport.abort(_status(stranded.error))
        except Exception as error:
            said.set()
            if machine.rank == machine.culprit:
                say(error, where)
            raise SystemExit(error.status if isinstance(error, RankFailure) else _status(error)) from None
