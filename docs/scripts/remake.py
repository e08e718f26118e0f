"""Remake the table of accuracy, the worked examples and the notebooks' results."""

import subprocess
import sys
from pathlib import Path

if __name__ == "__main__":
    for name in ("accuracy", "examples", "notebooks"):
        subprocess.run([sys.executable, Path(__file__).with_name(f"{name}.py")], check=True)
