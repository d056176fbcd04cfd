"""usec convert"""

from __future__ import annotations

import click

from usec_ray.cli.common import json_option, print_fields, reading_options, take_reading


def _convert(source: str, dest: str, as_json: bool, **values: object) -> None:
    from usec_ray.sources.convert import convert

    manifest = convert(source, dest, take_reading(values), lambda rows: click.echo(f"{rows} rows written", err=True))
    print_fields({"dest": dest, "shape": manifest["shape"], "shards": len(manifest["shards"])}, as_json)


convert = click.Command(
    "convert",
    params=[click.Argument(["source"]), click.Argument(["dest"]), *reading_options(), json_option()],
    callback=_convert,
    help="Stream a file into a new folder of shards, from which workers read their own rows.",
)
