"""The race's command."""

import argparse
import statistics
import warnings

from ..pages import publish, show
from ..unit import unit_seconds
from .cases import CASES
from .entries import race
from .report import problem_table, summary

_ROUNDS_OF_UNIT = 5


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.race")
    parser.add_argument("problems", nargs="*", help=f"of {', '.join(CASES)}; by default all")
    parser.add_argument("--publish", action="store_true", help="write into docs/performance.md")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.problems if name not in CASES]:
        parser.error(f"unknown problem {unknown[0]}; there are {', '.join(CASES)}")
    if arguments.publish and arguments.problems:
        parser.error("--publish is for the whole race, so that no problem is left out")
    # The fields are cut on purpose.
    warnings.filterwarnings("ignore", "the modes that num_modes cuts off")
    races, units = {}, {}
    for name in arguments.problems or CASES:
        case = CASES[name]()
        races[name] = case, race(case)
        units[name] = statistics.median(unit_seconds() for _ in range(_ROUNDS_OF_UNIT))
        show(problem_table(name, *races[name]))
    if arguments.publish:
        publish("performance.md", "race", summary(races, units))
    else:
        show(summary(races, units))


if __name__ == "__main__":
    main()
