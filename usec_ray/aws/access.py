"""Who may do what: the nodes' roles, and the security group."""

from __future__ import annotations

import json
import time
from contextlib import suppress
from typing import Any

from usec_ray.errors import InputError

HEAD, WORKER = "usec-ray-head", "usec-ray-worker"
_PROPAGATION_S = 15.0


def _policy(*statements: dict[str, Any]) -> str:
    return json.dumps({"Version": "2012-10-17", "Statement": [{"Effect": "Allow", **s} for s in statements]})


def _policies(role: str, bucket: str, partition: str, account: str) -> dict[str, str]:
    arn = f"arn:{partition}"
    on_objects = ["s3:GetObject"]
    if role == HEAD:
        on_objects += ["s3:PutObject", "s3:DeleteObject", "s3:AbortMultipartUpload"]
    policies = {
        f"bucket-{bucket}": _policy(
            {"Action": "s3:ListBucket", "Resource": f"{arn}:s3:::{bucket}"},
            {"Action": on_objects, "Resource": f"{arn}:s3:::{bucket}/*"},
        )
    }
    if role == HEAD:
        policies["autoscaler"] = _policy(
            {"Action": ["ec2:Describe*", "ec2:RunInstances"], "Resource": "*"},
            {
                "Action": "ec2:CreateTags",
                "Resource": "*",
                "Condition": {"StringEquals": {"ec2:CreateAction": "RunInstances"}},
            },
            {
                "Action": ["ec2:CreateTags", "ec2:TerminateInstances"],
                "Resource": "*",
                "Condition": {"StringLike": {"ec2:ResourceTag/ray-cluster-name": "usec-*"}},
            },
            {"Action": "iam:PassRole", "Resource": f"{arn}:iam::{account}:role/{WORKER}"},
            {
                "Action": "iam:CreateServiceLinkedRole",
                "Resource": "*",
                "Condition": {"StringEquals": {"iam:AWSServiceName": "spot.amazonaws.com"}},
            },
            {"Action": "ssm:GetParameters", "Resource": f"{arn}:ssm:*::parameter/aws/service/canonical/*"},
        )
    return policies


def _missing(iam: Any, role: str, policies: dict[str, str]) -> bool:
    try:
        attached = iam.get_instance_profile(InstanceProfileName=role)["InstanceProfile"]["Roles"]
        return not attached or not set(policies) <= set(iam.list_role_policies(RoleName=role)["PolicyNames"])
    except iam.exceptions.NoSuchEntityException:
        return True


def _create(iam: Any, role: str, policies: dict[str, str]) -> None:
    trust = _policy({"Principal": {"Service": "ec2.amazonaws.com"}, "Action": "sts:AssumeRole"})
    with suppress(iam.exceptions.EntityAlreadyExistsException):
        iam.create_role(RoleName=role, AssumeRolePolicyDocument=trust)
    with suppress(iam.exceptions.EntityAlreadyExistsException):
        iam.create_instance_profile(InstanceProfileName=role)
    if not iam.get_instance_profile(InstanceProfileName=role)["InstanceProfile"]["Roles"]:
        iam.add_role_to_instance_profile(InstanceProfileName=role, RoleName=role)
    for name, document in policies.items():
        iam.put_role_policy(RoleName=role, PolicyName=name, PolicyDocument=document)


def ensure_roles(iam: Any, caller_arn: str, bucket: str, *, create: bool) -> None:
    _, partition, _, _, account, *_ = caller_arn.split(":")
    wanted = {role: _policies(role, bucket, partition, account) for role in (HEAD, WORKER)}
    missing = [role for role, policies in wanted.items() if _missing(iam, role, policies)]
    if missing and not create:
        raise InputError(f"The role {missing[0]} does not exist, or has no rights on {bucket}. Add --create-roles.")
    for role in missing:
        _create(iam, role, wanted[role])
    if missing:
        # EC2 does not know a new role at once.
        time.sleep(_PROPAGATION_S)


def narrow_ssh(ec2: Any, vpc: str, name: str, cidr: str) -> None:
    """Ray opens SSH to the world in a group that has no rules, and leaves any other group alone."""
    filters = [{"Name": "group-name", "Values": [name]}, {"Name": "vpc-id", "Values": [vpc]}]
    found = ec2.describe_security_groups(Filters=filters)["SecurityGroups"]
    group = found[0] if found else ec2.create_security_group(GroupName=name, VpcId=vpc, Description="usec-ray")
    rules, group_id = group.get("IpPermissions", []), group["GroupId"]
    if old_ssh := [rule for rule in rules if rule.get("FromPort") == 22]:
        ec2.revoke_security_group_ingress(GroupId=group_id, IpPermissions=old_ssh)
    new = [{"IpProtocol": "tcp", "FromPort": 22, "ToPort": 22, "IpRanges": [{"CidrIp": cidr}]}]
    if not any(rule["IpProtocol"] == "-1" for rule in rules):
        new.append({"IpProtocol": "-1", "UserIdGroupPairs": [{"GroupId": group_id}]})
    ec2.authorize_security_group_ingress(GroupId=group_id, IpPermissions=new)
