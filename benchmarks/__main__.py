"""Run the benchmarks named on the command line, or all, and print a Markdown table."""

import sys
from importlib import import_module

SUITES = ("kernels", "sweeps", "orbits")


def main() -> None:
    chosen = sys.argv[1:] or SUITES
    if not set(chosen) <= set(SUITES):
        sys.exit(f"choose from {', '.join(SUITES)}")
    print("| what | measured | target | met | detail |\n|---|---|---|---|---|")
    for suite in chosen:
        for result in import_module(f"benchmarks.{suite}").measure():
            target = f"{'≤' if result.at_most else '≥'} {result.target:g}"
            row = (result.what, f"{result.value:.3g}", target, "yes" if result.met else "no", result.detail)
            print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
