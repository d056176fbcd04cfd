import csv
import json
import shutil
from collections import namedtuple
from dataclasses import dataclass

import numpy as np
import pytest
import scipy.sparse as sp
from helpers import ROOT, normal
from numpy.testing import assert_equal

from usec_ray import InputError, LocalMatrix, Result, jobs

X = np.array([[4.0, 1, 0], [1, 3, 1], [0, 1, 2]])
Pair = namedtuple("Pair", "left right")


@dataclass(frozen=True)
class Everything:
    count: int
    rng: np.random.Generator
    rest: dict


@dataclass
class Wander:
    label: str = "a"

    def start(self, matrix):
        rest = {1: (1j, None, b"x"), "p": Pair(np.float32(1), {"z"}), "s": sp.csc_matrix(X), "n": [np.inf, 10**30]}
        return Everything(0, np.random.default_rng(0), rest)

    def step(self, matrix, state):
        return Everything(state.count + 1, state.rng, state.rest | {"draw": state.rng.random(2)})

    def done(self, state):
        return state.count == 6


def test_a_resumed_state_equals_the_undisturbed_one(tmp_path):
    LocalMatrix(X).run(Wander(), checkpoint=tmp_path, max_steps=3)
    resumed, whole = (
        LocalMatrix(X, parts=2).run(Wander(), checkpoint=tmp_path).state,
        LocalMatrix(X).run(Wander()).state,
    )
    assert type(resumed) is Everything
    assert [type(value) for value in resumed.rest.values()] == [type(value) for value in whole.rest.values()]
    assert_equal(resumed.rest.pop("s").toarray(), whole.rest.pop("s").toarray())
    assert_equal(resumed.rest, whole.rest)


@pytest.mark.parametrize(
    "damage", [lambda b: b[:-40], lambda b: b"", lambda b: b.replace(b'"count": 3', b'"count": 4')]
)
def test_a_damaged_newest_checkpoint_falls_back(tmp_path, caplog, damage):
    LocalMatrix(X).run(Wander(), checkpoint=tmp_path, max_steps=3)
    older, newest = sorted(tmp_path.iterdir())
    newest.write_bytes(damage(newest.read_bytes()))
    assert LocalMatrix(X).run(Wander(), checkpoint=tmp_path, max_steps=1).count == 1
    assert "damaged" in caplog.text
    older.write_bytes(b"")
    with pytest.raises(InputError, match="Every checkpoint"):
        LocalMatrix(X).run(Wander(), checkpoint=tmp_path)


@pytest.mark.parametrize(
    ("matrix", "job", "message"),
    [
        (LocalMatrix(X * [[1, -1, 1], [-1, 1, 1], [1, 1, 1]]), Wander(), "another matrix"),
        (LocalMatrix(X[::-1]), Wander(), "another matrix"),
        (LocalMatrix(X, targets=[1, 2, 3]), Wander(), "another matrix"),
        (LocalMatrix(X), Wander("b"), "another job: label"),
        (LocalMatrix(X), jobs.PowerIteration(), "another job: Wander"),
    ],
)
def test_a_checkpoint_of_something_else_is_refused_and_kept(tmp_path, matrix, job, message):
    LocalMatrix(X).run(Wander(), checkpoint=tmp_path, max_steps=2)
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    with pytest.raises(InputError, match=message):
        matrix.run(job, checkpoint=tmp_path)
    assert {file: file.read_bytes() for file in tmp_path.iterdir()} == before


@pytest.mark.parametrize("form", [np.array, sp.csr_array])
@pytest.mark.parametrize(
    ("job", "field", "expected"),
    [(jobs.PowerIteration(), "eigenvalue", 3 + 3**0.5), (jobs.Solve(), "solution", np.linalg.solve(X, [1, 2, 3]))],
)
def test_version_1_checkpoints_still_resume(tmp_path, form, job, field, expected):
    folder = shutil.copytree(ROOT / "tests/fixtures/checkpoint-v1" / job.name, tmp_path / "copy")
    matrix = LocalMatrix(form(X), targets=[1, 2, 3])
    assert matrix.run(job, checkpoint=folder, max_steps=1).steps == 3
    assert getattr(matrix.run(job, checkpoint=folder), field) == pytest.approx(expected)


def test_results_in_every_format(tmp_path):
    names = ["=cmd|' /C calc'!A0", " +1", "@x", "plain, with a comma"]
    values = normal(4)
    result = Result({"steps": 3, "residual": np.inf, "coefficients": values, "intercept": -1.5, "columns": names})
    for suffix in ("npz", "npy", "csv", "json"):
        result.save(tmp_path / f"out.{suffix}")
    assert len(list(tmp_path.iterdir())) == 4
    assert_equal(np.load(tmp_path / "out.npy"), values)
    with np.load(tmp_path / "out.npz") as archive:
        assert (archive["columns"].tolist(), archive["steps"], archive["format_version"]) == (names, 3, 1)
    loaded = json.loads((tmp_path / "out.json").read_text())
    assert (loaded["coefficients"], loaded["residual"]) == (values.tolist(), None)
    _, *rows = csv.reader((tmp_path / "out.csv").read_text().splitlines())
    assert [row[0] for row in rows] == [*(f"'{name}" for name in names[:3]), names[3], "(intercept)"]
    assert [float(row[1]) for row in rows] == [*values, -1.5]
