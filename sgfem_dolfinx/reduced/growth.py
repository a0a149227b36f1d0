"""Enlarges the basis, the clusters and the parameters in view, until the probes are content.

The estimate of the basis' error is the larger of two root mean squares: the outputs' last change
over the pool, and their error at the probes. The change alone can be far too small on a rough
field, and is blind to the clusters. The probes alone are few. All is collective.
"""

import math
from dataclasses import replace

import numpy as np

from .. import fitted
from ..arrays import Floats
from ..surrogates.small_system import packed_size
from ..system import memory
from ..system.parametric_system import ParametricSystem
from ..system.provider import System
from .basis import Basis
from .budget import Budget, Statistics
from .modes import ModeEffect, effect_of_left_out, look_ahead
from .pool import Pool, Probes
from .singularity import checked_for_coercivity
from .softness import SoftCells
from .terms import Outline, Terms

_TINY = 1e-300
_FIRST_NEW_SEED = 200  # of the pool; no other sampling has these
_SIZE_OF_MODE = 0.03  # the memory of its samples, as a share of that of the mean problem
#: The basis and the probes take as much memory as so many chaos coefficients of each solution.
_COLUMNS_OF_FUNCTION = 0.15
_COLUMNS_OF_PROBES = 16


def check_memory(system: System, parameters: int, size: int, growth: float = 1) -> None:
    """Raises `LimitError` if a level with `growth` times as many cells would not fit."""
    if not isinstance(system, ParametricSystem):  # there is no model of other elements' memory
        return
    model = system.model
    ahead = look_ahead(model, parameters)
    matrices = len(model.expansions(model.form.products, range(parameters + 1)))

    def of_terms(mean: float, matrix: float) -> float:
        return _SIZE_OF_MODE * mean * ahead + matrix * (matrices + fitted.PROBES)

    columns = math.ceil(_COLUMNS_OF_FUNCTION * size) + _COLUMNS_OF_PROBES
    per_cell = memory.bytes_per_cell(model, model.degree, columns, of_terms)
    memory.check_fits(system.grid, per_cell, f"{parameters} parameters", growth)


class Growth:
    """The basis on one mesh, as it grows. Later levels on that mesh go on with it."""

    pool: Pool
    #: What the latest probes have measured; `reach` sets them.
    probes: Probes
    left_out: ModeEffect

    def __init__(self, system: System, outline: Outline) -> None:
        self.system = system
        self.outline = outline
        self._former_size = 0
        self._has_solutions = False  # until the first round
        self._seed = 0  # of the pool's points
        self._use(Basis.of_lifts(self._terms()))
        #: The size after each round, and each output's last change then.
        self._rounds: list[tuple[int, Floats]] = []
        #: Whether the residuals are rounding, so that the basis is all that the terms need.
        self._is_complete = False
        #: Whether a larger basis, or more clusters, would not pay.
        self.is_exhausted = False
        self._are_probes_current = False
        self._are_modes_current = False
        self.left_out = ModeEffect.none(len(self.pool.changes))
        #: What the probes have found of the error, over the last change at that time.
        self._distrust = np.ones(len(self.pool.changes))
        self._next_review = fitted.FUNCTIONS_BEFORE_REVIEW * self._breadth
        self._add_functions()

    # --- What is known so far ---------------------------------------------------------------------

    @property
    def basis(self) -> Basis:
        """The present one."""
        return self.pool.basis

    @property
    def _breadth(self) -> int:
        """By how many functions the basis grows for one of each solution."""
        return len(self.system.boundary_values) * (1 if self.system.multipliers is None else 3)

    @property
    def errors(self) -> Floats:
        """Each output's error from the basis and the clusters."""
        if self.is_complete_and_exact:
            return np.zeros_like(self.probes.errors)
        return np.maximum(self.probes.errors, self.pool.last_changes)

    @property
    def rounding(self) -> Floats:
        """Each output's error from rounding. A complete basis leaves no other."""
        if self.is_complete_and_exact:
            return np.maximum(self.probes.rounding, self.probes.errors)
        return self.probes.rounding

    @property
    def has_all_modes(self) -> bool:
        """Whether no further mode can come into view."""
        parameters = self.outline.parameters
        return look_ahead(self.system.model, parameters) == parameters

    @property
    def is_complete_and_exact(self) -> bool:
        """Whether the small system misses nothing but rounding."""
        return self._is_complete and self.basis.terms.is_exact

    def statistics(self) -> Statistics:
        """The outputs', as far as the pool tells them."""
        pool = self.pool
        if not pool.has_goals:
            return Statistics(pool.norms, pool.norms)
        means = pool.solutions.goals @ pool.points.weights
        variances = (pool.solutions.goals - means[:, None]) ** 2 @ pool.points.weights
        return Statistics(means, np.sqrt(variances))

    def mode_errors(self, statistics: Statistics) -> Floats:
        """What the modes left out add to each estimate. If no step can lower that, their noise
        counts only as it changes a goal's deviation."""
        if self.has_all_modes and self.pool.has_goals:
            return self.left_out.on_moments(statistics.deviations)
        return self.left_out.whole

    def irreducible_errors(self, statistics: Statistics) -> Floats:
        """The parts of the outputs' errors that no step can reduce."""
        errors = fitted.ROUNDING_OF_ENERGY * (self.pool.sizes @ self.pool.points.weights) / 100
        if self._are_probes_current:
            errors = self.rounding
        return errors + self.mode_errors(statistics) if self.has_all_modes else errors

    # --- The loop ---------------------------------------------------------------------------------

    def reach(self, budget: Budget) -> None:
        """Go on until the basis and the modes have used no more than their shares of the budget."""
        while True:
            self._reach_in_view(budget)
            if not self._are_modes_current:
                self.left_out = effect_of_left_out(self.probes)
                self._are_modes_current = True
            allowed = fitted.MODES_SHARE * self._targets(budget)
            if self.has_all_modes or np.all(self.left_out.whole <= allowed):
                return
            self._add_modes(allowed)

    def _targets(self, budget: Budget) -> Floats:
        statistics = self.statistics()
        return budget.targets(statistics, self.irreducible_errors(statistics))

    def _allowed(self, budget: Budget) -> Floats:
        """The errors that the basis and the clusters may leave.

        However loose the tolerance is, the small solutions must be roughly right. Or else they
        cannot tell the probes where the tails are.
        """
        share = fitted.BASIS_SHARE + (fitted.MODES_SHARE if self.has_all_modes else 0)
        sizes = self.pool.sizes @ self.pool.points.weights
        loosest = fitted.LOOSEST_BASIS * np.maximum(sizes, self.statistics().deviations)
        return np.minimum(share * self._targets(budget), loosest) + _TINY

    def _reach_in_view(self, budget: Budget) -> None:
        """Enlarge the basis or refine the terms, whichever the probes blame."""
        while True:
            while self._should_add_before_probing(self._allowed(budget)):
                self._add_functions()
            if not self._are_probes_current:
                self.pool = checked_for_coercivity(self.pool)
                self.probes = Probes.of(self.pool, self._allowed(budget))
                self._are_probes_current = True
            probes, allowed = self.probes, self._allowed(budget)
            is_unmet = self.errors > allowed
            self.is_exhausted = False
            if not is_unmet.any():
                return
            of_basis = np.maximum(probes.basis_errors, self.pool.last_changes)
            terms_lead = np.any(is_unmet & (probes.term_errors > of_basis))
            basis_matters = np.any(is_unmet & (of_basis > probes.term_errors / 2))
            if terms_lead and (self._can_add_clusters() or self._can_add_points()):
                self._refine_terms()
            elif basis_matters and self._basis_pays(allowed, budget.tolerances(self.statistics())):
                self._distrust = np.maximum(of_basis / (self.pool.last_changes + _TINY), 1)
                self._add_functions()
            else:
                self.is_exhausted = True
                return

    def _should_add_before_probing(self, allowed: Floats) -> bool:
        """Rounds without probes are cheaper, but gain little where A(y) is far from A_0."""
        if self._is_complete or self._are_probes_current:
            return False
        if self.basis.size >= self._next_review or not self._has_room():
            return False
        is_unmet = self.pool.last_changes > allowed / self._distrust
        if len(self._rounds) > 2:
            first, second, third = (changes for _, changes in self._rounds[-3:])
            is_unmet &= (second < fitted.GOOD_ROUND * first) | (third < fitted.GOOD_ROUND * second)
        return bool(is_unmet.any())

    def _has_room(self) -> bool:
        """Whether the small system may grow by another round."""
        size = self.basis.size + self._breadth * fitted.SUMS_OF_RESIDUALS
        entries = len(self.basis.terms.factors) * packed_size(size)
        return size <= self._most_functions and entries <= fitted.MOST_SMALL_ENTRIES

    @property
    def _most_functions(self) -> int:
        return len(self.basis.lifts) + fitted.MOST_FUNCTIONS * max(self._breadth, 2)

    def _basis_pays(self, allowed: Floats, tolerances: Floats) -> bool:
        """Whether to add functions. A large basis is reviewed each time that it doubles.

        It stops if it would not reach the `allowed` errors at its present rate, and so few full
        solves can meet the run's `tolerances` that they are cheaper than a larger one.
        """
        if self._is_complete or not self._has_room():
            return False
        size = self.basis.size
        if size < self._next_review:
            return True
        earlier_size, earlier_changes = min(self._rounds, key=lambda row: abs(row[0] - size / 2))
        fall = (earlier_changes + _TINY) / (self.pool.last_changes + _TINY)
        # If the error goes like n^-rate, a round's change goes like n^-(rate + 1).
        rates = np.maximum(np.log(fall) / math.log(max(size / earlier_size, 1.1)) - 1, 0)
        will_reach = self.errors * (size / self._most_functions) ** rates <= allowed
        is_correctable = self.errors <= fitted.CORRECTABLE_EXCESS * tolerances
        if self.pool.has_goals and is_correctable.all() and not will_reach.all():
            return False
        self._next_review = 2 * size
        return True

    def _can_add_clusters(self) -> bool:
        count = fitted.CLUSTER_GROWTH * self.outline.clusters
        entries = count * packed_size(self.basis.size)
        has_room = count <= fitted.MOST_CLUSTERS and 2 * entries <= fitted.MOST_SMALL_ENTRIES
        return has_room and not self.basis.terms.has_exact_clusters

    def _can_add_points(self) -> bool:
        has_room = self.outline.points < fitted.MOST_INTERPOLATION_POINTS
        return has_room and self.basis.terms.is_interpolated

    # --- The steps --------------------------------------------------------------------------------

    def _terms(self) -> Terms:
        return Terms(self.system, self.outline)

    def _use(self, basis: Basis) -> None:
        """Take on a basis with new terms."""
        self._soft_cells = SoftCells(self.system, basis.terms.factors)
        self._former_size = max(self._former_size, len(basis.lifts))
        self._renew_pool(basis)
        self._is_complete = False

    def _renew_pool(self, basis: Basis) -> None:
        if self._has_solutions:
            basis = basis.with_rules(self.outline.directions, self.outline.points)
        self.pool = Pool.of(
            basis, self._former_size, self.outline.directions, self._soft_cells, self._seed
        )
        self._are_probes_current = False

    def _add_functions(self) -> None:
        """One round: add the errors at the probes, if they are known; or else the main directions
        of the pool's residuals."""
        pool = self.pool
        larger = pool.basis
        if self._are_probes_current:
            larger = larger.with_errors(self.probes.coordinates, self.probes.full.values)
            # At the same points, later probes would find no error.
            self._seed = _FIRST_NEW_SEED + len(self._rounds)
        if larger.size == pool.basis.size:
            weights = pool.residual_weights(seed=len(self._rounds))
            larger = pool.basis.enlarged(pool.points.y, pool.solutions.coordinates, weights)
        self._is_complete = larger.size == pool.basis.size
        self._former_size = pool.basis.size
        if self._has_solutions:
            self.outline = replace(self.outline, directions=pool.directions())
        self._has_solutions = True
        self._renew_pool(larger)
        self._rounds.append((larger.size, self.pool.last_changes))

    def _refine_terms(self) -> None:
        outline = self.outline
        if self._can_add_clusters():
            outline = replace(outline, clusters=fitted.CLUSTER_GROWTH * outline.clusters)
        if self._can_add_points():
            outline = replace(outline, points=fitted.INTERPOLATION_GROWTH * outline.points)
        self.outline = outline
        self._use(self.basis.for_terms(self._terms()))

    def _add_modes(self, allowed: Floats) -> None:
        """Take in so many modes that the others should meet the `allowed` errors, but none past
        the band that was measured."""
        model, present = self.system.model, self.outline.parameters
        ahead = look_ahead(model, present)
        tails = model.spectrum.tails(ahead)
        least = min(present + (ahead - present) // 6 + 1, ahead)
        for parameters in range(least, ahead + 1):
            if np.all(self.left_out.scaled(tails[parameters], tails[present]).whole <= allowed):
                break
        check_memory(self.system, parameters, self.basis.size)
        directions = self.outline.directions.extended(parameters - len(model.derived))
        self.outline = replace(self.outline, parameters=parameters, directions=directions)
        self._use(self.basis.for_terms(self._terms()))
        self._are_modes_current = False
