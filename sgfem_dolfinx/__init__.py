"""Goal-oriented adaptive stochastic Galerkin finite elements for DOLFINx.

Public are the names below and the modules `domains`, `fields`, `plots` and `rules`.
"""

from . import compat  # noqa: F401 (first, because it finds DOLFINx or says how to get it)

# isort: split
from . import domains, fields, plots, rules
from .adaptivity.continuation import reference_solution
from .adaptivity.estimators import EnergyEstimate, Estimate, estimate
from .adaptivity.history import History, Level
from .adaptivity.marking import Marking, mark, refine
from .adaptivity.result import Result
from .driver import Interrupted, adapt
from .errors import InputError, LimitError, SolverError
from .galerkin.discretization import Discretization
from .galerkin.solution_field import SolutionField
from .galerkin.solver import Solution, solve
from .galerkin.system import GalerkinSystem
from .io.checkpoint import load
from .io.mesh_files import read_mesh
from .io.problem_file import read_problem
from .problem import Problem
from .spatial.boundary import Dirichlet, Neumann
from .spatial.functional import Functional
from .spatial.tags import TaggedMesh
from .stochastic.distributions import Distribution
from .stochastic.expansion import Expansion
from .stochastic.indices import IndexSet
from .version import __version__

__all__ = [
    "Dirichlet",
    "Discretization",
    "Distribution",
    "EnergyEstimate",
    "Estimate",
    "Expansion",
    "Functional",
    "GalerkinSystem",
    "History",
    "IndexSet",
    "InputError",
    "Interrupted",
    "Level",
    "LimitError",
    "Marking",
    "Neumann",
    "Problem",
    "Result",
    "Solution",
    "SolutionField",
    "SolverError",
    "TaggedMesh",
    "__version__",
    "adapt",
    "domains",
    "estimate",
    "fields",
    "load",
    "mark",
    "plots",
    "read_mesh",
    "read_problem",
    "reference_solution",
    "refine",
    "rules",
    "solve",
]
