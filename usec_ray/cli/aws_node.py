"""usec aws-node, which the nodes of a cluster run themselves."""

from __future__ import annotations

import time
from pathlib import Path

import click

from usec_ray.aws.template import Config
from usec_ray.telling import CLOCK


def _config() -> Config:
    return Config.read(Path.home() / "ray_bootstrap_config.yaml")


@click.group("aws-node", hidden=True)
def aws_node() -> None:
    """What the nodes of a cluster run themselves."""


@aws_node.command("watch-worker")
@click.argument("head")
def _watch_worker(head: str) -> None:
    from usec_ray.aws.watchdog import watch_worker

    watch_worker(head)


@aws_node.command("watch-head")
def _watch_head() -> None:
    from usec_ray.aws.head import watch_head
    from usec_ray.runtime.job_server import RayJobs

    watch_head(_config(), RayJobs(), lambda message: click.echo(f"{time.strftime(CLOCK)} {message}"))


@aws_node.command("submit")
@click.option("--folder")
@click.option("--down-after", is_flag=True)
@click.argument("command", nargs=-1, required=True)
def _submit(folder: str | None, down_after: bool, command: tuple[str, ...]) -> int:
    from usec_ray.aws.head import down_after_marker, results_url
    from usec_ray.runtime.job_server import RayJobs

    job, new = (server := RayJobs()).submit(list(command), folder)
    if down_after:
        down_after_marker().touch()
    click.echo(f"submitted as {job}" if new else f"This command is still running as {job}, so this shows that job.")
    if url := results_url(_config(), job):
        click.echo(f"Its log, and any files that it writes in its folder, will be kept in {url}")
    return server.follow(job, lambda text: click.echo(text, nl=False))
