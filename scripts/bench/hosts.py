"""A Ray cluster whose hosts are network namespaces, joined by links of limited speed. It needs root on Linux."""

import os
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil
import ray

_NET = "10.78.0"
_SHAPE = "root tbf rate {}mbit burst 64kb latency 200ms"


def _run(*commands: str) -> None:
    for command in commands:
        subprocess.run(command.split(), check=True)


def _plug(number: int, megabits: int, pid: int) -> None:
    inside, shape = f"nsenter -t {pid} -n", _SHAPE.format(megabits)
    _run(
        f"ip link add port{number} type veth peer name eth0 netns {pid}",
        f"ip link set port{number} master switch up",
        f"{inside} ip address add {_NET}.{number}/24 dev eth0",
        f"{inside} ip link set eth0 up",
        f"{inside} ip link set lo up",
        f"tc qdisc add dev port{number} {shape}",
        f"{inside} tc qdisc add dev eth0 {shape}",
    )


def bytes_through_head() -> int:
    counters = psutil.net_io_counters(pernic=True)["eth0"]
    return counters.bytes_sent + counters.bytes_recv


def _end(process: subprocess.Popen[bytes]) -> None:
    for member in [*psutil.Process(process.pid).children(recursive=True), process]:
        with suppress(psutil.NoSuchProcess):
            member.kill()
    process.wait()


def until(condition: Callable[[], bool], what: str) -> None:
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline, f"{what} did not come up"
        time.sleep(0.1)


@contextmanager
def shaped_cluster(hosts: int, megabits: int) -> Iterator[None]:
    """This process is the head."""
    assert [name for _, name in socket.if_nameindex() if name.startswith(("eth", "en"))] == [], "use scripts/isolated"
    # The switch shares the head's namespace. If it answered for the head, traffic would bypass the head's link.
    _run("ip link add switch type bridge", "ip link set switch arp off up")
    _plug(1, megabits, os.getpid())
    with ExitStack() as stack:
        stack.callback(ray.shutdown)
        options = {"num_cpus": 0, "include_dashboard": False, "logging_level": "ERROR", "log_to_driver": False}
        address = ray.init("local", _node_ip_address=f"{_NET}.1", **options).address_info["gcs_address"]
        # One at a time: a raylet that starts among others can time out.
        for number in range(2, hosts + 2):
            start = [Path(sys.executable).with_name("ray"), "start", "--block", f"--address={address}", "--num-cpus=1"]
            start += [f"--node-ip-address={_NET}.{number}", "--object-store-memory=500000000"]
            quiet = {"stdin": subprocess.PIPE, "stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
            host = subprocess.Popen(["unshare", "--net", "sh", "-c", 'read go && exec "$@"', "sh", *start], **quiet)
            stack.callback(_end, host)
            own = os.readlink("/proc/self/ns/net")
            until(lambda: os.readlink(f"/proc/{host.pid}/ns/net") != own, "a namespace")  # noqa: B023
            _plug(number, megabits, host.pid)
            host.stdin.write(b"go\n")
            host.stdin.flush()
            until(lambda: sum(node["Alive"] for node in ray.nodes()) == number, "a host")  # noqa: B023
        yield
