"""Forwards to tests/runtime/soak.py."""

import runpy
from pathlib import Path

runpy.run_path(str(Path(__file__).resolve().parent.parent / "tests/runtime/soak.py"), run_name=__name__)
