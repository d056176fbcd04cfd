"""Forwards to tests/aws/rehearsal.py."""

import runpy
from pathlib import Path

runpy.run_path(str(Path(__file__).resolve().parent.parent / "tests/aws/rehearsal.py"), run_name=__name__)
