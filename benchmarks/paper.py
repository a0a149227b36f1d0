"""Published numbers: Bespalov, Praetorius, Rocchi, Ruggeri (2019), doi:10.1016/j.cma.2018.10.041.

"Independent" numbers are those of a separate NumPy implementation with DOLFINx's refinement.
"""

from typing import NamedTuple

#: For each problem: the example, its overrides, and the paper's reference goal, effectivity indices
#: and rate.
PROBLEMS = {
    "square": ("square", [], -3.180377e-3, (7, 14), 0.55),
    "l-shape": ("l-shape", [], 1.789774e-2, (3.5, 5), 2 / 3),
    "l-shape, decay 4": (
        "l-shape",
        ["coefficient.decay=4", "coefficient.amplitude=0.832"],
        1.855648e-2,
        (3.5, 5),
        3 / 4,
    ),
    "slit": ("slit", [], 1.44497, (2, 2.6), 2 / 3),
}


class Configuration(NamedTuple):
    problem: str
    theta_space: float
    theta_param: float
    extra_parameters: int
    tol: float
    #: Levels, indices and unknowns.
    paper: tuple[int, int, int]
    #: Indices, unknowns and goal.
    independent: tuple[int, int, float]

    @property
    def example(self) -> str:
        return PROBLEMS[self.problem][0]

    def holds(self, dofs: int, goal: float) -> bool:
        """The band: the independent size within a factor 2, its goal within a tenth of `tol`."""
        _, size, value = self.independent
        return size / 2 <= dofs <= 2 * size and abs(goal - value) <= self.tol / 10


CONFIGURATIONS = [
    Configuration(*row)
    for row in [
        ("square", 0.5, 0.9, 1, 7e-6, (27, 19, 710_467), (14, 405_314, -3.179587e-3)),
        ("square", 0.5, 0.9, 2, 7e-6, (25, 30, 786_390), (19, 1_041_105, -3.179847e-3)),
        ("square", 0.25, 0.9, 1, 7e-6, (43, 22, 552_442), (22, 499_466, -3.179674e-3)),
        ("square", 0.25, 0.9, 2, 7e-6, (42, 39, 979_017), (30, 866_880, -3.179902e-3)),
        ("l-shape", 0.3, 0.8, 1, 1e-5, (37, 20, 725_800), (20, 638_740, 1.789574e-2)),
        ("l-shape", 0.15, 0.95, 1, 1e-5, (62, 29, 789_670), (29, 855_732, 1.789583e-2)),
        ("l-shape, decay 4", 0.3, 0.8, 1, 1e-5, (37, 12, 458_568), (12, 465_768, 1.856256e-2)),
        ("l-shape, decay 4", 0.15, 0.95, 1, 1e-5, (63, 17, 552_857), (17, 512_040, 1.856255e-2)),
        ("slit", 0.3, 0.8, 1, 6e-4, (33, 21, 706_398), (21, 648_900, 1.444770)),
        ("slit", 0.15, 0.8, 1, 6e-4, (56, 28, 759_136), (21, 673_512, 1.444776)),
    ]
]

MARKING_PAIRS = [(0, 1), (1, 0), (1, 1), (0.6, 1), (1, 0.6), (0.2, 0.8)]
RADII, RADII_TOLERANCE = (0.15, 0.3, 0.4, 0.5), 7e-3

#: Energy norms stored in the authors' toolbox, Stochastic T-IFISS 1.2, and the digits that hold.
ENERGIES = {"unit square": (0.190117, 5), "L-shape": (0.470149, 5), "cookie": (0.18986, 4)}
