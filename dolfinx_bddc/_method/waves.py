"""The schedule of a level's set-up, which keeps few Schur complements in memory at a time.

The set-up has three steps. A subdomain's interior is *eliminated*, which gives its Schur complement
and its records (see `energies.py`). A glob's weights and constraints are *chosen* once all its
neighbours are eliminated. A subdomain's local problem is *factored* once all its globs are chosen.
Its Schur complement is then dead, and its place in a common *pool* is used again.

A *wave* is one batch of this pipeline: it eliminates a run of subdomains, and then chooses and
factors whatever has become ready. Globs that other ranks share wait until after the waves.

Each thread takes a whole wave. A wave starts when all waves that lie `Threads.window` or more
before it are over. It depends on no wave nearer than that, which may still be *open*, so threads
hardly ever wait for each other.
"""

import itertools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._core import tuning
from .._core.arrays import Flags, Ints, group, offsets_of, triangle
from .._core.threads import Threads
from .._decomposition.interface import Interface


class Refactorisation(NamedTuple):
    """The subdomains and globs that a set-up computes anew, which in a partial one are not all."""

    subdomains: Flags
    """Whether each subdomain is factored. All neighbours of the flagged globs must be."""
    globs: Flags
    """Whether each glob's weights and constraints are chosen."""

    @classmethod
    def of_all(cls, interface: Interface) -> "Refactorisation":
        """A full set-up: every subdomain, and every edge or face that has unknowns."""
        has_choice = ~interface.layout.is_corner & (interface.sizes > 0)
        return cls(np.ones(interface.subdomain_count, bool), has_choice)


class Wave(NamedTuple):
    """One batch of a set-up's work, and the memory that can be freed when it starts."""

    eliminated: Ints
    """The subdomains whose interiors are eliminated."""
    chosen: Ints
    """The globs whose weights and constraints are chosen."""
    factored: Ints
    """The subdomains whose local problems are factored."""
    spent: list[tuple[int, int]]
    """The spans of the pool that no wave uses from this one on."""
    settled: tuple[int, int]
    """The range of subdomains that the wave one window earlier, which is now over, eliminated."""


class Schedule(NamedTuple):
    """The waves of a set-up, and the layout of its pool."""

    waves: list[Wave]
    last: Wave
    """The work left over. It eliminates nothing, and follows the ranks' exchange of records."""
    schur_starts: Ints
    """Where each subdomain's Schur complement lies in the pool."""
    record_starts: Ints
    """Where each glob's records lie in the pool."""
    pool_size: int


def schedule(
    interface: Interface, redone: Refactorisation, record_sizes: Ints, threads: Threads
) -> Schedule:
    """Assign each step of a set-up to a wave, and each matrix to a place in the pool.

    Subdomains are eliminated in the order of their numbers. `record_sizes` has the number of
    entries in each glob's records.
    """
    subdomains, globs = np.flatnonzero(redone.subdomains), np.flatnonzero(redone.globs)
    schur_sizes, window = triangle(np.diff(interface.layout.torn_offsets)), threads.window
    in_wave = _wave_size(schur_sizes[subdomains], threads)
    last = -(-len(subdomains) // in_wave)
    eliminated = np.zeros(interface.subdomain_count, np.int64)
    eliminated[subdomains] = np.arange(len(subdomains)) // in_wave

    # Find the wave that first writes each glob's records, the wave that chooses the glob, and the
    # wave that factors each subdomain.
    is_redone = redone.globs[interface.globs.entries]
    neighbour, glob = interface.globs.rows[is_redone], interface.globs.entries[is_redone]
    opened = np.full(len(redone.globs), last)
    np.minimum.at(opened, glob, eliminated[neighbour])
    least = np.where(interface.is_remote, last, opened)
    chosen = _first_safe(least, glob, eliminated[neighbour], window).clip(0, last)
    factored = _first_safe(eliminated, neighbour, chosen[glob], window).clip(0, last)

    # A matrix lives until the wave that last reads it is sure to be over, which is a window later.
    starts, pool_size, spent = _pack(
        np.append(eliminated[subdomains], opened[globs]),
        np.append(factored[subdomains], chosen[globs]) + window,
        np.append(schur_sizes[subdomains], record_sizes[globs]),
        last + window + 1,
    )
    schur_starts, record_starts = np.zeros_like(eliminated), np.zeros_like(chosen)
    schur_starts[subdomains], record_starts[globs] = np.split(starts, [len(subdomains)])
    lists = [
        _by_wave(items, wave_of, last + 1)
        for items, wave_of in ((subdomains, eliminated), (globs, chosen), (subdomains, factored))
    ]
    ends = [0] * (window + 1) + [int(wave[-1]) + 1 for wave in lists[0][:-1]]
    waves = list(map(Wave, *lists, spent, itertools.pairwise(ends)))
    return Schedule(waves[:-1], waves[-1], schur_starts, record_starts, pool_size)


def _wave_size(schur_sizes: Ints, threads: Threads) -> int:
    """The number of subdomains in a wave: as many as stay in the cache.

    Waves are made smaller if each thread would otherwise get too few of them.
    """
    most = max(2, tuning.WAVE_ENTRIES * len(schur_sizes) // int(schur_sizes.sum() + 1))
    share = -(-len(schur_sizes) // (4 * threads.number - 3))
    return min(max(share, most // 8, 1), most)


def _first_safe(least: Ints, items: NDArray, needed: Ints, window: int) -> Ints:
    """Find a wave for each item in which everything that the item needs is certain to be done.

    Item `items[k]` needs the results of wave `needed[k]`, and each item needs its wave in `least`.
    It joins the latest of those waves. If another of them may then still be open, it goes a whole
    window later.
    """
    latest = least.copy()
    np.maximum.at(latest, items, needed)
    items, needed = np.append(items, np.arange(len(least))), np.append(needed, least)
    gaps = latest[items] - needed
    latest[items[(gaps > 0) & (gaps < window)]] += window
    return latest


def _by_wave(items: Ints, wave_of: Ints, count: int) -> list[Ints]:
    """Split `items` into one array for each of `count` waves."""
    offsets, order = group(wave_of[items], count)
    return np.split(items[order], offsets[1:-1])


def _pack(births: Ints, deaths: Ints, sizes: Ints, count: int) -> tuple[Ints, int, list]:
    """Place items in a pool, so that no two overlap while both are alive.

    An item lives from the wave of its birth until just before that of its death, which is below
    `count`. Items with the same birth and death lie together, in the first gap that has room.

    Returns:
        Where each item starts, the size of the pool, and each wave's `Wave.spent`.
    """
    lives, life_of = np.unique(births * count + deaths, return_inverse=True)
    offsets, order = group(life_of, len(lives))
    ends = offsets_of(sizes[order])
    (births, deaths), lengths = np.divmod(lives, count), np.diff(ends[offsets])
    places, alive = np.empty(len(lives), np.int64), np.empty(0, np.int64)
    for newborn in np.split(np.arange(len(lives)), np.flatnonzero(np.diff(births)) + 1):
        alive = alive[deaths[alive] > births[newborn].max(initial=0)]
        alive = alive[np.argsort(places[alive])]
        gaps = np.append(0, places[alive] + lengths[alive])
        gap_ends = np.append(places[alive], np.iinfo(np.int64).max)
        for life in newborn:
            gap = np.argmax(gap_ends - gaps >= lengths[life])
            places[life] = gaps[gap]
            gaps[gap] += lengths[life]
        alive = np.append(alive, newborn[lengths[newborn] > 0])
    starts = np.empty_like(sizes)
    starts[order] = ends[:-1] + np.repeat(places - ends[offsets[:-1]], np.diff(offsets))
    stops = places + lengths
    return starts, int(stops.max(initial=0)), _spent(places, stops, deaths, count)


def _spent(starts: Ints, stops: Ints, deaths: Ints, count: int) -> list[list[tuple[int, int]]]:
    """List, for each wave, the pieces of the pool that are never used from that wave on.

    The pieces are of equal size. Giving them back to the system makes room for the last factors.
    """
    last_use = np.zeros(stops.max(initial=0) // tuning.POOL_PIECE + 1, np.int64)
    for life in np.argsort(deaths):
        last_use[starts[life] // tuning.POOL_PIECE : stops[life] // tuning.POOL_PIECE + 1] = deaths[
            life
        ]
    spent: list[list[tuple[int, int]]] = [[] for _ in range(count)]
    for piece, wave in enumerate(last_use[:-1].tolist()):
        spent[wave].append((piece * tuning.POOL_PIECE, (piece + 1) * tuning.POOL_PIECE))
    return spent
