"""Whole methods in memory beside whitsmooth-rust, on the same seven bands of real series.

python -m tests.benchmarks.pixel_methods [METHOD...] [--pixels N] [--one-thread]
"""

import argparse

import seamcube
from tests.benchmarks.harness import Row, best_time, site_stack, whitsmooth_time

METHODS = ("sdc500", "bayes", "rtlsr_mp", "cascade", "hants")


def run(methods=METHODS, pixels=50_000, two_threads=True):
    stack = site_stack(pixels)
    peer, rows = whitsmooth_time(stack), []
    for method in methods:

        def seconds(workers, method=method):
            return best_time(lambda: seamcube.reconstruct(stack, method, workers=workers))

        one = seconds(1)
        note = f"{one / pixels * 1e6:.0f} µs a pixel-year"
        if two_threads:
            note += f"; two threads {one / seconds(2):.2f} times as fast"
        rows.append(Row(f"{method}, {pixels:,} pixel-years", one, "whitsmooth-rust", peer, note))
    return rows


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("methods", nargs="*", default=METHODS)
    parser.add_argument("--pixels", type=int, default=50_000)
    parser.add_argument("--one-thread", action="store_true")
    given = parser.parse_args()
    print(*run(given.methods, given.pixels, not given.one_thread), sep="\n")
