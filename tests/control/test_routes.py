"""Large arguments under the virtual clock: 0.1 s over one link, and 0.1 s of computing."""

import pytest
from schedules import checked_step, warmed

from usec_ray.control import messages as m
from usec_ray.policy import Policy
from usec_ray.simulation.simulator import Costs


def cluster(speeds, size=5 * 10**7, **options):
    costs = Costs(matrix_s=0.1 * options.get("workers", len(speeds)), shared_bytes=size)
    return warmed(speeds, costs=costs, **options)


def sources(sim):
    """Of the first call to each worker in the next step, which is left to run."""
    found, handle = {}, sim.controller.handle

    def noting(news, now):
        commands = handle(news, now)
        for command in commands:
            if isinstance(command, m.Compute):
                found.setdefault(command.worker, command.route.source)
        return commands

    sim.controller.handle = noting
    checked_step(sim)
    sim.controller.handle = handle
    return found


def chain(sim):
    following, order = {source: key for key, source in sources(sim).items()}, [None]
    while order[-1] in following:
        order.append(following[order[-1]])
    return order[1:]


@pytest.mark.parametrize("workers", [2, 6, 30])
def test_the_argument_leaves_the_head_once_however_many_workers(workers):
    sim = cluster([1] * workers, replicas=2)
    assert checked_step(sim) == pytest.approx(0.2, abs=0.025) and sim.broadcast.from_driver == 1


def test_many_workers_and_a_short_argument_make_a_tree():
    found = list(sources(cluster([1] * 40, size=2 * 10**5)).values())
    assert found.count(None) == 1 and max(map(found.count, found)) == 2


def test_workers_on_one_node_share_a_transfer():
    found = sources(sim := cluster([1, 1], workers=6))
    assert sum(sim.node_of(key) != sim.node_of(source) for key, source in found.items()) == 2


def test_a_slow_worker_goes_last():
    sim = cluster([1, 0.2, 1, 1, 1, 1])
    assert [chain(sim)[-1] for _ in range(50)] == [1] * 50


@pytest.mark.parametrize("place", [0, 2])
@pytest.mark.parametrize("options", [{}, {"stragglers": 1, "policy": Policy(hedge=False)}])
@pytest.mark.parametrize("fault", ["kill", "freeze"])
def test_a_lost_relay_costs_one_deadline_and_nobody_else_is_blamed(fault, options, place):
    sim = cluster([1] * 6, **options)
    calm_s, victim = checked_step(sim), chain(sim)[place]
    sim.after(0.05, lambda: sim.kill(victim) if fault == "kill" else sim.freeze(victim, 5))
    assert checked_step(sim) < calm_s + (0.3 if fault == "freeze" else 0.05) + 0.2
    assert sim.broadcast.from_driver == 2
    assert {notice.slot for _, notice in sim.notices if notice.kind == "hedge"} <= {victim}
    assert victim not in sources(sim).values()
