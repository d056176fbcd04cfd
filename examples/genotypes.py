"""Population structure: from a PLINK file to a picture of its first two principal components.

    python examples/genotypes.py [cohort.bed]

With no file it generates one: 600 people from three populations, at 5,000 variants, with 2% of the calls missing.
On a cluster: usec aws submit examples/genotypes.py s3://BUCKET/cohort.bed
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from usec_ray import ElasticMatrix, jobs


def generate(path, people=600, variants=5000):
    """Each population's allele frequencies have drifted from shared ones, by Balding and Nichols' model."""
    rng, population = np.random.default_rng(0), np.arange(people) % 3
    shared = rng.uniform(0.1, 0.9, variants)
    counts = rng.binomial(2, rng.beta(50 * shared, 50 * (1 - shared), (3, variants))[population])
    codes = np.where(rng.random(counts.shape) < 0.02, 1, np.array([3, 2, 0])[counts])
    packed = codes.T.reshape(variants, -1, 4) @ 4 ** np.arange(4)
    path.write_bytes(b"\x6c\x1b\x01" + packed.astype(np.uint8).tobytes())
    path.with_suffix(".fam").write_text("".join(f"pop{p} person{i} 0 0 0 -9\n" for i, p in enumerate(population)))
    path.with_suffix(".bim").write_text("".join(f"1 rs{j} 0 {j + 1} A G\n" for j in range(variants)))
    return path


source = sys.argv[1] if sys.argv[1:] else generate(Path("generated-cohort.bed"))
with ElasticMatrix(source, missing="mean", target="family") as genotypes:
    pca = genotypes.run(jobs.SVD(k=10, center=True, scale=True))
    family = genotypes.map_rows(lambda part, _: part.y)
if not pca.converged:
    sys.exit(pca.reason)

coordinates, shares = pca.left_vectors * pca.singular_values, pca.explained_variance_ratio
axes = Figure(layout="constrained").subplots()
axes.scatter(coordinates[:, 0], coordinates[:, 1], 10, family % 10, cmap="tab10", vmin=0, vmax=9)
axes.set(xlabel=f"PC 1 ({shares[0]:.1%})", ylabel=f"PC 2 ({shares[1]:.1%})", title="People, coloured by family id")
axes.figure.savefig("genotypes.png")
print(f"Wrote genotypes.png: {len(pca.ids)} people. Shares of the variance:", *(f"{s:.4f}" for s in shares[:4]))
