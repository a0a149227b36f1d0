"""Pictures with matplotlib. Each function draws on the axes `ax`, or on new ones, and returns them.

None needs a display. `mesh` and `field` are collective and give every rank the whole picture.
"""

from .charts import convergence, density, indices, sobol
from .maps import field, mesh

__all__ = ["convergence", "density", "field", "indices", "mesh", "sobol"]
