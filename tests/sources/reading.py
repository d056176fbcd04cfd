import logging

import numpy as np

from usec_ray import LocalMatrix
from usec_ray.kernels.views import dense
from usec_ray.sources.opening import open_dataset
from usec_ray.sources.options import Purpose, ReadOptions


def opened(source, graph=False, **options):
    return open_dataset(source, None, ReadOptions(**options), Purpose(graph=graph))


def values(data):
    """Through row access, in uneven pieces."""
    rows = data.source.shape[0]
    return np.vstack([dense(data.source.read(a, b)) for a, b in [(0, rows // 3), (rows // 3, rows)]])


def read(source, says=None, **options):
    """The matrix as a user gets it. There must be a warning with the words in `says`, or else none at all."""
    said, handler = [], logging.Handler(logging.WARNING)
    handler.emit = lambda record: said.append(record.getMessage())
    logging.getLogger("usec_ray").addHandler(handler)
    try:
        matrix = LocalMatrix(source, **options)
    finally:
        logging.getLogger("usec_ray").removeHandler(handler)
    assert says in " ".join(said) if says else not said, said
    return matrix @ np.eye(matrix.shape[1])
