"""What a user must know of a goal when a run ends, whatever its method. All is collective."""

from .. import fitted
from ..estimation.geometry import geometry_error
from ..system.parametric_system import ParametricSystem
from .method import GoalEstimate
from .progress import Progress


def warnings_for(progress: Progress) -> list[str]:
    """The warnings for a goal on its last level, with those of the method."""
    goal = progress.estimate
    if not isinstance(goal.system, ParametricSystem):
        return goal.warnings(progress.target)
    warnings = []
    # Nitsche's form has such derivatives too, and its flux is as good as an outflow.
    is_nitsche = goal.system.model.form.has_traces
    is_in_verdict = dual_estimate_grows(progress)
    if not (is_nitsche or is_in_verdict) and (reason := unbounded_goal(goal)):
        warnings.append(f"the error estimate cannot be trusted: {reason}")
    if corners := _shallow_corners(goal):
        warnings.append(corners)
    return warnings + goal.warnings(progress.target)


def coarse_mesh_warning(progress: Progress, mesh_error: float) -> str | None:
    """The warning for a run that keeps its mesh, if that has the larger error."""
    allowed = progress.error if progress.tightest is None else progress.tolerance
    if not mesh_error > max(allowed, progress.error):
        return None
    beside = "the estimate of the rest" if progress.tightest is None else progress.asked
    return (
        f"the mesh's error, about {mesh_error:.2g}, is larger than {beside}. With refine=False "
        f"the estimate of {progress.error:.2g} leaves it out"
    )


def unbounded_goal(goal: GoalEstimate) -> str | None:
    """The explanation, if the goal has derivatives that the energy norm does not bound."""
    if goal.dual is None:
        return None
    functional = goal.refinable.model.goal_loads[goal.number]
    if all(term.is_bounded for term in functional.forms):
        return None
    return (
        f"{functional.name} is no bounded functional, as it has a gradient on ds or a second "
        "derivative, so its dual estimate grows with every refinement. Use Functional.outflow "
        "for a flux or a reaction on a Dirichlet part, and Functional.average for a flux or a "
        "stress in a region or round a point"
    )


def dual_estimate_grows(progress: Progress) -> bool:
    """Whether the dual solution has got worse on finer meshes, far from the tolerance."""
    dual = progress.estimate.dual
    before_refinements = [row.zeta_space or 0.0 for row in progress.rows if row.is_refined]
    if dual is None or len(before_refinements) < fitted.REFINEMENTS_TO_DIVERGE:
        return False
    is_far = progress.error > 10 * progress.tolerance
    return is_far and dual.space > fitted.DIVERGING_GROWTH * min(before_refinements)


def _shallow_corners(goal: GoalEstimate) -> str | None:
    """The warning, if a polygon stands for a curved boundary and that changes the goal much."""
    if goal.value is None:
        return None
    effect = geometry_error(goal.refinable, *goal.mean_solutions())
    if effect is None:
        return None
    size, where = effect
    scale = max(abs(goal.value), goal.rough_deviation())
    if size <= max(fitted.CORNERS_MATTER * scale, goal.error):
        return None
    is_curved = goal.refinable.grid.curvature is not None
    order = "" if is_curved else "second order and "
    gmsh_order = "" if is_curved else "Mesh.ElementOrder = 2, "
    return (
        f"the mesh has shallow corners where the boundary is plainly a curve, as near "
        f"{where}. They change the goal by roughly {size:.1g}, which the estimate "
        f"leaves out and no refinement removes. Export it with {order}smaller cells on "
        f"tight curves (in Gmsh: {gmsh_order}Mesh.MeshSizeFromCurvature = 40)"
    )
