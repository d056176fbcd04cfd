"""Each example as a user runs it, against what its data was made from."""

import os
import subprocess
import sys

import bed_reader
import numpy as np
import pytest
from helpers import ROOT
from sklearn.linear_model import LogisticRegression

pytestmark = pytest.mark.slow


@pytest.fixture
def run(local_ray, tmp_path):
    def output(name):
        command, environment = [sys.executable, ROOT / f"examples/{name}.py"], {**os.environ, "RAY_ADDRESS": "auto"}
        done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return [line.split() for line in done.stdout.splitlines()]

    return output


def test_genotypes(run, tmp_path):
    shares = list(map(float, run("genotypes")[-1][-4:]))
    x = bed_reader.open_bed(tmp_path / "generated-cohort.bed").read(dtype=float)
    z = np.nan_to_num(x - np.nanmean(x, axis=0))
    values = np.linalg.svd(z / z.std(axis=0), compute_uv=False) ** 2
    assert shares == pytest.approx(values[:4] / values.sum(), abs=6e-5) and shares[1] > 3 * shares[2]
    assert (tmp_path / "genotypes.png").read_bytes().startswith(b"\x89PNG")


def test_single_cell(run, tmp_path):
    assert [all(gene.startswith("marker") for gene in line[2:]) for line in run("single_cell")[-3:]] == [True] * 3
    assert (tmp_path / "single_cell.png").exists()


def test_graph(run):
    assert [int(line[0]) for line in run("graph")[-3:]] == [1000, 2000, 3000]


def test_classifier(run, tmp_path):
    accuracy = float(run("classifier")[-1][-1])
    train, test = (np.loadtxt(tmp_path / f"digits-{name}.csv", delimiter=",", skiprows=1) for name in ("train", "test"))
    theirs = LogisticRegression(C=0.01, solver="newton-cg", tol=1e-10).fit(train[:, :-1], train[:, -1])
    assert accuracy == pytest.approx(theirs.score(test[:, :-1], test[:, -1]), abs=6e-4)
