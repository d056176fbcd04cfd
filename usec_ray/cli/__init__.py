"""The `usec` command. Heavy imports wait until a command runs, so that --help is quick."""

from usec_ray.cli.app import main

__all__ = ["main"]
