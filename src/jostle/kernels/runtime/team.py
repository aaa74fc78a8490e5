"""Several threads in one kernel.

Every thread runs the same kernel on the same state, and does its share of each phase. The leader
alone does what is serial. They wait for each other by spinning, which takes well under a
microsecond, where waking a thread would take as long as a phase.

The work is cut into pieces by the state alone, and each piece has its own random numbers and a
fixed place in every sum. Threads only divide the pieces, so their number has no effect on results.
"""

import ctypes
import os
import sys
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from llvmlite import binding, ir
from numba.core import cgutils, types

from jostle.kernels.runtime.compiler import inline, primitive, routine
from jostle.kernels.runtime.random import Stream, spare_stream
from jostle.kernels.runtime.vector import Array, Index

# Below these, starting and meeting cost more than a second thread saves.
FEWEST_PARTICLES = 8000
_PARTICLES_PER_THREAD = 4000
_FEWEST_PARTICLE_STEPS = 200_000
_LARGEST_PIECE = 6000
MOST_THREADS = 64
_SPINS_BEFORE_YIELDING = 1000
# Columns of a thread's row on the board. A row fills two cache lines.
_MEETINGS, _VOTES, _GAVE_UP, _ROW = 0, 1, 3, 16
# Kernels read and write whole SIMD vectors past the end of a list.
PADDING = 32

if sys.platform == "win32":
    _yield = ctypes.windll.kernel32.SwitchToThread
else:
    _yield = ctypes.CDLL(None).sched_yield
binding.add_symbol("jostle_yield", ctypes.cast(_yield, ctypes.c_void_p).value)
_let_others_run = types.ExternalFunction("jostle_yield", types.int32())


class Team(NamedTuple):
    """One thread's view. It lasts for one call of a kernel, and holds no state."""

    rank: int
    size: int
    board: Array
    found: Array  # this thread's own room for a list of slots,
    gathered: Array  # and for a number about each
    spare: Stream  # for the random numbers of a piece


class _Abandoned(Exception):
    """Another thread has failed, and will never come to the meeting."""


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def team_size(threads: int, particles: int, steps: int) -> int:
    """How many of `threads` are worth starting for one call."""
    if threads == 1 or particles < FEWEST_PARTICLES or particles * steps < _FEWEST_PARTICLE_STEPS:
        return 1
    return min(threads, usable_cores(), MOST_THREADS, particles // _PARTICLES_PER_THREAD)


def run_together(work: Callable[[Team], int], size: int, slots: int) -> int:
    """Call a kernel on `size` threads, and return the leader's status."""
    board, errors = np.zeros(size * _ROW, np.int64), []

    def take_part(rank: int) -> int:
        room = slots + PADDING
        return work(
            Team(rank, size, board, np.empty(room, np.uint32), np.empty(room), spare_stream())
        )

    if size == 1:
        return take_part(0)

    def follow(rank: int) -> None:
        try:
            take_part(rank)
        except _Abandoned:
            pass
        except Exception as error:
            errors.append(error)
            board[_GAVE_UP] = 1

    followers = []
    try:
        for rank in range(1, size):
            follower = threading.Thread(target=follow, args=(rank,), daemon=True)
            follower.start()
            followers.append(follower)
        return take_part(0)
    except BaseException:
        board[_GAVE_UP] = 1
        raise
    finally:
        for follower in followers:
            follower.join()
        # The leader notices nothing of a failure that comes after the last meeting.
        if errors:
            raise errors[0] from None


def _element(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, values[0])
    if context.enable_boundscheck:
        cgutils.do_boundscheck(context, builder, values[1], array.nitems)
    return builder.gep(array.data, [values[1]])


@primitive
def _read(typing: Any, array: Any, index: Any) -> Any:
    """An element, and with it all that its writer stored before."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _element(context, builder, signature, values)
        return builder.load_atomic(address, "acquire", 8, typ=ir.IntType(64))

    return types.int64(array, types.int64), generate


@primitive
def count_one(typing: Any, array: Any, index: Any) -> Any:
    """Add 1 to an int64 that other threads may be adding to, or waiting for."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _element(context, builder, signature, values)
        return builder.atomic_rmw("add", address, ir.IntType(64)(1), "release")

    return types.int64(array, types.int64), generate


@routine
def _vote(board: Array, rank: int, size: int, vote: int) -> int:
    # No thread gets more than one meeting ahead, so two places for votes are enough.
    meeting = board[rank * _ROW + _MEETINGS] + 1
    column = _VOTES + meeting % 2
    board[rank * _ROW + column] = vote
    count_one(board, rank * _ROW + _MEETINGS)
    for other in range(size):
        spins = 0
        while _read(board, other * _ROW + _MEETINGS) < meeting:
            spins += 1
            if spins > _SPINS_BEFORE_YIELDING:
                if _read(board, _GAVE_UP):
                    raise _Abandoned
                _let_others_run()
        vote = max(vote, board[other * _ROW + column])
    return vote


@inline
def all_max(team: Team, vote: Index) -> int:
    """Wait for all threads, and return the highest of their votes."""
    if team.size == 1:
        return int(np.int64(vote))
    return _vote(team.board, team.rank, team.size, int(np.int64(vote)))


@inline
def barrier(team: Team) -> None:
    """Wait for all threads. Afterwards each sees what the others have written."""
    all_max(team, 0)


@inline
def is_leader(team: Team) -> bool:
    return team.rank == 0


@inline
def share(team: Team, count: int) -> tuple[int, int]:
    """The first of `count` items that this thread takes, and the first that the next one does."""
    if team.size == 1:
        return 0, count
    return count * team.rank // team.size, count * (team.rank + 1) // team.size


@inline
def piece_count(particles: int) -> int:
    """Into how many pieces with their own random numbers a move is cut."""
    return 1 if particles < FEWEST_PARTICLES else 4 * (1 + particles // (4 * _LARGEST_PIECE))


@inline
def piece_of(particles: int, piece: int, pieces: int) -> tuple[int, int]:
    if pieces == 1:
        return 0, particles
    return particles * piece // pieces, particles * (piece + 1) // pieces
