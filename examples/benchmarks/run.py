"""Print the tables of docs/performance.md. Each section runs in a process of its own."""

import argparse
import importlib
import logging
import os
import platform
import subprocess
import sys
from importlib.metadata import version

SECTIONS = (
    "designed",
    "honesty",
    "layouts",
    "fit_speed",
    "speed",
    "search",
    "startup",
    "scale",
    "accuracy",
    "written",
    "treatment",
)


def run_section(name):
    from problems import show

    logging.disable(logging.ERROR)
    show(importlib.import_module(name).tables())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; by default all")
    sections = parser.parse_args().sections
    if unknown := set(sections) - set(SECTIONS):
        parser.error(f"there is no section {unknown.pop()!r}; choose from {', '.join(SECTIONS)}")
    if len(sections) == 1:
        run_section(sections[0])
        return
    software = f"Python {platform.python_version()}, PyMC {version('pymc')}"
    print(f"{software}, {sys.platform} on {platform.machine()}, {os.cpu_count()} cores", flush=True)
    for name in sections or SECTIONS:
        subprocess.run([sys.executable, __file__, name], check=True)


if __name__ == "__main__":
    main()
