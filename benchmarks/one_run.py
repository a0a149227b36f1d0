"""One measured run in a process of its own: `one_run.py PROBLEM [TABLE.KEY=VALUE ...]`."""

import json
import sys
import time
import warnings
from pathlib import Path

from mpi4py import MPI

import sgfem_dolfinx as sg

from .phases import phases
from .unit import unit_seconds


def resident_bytes(kind: str) -> int:
    """`VmRSS` now, or `VmHWM` at the peak. getrusage would count the parent's peak too."""
    return 1024 * int(Path("/proc/self/status").read_text().split(f"{kind}:")[1].split()[0])


def main(name: str, *overrides: str) -> None:
    comm = MPI.COMM_WORLD
    warnings.filterwarnings("ignore", "the modes that num_modes")
    problem, settings = sg.read_problem(name, overrides=overrides)
    sg.adapt(problem, **{**settings, "max_levels": 1})  # compiles
    with phases() as by_phase:
        start = time.perf_counter()
        result = sg.adapt(problem, **settings)
        seconds = time.perf_counter() - start
    peak = resident_bytes("VmHWM")
    mesh = result.primal.mesh
    cells = comm.allgather(mesh.topology.index_map(mesh.topology.dim).size_local)
    facts = {
        "seconds": seconds,
        "unit": sorted(unit_seconds() for _ in range(5))[2],
        "bytes": comm.allreduce(peak),
        "phases": by_phase,
        "imbalance": max(cells) * comm.size / sum(cells) - 1,
        "status": result.status,
        "goal": result.goal_value,
        "dofs": result.history[-1].dofs,
        "total_dofs": int(result.history["dofs"].sum()),
        "indices": result.history[-1].indices,
        "levels": len(result.history),
    }
    if comm.rank == 0:
        print(json.dumps(facts))


if __name__ == "__main__":
    main(*sys.argv[1:])
