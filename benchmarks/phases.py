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
from sgfem_dolfinx.estimation import estimate
from sgfem_dolfinx.galerkin import blocks, samples, stage
from sgfem_dolfinx.linalg.krylov import BlockCG

_WATCHED = [
    ("refinement by DOLFINx", dolfinx.mesh, "refine"),
    ("spaces, transfer", loop, "refine"),
    ("coefficient", samples.Sampler, "__call__"),
    ("loads", Load, "assemble"),
    ("assembly of A_m", blocks.Blocks, "stiffness"),
    ("factorisation", blocks, "mean_solver"),
    ("MatNest set-up", stage.Stage, "solver"),
    ("CG", BlockCG, "solve"),
    ("residuals, goal", loop, "solve"),
    ("parametric estimate", estimate, "parametric"),
    ("spatial estimate", loop, "estimate"),
    ("marking", loop, "mark"),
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
