"""An AWS account in one region."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

from usec_ray.errors import InputError

Json = dict[str, Any]
Say = Callable[[str], object]


class Refused(InputError):
    """AWS said no, or could not be reached."""

    def __init__(self, message: str, code: str = "") -> None:
        super().__init__(message)
        self.code = code


class Account:
    def __init__(self, region: str | None, fallback_region: str) -> None:
        try:
            import boto3
        except ImportError:
            raise InputError('This needs boto3. Install the extra "aws", as with pip install ".[aws]".') from None
        with _translated("reading your AWS profile"):
            self.region: str = region or boto3.Session().region_name or fallback_region
            self._session = boto3.Session(region_name=self.region)
        self._clients: dict[str, object] = {}

    def call(self, service: str, operation: str, **arguments: object) -> Json:
        """Every page of the answer."""
        from botocore.config import Config

        with _translated(f"asking {service} to {operation.replace('_', ' ')}"):
            client: Any = self._clients.get(service) or self._session.client(service, config=Config(connect_timeout=10))
            self._clients[service] = client
            if operation.startswith(("describe", "list")) and client.can_paginate(operation):
                return dict(client.get_paginator(operation).paginate(**arguments).build_full_result())
            return dict(getattr(client, operation)(**arguments) or {})

    @cached_property
    def caller(self) -> str:
        with doing("checking your credentials (set them with `aws configure` or `aws login`)"):
            return str(self.call("sts", "get_caller_identity")["Arn"])

    @property
    def id(self) -> str:
        return self.caller.split(":")[4]

    @property
    def partition(self) -> str:
        return self.caller.split(":")[1]


def filters(**values: list[str]) -> list[Json]:
    return [{"Name": name.replace("_", "-"), "Values": wanted} for name, wanted in values.items()]


@contextmanager
def _translated(action: str) -> Iterator[None]:
    from botocore.exceptions import BotoCoreError, ClientError

    try:
        yield
    except ClientError as error:
        raise Refused(f"{error} ({action})", error.response.get("Error", {}).get("Code", "")) from None
    except BotoCoreError as error:
        raise Refused(f"{error} ({action})") from None


@contextmanager
def doing(action: str) -> Iterator[None]:
    try:
        yield
    except Refused as error:
        raise Refused(f"AWS refused while {action}: {error}", error.code) from None


@contextmanager
def optional(check: str, say: Say) -> Iterator[None]:
    """A check that cannot be made is no reason to stop."""
    try:
        yield
    except Refused as error:
        say(f"warning: could not {check}, and going on without: {error}")


@contextmanager
def unless(*codes: str) -> Iterator[None]:
    try:
        yield
    except Refused as error:
        if error.code not in codes:
            raise
