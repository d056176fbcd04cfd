"""SLEPc's Krylov-Schur on an equal split of the rows. `rivals.slepc` runs it with the system's Python, on a file."""

import glob
import json
import sys
import time

import scipy.sparse as sp

sys.path += glob.glob("/usr/lib/*dir/*/*-real/lib/python3/dist-packages")  # where Debian puts them
from petsc4py import PETSc
from slepc4py import SLEPc

world, started = PETSc.COMM_WORLD, time.perf_counter()
x = sp.load_npz(sys.argv[1])
n = x.shape[0]
own = x[world.rank * n // world.size : (world.rank + 1) * n // world.size]
matrix = PETSc.Mat().createAIJ(((own.shape[0], n),) * 2, csr=(own.indptr, own.indices, own.data))
matrix.assemble()
loaded = time.perf_counter()
solver = SLEPc.EPS().create()
solver.setOperators(matrix)
solver.setProblemType(SLEPc.EPS.ProblemType.HEP)
solver.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
solver.setDimensions(5)
solver.setTolerances(1e-8)
solver.solve()
values = [solver.getEigenvalue(i).real for i in range(5)]
if world.rank == 0:
    print(json.dumps([loaded - started, time.perf_counter() - loaded, values]))
