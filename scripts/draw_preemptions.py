"""Draw the README's picture, from a run with emulated speeds and real kills."""

from pathlib import Path

from matplotlib.figure import Figure

from usec_ray import ElasticMatrix, Emulation, SymmetricMatrix, jobs
from usec_ray.report.plots import draw_convergence, draw_timeline

emulation = Emulation(speeds=[1, 2, 1, 2, 1, 2], unit_s=0.2, preempt_every=50, seed=2)
with ElasticMatrix(SymmetricMatrix(2000), placement="cyclic", emulation=emulation) as matrix:
    result, trace = matrix.run(jobs.PowerIteration()), matrix._client.trace()  # noqa: SLF001 (the data behind a report)
assert result.converged and abs(result.eigenvalue - 100) < 1e-10

figure = Figure((9, 4.2), layout="constrained")
above, below = figure.subplots(2, sharex=True)
draw_convergence(above, trace)
draw_timeline(below, trace)
above.set(xlabel="", title="Power iteration through real kills (emulated speeds; darker is a larger share)")
figure.savefig(Path(__file__).parent.parent / "docs/preemptions.png", dpi=100)
