"""Print the paper's three tables beside our own."""

from __future__ import annotations

import argparse
from collections.abc import Sequence

from qifsurvey._support import check_number
from qifsurvey.simulation.study import run_study


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m qifsurvey.simulation", description=__doc__)
    add = parser.add_argument
    add("--samples", type=int, default=500, help="samples of each size (500)")
    add("--upper", type=float, nargs="+", default=[0.8, 1], help="covariates' limits (0.8 1)")
    add("--correlation", type=float, default=0.4, help="of the binary responses (0.4)")
    add("--sizes", type=int, nargs="+", default=[300, 500], help="persons drawn (300 500)")
    add("--n-replicates", type=int, default=500, help="bootstrap replicates (500)")
    add("--seed", type=int, default=0, help="fixes the result, whatever --n-jobs is (0)")
    add("--n-jobs", type=int, default=-1, help="workers (all cores)")
    add("--progress", action=argparse.BooleanOptionalAction, default=True, help="show a bar")
    options = vars(parser.parse_args(arguments))
    try:
        for upper in [check_number("upper", value, 0, 5) for value in options.pop("upper")]:
            print(run_study(upper=upper, **options), end="\n\n", flush=True)
    except ValueError as error:
        parser.error(str(error))


if __name__ == "__main__":
    main()
