"""Run the benchmarks named on the command line, or all of them, and print Markdown tables."""

import importlib
import os
import platform
import sys
from importlib.metadata import version

# These measure time, so nothing else should run beside them.
TIMED = [
    "normal",
    "imputation",
    "pipeline",
    "mixture",
    "model_search",
    "search_survey",
    "latent_class",
    "multinomial",
    "trial",
    "relatives",
    "repeated",
    "acceleration",
    "small",
    "scaling",
]
# These measure accuracy, and give the same figures on any machine.
UNTIMED = [
    "coverage",
    "sandwich",
    "intervals",
    "imputation_coverage",
    "clustering",
    "accuracy",
    "smith_pfaffenberger",
]

if __name__ == "__main__":
    chosen = sys.argv[1:] or TIMED + UNTIMED
    if not set(chosen) <= set(TIMED + UNTIMED):
        sys.exit(f"Choose among: {' '.join(TIMED + UNTIMED)}")
    versions = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "scikit-learn"))
    machine = f"{os.cpu_count()} cores ({platform.machine()})"
    print(f"{machine}, Python {platform.python_version()}, {versions}.")
    for name in chosen:
        importlib.import_module(f"benchmarks.{name}").main()
