"""Every experiment, or those named: python -m experiments [NAME ...]"""

import subprocess
import sys

NAMES = [
    "butterfly",
    "fadina_neufeld_schmidt",
    "biagini_oberpriller",
    "balter_pelsser",
    "continuous_limit",
    "corrections",
    "out_of_sample",
    "jet_fuel",
    "longevity",
    "grid_errors",
    "coverage",
]

if unknown := set(sys.argv[1:]) - set(NAMES):
    sys.exit(f"There is no experiment {', '.join(unknown)}; choose from {', '.join(NAMES)}.")
for name in sys.argv[1:] or NAMES:
    print(f"\n{name}", flush=True)
    subprocess.run([sys.executable, "-m", f"experiments.{name}"], check=True)
