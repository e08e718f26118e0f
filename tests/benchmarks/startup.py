"""The first run of each method, a later one, and `seamcube --help`, each in a new process."""

import json
import os
import subprocess
import sys
import tempfile
import time

METHODS = ("bayes", "sdc500", "rtlsr_mp", "cascade", "hants", "tsrm", "urobot_plus", "urobot")


def table():
    lines = [
        "| method | first run, compiling (s) | later run (s) | compiled again | peak memory (GB) |",
        "|---|---|---|---|---|",
    ]
    for method in METHODS:
        with tempfile.TemporaryDirectory() as cache:
            first, later = (_in_new_process(method, cache) for _ in range(2))
        cells = f"{first['seconds']:.0f}", f"{later['seconds']:.1f}", later["compiled"] or "nothing"
        lines.append(f"| {method} | {' | '.join(map(str, cells))} | {first['peak'] / 1e9:.1f} |")
    started = time.perf_counter()
    subprocess.run([sys.executable, "-m", "seamcube", "--help"], check=True, capture_output=True)
    return "\n".join(
        [*lines, "", f"`seamcube --help` takes {time.perf_counter() - started:.2f} s."]
    )


def _in_new_process(method, cache):
    command, env = [sys.executable, "-m", __spec__.name, method], {"NUMBA_CACHE_DIR": cache}
    done = subprocess.run(command, env=os.environ | env, check=True, capture_output=True)
    return json.loads(done.stdout)


def _measure(method):
    from numba.core import event

    import seamcube
    from tests.benchmarks.harness import peak_memory

    started = time.perf_counter()
    with event.install_recorder("numba:compile") as compiling:
        if method.startswith("urobot"):
            scene = seamcube.simulate.fusion_scene((48, 48))
            seamcube.fuse(scene.fine, scene.coarse, method=method)
        else:
            seamcube.reconstruct(seamcube.simulate.scene((16, 16), end="2022-12-31").stack, method)
    seconds = time.perf_counter() - started
    return {"seconds": seconds, "compiled": len(compiling.buffer) // 2, "peak": peak_memory()}


if __name__ == "__main__":
    print(json.dumps(_measure(sys.argv[1])) if len(sys.argv) > 1 else table())
