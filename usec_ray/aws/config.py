"""Fit a cluster config to an account, and check before launch what can be checked."""

from __future__ import annotations

import ipaddress
import json
import re
from collections.abc import Callable
from dataclasses import dataclass
from math import ceil
from pathlib import Path
from typing import Any

from usec_ray.aws import access
from usec_ray.errors import InputError, format_bytes
from usec_ray.policy import DEFAULT_REPLICAS

# Of an instance's memory, the system sees about 95%; the store gets 60% of that, and blocks 90% of the store.
_SHARE_FOR_BLOCKS = 0.95 * 0.6 * 0.9

Config = dict[str, Any]
Say = Callable[[str], object]


@dataclass(frozen=True, kw_only=True)
class Request:
    bucket: str
    region: str | None = None
    workers: int | None = None
    replicas: int = DEFAULT_REPLICAS
    matrix_bytes: float | None = None
    ssh_cidr: str | None = None
    create_roles: bool = False

    def __post_init__(self) -> None:
        if not re.fullmatch(r"[a-z0-9][a-z0-9.-]{1,61}[a-z0-9]", self.bucket):
            raise InputError(f"{self.bucket!r} is not a bucket's name. Give the name alone, with no path.")
        try:
            ipaddress.IPv4Network(self.ssh_cidr or "0.0.0.0/0")
        except ValueError as error:
            raise InputError(f"--ssh-cidr must be like 203.0.113.7/32: {error}.") from None


def _load(template: Path) -> Config:
    import yaml

    try:
        # Through JSON, so that node types no longer share what YAML anchors gave them.
        config: Config = json.loads(json.dumps(yaml.safe_load(template.read_text())))
        config["file_mounts"] = {to: str((template.parent / at).resolve()) for to, at in config["file_mounts"].items()}
    except (OSError, KeyError, TypeError, yaml.YAMLError) as error:
        raise InputError(f"Cannot use {template} ({error}). Run this in the checkout, or give --template.") from None
    return config


def _worker_types(config: Config) -> list[Config]:
    return [kind for name, kind in config["available_node_types"].items() if name != config["head_node_type"]]


def _place(ec2: Any, config: Config, say: Say) -> str:
    """Give each type the zones that offer it, each starting at another: Ray tries them in order."""
    subnets = ec2.describe_subnets(Filters=[{"Name": "default-for-az", "Values": ["true"]}])["Subnets"]
    if not subnets:
        raise InputError("The region has no default VPC. Create one (aws ec2 create-default-vpc), or set SubnetIds.")
    subnets.sort(key=lambda subnet: subnet["AvailabilityZone"])
    for index, (name, kind) in enumerate(list(config["available_node_types"].items())):
        instance = kind["node_config"]["InstanceType"]
        offers = ec2.describe_instance_type_offerings(
            LocationType="availability-zone", Filters=[{"Name": "instance-type", "Values": [instance]}]
        )["InstanceTypeOfferings"]
        usable = [s["SubnetId"] for s in subnets if s["AvailabilityZone"] in {offer["Location"] for offer in offers}]
        if usable:
            first = index % len(usable)
            kind["node_config"].setdefault("SubnetIds", usable[first:] + usable[:first])
        elif name == config["head_node_type"] or kind["min_workers"] or len(_worker_types(config)) == 1:
            raise InputError(f"The region does not offer {instance}. Change the type in the template, or the region.")
        else:
            del config["available_node_types"][name]
            say(f"left out: {instance}, which the region does not offer")
    config["provider"]["availability_zone"] = ",".join(subnet["AvailabilityZone"] for subnet in subnets)
    return str(subnets[0]["VpcId"])


def _size(ec2: Any, config: Config, request: Request, say: Say) -> None:
    kinds = _worker_types(config)
    fixed = sum(kind["min_workers"] for kind in kinds)
    workers = request.workers or fixed or 6
    if fixed and workers != fixed:
        raise InputError(f"This template has exactly {fixed} workers. Leave --workers out.")
    if request.replicas > workers:
        raise InputError(f"{request.replicas} replicas need as many workers, not {workers}. Raise --workers.")
    if not fixed:
        # Room for successors to start while the machines that they replace are still up.
        config["max_workers"] = workers + ceil(workers / 3)
        head = config["available_node_types"][config["head_node_type"]]
        head["resources"]["usec_max_workers"] = config["max_workers"]
        for kind in kinds:
            kind["max_workers"] = ceil(config["max_workers"] / max(1, len(kinds) - 1))
    if request.matrix_bytes is not None:
        described = ec2.describe_instance_types(InstanceTypes=[kind["node_config"]["InstanceType"] for kind in kinds])
        each = _SHARE_FOR_BLOCKS * 2**20 * min(t["MemoryInfo"]["SizeInMiB"] for t in described["InstanceTypes"])
        need = request.replicas * request.matrix_bytes
        room = format_bytes(workers * each)
        state = f"{request.replicas} copies need {format_bytes(need)}, and {workers} workers hold {room}"
        if need > workers * each:
            raise InputError(f"{state}. Use at least {ceil(need / each)} workers, or larger instance types.")
        say(f"memory: {state}")


def _pin_image(session: Any, config: Config, say: Say) -> None:
    """One image for the cluster's whole life, though Canonical publishes newer ones."""
    machines = [kind["node_config"] for kind in config["available_node_types"].values()]
    for given in {machine["ImageId"] for machine in machines}:
        image = given
        if given.startswith("resolve:ssm:"):
            image = session.client("ssm").get_parameter(Name=given.removeprefix("resolve:ssm:"))["Parameter"]["Value"]
        found = session.client("ec2").describe_images(ImageIds=[image])["Images"]
        if not found or found[0]["State"] != "available":
            raise InputError(f"The image {image} is not available in this region. Change ImageId in the template.")
        say(f"image: {image} ({found[0].get('Name')})")
        for machine in machines:
            machine["ImageId"] = image if machine["ImageId"] == given else machine["ImageId"]


def fit_config(template: Path, request: Request, say: Say) -> str:
    """Return the config as YAML. Nothing is created until every check has passed."""
    try:
        import boto3
        import yaml
        from botocore.exceptions import BotoCoreError, ClientError
    except ImportError:
        raise InputError('This needs boto3. Run pip install ".[aws]" in the usec-ray checkout.') from None

    config, doing = _load(template), "checking your credentials (set them with `aws configure`)"
    try:
        region = request.region or boto3.Session().region_name or config["provider"]["region"]
        session, config["provider"]["region"] = boto3.Session(region_name=region), region
        caller, ec2 = session.client("sts").get_caller_identity()["Arn"], session.client("ec2")
        say(f"credentials: {caller}, in {region}")
        doing = f"looking for the bucket {request.bucket} (create it, or check its name)"
        session.client("s3").head_bucket(Bucket=request.bucket)
        doing = "looking up the image"
        _pin_image(session, config, say)
        doing = "looking up subnets and instance types"
        vpc = _place(ec2, config, say)
        _size(ec2, config, request, say)
        doing = "setting up roles and the security group (docs/aws.md lists the rights needed)"
        access.ensure_roles(session.client("iam"), caller, request.bucket, create=request.create_roles)
        say(f"roles: {access.HEAD} may read and write {request.bucket}, {access.WORKER} may read it")
        if request.ssh_cidr:
            access.narrow_ssh(ec2, vpc, config["provider"]["security_group"]["GroupName"], request.ssh_cidr)
        say(f"ssh: from {request.ssh_cidr or 'anywhere, by key, unless --ssh-cidr has narrowed it'}")
    except (BotoCoreError, ClientError) as error:
        raise InputError(f"AWS refused while {doing}: {error}") from None
    return str(yaml.safe_dump(config, sort_keys=False))
