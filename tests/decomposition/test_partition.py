"""Automatic subdomains are balanced, connected through facets, and have short interfaces."""

import gallery
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.csgraph
from support import carved, solves

import dolfinx_bddc

pytestmark = pytest.mark.serial
MESHES = {
    "triangles": lambda: gallery.unit_box(80, "triangle"),
    "unstructured": lambda: gallery.unstructured(80),
    "graded": lambda: carved(80, lambda x: x[0] >= 0, move=lambda x: x**4),
    "stretched": lambda: carved(80, lambda x: x[0] >= 0, move=lambda x: x * [[100], [1]]),
    "comb": lambda: carved(100, lambda x: (x[1] < 0.2) | (x[0] * 10 % 1 < 0.7)),
    "thin ring": lambda: carved(
        80,
        lambda x: x[0] >= 0,
        move=lambda x: (
            (1 + x[1] / 100) * np.array([np.cos(2 * np.pi * x[0]), np.sin(2 * np.pi * x[0])])
        ),
    ),
}


@pytest.mark.parametrize("name", MESHES)
def test_partition(name):
    domain = MESHES[name]()
    problem = solves(gallery.elasticity(domain, clamped=lambda x: x[1] < 1e-12), subdomain_size=200)
    labels = dolfinx_bddc.cell_functions(problem.solver)[0].x.array.astype(int)
    cells = domain.topology.connectivity(1, 2)
    starts = cells.offsets[:-1][np.diff(cells.offsets) == 2]
    near, far = cells.array[starts], cells.array[starts + 1]
    is_inner = labels[near] == labels[far]
    links = scipy.sparse.coo_array(
        (is_inner[is_inner], (near[is_inner], far[is_inner])), [len(labels)] * 2
    )
    sizes = np.bincount(labels)
    assert scipy.sparse.csgraph.connected_components(links, directed=False)[0] == len(sizes)
    assert sizes.min() > 50
    assert sizes.max() < 400
    # A square of 200 triangles has 40 facets around it, each shared by two.
    assert (~is_inner).sum() < 1.6 * 20 * len(labels) / 200
    if name == "triangles":
        assert set(sizes) == {200}
