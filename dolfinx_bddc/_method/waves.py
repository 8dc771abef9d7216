"""The order of a level's set-up, which keeps few Schur complements alive at a time.

Subdomains are eliminated a *wave* at a time. A glob is chosen as soon as all its neighbours are, and a
subdomain is factored as soon as all its globs are. Then its Schur complement is dead, and its place
in a common pool is used again. Globs that other ranks share come last.

Each thread takes a whole wave. It counts on no other wave that may still be open, so threads hardly
ever wait for each other.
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
    """What a set-up makes anew."""

    subdomains: Flags
    """Their factors. These include all neighbours of the globs."""
    globs: Flags
    """Their weights and constraints."""

    @classmethod
    def of_all(cls, interface: Interface) -> "Refactorisation":
        has_choice = ~interface.layout.is_corner & (interface.sizes > 0)
        return cls(np.ones(interface.subdomain_count, bool), has_choice)


class Wave(NamedTuple):
    eliminated: Ints
    chosen: Ints
    factored: Ints
    spent: list[tuple[int, int]]
    """The spans of the pool that no wave uses from this one on."""
    settled: tuple[int, int]
    """A range of subdomains that the waves which have just closed were to eliminate."""


class Schedule(NamedTuple):
    waves: list[Wave]
    last: Wave
    """It eliminates nothing, and comes after the ranks have exchanged records."""
    schur_starts: Ints
    record_starts: Ints
    pool_size: int


def schedule(
    interface: Interface, redone: Refactorisation, record_sizes: Ints, threads: Threads
) -> Schedule:
    subdomains, globs = np.flatnonzero(redone.subdomains), np.flatnonzero(redone.globs)
    schur_sizes, window = triangle(np.diff(interface.layout.torn_offsets)), threads.window
    in_wave = _wave_size(schur_sizes[subdomains], threads)
    last = -(-len(subdomains) // in_wave)
    eliminated = np.zeros(interface.subdomain_count, np.int64)
    eliminated[subdomains] = np.arange(len(subdomains)) // in_wave

    is_redone = redone.globs[interface.globs.entries]
    neighbour, glob = interface.globs.rows[is_redone], interface.globs.entries[is_redone]
    opened = np.full(len(redone.globs), last)
    np.minimum.at(opened, glob, eliminated[neighbour])
    least = np.where(interface.is_remote, last, opened)
    chosen = _first_safe(least, glob, eliminated[neighbour], window).clip(0, last)
    factored = _first_safe(eliminated, neighbour, chosen[glob], window).clip(0, last)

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
    """Smaller, if each thread would get too few."""
    most = max(2, tuning.WAVE_ENTRIES * len(schur_sizes) // int(schur_sizes.sum() + 1))
    share = -(-len(schur_sizes) // (4 * threads.number - 3))
    return min(max(share, most // 8, 1), most)


def _first_safe(least: Ints, items: NDArray, needed: Ints, window: int) -> Ints:
    """The wave for each item: the latest that it needs, unless another of those is then open."""
    latest = least.copy()
    np.maximum.at(latest, items, needed)
    items, needed = np.append(items, np.arange(len(least))), np.append(needed, least)
    gaps = latest[items] - needed
    latest[items[(gaps > 0) & (gaps < window)]] += window
    return latest


def _by_wave(items: Ints, wave_of: Ints, count: int) -> list[Ints]:
    offsets, order = group(wave_of[items], count)
    return np.split(items[order], offsets[1:-1])


def _pack(births: Ints, deaths: Ints, sizes: Ints, count: int) -> tuple[Ints, int, list]:
    """Places in a pool for items that live from wave to wave, its size, and what is spent.

    Items with the same birth and death lie together, in the first gap that has room for them.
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
    """In pieces of equal size. Giving them back makes room for the last factors."""
    last_use = np.zeros(stops.max(initial=0) // tuning.POOL_PIECE + 1, np.int64)
    for life in np.argsort(deaths):
        last_use[starts[life] // tuning.POOL_PIECE : stops[life] // tuning.POOL_PIECE + 1] = deaths[
            life
        ]
    spent: list[list[tuple[int, int]]] = [[] for _ in range(count)]
    for piece, wave in enumerate(last_use[:-1].tolist()):
        spent[wave].append((piece * tuning.POOL_PIECE, (piece + 1) * tuning.POOL_PIECE))
    return spent
