"""Run the benchmarks named on the command line, or all of them, and print Markdown tables."""

import importlib
import os
import platform
import sys
from importlib.metadata import version

from benchmarks.common import matrix_product_rate

NAMES = [
    "normal",
    "mixture",
    "acceleration",
    "multinomial",
    "trial",
    "small",
    "scaling",
    "coverage",
    "smith_pfaffenberger",
]

if __name__ == "__main__":
    chosen = sys.argv[1:] or NAMES
    if not set(chosen) <= set(NAMES):
        sys.exit(f"Choose among: {' '.join(NAMES)}")
    versions = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "scikit-learn"))
    machine = f"{os.cpu_count()} cores ({platform.machine()})"
    print(f"{machine}, Python {platform.python_version()}, {versions}.")
    print(f"A large matrix product runs at {matrix_product_rate() / 1e9:.0f} GFLOP/s.")
    for name in chosen:
        importlib.import_module(f"benchmarks.{name}").main()
