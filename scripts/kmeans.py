"""Forwards to examples/kmeans.py."""

from pathlib import Path

_EXAMPLE = Path(__file__).resolve().parent.parent / "examples/kmeans.py"
# In this module's own namespace, so that the job travels to other nodes with it.
exec(compile(_EXAMPLE.read_text(), _EXAMPLE, "exec"))
