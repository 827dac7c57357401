"""Simulate the coverage of intervals, the size and power of tests, and efficiency."""

from __future__ import annotations

import argparse
import math
from collections.abc import Sequence

from joblib import Parallel, delayed
from tqdm import tqdm

from benchmarks.coverage.scenarios import SCENARIOS
from benchmarks.coverage.tables import COVERAGE, SIZE, Cells, report
from benchmarks.coverage.trial import LEVEL, run_trial


def simulate(
    names: Sequence[str], samples: int, seed: int, n_jobs: int, progress: bool
) -> Cells:
    """Every sample has a random stream of its own, so `n_jobs` changes no result."""
    cells: Cells = {}
    for name in names:
        tasks = (delayed(run_trial)(name, seed, index) for index in range(samples))
        trials = Parallel(n_jobs=n_jobs, return_as="generator")(tasks)
        for records in tqdm(trials, name, samples, disable=not progress):
            for structure, record in records.items():
                cells.setdefault((name, structure), []).append(record)
    return cells


def main() -> None:
    parser = argparse.ArgumentParser(
        "python -m benchmarks.coverage",
        description=__doc__,
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
    )
    parser.add_argument("--samples", type=int, default=1000, help="samples in each cell")
    parser.add_argument("--seed", type=int, default=0, help="fixes every result")
    parser.add_argument("--n-jobs", type=int, default=1, help="processes; -1 for all cores")
    parser.add_argument(
        "--scenarios", nargs="+", choices=SCENARIOS, default=[*SCENARIOS], help="which to run"
    )
    parser.add_argument("--quiet", action="store_true", help="show no progress bars")
    args = parser.parse_args()
    if args.samples < 1 or args.seed < 0 or args.n_jobs == 0:
        parser.error("--samples must be at least 1, --seed at least 0, and --n-jobs not 0")

    names = [name for name in SCENARIOS if name in args.scenarios]
    cells = simulate(names, args.samples, args.seed, args.n_jobs, not args.quiet)
    error = 100 * math.sqrt(LEVEL * (1 - LEVEL) / args.samples)
    print(
        f"{args.samples:,} samples a cell, seed {args.seed}. A rate near 5% or 95% has a "
        f"Monte Carlo error of {error:.1f} points.\n'!' marks coverage outside "
        f"{COVERAGE[0]}-{COVERAGE[1]}% or size outside {SIZE[0]}-{SIZE[1]}%.\n"
    )
    print(report(cells))


if __name__ == "__main__":
    main()
