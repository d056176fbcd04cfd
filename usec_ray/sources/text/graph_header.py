"""What the comments above an edge list declare, in the styles of SNAP and KONECT."""

from __future__ import annotations

import re
from itertools import takewhile

from usec_ray.sources.graphs.graph import Declared

_KONECT = re.compile(r"% *(sym|asym|bip)\b[ \t]*([a-z_]*)")
_KONECT_SIZES = re.compile(r"%[ \t]*([0-9]{1,18})(?:[ \t]+([0-9]{1,18})[ \t]+([0-9]{1,18}))?")
_SNAP = re.compile(
    r"#\s*((?:(?:(?:un)?directed|(?:un)?weighted|bipartite|signed|temporal)[, ]+){1,4})(?:graph|network)", re.I
)
_SNAP_SIZES = re.compile(r"#\s*Nodes:\s*([0-9]{1,18})\s+Edges:\s*([0-9]{1,18})", re.I)
_SNAP_COLUMNS = re.compile(r"#\s*FromNodeId", re.I)


def declared(sample: str) -> Declared | None:
    """None if the text has no such header."""
    lines = (line.strip() for line in sample.split("\n", 200)[:200] if line.strip())
    comments = list(takewhile(lambda line: not line[0].isdigit(), lines))
    if comments and (konect := _KONECT.match(comments[0])):
        sizes = _KONECT_SIZES.fullmatch(comments[1]) if len(comments) > 1 else None
        return Declared(
            undirected=konect[1] == "sym",
            bipartite=konect[1] == "bip",
            weighted=konect[2] != "unweighted" if konect[2] else None,
            repeats_add_up=konect[2] == "positive",
            edges=int(sizes[1]) if sizes else None,
            numbered=(int(sizes[2]), int(sizes[3])) if sizes and sizes[2] else (),
        )
    kinds = {word for found in map(_SNAP.match, comments) if found for word in re.findall(r"\w+", found[1].lower())}
    sizes = next(filter(None, map(_SNAP_SIZES.match, comments)), None)
    if not (kinds or sizes or any(map(_SNAP_COLUMNS.match, comments))):
        return None
    return Declared(
        undirected="undirected" in kinds,
        bipartite="bipartite" in kinds,
        weighted=True if kinds & {"weighted", "signed"} else False if "unweighted" in kinds else None,
        edges=int(sizes[2]) if sizes else None,
        nodes=int(sizes[1]) if sizes else None,
    )
