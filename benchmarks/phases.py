"""The time of a run by phase, from stopwatches round the package's own functions."""

import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest import mock

import dolfinx

from sgfem_dolfinx.adaptivity import loop
from sgfem_dolfinx.assembly.loads import Load
from sgfem_dolfinx.chaos.affine import AffineOperator
from sgfem_dolfinx.chaos.level import ChaosLevel
from sgfem_dolfinx.chaos.lognormal.operator import LogNormalOperator
from sgfem_dolfinx.chaos.method import ChaosMethod, SolvedChaos
from sgfem_dolfinx.linalg.krylov import BlockCG
from sgfem_dolfinx.system import parametric_system, samples

_WATCHED = [
    ("refinement by DOLFINx", dolfinx.mesh, "refine"),
    ("spaces, transfer", SolvedChaos, "refined"),
    ("coefficient", samples.Sampler, "__call__"),
    ("loads", Load, "assemble"),
    ("assembly of A_m", parametric_system.ParametricSystem, "stiffness"),
    ("factorisation", parametric_system, "mean_solver"),
    ("MatNest set-up", ChaosLevel, "solver"),
    ("CG", BlockCG, "solve"),
    ("residuals, goal", ChaosMethod, "solve"),
    ("parametric estimate", AffineOperator, "index_errors"),
    ("parametric estimate", LogNormalOperator, "index_errors"),
    ("spatial estimate", SolvedChaos, "estimate"),
    ("marking", loop, "next_step"),
]


@contextmanager
def phases() -> Iterator[Counter[str]]:
    """Seconds by phase, each without the phases that it calls."""
    seconds: Counter[str] = Counter({name: 0 for name, _, _ in _WATCHED})
    running: list[str] = []

    def watched(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any, **keywords: Any) -> Any:
            running.append(name)
            start = time.perf_counter()
            try:
                return function(*arguments, **keywords)
            finally:
                spent = time.perf_counter() - start
                seconds[running.pop()] += spent
                if running:
                    seconds[running[-1]] -= spent

        return call

    with ExitStack() as stack:
        for name, owner, attribute in _WATCHED:
            stopwatch = watched(name, getattr(owner, attribute))
            stack.enter_context(mock.patch.object(owner, attribute, stopwatch))
        yield seconds
