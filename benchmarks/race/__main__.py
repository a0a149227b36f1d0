"""The race's command."""

import argparse
import warnings

from ..pages import publish
from .cases import CASES
from .entries import race
from .report import problem_table, summary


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
    races, tables = {}, []
    for name in arguments.problems or CASES:
        case = CASES[name]()
        races[name] = case, race(case)
        tables.append(problem_table(name, *races[name]))
        print(tables[-1], end="\n\n", flush=True)
    if arguments.publish:
        publish("performance.md", "race", "\n\n".join([summary(races), *tables]))
    else:
        print(summary(races))


if __name__ == "__main__":
    main()
