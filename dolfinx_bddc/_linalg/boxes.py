"""Bounding boxes around sets of points, or around sets of other boxes."""

import numpy as np

from .._core.arrays import Boxes, Ragged
from .._core.threads import Threads
from .._jit.compiler import kernel
from .._jit.pointers import prefetch
from .._jit.views import at


def enclose(members: Ragged, corners: np.ndarray, threads: Threads) -> Boxes:
    """Find the box around each row of `members`, whose entries index `corners`.

    `corners` holds points, with shape (n, 3), or boxes, with shape (n, 6).
    """
    boxes = np.empty((len(members.offsets) - 1, 6), np.float32)
    threads.map_spans(
        lambda span, _: _enclose(members, corners, span, boxes),
        len(boxes),
        3 * len(members.entries),
    )
    return boxes


@kernel
def _enclose(members: Ragged, corners: np.ndarray, span: tuple[int, int], boxes: Boxes) -> None:
    for row in range(*span):
        x0 = y0 = z0 = np.float32(np.inf)
        x1 = y1 = z1 = np.float32(-np.inf)
        for i in range(members.offsets[row], members.offsets[row + 1]):
            prefetch(at(corners, members.entries[min(i + 48, len(members.entries) - 1)], 0))
            low = at(corners, members.entries[i], 0)
            high = at(corners, members.entries[i], corners.shape[1] - 3)
            x0, y0, z0 = min(x0, low[0]), min(y0, low[1]), min(z0, low[2])
            x1, y1, z1 = max(x1, high[0]), max(y1, high[1]), max(z1, high[2])
        box = at(boxes, row, 0)
        box[0], box[1], box[2], box[3], box[4], box[5] = x0, y0, z0, x1, y1, z1
