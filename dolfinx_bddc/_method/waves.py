"""The order of a level's set-up, which keeps few Schur complements alive at a time.

Subdomains are eliminated a *wave* at a time. A glob is chosen as soon as all its sharers are, and a
subdomain is factored as soon as all its globs are. Then its Schur complement is dead, and its place
in a common pool is used again. Globs that other ranks share come last.
"""

from typing import NamedTuple

import numpy as np

from .._core.arrays import Flags, Ints, group, offsets_of, triangle
from .._decomposition.interface import Interface

_WAVE_ENTRIES = 400_000
"""Of Schur complements. A wave stays in the last-level cache, and is still worth a call."""
_PIECE = 1 << 18


class Renewal(NamedTuple):
    """What a set-up makes anew."""

    subdomains: Flags
    """Their factors. These include all sharers of the globs."""
    globs: Flags
    """Their weights and constraints."""

    @classmethod
    def of_all(cls, interface: Interface) -> "Renewal":
        has_choice = ~interface.layout.is_corner & (interface.sizes > 0)
        return cls(np.ones(interface.subdomain_count, bool), has_choice)


class Wave(NamedTuple):
    eliminated: Ints
    chosen: Ints
    factored: Ints
    spent: list[tuple[int, int]]
    """The spans of the pool that no later wave uses, and that this one was the last to."""


class Schedule(NamedTuple):
    waves: list[Wave]
    last: Wave
    """It eliminates nothing, and comes after the ranks have exchanged records."""
    schur_starts: Ints
    record_starts: Ints
    pool_size: int


def schedule(interface: Interface, renewal: Renewal, record_sizes: Ints, threads: int) -> Schedule:
    subdomains, globs = np.flatnonzero(renewal.subdomains), np.flatnonzero(renewal.globs)
    schur_sizes = triangle(np.diff(interface.layout.torn_offsets))
    in_wave = threads * max(
        2, _WAVE_ENTRIES // int(schur_sizes.mean() + 1 if len(schur_sizes) else 1)
    )
    last = -(-len(subdomains) // in_wave)
    eliminated = np.zeros(interface.subdomain_count, np.int64)
    eliminated[subdomains] = np.arange(len(subdomains)) // in_wave

    is_renewed = renewal.globs[interface.globs.entries]
    sharer, glob = interface.globs.rows[is_renewed], interface.globs.entries[is_renewed]
    opened = np.full(len(renewal.globs), last)
    chosen = last * interface.is_remote
    factored = eliminated.copy()
    np.minimum.at(opened, glob, eliminated[sharer])
    np.maximum.at(chosen, glob, eliminated[sharer])
    np.maximum.at(factored, sharer, chosen[glob])

    starts, pool_size, spent = _pack(
        np.append(eliminated[subdomains], opened[globs]),
        np.append(factored[subdomains], chosen[globs]),
        np.append(schur_sizes[subdomains], record_sizes[globs]),
        last + 1,
    )
    schur_starts, record_starts = np.zeros_like(eliminated), np.zeros_like(chosen)
    schur_starts[subdomains], record_starts[globs] = np.split(starts, [len(subdomains)])
    lists = [
        _by_wave(items, wave_of, last + 1)
        for items, wave_of in ((subdomains, eliminated), (globs, chosen), (subdomains, factored))
    ]
    waves = list(map(Wave, *lists, spent))
    return Schedule(waves[:-1], waves[-1], schur_starts, record_starts, pool_size)


def _by_wave(items: Ints, wave_of: Ints, count: int) -> list[Ints]:
    offsets, order = group(wave_of[items], count)
    return np.split(items[order], offsets[1:-1])


def _pack(births: Ints, deaths: Ints, sizes: Ints, count: int) -> tuple[Ints, int, list]:
    """Places in a pool for items that live from one wave to another, its size, and what is spent.

    Items with the same birth and death lie together, in the first gap that has room for them.
    """
    lives, life_of = np.unique(births * count + deaths, return_inverse=True)
    offsets, order = group(life_of, len(lives))
    ends = offsets_of(sizes[order])
    places, pool_size = np.empty(len(lives), np.int64), 0
    taken: list[tuple[int, int, int]] = []
    for i, (life, size) in enumerate(
        zip(lives.tolist(), np.diff(ends[offsets]).tolist(), strict=True)
    ):
        birth, death = divmod(life, count)
        taken, place = sorted(span for span in taken if span[2] >= birth), 0
        for start, stop, _ in taken:
            if start - place >= size:
                break
            place = stop
        taken.append((place, place + size, death))
        places[i], pool_size = place, max(pool_size, place + size)
    starts = np.empty_like(sizes)
    starts[order] = ends[:-1] + np.repeat(places - ends[offsets[:-1]], np.diff(offsets))
    return starts, pool_size, _spent(places, places + np.diff(ends[offsets]), lives % count, count)


def _spent(starts: Ints, stops: Ints, deaths: Ints, count: int) -> list[list[tuple[int, int]]]:
    """In pieces of equal size. Giving them back makes room for the last factors."""
    last_use = np.zeros(stops.max(initial=0) // _PIECE + 1, np.int64)
    for life in np.argsort(deaths):
        last_use[starts[life] // _PIECE : stops[life] // _PIECE + 1] = deaths[life]
    spent: list[list[tuple[int, int]]] = [[] for _ in range(count)]
    for piece, wave in enumerate(last_use[:-1].tolist()):
        spent[wave].append((piece * _PIECE, (piece + 1) * _PIECE))
    return spent
