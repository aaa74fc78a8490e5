"""Runs each module of this package that has a `measure()`, and exits with 1 on a missed target."""

import importlib
import os
import pkgutil
import sys
from pathlib import Path

# Before NumPy loads, so that Jostle and its peers all get one thread.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")


def main() -> int:
    folder = Path(__file__).parent
    known = [
        module.name
        for module in pkgutil.iter_modules([str(folder)])
        if "\ndef measure(" in (folder / f"{module.name}.py").read_text(encoding="utf-8")
    ]
    if unknown := set(sys.argv[1:]) - set(known):
        print(f"no benchmark {', '.join(unknown)}; choose from {', '.join(known)}", file=sys.stderr)
        return 2
    missed = 0
    for name in sys.argv[1:] or known:
        print(f"{name}:", flush=True)
        for figure in importlib.import_module(f"benchmarks.{name}").measure():
            print(f"  {figure}", flush=True)
            missed += not figure.met
    return int(missed > 0)


sys.exit(main())
