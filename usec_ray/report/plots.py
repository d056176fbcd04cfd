"""The report's figures, as SVG. No text of the user's goes into them."""

from __future__ import annotations

import io
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.markers import MarkerStyle
from matplotlib.ticker import MaxNLocator, PercentFormatter

from usec_ray.execution.history import Trace
from usec_ray.kernels.views import Array

_MARKS = {
    "hedge": ("|", "#d97706", "late: hedged"),
    "copied": (".", "#7c3aed", "block copied"),
    "draining": ("v", "#525252", "draining"),
    "joined": ("^", "#15803d", "joined"),
    "evicted": ("s", "#991b1b", "evicted"),
    "lost": ("X", "#dc2626", "lost"),
}
_MOST_LINES, _MOST_MARKS = 10, 300
_STYLE: Any = {"svg.fonttype": "none", "font.size": 10, "axes.spines.top": False, "axes.spines.right": False}
_BESIDE: Any = {"loc": "upper left", "bbox_to_anchor": (1.01, 1), "frameon": False}


def _by_worker(trace: Trace, field: str) -> Array:
    """Workers by sampled steps, with NaN where a worker was not there."""
    values = [getattr(step, field) for step in trace.steps]
    table = np.full((1 + max(max(step.speeds, default=0) for step in trace.steps), len(values)), np.nan)
    for column, (step, found) in enumerate(zip(trace.steps, values, strict=True)):
        for worker in step.speeds:
            table[worker, column] = found.get(worker, 0.0)
    return table


def _times(trace: Trace) -> Array:
    return np.array([step.time_s - trace.steps[0].time_s for step in trace.steps])


def draw_convergence(axes: Axes, trace: Trace) -> None:
    points = np.array([point for point in trace.convergence if 0 < point[2] < np.inf]).reshape(-1, 3)
    axes.semilogy(points[:, 0], points[:, 2], color="#1d4ed8", marker="." if len(points) < 30 else None)
    axes.set(xlabel="seconds into the run", ylabel="residual")
    axes.grid(alpha=0.3)


def draw_timeline(axes: Axes, trace: Trace) -> None:
    loads, times = _by_worker(trace, "loads"), _times(trace)
    edges = np.append(times, times[-1] + trace.steps[-1].seconds)
    top = 1.6 * np.nanmax(loads, initial=1e-9)
    axes.pcolormesh(edges, np.arange(len(loads) + 1) - 0.5, loads, cmap="Blues", vmin=0, vmax=top, rasterized=True)
    for kind, (marker, colour, label) in _MARKS.items():
        marks = [(e.time_s - trace.steps[0].time_s, e.worker) for e in trace.events if e.kind == kind]
        marks = [(time, worker) for time, worker in marks if time >= 0 and worker is not None]
        if marks:
            sample = marks[:: -(-len(marks) // _MOST_MARKS)]
            size = 60 if len(loads) <= 24 else 16
            when, who = zip(*sample, strict=True)
            axes.scatter(when, who, size, colour, marker=MarkerStyle(marker), label=label, clip_on=False)
    axes.set(xlabel="seconds from the first step", ylabel="worker")
    axes.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.invert_yaxis()
    if axes.get_legend_handles_labels()[0]:
        axes.legend(**_BESIDE)


def _draw_lines(axes: Axes, trace: Trace, field: str, label: str) -> None:
    table, times = _by_worker(trace, field), _times(trace)
    if len(table) <= _MOST_LINES:
        for worker, row in enumerate(table):
            axes.plot(times, row, linewidth=1.2, label=f"worker {worker}", marker="." if len(times) < 30 else None)
    else:
        low, middle, high = np.nanpercentile(table, [5, 50, 95], axis=0)
        axes.fill_between(times, low, high, alpha=0.25, label="5th to 95th percentile")
        axes.plot(times, middle, label="median worker")
    axes.set(xlabel="seconds from the first step", ylabel=label, ylim=(0, None))
    axes.legend(**_BESIDE)


def _draw_speeds(axes: Axes, trace: Trace) -> None:
    _draw_lines(axes, trace, "speeds", "speed (the mean is 1)")


def _draw_shares(axes: Axes, trace: Trace) -> None:
    _draw_lines(axes, trace, "loads", "share of the matrix")
    axes.yaxis.set_major_formatter(PercentFormatter(1))


def _draw_blocks(axes: Axes, trace: Trace) -> None:
    held = np.zeros((1 + max(worker.id for worker in trace.workers), trace.blocks))
    for worker in trace.workers:
        held[worker.id, worker.blocks] = 1
    x, y = np.arange(held.shape[1] + 1) - 0.5, np.arange(len(held) + 1) - 0.5
    small = held.size <= 900
    axes.pcolormesh(
        x,
        y,
        held,
        cmap="Blues",
        vmin=-0.1,
        vmax=1.3,
        edgecolors="white" if small else "none",
        rasterized=not small,
    )
    axes.set(xlabel="block", ylabel="worker")
    axes.invert_yaxis()
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def _draw_phases(axes: Axes, trace: Trace) -> None:
    phases = trace.totals.phases
    bars = axes.barh(list(phases), [1e3 * seconds / trace.totals.steps for seconds in phases.values()], color="#1d4ed8")
    axes.bar_label(bars, fmt="%.3g", padding=3)
    axes.set(xlabel="milliseconds, mean over all steps")
    axes.invert_yaxis()


def figures(trace: Trace) -> Iterator[tuple[str, str]]:
    """Each figure's heading and its SVG element."""
    stepped = bool(trace.steps)
    panels = [
        ("Convergence", draw_convergence, 2.8, any(0 < point[2] < np.inf for point in trace.convergence)),
        ("Timeline: the darker, the larger a worker's share", draw_timeline, 3.0, stepped),
        ("Speeds", _draw_speeds, 2.6, stepped),
        ("Shares", _draw_shares, 2.6, stepped),
        ("Where the blocks are", _draw_blocks, 2.6, bool(trace.workers)),
        ("A step's time by phase", _draw_phases, 2.0, stepped),
    ]
    for heading, draw, height, has_data in panels:
        if has_data:
            with rc_context(_STYLE):
                figure = Figure((9, height), layout="constrained")
                draw(figure.subplots(), trace)
                no_metadata = dict.fromkeys(("Creator", "Date", "Format", "Type"))
                figure.savefig(file := io.StringIO(), format="svg", dpi=110, metadata=no_metadata)
            svg = file.getvalue()
            yield heading, svg[svg.index("<svg") :]
