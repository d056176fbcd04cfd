"""Which files of a folder are the parts of one matrix, as Spark, Hive, Dask and others lay them out."""

from __future__ import annotations

import re
from collections import defaultdict
from urllib.parse import unquote

from usec_ray.errors import InputError
from usec_ray.sources import storage
from usec_ray.sources.notes import Notes, listed, shown

_SUFFIXES = (".npy", ".npz", ".parquet", ".pq", ".parq")
_ABOUT_THE_DATA = re.compile(
    r"(?:readme|license|notice).*|.*(?:\.(?:json|md|ya?ml|crc|lock)|\$folder\$)", re.IGNORECASE
)
_SPLITS = {"train": "train", "training": "train", "test": "test", "testing": "test", "eval": "test"}
_SPLITS |= dict.fromkeys(("validation", "valid", "val", "dev"), "validation")
_OUT_OF = re.compile(r"(.*?)([0-9]{1,9})[-_]of[-_]([0-9]{1,9})(?![0-9])")
_NUMBERED = re.compile(r"([^0-9]*)([0-9]{1,9})(?![0-9])")


def _natural_order(path: str) -> list[list[int | str]]:
    return [
        [int(bit) if i % 2 else bit for i, bit in enumerate(re.split(r"([0-9]+)", name))] for name in path.split("/")
    ]


def _hidden(path: str) -> bool:
    return any(name.startswith((".", "_")) and "=" not in name for name in path.split("/"))


def _is_part(url: str, path: str) -> bool:
    if "." in path.rpartition("/")[2]:
        return path.lower().endswith(_SUFFIXES)
    with storage.open_file(f"{url}/{path}") as file:  # Hive's parts have no ending.
        return file.read(4) == b"PAR1"


def partitions(path: str) -> dict[str, str]:
    """The values in folder names such as year=2024."""
    pairs = (name.partition("=") for name in path.split("/")[:-1])
    return {unquote(name): unquote(value) for name, equals, value in pairs if equals}


def _splits(path: str) -> set[str]:
    return {_SPLITS[word] for word in re.split(r"[^a-z]+", path.lower()) if word in _SPLITS}


def _chosen(paths: list[str], key: str | None, url: str) -> list[str]:
    if key is None:
        if len({frozenset(splits) for splits in map(_splits, paths) if splits}) > 1:
            found = sorted({split for path in paths for split in _splits(path)})
            raise InputError(f"{url} holds the splits {listed(found)}. Name one with --key (key=), or give --key all.")
        return paths
    word = re.compile(rf"(?<![^\W_]){re.escape(key.strip('/'))}(?![^\W_])")
    chosen = [path for path in paths if word.search(path) or _SPLITS.get(key) in _splits(path)]
    if not chosen and key != "all":
        raise InputError(f"No part of {url} has {key!r} in its path. It has {listed(paths)}. Check --key (key=).")
    return chosen or paths


def _check_numbers(paths: list[str], url: str, notes: Notes) -> None:
    promised, numbered = defaultdict[tuple[str, int], set[int]](set), defaultdict[str, set[int]](set)
    for path in paths:
        folder, slash, name = path.rpartition("/")
        if found := _OUT_OF.match(name):
            promised[folder + slash + found[1], int(found[3])].add(int(found[2]))
        elif (found := _NUMBERED.match(name)) and not partitions(path):
            numbered[folder + slash + found[1]].add(int(found[2]))
    for (stem, count), numbers in promised.items():
        if len(numbers) < count:
            raise InputError(f"{url} has only {len(numbers)} of the {count} parts of {shown(stem)}. Copy the rest.")
    for stem, numbers in numbered.items():
        counted = stem.rpartition("/")[2].lower().startswith(("part", "shard", "chunk"))
        first = min(numbers) if min(numbers) <= 1 or not counted else 0
        first = 0 if stem.endswith(("part-", "part.")) else first
        if len(numbers) <= max(numbers) - first and (counted or 2 * len(numbers) > max(numbers) - first):
            gap = next(number for number in range(first, max(numbers)) if number not in numbers)
            notes.warn(f"the parts {shown(stem)} skip number {gap}, which is taken to have no rows. Check the copy.")


def find_parts(url: str, key: str | None, notes: Notes) -> list[str]:
    """Their paths inside the folder, in row order."""
    sizes = storage.files_under(url)
    if any(path.startswith("_temporary/") for path in sizes):
        notes.warn("it has files under _temporary, so the job that wrote it may not have finished. They are left out.")
    if any(path.startswith(("_delta_log/", ".hoodie/")) or path.endswith(".metadata.json") for path in sizes):
        notes.warn("it is a versioned table. Its log is not read, so deleted or replaced rows are read too.")
    visible = sorted((path for path in sizes if not _hidden(path)), key=_natural_order)
    parts = [path for path in visible if _is_part(url, path)]
    if not parts:
        raise InputError(f"The folder {url} has no .npy, .npz or Parquet shards, and is no Zarr store. Name a file.")
    others = sorted(set(visible) - set(parts))
    notes.left_out.update(dict.fromkeys(others[:20], "no part of the matrix"))
    if data := [path for path in others if sizes[path] and not _ABOUT_THE_DATA.fullmatch(path.rpartition("/")[2])]:
        notes.warn(f"left out, as not .npy, .npz or Parquet: {listed(data)}.")
    _check_numbers(parts := _chosen(parts, key, url), url, notes)
    if len({path.count("/") for path in parts}) > 1:
        notes.warn(
            f"the files in its subfolders are read too, such as {shown(max(parts, key=lambda p: p.count('/')))}."
        )
    if empty := [path for path in parts if not sizes[path]]:
        notes.warn(f"taken to have no rows, as they have no bytes: {listed(empty)}. Check the copy.")
    return [path for path in parts if sizes[path]]
