"""The command group, and the one place where errors become messages and exit statuses."""

from __future__ import annotations

import atexit
import io
import json
import logging
import os
import sys
import traceback
from contextlib import suppress
from typing import NoReturn

import click

from usec_ray.cli.aws import aws, aws_config
from usec_ray.cli.aws_node import aws_node
from usec_ray.cli.common import BAD_INPUT, FAILED, INTERRUPTED
from usec_ray.cli.convert import convert
from usec_ray.cli.info import info
from usec_ray.cli.plan import plan
from usec_ray.cli.run import run
from usec_ray.errors import ClusterError, InputError
from usec_ray.telling import CLOCK


@click.group(
    commands=[run, plan, info, convert, aws, aws_config, aws_node],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    epilog="Exit status: 0 done, 1 failed while running, 2 bad input or usage, 3 not converged.",
)
@click.version_option(package_name="usec-ray")
def usec() -> None:
    """Iterative matrix computation on cheap, unreliable machines. Try: usec run power"""


def _fail(status: int, message: str, *, shown: bool = False) -> NoReturn:
    if not shown:
        with suppress(OSError):
            click.echo(f"Error: {message}", err=True)
    if "--json" in sys.argv[1:]:
        click.echo(json.dumps({"error": message}))
    sys.exit(status)


def _drop_unwritable_log() -> None:
    """Python would turn a log that cannot be flushed into exit status 120."""
    try:
        sys.stderr.flush()
    except (OSError, AttributeError):
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)


def main() -> NoReturn:
    handler = logging.StreamHandler()
    if sys.argv[1:2] == ["run"] and not (sys.stderr and sys.stderr.isatty()):
        handler.setFormatter(logging.Formatter("%(asctime)s %(message)s", CLOCK))
    logging.getLogger("usec_ray").addHandler(handler)
    atexit.register(_drop_unwritable_log)
    logging.getLogger("usec_ray").propagate = False
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        sys.exit(usec.main(prog_name="usec", standalone_mode=False) or 0)
    except click.ClickException as error:
        error.show()
        _fail(BAD_INPUT, error.format_message(), shown=True)
    except click.Abort:
        _fail(INTERRUPTED, "Interrupted.")
    except InputError as error:
        _fail(BAD_INPUT, str(error))
    except ClusterError as error:
        _fail(FAILED, str(error))
    except Exception as error:
        # For an error in a user's job, the traceback that matters is the one from where it ran.
        remote = type(error.__cause__).__name__ == "RemoteTraceback"
        if remote or not isinstance(error, OSError):
            click.echo(str(error.__cause__) if remote else traceback.format_exc(), err=True, nl=False)
        _fail(FAILED, f"{type(error).__name__}: {error}")
