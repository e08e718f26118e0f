"""Remake the manual's figures and pictures, but for speeds and those of the published methods."""

import subprocess
import sys
from pathlib import Path

WRITING = ("accuracy", "examples", "notebooks")
PRINTING = {  # and the pages that quote them
    "bayes": "methods/bayes.md",
    "index_sigma": "cuts.md",
    "seasons": "seasons.md",
    "cameras": "seasons.md",
    "sentinel2": "sentinel-2.md",
    "landsat_angles": "inputs.md",
}

if __name__ == "__main__":
    for name in (*WRITING, *PRINTING):
        if name in PRINTING:
            print(f"\n{name}.py: compare with docs/{PRINTING[name]}", flush=True)
        subprocess.run([sys.executable, Path(__file__).with_name(f"{name}.py")], check=True)
