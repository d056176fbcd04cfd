"""Stuck workers, failing storage and other long waits, under the virtual clock."""

import pytest
from schedules import checked_step, layout_of, simulate, warmed

from usec_ray.control import messages as m
from usec_ray.errors import ClusterError
from usec_ray.planning.loads import HighsSolver
from usec_ray.policy import Policy


def said(sim, kind):
    return [(time, notice.message) for time, notice in sim.notices if notice.kind == kind]


def without_block_0(**options):
    sim = warmed([1] * 3, replicas=1, source_name="x.npy", **options)
    sim.kill(0)
    return sim


@pytest.mark.parametrize("fault", ["freeze", "stick"])
@pytest.mark.parametrize("make", [simulate, warmed])
def test_a_block_whose_holders_are_all_late_goes_to_a_healthy_worker(make, fault):
    sim = make([1] * 4, replicas=2)
    before = layout_of(sim)
    for key in (0, 1):
        getattr(sim, fault)(key, 1e9)
    assert checked_step(sim) < 8 and sim.counts["rescue"] == 1 and not sim.counts["evicted"]
    assert checked_step(sim) < 3
    sim.idle(60)
    assert sim.counts["evicted"] == 2 and layout_of(sim) == before


def test_with_every_worker_frozen_a_known_step_waits_one_eviction_time():
    sim = warmed([1, 1], replicas=2)
    for key in (0, 1):
        sim.freeze(key, 1e9)
    assert checked_step(sim) < 25 and sim.counts["evicted"] == 2


def test_with_no_healthy_worker_left_a_stuck_holder_is_replaced():
    sim = warmed([1, 1], replicas=2)
    sim.stick(0, 1e9)
    sim.after(1.5, lambda: sim.stick(1, 1e9))
    assert checked_step(sim) < 30
    assert "worker 1 evicted: every holder" in said(sim, "evicted")[0][1]


def test_a_long_step_is_reported_at_growing_intervals():
    sim = simulate([1e-3, 1e-3], replicas=2)
    started = sim.now
    assert checked_step(sim, limit_s=2000) == pytest.approx(1000, rel=0.01)
    assert [round(time - started, -1) for time, _ in said(sim, "waiting")] == [60, 120, 240, 480, 960]
    assert "worker 1 has been computing for 60 s" in said(sim, "waiting")[0][1]


@pytest.mark.parametrize("fault", ["storage_fails_until", "storage_hangs_until"])
def test_an_outage_shorter_than_the_limit_is_waited_out(fault):
    sim = without_block_0()
    setattr(sim, fault, sim.now + 300)
    assert 300 < checked_step(sim) < (315 if "fails" in fault else 600)
    assert sim.counts["reload"] < 50 and not sim.counts["evicted"]
    times, messages = zip(*said(sim, "waiting"), strict=True)
    assert "block 0 (rows 0 to 2000) cannot be read from x.npy" in messages[-1] and "s more" in messages[-1]
    assert 3 <= len(times) <= 5


def test_a_longer_outage_ends_at_the_limit_and_the_next_step_tries_again():
    sim = without_block_0(policy=Policy(wait_timeout_s=100))
    started, sim.storage_fails_until = sim.now, sim.now + 150
    with pytest.raises(ClusterError, match="the storage is down\nRestore x.npy"):
        sim.step()
    assert sim.now - started == pytest.approx(100, abs=3)
    checked_step(sim)


def test_a_read_that_is_only_slow_gets_longer_each_time():
    sim = without_block_0()
    sim.fetch_delay_s = 120
    assert checked_step(sim) < 300


def test_blocks_that_stay_short_of_copies_are_a_warning():
    sim = warmed([1] * 3)
    sim.remove_node("node0")
    sim.idle(200)
    assert len(said(sim, "few copies")) == 2 and "only 2 of 3 copies" in said(sim, "few copies")[0][1]


def test_other_holders_take_the_rows_of_a_worker_with_no_memory():
    sim = warmed([1] * 4, replicas=2)
    sim.short_of_memory = {0}
    checked_step(sim, summed=True)
    assert sim.counts["memory"] == 1 and not sim.counts["lost"]
    sim.short_of_memory = {0, 1}
    with pytest.raises(MemoryError):
        sim.step()


def test_a_failed_solve_falls_back_to_an_equal_split(monkeypatch):
    sim = simulate([1, 2, 4, 8, 16, 32], "auto")
    monkeypatch.setattr(HighsSolver, "solve", lambda *_: 1 / 0)
    sim.after(0.5, lambda: sim.kill(0))
    for _ in range(30):
        checked_step(sim)
    assert {"split equally" in message for _, message in said(sim, "solver")} == {True, False}
    monkeypatch.undo()
    sim.kill(1)
    assert [checked_step(sim) for _ in range(40)][-1] < 0.2


@pytest.mark.parametrize(("fault", "evicted", "limit_s"), [("stick", 0, 1.1), ("freeze", 2, 8)])
def test_the_step_after_one_that_was_given_up_does_not_wait_for_it(fault, evicted, limit_s):
    sim = simulate([1, 1], replicas=2)
    for key in (0, 1):
        getattr(sim, fault)(key, 1e9)
    sim.after(30, lambda: sim.tell(m.StepAbandoned(1, InterruptedError())))
    with pytest.raises(InterruptedError):
        sim.step()
    assert checked_step(sim) < limit_s and sim.counts["evicted"] == evicted
