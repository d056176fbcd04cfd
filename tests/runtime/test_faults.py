"""Real signals to real workers. Each test checks that the fault fired and that the answer is right."""

import itertools
import os
import signal
import threading
import time
from functools import partial

import numpy as np
import pytest
from helpers import copies, events, kill, normal, running, wait_for
from numpy.testing import assert_allclose

from usec_ray import ClusterError, ElasticMatrix, Policy

X, Y = normal(600, 40), normal(600, seed=1)
X[:450] = np.floor(X[:450])  # so that most blocks are stored in one byte an entry, and the last is not
WIDE = normal(40, 300, seed=2)  # makes replies far over 100 KB
CYCLIC = [[0, 3], [0, 1], [1, 2], [2, 3]]


def strike_once(part, arg):
    """The first worker to get here sends itself the signal."""
    marker, number = arg
    try:
        with open(marker, "x") as file:
            file.write(str(os.getpid()))
        os.kill(os.getpid(), number)
    except FileExistsError:
        pass
    return len(part.x), (part.x @ WIDE).T @ (part.x @ WIDE)


@pytest.fixture(scope="module", params=["auto", pytest.param("ray", marks=pytest.mark.slow)])
def policy_of(request, local_ray):
    return partial(Policy, channel=request.param)


@pytest.fixture(scope="module")
def opened(policy_of):
    policy = policy_of(evict_after_s=4)
    with ElasticMatrix(X, targets=Y, workers=4, replicas=2, placement="cyclic", policy=policy) as matrix:
        yield matrix


@pytest.fixture
def matrix(opened):
    """Whatever a test does, the layout comes back and the answer is right."""
    yield opened
    wait_for(lambda: [w.blocks for w in opened.workers() if running(w.pid)] == CYCLIC, 90)
    assert_allclose(opened @ WIDE, X @ WIDE)


def struck_step(matrix, marker, number):
    """The step in which a worker signalled itself, and that worker."""
    workers = {worker.pid: worker for worker in matrix.workers()}
    rows, total = matrix.sum_rows(strike_once, (marker, number))
    assert rows == 600
    assert_allclose(total, (X @ WIDE).T @ (X @ WIDE), atol=1e-7)
    return matrix.history()[-1], workers[int(marker.read_text())]


def test_only_a_killed_workers_rows_are_sent_again(policy_of, tmp_path):
    # With no hedging, a busy machine cannot make a healthy worker look late.
    with ElasticMatrix(X, workers=3, replicas=2, policy=policy_of(hedge=False)) as matrix:
        step, victim = struck_step(matrix, tmp_path / "marker", signal.SIGKILL)
    assert step.resent == pytest.approx(step.loads[victim.id]) == pytest.approx(1 / 3, abs=0.01)
    assert [event.worker for event in step.events if event.kind in ("lost", "hedge")] == [victim.id]
    assert "hedge" not in {event.kind for event in step.events}


def test_a_worker_freezes_while_computing(matrix, tmp_path):
    step, victim = struck_step(matrix, tmp_path / "marker", signal.SIGSTOP)
    assert ("hedge", victim.id) in {(event.kind, event.worker) for event in step.events}
    assert step.resent >= step.loads[victim.id] - 1e-9
    while running(victim.pid):
        assert_allclose(matrix.T @ Y, X.T @ Y)


def test_a_worker_that_wakes_up_gets_its_share_back(matrix):
    def slowly(part, _):
        time.sleep(len(part.x) * 3e-4)
        return part.y

    victim = matrix.workers()[1]
    os.kill(victim.pid, signal.SIGSTOP)
    for _ in range(4):
        assert_allclose(matrix.map_rows(slowly), Y)
    assert 1 not in matrix.history()[-1].loads
    os.kill(victim.pid, signal.SIGCONT)
    for _ in range(12):
        assert_allclose(matrix.map_rows(slowly), Y)
    assert matrix.workers()[1].pid == victim.pid and matrix.history()[-1].loads[1] > 0.15


def test_a_death_while_idle_and_another_during_repair(matrix):
    before = matrix.workers()
    kill(before[0])
    wait_for(lambda: len(matrix.workers()) == 3)
    kill(before[1])
    assert_allclose(matrix @ WIDE, X @ WIDE)
    wait_for(lambda: not {w.pid for w in before[:2]} & {w.pid for w in matrix.workers()})


def test_all_workers_killed_at_once(matrix):
    before = matrix.workers()
    kill(*before)
    assert_allclose(matrix.sum_rows(lambda part, _: part.y @ part.x), Y @ X)
    assert not {w.pid for w in before} & {w.pid for w in matrix.workers()}
    assert any("the source" in event.message for event in events(matrix, "copied"))


def test_a_step_that_outlasts_the_eviction_time_is_no_fault(matrix):
    pids = [worker.pid for worker in matrix.workers()]
    assert_allclose(matrix.map_rows(lambda part, _: time.sleep(len(part.x) / 30) or part.y), Y)
    assert [worker.pid for worker in matrix.workers()] == pids


def test_scaling_up_and_down(matrix):
    for workers in (5, 2, 4):
        matrix.scale(workers)
        while len(found := matrix.workers()) != workers or not all(w.blocks and not w.draining for w in found):
            assert_allclose(matrix @ WIDE, X @ WIDE)
        wait_for(lambda: copies(matrix) == [2] * 4)


@pytest.mark.slow
def test_a_function_that_crashes_every_worker_ends_in_an_error(matrix):
    with pytest.raises(ClusterError, match="8 workers in turn died"):
        matrix.sum_rows(lambda part, _: os._exit(1))


def test_the_papers_step_needs_no_hedge_and_no_repair(policy_of, tmp_path):
    policy = policy_of(hedge=False, repair=False)
    with ElasticMatrix(X, workers=3, stragglers=1, policy=policy) as matrix:
        rows, total = matrix.sum_rows(strike_once, (tmp_path / "marker", signal.SIGSTOP))
        assert rows == 600 and matrix.history()[-1].resent == 0
        assert_allclose(total, (X @ WIDE).T @ (X @ WIDE), atol=1e-7)
        os.kill(int((tmp_path / "marker").read_text()), signal.SIGKILL)
        wait_for(lambda: len(matrix.workers()) == 2)
        kill(matrix.workers()[0])
        wait_for(lambda: len(matrix.workers()) == 1)
        assert events(matrix, "redundancy")
        assert_allclose(matrix @ WIDE, X @ WIDE)


def test_a_changed_or_missing_source_is_never_mixed_in(policy_of, tmp_path):
    np.save(path := tmp_path / "x.npy", X)
    stamp = path.stat()

    def rewrite(x):
        np.save(path, x)
        os.utime(path, ns=(stamp.st_atime_ns, stamp.st_mtime_ns))

    with ElasticMatrix(path, workers=1, policy=policy_of(wait_timeout_s=8)) as matrix:
        rewrite(2 * X)  # the same size and time: only the checksum can tell
        kill(*matrix.workers())
        with pytest.raises(ClusterError, match=r"block 0 \(rows 0 to 600\).*has changed"):
            matrix @ WIDE
        path.unlink()
        with pytest.raises(ClusterError, match="No such file"):
            matrix @ WIDE
        np.save(path, X)  # the same bytes, at another time
        assert_allclose(matrix @ WIDE, X @ WIDE)


def test_a_worker_dies_while_loading_and_storage_fails_once(local_ray, tmp_path):
    class Flaky:
        shape, caller = X.shape, os.getpid()

        def rows(self, start, stop):
            for fault in ("death", "error") if os.getpid() != self.caller else ():
                if not (tmp_path / fault).exists():
                    (tmp_path / fault).touch()
                    if fault == "death":
                        os.kill(os.getpid(), signal.SIGKILL)
                    raise ConnectionError("try later")
            return X[start:stop]

    with ElasticMatrix(Flaky(), workers=2) as matrix:
        assert_allclose(matrix @ WIDE, X @ WIDE)
        assert events(matrix, "lost") and (tmp_path / "error").exists()


def test_storage_that_fails_in_any_way_or_hangs_is_tried_again(policy_of, tmp_path, caplog):
    class Flaky:
        shape = X.shape

        def rows(self, start, stop):
            for fault in sorted(tmp_path.iterdir())[:1]:
                fault.unlink()
                time.sleep(3600 if fault.name == "hang" else 0)
                raise KeyError("try later")
            return X[start:stop]

    with ElasticMatrix(Flaky(), workers=1, policy=policy_of(evict_after_s=3)) as matrix:
        # A failure on the worker is tried on the head too, so six make three tries.
        for name in [*"abcdef", "hang"]:
            (tmp_path / name).touch()
        kill(*matrix.workers())
        assert_allclose(matrix @ WIDE, X @ WIDE)
    assert not list(tmp_path.iterdir()) and "cannot be read from The source Flaky" in caplog.text


def test_a_block_whose_holders_are_both_stuck_goes_to_a_third(matrix):
    stuck = {worker.pid for worker in matrix.workers() if 1 in worker.blocks}
    assert_allclose(matrix.map_rows(lambda part, _: time.sleep(3600 * (os.getpid() in stuck)) or part.y), Y)
    assert "rescue" in {event.kind for event in matrix.history()[-1].events}
    wait_for(lambda: not any(map(running, stuck)))


def test_a_worker_with_no_memory_leaves_its_rows_to_the_others(matrix):
    def greedy(part, pids):
        return np.ones(2**50) if os.getpid() in pids else part.y

    pids = [worker.pid for worker in matrix.workers()]
    assert_allclose(matrix.map_rows(greedy, pids[:1]), Y)
    assert "memory" in {event.kind for event in matrix.history()[-1].events}
    with pytest.raises(MemoryError):
        matrix.map_rows(greedy, pids)


@pytest.mark.parametrize("stuck", [lambda: time.sleep(3600), lambda: all(True for _ in itertools.count())])
def test_after_ctrl_c_on_a_stuck_function_the_same_workers_go_on(policy_of, tmp_path, stuck):
    def interrupt_when_both_are_stuck():
        wait_for(lambda: len(list(tmp_path.iterdir())) == 2)
        os.kill(os.getpid(), signal.SIGINT)

    with ElasticMatrix(X, workers=2, policy=policy_of()) as matrix:
        pids, before = (
            [worker.pid for worker in matrix.workers()],
            signal.signal(signal.SIGINT, signal.default_int_handler),
        )
        threading.Thread(target=interrupt_when_both_are_stuck).start()
        with pytest.raises(KeyboardInterrupt):
            matrix.sum_rows(lambda part, _: (tmp_path / str(os.getpid())).touch() or stuck())
        signal.signal(signal.SIGINT, before)
        assert_allclose(matrix @ WIDE, X @ WIDE)
        assert [worker.pid for worker in matrix.workers()] == pids
