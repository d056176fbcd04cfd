"""PageRank and spectral clustering: from an edge list to a table of communities and their leading nodes.

    python examples/graph.py [edges.txt [COMMUNITIES]]

With no file it generates one: three communities of 1,000, 2,000 and 3,000 nodes, with few edges between them.
On a cluster: usec aws submit examples/graph.py s3://BUCKET/edges.txt 3
"""

import sys

import numpy as np
from scipy.cluster.vq import kmeans, vq
from scipy.sparse import diags_array
from scipy.sparse.linalg import aslinearoperator, eigsh

from usec_ray import ElasticMatrix, jobs


def generate(path):
    rng = np.random.default_rng(0)
    inside = [rng.integers(low, high, (10 * (high - low), 2)) for low, high in [(0, 1000), (1000, 3000), (3000, 6000)]]
    np.savetxt(path, np.vstack([*inside, rng.integers(0, 6000, (3000, 2))]), "%d")
    return path


source = sys.argv[1] if sys.argv[1:] else generate("generated-edges.txt")
communities = int(sys.argv[2]) if sys.argv[2:] else 3
with ElasticMatrix(source, format="edges", undirected=True) as graph:
    ranks = graph.run(jobs.PageRank())
    # SciPy's solver on D^-1/2 A D^-1/2, where D has the degrees. Only the products with A go to the workers.
    scaling = aslinearoperator(diags_array((graph @ np.ones(graph.shape[1])) ** -0.5))
    _, vectors = eigsh(scaling @ graph @ scaling, k=communities, which="LA", tol=1e-8)
if not ranks.converged:
    sys.exit(ranks.reason)

points = vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-300)
labels, _ = vq(points, kmeans(points, communities, seed=0)[0])
print("nodes  PageRank  leading nodes")
for members in sorted((np.flatnonzero(labels == label) for label in np.unique(labels)), key=len):
    leaders = members[np.argsort(-ranks.scores[members])[:3]]
    print(f"{len(members):5}  {ranks.scores[members].sum():8.1%} ", *ranks.ids[leaders])
