"""SciPy's LSQR on an ElasticMatrix, unchanged: recover a signal from its blurred copy."""

import numpy as np
from scipy.sparse import diags_array
from scipy.sparse.linalg import lsqr

from usec_ray import ElasticMatrix

n = 20_000
blur = diags_array([0.1, 0.2, 0.6, 0.1], offsets=[-2, -1, 0, 1], shape=(n, n))
signal = np.sign(np.sin(np.arange(n) / 300))

with ElasticMatrix(blur) as matrix:
    recovered, _, iterations, *_ = lsqr(matrix, matrix @ signal, atol=1e-12, btol=1e-12)
print(f"{iterations} iterations, largest error {np.abs(recovered - signal).max():.1e}")
