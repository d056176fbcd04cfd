"""usec aws-config"""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

from usec_ray.cli.common import matrix_bytes, option
from usec_ray.errors import InputError
from usec_ray.policy import DEFAULT_REPLICAS


def _write_config(template: Path, out: Path, bucket: str, size: str | None, **values: Any) -> None:
    from usec_ray.aws.config import Request, fit_config
    from usec_ray.sources import storage

    if out.resolve() == template.resolve():
        raise InputError("--out would overwrite the template. Choose another name.")
    storage.require_writable_file(out)
    name = bucket.removeprefix("s3://").rstrip("/")
    request = Request(bucket=name, matrix_bytes=None if size is None else matrix_bytes(size), **values)
    storage.write_atomically(str(out), fit_config(template, request, click.echo).encode())
    click.echo(f"wrote {out}")


aws_config = click.Command(
    "aws-config",
    params=[
        option("--bucket", "The S3 bucket for sources, checkpoints and results.", required=True),
        option("--region", "Default: that of your AWS profile, else the template's."),
        option("--workers", "The most that a job will ask for. Default: 6.", type=click.IntRange(1)),
        option("--size", "Check that a matrix fits: 50GB, or 6000x6000 for float64."),
        option(
            "--replicas",
            f"The copies to check for. Default: {DEFAULT_REPLICAS}.",
            type=click.IntRange(1),
            default=DEFAULT_REPLICAS,
        ),
        option("--ssh-cidr", "Let only these addresses reach SSH, as in 203.0.113.7/32."),
        option("--create-roles", "Create the nodes' IAM roles, or grant them the bucket, if needed.", is_flag=True),
        option("--template", "Default: cluster.yaml.", type=click.Path(path_type=Path), default="cluster.yaml"),
        option("--out", "Default: my-cluster.yaml.", type=click.Path(path_type=Path), default="my-cluster.yaml"),
    ],
    callback=_write_config,
    help="Check an AWS account, and write a cluster config for it. Launches nothing.",
)
