"""Remake the manual's figures and pictures, but for speeds."""

import subprocess
import sys
from pathlib import Path

METHODS = ("bayes", "sdc500", "kernel_models", "hants", "tsrm", "fusion")
GUIDES = ("index_sigma", "seasons", "cameras", "sentinel2", "landsat_angles")

if __name__ == "__main__":
    for name in ("accuracy", *METHODS, *GUIDES, "examples", "notebooks"):
        print(f"\n{name}.py", flush=True)
        subprocess.run([sys.executable, Path(__file__).with_name(f"{name}.py")], check=True)
