"""Forwards to examples/deblur.py."""

import runpy
from pathlib import Path

runpy.run_path(str(Path(__file__).resolve().parent.parent / "examples/deblur.py"), run_name=__name__)
