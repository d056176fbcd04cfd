"""PCA of single-cell counts: from an .h5ad file to a picture, and the genes behind each component.

    python examples/single_cell.py [cells.h5ad]

With no file it generates one, which needs anndata: 3,000 cells of four types, and 1,200 genes. Each type expresses
its own 30 genes more. The counts stay sparse, at three bytes each, although the job centres and scales them.
On a cluster (launched with --pip h5py): usec aws submit examples/single_cell.py s3://BUCKET/cells.h5ad
"""

import sys

import numpy as np
from matplotlib.figure import Figure
from scipy.sparse import csr_matrix

from usec_ray import ElasticMatrix, jobs


def generate(path, cells=3000, genes=1200):
    import anndata

    rng, kind = np.random.default_rng(0), np.digitize(np.arange(cells), [1300, 2200, 2750])
    raised = np.arange(genes) // 30 == kind[:, None]
    data = anndata.AnnData(csr_matrix(rng.poisson(rng.uniform(0.02, 0.2, genes) * (1 + 12 * raised))))
    data.var_names = [f"marker{j // 30}-{j}" if j < 120 else f"gene{j}" for j in range(genes)]
    data.write_h5ad(path)
    return path


with ElasticMatrix(sys.argv[1] if sys.argv[1:] else generate("generated-cells.h5ad")) as counts:
    pca = counts.run(jobs.SVD(k=3, center=True, scale=True))
    print(f"{counts.shape[0]} cells by {counts.shape[1]} genes, stored in {counts.nbytes / 1e6:.1f} MB")
if not pca.converged:
    sys.exit(pca.reason)

coordinates = pca.left_vectors * pca.singular_values
axes = Figure(layout="constrained").subplots()
axes.figure.colorbar(axes.scatter(coordinates[:, 0], coordinates[:, 1], 6, coordinates[:, 2]), label="PC 3")
axes.set(xlabel="PC 1", ylabel="PC 2", title="Cells")
axes.figure.savefig("single_cell.png")
for number, loadings in enumerate(pca.right_vectors.T, 1):
    print(f"PC {number}:", *(pca.columns[j] for j in np.argsort(-abs(loadings))[:5]))
