"""How bytes travel between ranks. The only module that imports mpi4py."""

import math
import os
import time
import warnings
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple, NoReturn, Protocol

import numpy as np

from collectives.arrays import Array, offsets
from collectives.errors import InputError, Stranded
from collectives.launcher import Launch, choose_network, refuse_foreign_launcher, refuse_lone_copies

# MPI counts and displacements are 32-bit before MPI 4.
LARGEST_MESSAGE = 2**31 - 1
SPIN_SECONDS = 2e-3
CROWDED_SPIN_SECONDS = 1e-4
NAP_SECONDS = 5e-5
LONGEST_NAP_SECONDS = 1e-3
ELECTION_SECONDS = 0.5


class Parcel(NamedTuple):
    """Flat byte buffers, and the stretch of them for and from each rank. An empty one costs no message."""

    outgoing: Array
    incoming: Array
    send_counts: Array
    send_starts: Array
    receive_counts: Array
    receive_starts: Array


class Transport(Protocol):
    """What a `Machine` needs from the network."""

    rank: int
    size: int

    def pass_headers(self, parcel: Parcel, error: Exception | None = None) -> None:
        """Collective. Deliver a small parcel, for which the other ranks may be long in coming.

        `error` is this rank's failure, if that is what the headers announce.
        """

    def deliver(self, parcels: Sequence[Parcel], largest: int) -> None:
        """Collective. Fill the incoming buffers. No buffer on any rank is above `largest` bytes."""


class SingleRank:
    """One rank, with no MPI library."""

    rank = 0
    size = 1

    def pass_headers(self, parcel: Parcel, error: Exception | None = None) -> None:
        self.deliver([parcel], 0)

    def deliver(self, parcels: Sequence[Parcel], largest: int) -> None:
        for parcel in parcels:
            parcel.incoming[:] = parcel.outgoing


class MpiTransport:
    """The ranks of an mpi4py communicator.

    A rank that has failed waits `patience` seconds for the others, and then raises `Stranded`.
    """

    def __init__(self, comm: Any, patience: float = math.inf) -> None:
        self.comm = comm
        self.patience = patience
        self.spin_seconds = SPIN_SECONDS
        self.rank: int = comm.Get_rank()
        self.size: int = comm.Get_size()

    def pass_headers(self, parcel: Parcel, error: Exception | None = None) -> None:
        self._wait(self._start(parcel), error)

    def _wait(self, request: Any, error: Exception | None = None) -> None:
        """MPI's own wait spins, which starves the awaited rank when ranks outnumber cores."""
        started = time.perf_counter()
        while not request.Test():
            waited = time.perf_counter() - started
            if waited < self.spin_seconds:
                os.sched_yield()
            elif error is not None and waited > self.patience:
                raise Stranded(error, self._elect_speaker())
            else:
                time.sleep(min(max(NAP_SECONDS, waited / 200), LONGEST_NAP_SECONDS))

    def _elect_speaker(self) -> bool:
        """Among the ranks that give up waiting, choose the first; of those that tie, the lowest."""
        if self.comm.Iprobe():
            return False
        notes = [self.comm.Isend(b"", rank) for rank in range(self.size) if rank != self.rank]
        deadline = time.perf_counter() + ELECTION_SECONDS
        while time.perf_counter() < deadline:
            notes = [note for note in notes if not note.Test()]
            if any(self.comm.Iprobe(rank) for rank in range(self.rank)):
                return False
            time.sleep(NAP_SECONDS)
        return True

    def expect_crowding(self) -> None:
        """Local. Ranks outnumber cores here, so a waiting rank should give up its core at once."""
        self.spin_seconds = CROWDED_SPIN_SECONDS

    def duplicate(self) -> "MpiTransport":
        """Collective. The same ranks, out of reach of the caller's own messages. `free` it after use."""
        self.node_ranks()  # so that this and all later duplicates inherit them
        comm, request = self.comm.Idup()
        self._wait(request)
        return MpiTransport(comm, self.patience)

    def node_ranks(self) -> list[int]:
        """Collective. The ranks that share this one's memory. MPI spins for them, so `comm` keeps them."""
        from mpi4py import MPI

        if self.comm.Get_attr(_node_key()) is None:
            node = self.comm.Split_type(MPI.COMM_TYPE_SHARED)
            inner, outer = node.Get_group(), self.comm.Get_group()
            self.comm.Set_attr(_node_key(), inner.Translate_ranks(None, outer))
            for handle in (inner, outer, node):
                handle.free()
        return self.comm.Get_attr(_node_key())

    def free(self) -> None:
        self.comm.Free()

    def abort(self, status: int) -> NoReturn:
        """Local. End every rank of the job, with no word from the MPI library: the caller names the cause."""
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
        self.comm.Abort(status)
        os._exit(status)

    def deliver(self, parcels: Sequence[Parcel], largest: int) -> None:
        if largest <= LARGEST_MESSAGE:
            self._all_to_all(*parcels)
        else:
            for parcel in parcels:
                self._deliver_in_pieces(parcel, largest)

    def _start(self, parcel: Parcel) -> Any:
        return self.comm.Ialltoallv(
            [parcel.outgoing, (parcel.send_counts.tolist(), parcel.send_starts.tolist())],
            [parcel.incoming, (parcel.receive_counts.tolist(), parcel.receive_starts.tolist())],
        )

    def _all_to_all(self, *parcels: Parcel) -> None:
        # All are under way at once, so that a round waits for the network once.
        for request in [self._start(parcel) for parcel in parcels]:
            while not request.Test():  # data moves only during these calls, so a nap would slow it tenfold
                os.sched_yield()

    def _deliver_in_pieces(self, parcel: Parcel, largest: int) -> None:
        """Send the same fraction of every message in each step, through small staging buffers."""
        steps = -(-8 * largest // LARGEST_MESSAGE)

        def pieces(buffer: Array, starts: Array, counts: Array, step: int) -> list[Array]:
            return [
                buffer[start + count * step // steps : start + count * (step + 1) // steps]
                for start, count in zip(starts.tolist(), counts.tolist(), strict=False)
            ]

        for step in range(steps):
            sources = pieces(parcel.outgoing, parcel.send_starts, parcel.send_counts, step)
            targets = pieces(parcel.incoming, parcel.receive_starts, parcel.receive_counts, step)
            send_counts = np.array([len(piece) for piece in sources])
            receive_counts = np.array([len(piece) for piece in targets])
            staged = np.empty(receive_counts.sum(), np.uint8)
            starts = offsets(receive_counts)[:-1]
            layout = send_counts, offsets(send_counts)[:-1], receive_counts, starts
            self._all_to_all(Parcel(np.concatenate(sources), staged, *layout))
            for target, start in zip(targets, starts, strict=True):
                target[:] = staged[start : start + len(target)]


@cache
def _node_key() -> int:
    from mpi4py import MPI

    return MPI.Comm.Create_keyval(copy_fn=lambda comm, key, ranks: ranks)


def connect(comm: Any = None) -> Transport:
    """Local. The transport over an mpi4py communicator, or one rank alone if there is none."""
    return SingleRank() if comm is None else MpiTransport(comm)


def join_job(launch: Launch, patience: float = math.inf) -> MpiTransport:
    """Collective. Start MPI, and refuse a job that it does not see as the launcher made it."""
    try:
        import mpi4py

        mpi4py.rc.initialize, mpi4py.rc.finalize = False, True
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "suspicious MPI execution environment")  # refused below
            from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"several ranks were started, but mpi4py finds no MPI library ({str(error).splitlines()[0]}). "
            "Load your site's MPI module, or install one with `pip install mpich`"
        ) from error
    library = " ".join(MPI.Get_library_version().splitlines()[0].split(",")[0].split())
    if not MPI.Is_initialized():
        refuse_foreign_launcher(library)
        choose_network(MPI.Get_library_version())
        MPI.Init_thread(MPI.THREAD_FUNNELED)
    world = MpiTransport(MPI.COMM_WORLD, patience)
    refuse_lone_copies(launch, world.rank, world.size, library)
    return world
