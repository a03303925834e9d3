"""Print pip constraints that hold each dependency in pyproject.toml at its lower bound."""

import re
import sys
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
for requirement in project["dependencies"]:
    if not (found := re.match(r"([\w.-]+)>=([\d.]+)", requirement)):
        sys.exit(f"{requirement!r} has no lower bound. Write it as 'name>=version'.")
    print(f"{found[1]}=={found[2]}")
