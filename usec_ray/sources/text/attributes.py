"""The dict that networkx writes after an edge. It is parsed, and never run."""

from __future__ import annotations

import ast
from functools import lru_cache

_LONGEST = 2**16


def _number(node: ast.expr) -> float | None:
    match node:
        case ast.Constant(value=int() | float() as value):
            return float(value)
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            return None if (size := _number(operand)) is None else -size
        case ast.Call(func=ast.Attribute(value=ast.Name(id="np")), args=[inner]):  # as in np.float64(2.0)
            return _number(inner)
    return None


@lru_cache(maxsize=256)
def parse_attributes(text: str) -> dict[str, float | None] | None:
    """Each attribute's number, or None where it is something else. None in all if the text is no dict."""
    try:
        tree = ast.parse(text, mode="eval").body if len(text) <= _LONGEST else None
        if not isinstance(tree, ast.Dict):
            return None
        pairs = zip(tree.keys, tree.values, strict=True)
        return {str(key.value): _number(value) for key, value in pairs if isinstance(key, ast.Constant)}
    except (SyntaxError, ValueError, OverflowError, RecursionError, MemoryError):
        return None
