"""Prints pip constraints that hold each of Jostle's dependencies at its lower bound."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))[
    "project"
]
extras = project["optional-dependencies"]
(everything,) = extras["all"]
for requirement in [
    *project["dependencies"],
    *(one for extra in re.findall(r"[\w-]+", everything)[1:] for one in extras[extra]),
]:
    if not (bound := re.match(r"([\w.-]+)[^;]*?>=\s*([\w.]+)", requirement)):
        raise SystemExit(f"pyproject.toml: {requirement} has no lower bound")
    print(f"{bound[1]}=={bound[2]}")
