"""One level with 100 parameters, in a process of its own: `many_indices.py INDICES`."""

import heapq
import json
import math
import sys
import time

import sgfem_dolfinx as sg
from sgfem_dolfinx.stochastic.indices import Index, shifted

from .one_run import resident_bytes

PARAMETERS, SQUARES = 100, 64


def leading_indices(count: int) -> list[Index]:
    """Those with the least product of (2 m)^degree over the parameters m."""
    found: list[Index] = []
    waiting: list[tuple[float, Index]] = [(0.0, ())]
    while len(found) < count:
        weight, index = heapq.heappop(waiting)
        found.append(index)
        for m in range(max(len(index), 1), PARAMETERS + 1):
            heapq.heappush(waiting, (weight + math.log(2 * m), shifted(index, m, 1)))
    return found


def _problem(squares: int) -> sg.Problem:
    series = sg.fields.fourier(1, 0.547, 2)
    field = sg.fields.affine(1, [series.mode(m) for m in range(1, PARAMETERS + 1)])
    return sg.Problem(sg.domains.unit_square(h=1 / squares), field, 1, "x * y")


def main(count: int) -> None:
    sg.adapt(_problem(4))  # compiles
    problem, indices = _problem(SQUARES), leading_indices(count)
    before, start = resident_bytes("VmRSS"), time.perf_counter()
    result = sg.adapt(problem, indices=indices)
    facts = {
        "seconds": time.perf_counter() - start,
        "bytes": resident_bytes("VmHWM") - before,
        "dofs": result.history[-1].dofs,
        "active": result.indices.num_parameters,
    }
    print(json.dumps(facts))


if __name__ == "__main__":
    main(int(sys.argv[1]))
