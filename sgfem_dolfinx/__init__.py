"""Goal-oriented adaptive stochastic Galerkin finite elements for DOLFINx.

Public are the names below and the modules `domains`, `fields`, `plots` and `rules`.
"""

from . import compat  # noqa: F401 (first, because it finds DOLFINx or says how to get it)

# isort: split
from . import domains, fields, plots, rules
from .data.boundary import Dirichlet, Neumann, Robin
from .data.functional import Functional
from .driver import Interrupted, adapt
from .errors import InputError, LimitError, SolverError
from .estimation.energy_estimate import EnergyEstimate
from .expressions import field_of
from .files.meshes import read_mesh
from .files.problem_file import read_problem
from .mesh.tags import TaggedMesh
from .problem import Problem
from .results.expression_field import ExpressionField
from .results.history import History, Level
from .results.result import Result, load
from .results.solution_field import SolutionField
from .steps.discretization import Discretization
from .steps.estimate import Estimate, estimate
from .steps.galerkin_system import GalerkinSystem
from .steps.mark import Marking, mark, refine
from .steps.reference import reference_solution
from .steps.solve import Solution, solve
from .stochastic.distributions import Distribution
from .stochastic.expansion import Expansion, combine
from .stochastic.indices import IndexSet
from .stochastic.joint_law import JointLaw
from .verification import Verification, verify
from .version import __version__

__all__ = [
    "Dirichlet",
    "Discretization",
    "Distribution",
    "EnergyEstimate",
    "Estimate",
    "Expansion",
    "ExpressionField",
    "Functional",
    "GalerkinSystem",
    "History",
    "IndexSet",
    "InputError",
    "Interrupted",
    "JointLaw",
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
    "combine",
    "domains",
    "estimate",
    "field_of",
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
