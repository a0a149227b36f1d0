"""Goal-oriented adaptive stochastic Galerkin finite elements for DOLFINx.

Public are the names below and the modules `domains`, `fields`, `plots` and `rules`.
"""

from . import compat  # noqa: F401 (first, because it finds DOLFINx or says how to get it)

# isort: split
from . import domains, fields, plots, rules
from .adaptivity.marking import Marking, mark, refine
from .chaos.discretization import Discretization
from .chaos.estimate import EnergyEstimate, Estimate, estimate
from .chaos.galerkin_system import GalerkinSystem
from .chaos.reference import reference_solution
from .chaos.solver import Solution, solve
from .data.boundary import Dirichlet, Neumann, Robin
from .data.functional import Functional
from .driver import Interrupted, adapt
from .errors import InputError, LimitError, SolverError
from .files.meshes import read_mesh
from .files.problem_file import read_problem
from .mesh.tags import TaggedMesh
from .problem import Problem
from .results.history import History, Level
from .results.result import Result, load
from .results.solution_field import SolutionField
from .stochastic.distributions import Distribution
from .stochastic.expansion import Expansion
from .stochastic.indices import IndexSet
from .verification import Verification, verify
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
    "Robin",
    "Solution",
    "SolutionField",
    "SolverError",
    "TaggedMesh",
    "Verification",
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
    "verify",
]
