"""Runs the benchmarks, each in a process of its own, and prints their figures beside the targets."""

import argparse
import multiprocessing
import sys
import traceback
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from tests.bench.figure import measure


def benchmarks():
    """Each one's module, by its name."""
    files = sorted(Path(__file__).parent.glob("*/[a-z]*.py"), key=lambda file: file.stem)
    return {file.stem: f"tests.bench.{file.parent.name}.{file.stem}" for file in files}


def show(figure, scale):
    value = f"{figure.value:,.0f}" if abs(figure.value) >= 100 else f"{figure.value:.3g}"
    verdict = f"target {figure.target}{'  MISSED' if figure.missed else ''}" if figure.target and scale == 1 else ""
    print(f"  {figure.name:<76}{value:>12} {figure.unit:<12}{verdict}", flush=True)


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.bench", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"by default all: {', '.join(benchmarks())}")
    parser.add_argument("--scale", type=float, default=1.0, help="a fraction of the full size; targets apply at 1")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(benchmarks()):
        parser.error(f"no such benchmark: {', '.join(sorted(unknown))}")
    broken = []
    for name in arguments.names or benchmarks():
        print(name, flush=True)
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            try:
                for figure in pool.submit(measure, benchmarks()[name], arguments.scale).result():
                    show(figure, arguments.scale)
            except Exception:
                traceback.print_exc()
                broken.append(name)
    if broken:
        sys.exit(f"did not finish: {', '.join(broken)}")


if __name__ == "__main__":
    main()
