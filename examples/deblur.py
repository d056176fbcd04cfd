"""SciPy's LSQR on an ElasticMatrix, unchanged: from a file with a signal to a picture of it, blurred and recovered.

    python examples/deblur.py [signal.npy]

With no file it generates a square wave.
On a cluster, with the file in this folder: usec aws submit examples/deblur.py signal.npy
"""

import sys

import numpy as np
from matplotlib.figure import Figure
from scipy.sparse import diags_array
from scipy.sparse.linalg import lsqr

from usec_ray import ElasticMatrix

signal = np.load(sys.argv[1]) if sys.argv[1:] else np.sign(np.sin(np.arange(20_000) / 3))
blur = diags_array([0.1, 0.2, 0.6, 0.1], offsets=[-2, -1, 0, 1], shape=(len(signal), len(signal)))

with ElasticMatrix(blur) as matrix:
    blurred = matrix @ signal
    recovered, _, iterations, *_ = lsqr(matrix, blurred, atol=1e-12, btol=1e-12)

axes = Figure((8, 3), layout="constrained").subplots()
axes.plot(np.c_[blurred, recovered][:80], marker=".", label=["blurred", "recovered"])
axes.legend()
axes.figure.savefig("deblur.png")
print(f"Wrote deblur.png after {iterations} iterations, largest error {np.abs(recovered - signal).max():.1e}")
