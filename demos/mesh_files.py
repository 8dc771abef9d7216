"""Read a mesh and its material tags from a Gmsh or XDMF file, with meshio."""

from mpi4py import MPI

import tempfile
from pathlib import Path
from xml.etree import ElementTree

import gallery
import meshio
import numpy as np
from dolfinx import cpp, io, mesh

_CELLS = {
    "triangle": ("triangle", 1),
    "triangle6": ("triangle", 2),
    "quad": ("quadrilateral", 1),
    "quad9": ("quadrilateral", 2),
    "tetra": ("tetrahedron", 1),
    "tetra10": ("tetrahedron", 2),
    "hexahedron": ("hexahedron", 1),
    "hexahedron27": ("hexahedron", 2),
}
_BOMS = {b"\xef\xbb\xbf": "utf-8-sig", b"\xff\xfe": "utf-16", b"\xfe\xff": "utf-16"}


class MeshFileError(Exception):
    """Raised on all ranks, with the cause."""


def read(path: Path) -> tuple[mesh.Mesh, np.ndarray]:
    """The mesh, and the tag of each local cell. A file without tags gives zeros."""
    comm, found = MPI.COMM_WORLD, None
    if comm.rank == 0:
        try:
            found = _cells_of(_parse(path))
        except Exception as error:  # meshio raises whatever its parsing runs into.
            found = f"{path} cannot be used: {error or 'it is not a complete mesh file'}"
    if message := comm.bcast(found if isinstance(found, str) else None):
        raise MeshFileError(message)
    points, cells, cell, degree, tags = comm.bcast(found)
    domain = gallery.from_arrays(points, cells, cell, degree)
    return domain, tags[domain.topology.original_cell_index]


def _parse(path: Path) -> meshio.Mesh:
    if path.suffix.lower() not in (".msh", ".xdmf", ".xmf"):
        raise ValueError("its name must end in .msh or .xdmf")
    content = path.read_bytes()
    if path.suffix.lower() != ".msh":
        return _parse_xdmf(path)
    for mark, encoding in _BOMS.items():
        if content.startswith(mark):
            content = content.decode(encoding).encode()
    header = content.split(maxsplit=3)
    if header[:1] not in ([b"$MeshFormat"], [b"$Comments"]):
        raise ValueError("it does not start with $MeshFormat, as a Gmsh 2.2 or 4.1 file does")
    if header[2:3] == [b"0"]:
        lines = (line.strip() for line in content.decode(errors="replace").splitlines())
        content = "".join(f"{line}\n" for line in lines if line).encode()
    if b"$EndElements" not in content:
        raise ValueError("it has no $EndElements: it is cut short, or the model was not meshed")
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "plain.msh").write_bytes(content)
        return meshio.gmsh.read(Path(folder, "plain.msh"))


def _parse_xdmf(path: Path) -> meshio.Mesh:
    """DOLFINx's own files hold several grids, which meshio cannot read, so DOLFINx reads all."""
    try:
        grids = ElementTree.parse(path).findall("Domain/Grid")
    except ElementTree.ParseError as error:
        raise ValueError(f"it is not a whole XML file ({error})") from None
    if not grids:
        raise ValueError("it has no Grid")
    is_inline = all(item.get("Format") != "HDF" for item in grids[0].iter("DataItem"))
    encoding = io.XDMFFile.Encoding["ASCII" if is_inline else "HDF5"]
    with io.XDMFFile(MPI.COMM_SELF, path, "r", encoding=encoding) as file:
        domain = file.read_mesh(name=grids[0].get("Name"))
        tags = np.zeros(len(domain.topology.original_cell_index), int)
        for grid in (grid for grid in grids if grid.find("Attribute") is not None):
            domain.topology.create_connectivity(domain.topology.dim - 1, domain.topology.dim)
            found = file.read_meshtags(domain, grid.get("Name"))
            if found.dim == domain.topology.dim:
                tags[found.indices] = found.values
    nodes = domain.geometry.dofmaps[0]
    order = np.argsort(cpp.io.perm_vtk(domain.topology.cell_type, nodes.shape[1]))
    shape = domain.topology.cell_name(), domain.ufl_domain().ufl_coordinate_element().degree
    names = [name for name, known in _CELLS.items() if known == shape] or [shape[0]]
    return meshio.Mesh(domain.geometry.x, [(names[0], nodes[:, order])], cell_data={"tags": [tags]})


def _cells_of(found: meshio.Mesh) -> tuple[np.ndarray, np.ndarray, str, int, np.ndarray]:
    dimension = max((block.dim for block in found.cells), default=0)
    if dimension < 2:
        raise ValueError("it has no 2D or 3D cells. In Gmsh, put the surfaces in a physical group")
    kept = [i for i, block in enumerate(found.cells) if block.dim == dimension]
    kinds = sorted({found.cells[i].type for i in kept})
    if len(kinds) > 1 or kinds[0] not in _CELLS:
        raise ValueError(
            f"it has {' and '.join(kinds)} cells, and needs one of {', '.join(_CELLS)}"
        )
    if not np.isfinite(found.points).all():
        raise ValueError("some coordinates are not finite")
    if found.points[:, dimension:].size and np.ptp(found.points[:, dimension:]) > 0:
        raise ValueError("its 2D cells do not lie in a plane z = constant")
    cells = np.concatenate([found.cells[i].data for i in kept])
    tags = found.cell_data.get("gmsh:physical") or found.cell_data.get("tags")
    tags = np.concatenate([tags[i] for i in kept]) if tags else np.zeros(len(cells), int)
    # Gmsh 2.2 lists a cell once for each of its physical groups.
    first = np.sort(np.unique(cells, axis=0, return_index=True)[1])
    used, cells = np.unique(cells[first], return_inverse=True)
    cell, degree = _CELLS[kinds[0]]
    cells = cells.reshape(len(first), -1)
    cells = cells[:, cpp.io.perm_vtk(mesh.CellType[cell], cells.shape[1])]
    return found.points[used, :dimension].copy(), cells, cell, degree, tags[first]
