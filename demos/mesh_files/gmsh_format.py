"""Gmsh's formats 2.2, 4.0 and 4.1, as text or binary, whole or partitioned.

meshio keeps only one of a cell's physical groups, and Gmsh itself has no wheel for Linux on ARM.
"""

import codecs
import collections
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .cell_blocks import DIMENSIONS, Block, Contents

PHYSICAL, GEOMETRICAL = "gmsh:physical", "gmsh:geometrical"
_NODE_COUNTS = {
    "point": {15: 1},
    "interval": {1: 2, 8: 3},
    "triangle": {2: 3, 9: 6},
    "quadrilateral": {3: 4, 10: 9, 16: 8},
    "tetrahedron": {4: 4, 11: 10},
    "hexahedron": {5: 8, 12: 27, 17: 20},
    "prism": {6: 6, 13: 18, 18: 15},
    "pyramid": {7: 5, 14: 14, 19: 13},
}
"""By Gmsh's number for the element type."""
_TYPES = {key: (shape, n) for shape, counts in _NODE_COUNTS.items() for key, n in counts.items()}
_INT, _REAL = "i4", "f8"


class _Format(NamedTuple):
    version: float
    is_binary: bool
    size: str
    """The type of counts, and from 4.1 on of node and element numbers."""


class _Numbers:
    """The numbers of a section, taken from its front."""

    def __init__(self, section: bytes, form: _Format) -> None:
        self.form, self.position = form, 0
        self.source = section if form.is_binary else np.array(section.split(), float)

    def table(self, rows: int, *columns: tuple[str, int]) -> list[np.ndarray]:
        """An array for each type and width in a row."""
        row = np.dtype([("", kind if self.form.is_binary else _REAL, (n,)) for kind, n in columns])
        if not 0 <= rows * row.itemsize <= memoryview(self.source).nbytes - self.position:
            raise ValueError("a section has fewer numbers than it declares")
        table = np.frombuffer(self.source, row, rows, self.position)
        self.position += table.nbytes
        kinds = (float if kind == _REAL else np.int64 for kind, _ in columns)
        return [table[name].astype(kind) for name, kind in zip(row.names, kinds, strict=True)]

    def take(self, count: int, kind: str = _INT) -> list:
        return self.table(count, (kind, 1))[0].ravel().tolist()

    def count(self) -> int:
        return self.take(1, self.form.size)[0]

    def block_headers(self) -> Iterator[tuple[int, int, int, int]]:
        """The dimension, entity, type and length of each block of nodes or elements."""
        is_old = self.form.version == 4
        for _ in range(self.take(2 if is_old else 4, self.form.size)[0]):
            first, second, kind = self.take(3)
            dimension, entity = (second, first) if is_old else (first, second)
            yield dimension, entity, kind, self.count()


class _Elements(NamedTuple):
    shape: str
    numbers: np.ndarray
    nodes: np.ndarray
    group: np.ndarray | int
    entity: np.ndarray | int


def read(path: Path) -> Contents:
    form, sections = _sections(path.read_bytes())
    if form.version < 4:
        numbers, points = _nodes_2(sections["Nodes"][0], form)
        elements = list(_elements_2(sections["Elements"][0], form))
    else:
        numbers, points = _nodes_4(_Numbers(sections["Nodes"][0], form))
        entities = _entities(sections, form)
        elements = list(_elements_4(_Numbers(sections["Elements"][0], form), entities))
    dimension = max((DIMENSIONS[part.shape] for part in elements), default=0)
    names, unpartitioned = _group_names(b"".join(sections["PhysicalNames"]), dimension)
    fields = [_element_data(section, form) for section in sections["ElementData"]]
    # In format 4.0, meshio counts the elements from 0 but their data from 1.
    shift = any(part.numbers[0] == 0 for part in elements)

    blocks = []
    for part in (part for part in elements if DIMENSIONS[part.shape] == dimension):
        nodes = _positions(part.nodes, numbers)
        group = np.broadcast_to(np.abs(part.group), len(nodes))  # A sign is an orientation.
        for piece, whole in unpartitioned.items():
            group = np.where(group == piece, whole, group)
        tags = {
            name: values[_positions(part.numbers + shift, keys)] for name, keys, values in fields
        }
        tags[PHYSICAL] = np.where(group == 0, np.nan, group)
        tags[GEOMETRICAL] = np.broadcast_to(part.entity, len(nodes))
        blocks.append(Block(part.shape, nodes, tags))
    return Contents(points, blocks, names)


def _sections(content: bytes) -> tuple[_Format, dict[str, list[bytes]]]:
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        content = content.decode("utf-16").encode()
    header = re.search(rb"\$MeshFormat\s+(2(?:\.\d)?|4(?:\.[01])?)\s+([01])\s+([48])\s", content)
    if not header:
        raise ValueError("it has no $MeshFormat of version 2.2, 4.0 or 4.1, as a Gmsh file does")
    form = _Format(float(header[1]), header[2] == b"1", f"u{int(header[3])}")
    sections, position = collections.defaultdict(list), header.start()
    while start := re.compile(rb"\$(\w+)[ \t]*(?:\r?\n|\r)").search(content, position):
        name, end = start[1].decode(), content.find(b"$End" + start[1], start.end())
        if end < 0:
            raise ValueError(f"it has no $End{name}: it is cut short")
        section, position = content[start.end() : end], end + 1
        sections[name].append(section if form.is_binary else b"\n".join(section.splitlines()))
    if sections["ParametricNodes"]:
        raise ValueError("it has parametric nodes. Save it in format 4.1, or without them")
    if not (sections["Nodes"] and sections["Elements"]):
        raise ValueError("it lacks $Nodes or $Elements: it is cut short, or was not meshed")
    return form, sections


def _group_names(section: bytes, dimension: int) -> tuple[dict[int, str], dict[int, int]]:
    """The groups' names, and for each group that partitioning made, the one it was cut from."""
    names, unpartitioned, text = {}, {}, section.decode(errors="replace")
    for tag, name in re.findall(rf'^\s*{dimension}\s+(\d+)\s+"(.*)"', text, re.MULTILINE):
        if whole := re.match(r"_part\{.*\}_physical\{(\d+)\}", name):
            unpartitioned[int(tag)] = int(whole[1])
        else:
            names[int(tag)] = name
    return names, unpartitioned


def _positions(wanted: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """Where each is among the ascending numbers, or -1."""
    found = np.searchsorted(numbers, wanted).clip(max=len(numbers) - 1)
    return np.where(numbers[found] == wanted, found, -1) if len(numbers) else found


def _ascending(numbers: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    order = np.argsort(numbers.ravel())
    return numbers.ravel()[order], values[order]


def _element_type(key: int) -> tuple[str, int]:
    if key not in _TYPES:
        raise ValueError(f"it has elements of Gmsh's type {key}, and needs order 1 or 2")
    return _TYPES[key]


def _nodes_2(section: bytes, form: _Format) -> tuple[np.ndarray, np.ndarray]:
    count, _, rest = section.lstrip().partition(b"\n")
    return _ascending(*_Numbers(rest, form).table(int(count), (_INT, 1), (_REAL, 3)))


def _elements_2(section: bytes, form: _Format) -> Iterator[_Elements]:
    count, _, rest = section.lstrip().partition(b"\n")
    words = np.frombuffer(rest, _INT, len(rest) // 4) if form.is_binary else rest.split()
    words, rows = np.array(words, np.int64).tolist(), collections.defaultdict(list)
    position = left_in_run = 0
    for _ in range(int(count)):
        if position + 3 > len(words):
            raise ValueError("it has fewer elements than it declares")
        if not form.is_binary:
            number, key, tag_count = words[position : position + 3]
            position += 3
        else:
            if not left_in_run:
                key, left_in_run, tag_count = words[position : position + 3]
                position += 3
            number, position, left_in_run = words[position], position + 1, left_in_run - 1
        start = position + tag_count
        group, entity, *_ = *words[position:start], 0, 0
        position = start + _element_type(key)[1]
        rows[key].append([number, group, entity, *words[start:position]])
    if position != len(words):
        raise ValueError("its elements are not as many as it declares")
    for key, table in zip(rows, map(np.array, rows.values()), strict=True):
        yield _Elements(_TYPES[key][0], table[:, 0], table[:, 3:], table[:, 1], table[:, 2])


def _nodes_4(source: _Numbers) -> tuple[np.ndarray, np.ndarray]:
    numbers, points = [np.empty((0, 1), int)], [np.empty((0, 3))]
    for dimension, _, is_parametric, count in source.block_headers():
        coordinates = _REAL, 3 + dimension * is_parametric
        if source.form.version == 4:
            labels, rows = source.table(count, (_INT, 1), coordinates)
        else:
            labels, rows = source.table(count, (source.form.size, 1)) + source.table(
                count, coordinates
            )
        numbers.append(labels)
        points.append(rows[:, :3])
    return _ascending(np.concatenate(numbers), np.concatenate(points))


def _entities(sections: dict[str, list[bytes]], form: _Format) -> dict[tuple, tuple[int, list]]:
    """By dimension and number, each entity's number before partitioning, and its groups."""

    def groups(source: _Numbers, dimension: int) -> list[int]:
        source.take(6 if dimension or form.version == 4 else 3, _REAL)  # The bounding box.
        found = source.take(source.count())
        source.take(source.count() if dimension else 0)  # The boundary.
        return found

    def dimensions(source: _Numbers) -> list[int]:
        return np.repeat(range(4), source.take(4, form.size)).tolist()

    entities = {}
    for source in (_Numbers(section, form) for section in sections["Entities"]):
        for dimension in dimensions(source):
            [number] = source.take(1)
            entities[dimension, number] = number, groups(source, dimension)
    for source in (_Numbers(section, form) for section in sections["PartitionedEntities"]):
        source.count()  # The partitions.
        source.take(2 * source.count())  # The ghost entities.
        for dimension in dimensions(source):
            number, *parent = source.take(3)
            source.take(source.count())  # Its partitions.
            own = parent[1], groups(source, dimension)
            entities[dimension, number] = entities.get(tuple(parent), own)
    return entities


def _elements_4(source: _Numbers, entities: dict[tuple, tuple[int, list]]) -> Iterator[_Elements]:
    kind = _INT if source.form.version == 4 else source.form.size
    for dimension, entity, key, count in source.block_headers():
        shape, node_count = _element_type(key)
        numbers, nodes = source.table(count, (kind, 1), (kind, node_count))
        parent, groups = entities.get((dimension, entity), (entity, []))
        for group in (groups or [0]) if count else ():
            yield _Elements(shape, numbers.ravel(), nodes, group, parent)


def _element_data(section: bytes, form: _Format) -> tuple[str, np.ndarray, np.ndarray]:
    """A field's name, its elements, and its values followed by a NaN for all other elements."""
    if not form.is_binary:
        section = re.sub(rb"np\.\w+\((.*?)\)", rb"\1", section)  # As meshio writes with NumPy 2.
    header = []
    for _ in ("strings", "reals", "integers"):
        count, section = section.lstrip().split(b"\n", 1)
        *lines, section = section.split(b"\n", int(count))
        header.append(lines)
    name, (_, width, count, *_) = header[0][0].decode(errors="replace"), map(int, header[2])
    rows = _Numbers(section, form).table(count if width == 1 else 0, (_INT, 1), (_REAL, 1))
    numbers, values = _ascending(*rows)
    return name.strip().strip('"'), numbers, np.append(values, np.nan)
