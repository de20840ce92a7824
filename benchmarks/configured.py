"""Calls `module:function` with JAX set up as the command line sets it up, which must come before NetKet's import."""

import sys
from pathlib import Path
from pkgutil import resolve_name

from srlab.experiments.catalog import load
from srlab.stages.launch.process import configure

if __name__ == "__main__":
    sys.path.append(str(Path(__file__).parent))  # where the arenas' factories are
    configure(load("varbench", []).compute)
    resolve_name(sys.argv[1])()
