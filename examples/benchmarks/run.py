"""Print every figure of docs/performance.md. Each section runs in a process of its own."""

import argparse
import importlib
import logging
import os
import platform
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

SECTIONS = ("speed", "search", "startup", "scale", "accuracy")


def run_section(name, folder):
    module = importlib.import_module(name)
    logging.getLogger("pymc").setLevel(logging.CRITICAL)
    for title, table in module.tables(folder):
        print(f"\n{title}\n{table.to_string(float_format='{:.4g}'.format)}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; by default all")
    parser.add_argument(
        "--cases",
        type=Path,
        help="a folder with cases.json and each case's rows; by default the cases are simulated",
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"there is no section {unknown.pop()!r}; choose from {', '.join(SECTIONS)}")
    if arguments.cases and not (arguments.cases / "cases.json").is_file():
        parser.error(f"{arguments.cases} has no cases.json; leave --cases out to simulate them")
    if len(arguments.sections) == 1:
        run_section(arguments.sections[0], arguments.cases)
        return
    software = f"Python {platform.python_version()}, PyMC {version('pymc')}"
    print(f"{software}, {sys.platform} on {platform.machine()}, {os.cpu_count()} cores")
    print(f"The cases are {'read from files' if arguments.cases else 'simulated'}.", flush=True)
    cases = ["--cases", arguments.cases] if arguments.cases else []
    for name in arguments.sections or SECTIONS:
        subprocess.run([sys.executable, __file__, name, *cases], check=True)


if __name__ == "__main__":
    main()
