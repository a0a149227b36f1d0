import os
import resource
import shutil
import signal

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import COMM, DATA, example, integral
from scipy import stats

import sgfem_dolfinx as sg

pytestmark = pytest.mark.ranks


def facts(result):
    x = ufl.SpatialCoordinate(result.primal.mesh)
    fields = [result.primal.variance(), result.dual.mean(), result.indicators("dual")]
    return [integral(f * x[0] * ufl.dx) for f in fields] + result.quantity.sample(3).tolist()


def test_a_result_is_saved_whole(folder, method):
    result = example("heat-sink", tol=0.03, method=method)
    result.save(folder / "run.sgfem")
    for comm in (COMM, MPI.COMM_SELF):
        loaded = sg.load(folder / "run.sgfem", comm)
        assert facts(loaded) == pytest.approx(facts(result), rel=1e-12)
        assert list(loaded.history) == list(result.history)
        assert (repr(loaded), loaded.settings, loaded.indices) == (
            repr(result),
            result.settings,
            result.indices,
        )
        assert loaded.primal.apply({"paste": 1}).mean() == pytest.approx(
            result.primal.apply({2: 1}).mean()
        )
    with pytest.raises(sg.InputError, match="exists already"):
        result.save(folder / "run.sgfem")


@pytest.mark.parametrize(
    "law", [stats.triang(0.3), stats.binom(2, 0.3), stats.rv_histogram(([1, 3], [0.0, 1, 2]))]
)
def test_scipy_distributions_and_vectors_survive(folder, law):
    field = sg.fields.affine(1, [0.3], distribution=law)
    result = sg.adapt(
        sg.Problem(sg.domains.unit_square(COMM), field, (1, 2), (0, 1), shape=(2,), degree=2)
    )
    result.save(folder / "run.sgfem")
    loaded = sg.load(folder / "run.sgfem")
    assert loaded.quantity.sample(50) == pytest.approx(result.quantity.sample(50))
    assert loaded.primal.apply((1, 0)).mean() == pytest.approx(result.goal_value / 2)


def problem_with_a_function(comm):
    mesh = sg.domains.l_shape(comm)
    source = fem.Function(fem.functionspace(mesh, ("P", 1)))
    source.interpolate(lambda x: 1 + x[0] ** 2)
    boundary = [sg.Dirichlet("y^2", on=lambda x: x[0] > 0.99)]
    return sg.Problem(mesh, sg.fields.fourier(1, 0.5, 2), source, 1.0, boundary=boundary)


def test_a_run_goes_on_from_other_ranks(folder):
    whole = sg.adapt(problem_with_a_function(COMM), 0.008)
    if COMM.rank == 0:
        alone = problem_with_a_function(MPI.COMM_SELF)
        sg.adapt(alone, 0.008, max_levels=4, checkpoint=folder / "run")
    COMM.barrier()
    early = sg.load(folder / "run")
    assert 3 < len(early.history) < len(whole.history) - 1
    for options in ({"resume": early}, {"resume": True, "checkpoint": folder / "run"}):
        resumed = sg.adapt(problem_with_a_function(COMM), 0.008, **options)
        assert resumed.indices == whole.indices
        assert resumed.history["cells"].tolist() == whole.history["cells"].tolist()
        assert resumed.goal_value == pytest.approx(whole.goal_value, abs=1e-6)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_to_one_rank_keeps_the_last_level(folder, number):
    def watch(result):
        if len(result.history) == 3 and COMM.rank == COMM.size - 1:
            os.kill(os.getpid(), number)

    # Not always the default: a shell's background job ignores SIGINT.
    handler_before = signal.getsignal(number)
    with pytest.raises(sg.Interrupted, match=number.name) as caught:
        example("l-shape", callback=watch, checkpoint=folder / "run")
    stored = sg.load(folder / "run")
    assert (stored.status, stored.converged, len(stored.history)) == ("interrupted", False, 3)
    assert stored.goal_value == caught.value.result.goal_value
    assert signal.getsignal(number) is handler_before


def test_a_killed_reduced_run_goes_on_from_other_ranks(folder):
    def stop(result):
        if len(result.history) == 3:
            signal.raise_signal(signal.SIGTERM)

    whole = sg.adapt(problem_with_a_function(COMM), 0.02, method="reduced")
    if COMM.rank == 0:
        options = {"method": "reduced", "callback": stop, "checkpoint": folder / "run"}
        with pytest.raises(sg.Interrupted):
            sg.adapt(problem_with_a_function(MPI.COMM_SELF), 0.02, **options)
    COMM.barrier()
    early = sg.load(folder / "run")
    resumed = sg.adapt(problem_with_a_function(COMM), 0.02, checkpoint=folder / "run", resume=True)
    assert (resumed.method, resumed.converged) == ("reduced", True)
    assert list(resumed.history)[:2] == list(early.history)[:2]
    assert resumed.goal_value == pytest.approx(whole.goal_value, abs=whole.error_estimate)


def test_a_second_ctrl_c_does_not_wait():
    reached = []

    def press_twice(result):
        for _ in range(2):
            signal.raise_signal(signal.SIGINT)
            reached.append(len(result.history))

    with pytest.raises(sg.Interrupted, match="Ctrl-C"):
        example("l-shape", comm=MPI.COMM_SELF, callback=press_twice)
    assert reached == [1]


def test_a_form_that_makes_its_own_function_resumes():
    def problem():
        mesh = sg.domains.unit_square(COMM)

        def source(v):
            weight = fem.Function(fem.functionspace(mesh, ("P", 1)))
            weight.interpolate(lambda x: 1 + x[0])
            return weight * v * ufl.dx

        return sg.Problem(mesh, sg.fields.affine(1, [0.3]), sg.Functional.from_form(source), 1)

    resumed = sg.adapt(problem(), 1e-3, resume=sg.adapt(problem(), 1e-3, max_levels=3))
    assert len(resumed.history) > 3
    assert resumed.goal_value == pytest.approx(sg.adapt(problem(), 1e-3).goal_value, abs=1e-5)


def test_a_refusal_on_the_way_loses_nothing(folder):
    with pytest.raises(sg.InputError, match="must stay positive"):
        example("l-shape", "coefficient.amplitude=0.85", checkpoint=folder / "run")
    assert len(sg.load(folder / "run").history) > 3


@pytest.mark.parametrize(
    ("change", "part"),
    [
        ("mesh.h=0.125", "mesh"),
        ("coefficient.amplitude=0.0608", "coefficient"),
        ("coefficient.decay=2.1", "coefficient"),
        ("coefficient.distribution=truncated-gaussian", "distribution"),
        ("source.density=1.001", "source"),
        ("goal.radius=0.149", "goal"),
        ("space.degree=2", "degree"),
        ("boundary=[{dirichlet=1}]", "Dirichlet data"),
    ],
)
def test_another_problem_is_refused(folder, change, part):
    example("slit", max_levels=1, checkpoint=folder / "run")
    with pytest.raises(sg.InputError, match=f"run belongs to another problem: its {part}"):
        example("slit", change, max_levels=1, checkpoint=folder / "run", resume=True)


def test_damage_anywhere_is_found(folder):
    content = (DATA / "format-1.sgfem").read_bytes()
    cases = [
        (content[:8] + b"\5" + content[9:], "newer format 5"),
        (content[:-1], "damaged"),
        (b"", "not a checkpoint"),
    ]
    for position in (3, 13, 17, 25, *np.random.default_rng(0).integers(32, len(content), 20)):
        cases.append(
            (
                content[:position] + bytes([content[position] ^ 1]) + content[position + 1 :],
                "damaged",
            )
        )
    for number, (spoilt, message) in enumerate(cases):
        path = folder / f"{number}.sgfem"
        if COMM.rank == 0:
            path.write_bytes(spoilt)
        with pytest.raises(sg.InputError, match=f"{number}.sgfem.*{message}"):
            sg.load(path)


def test_a_failed_write_keeps_the_last_checkpoint(folder):
    first = example("l-shape", max_levels=1, checkpoint=folder / "run")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    if COMM.rank == COMM.size - 1:
        resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
    try:
        with pytest.raises(sg.InputError, match=r"cannot write.*File too large"):
            example("l-shape", max_levels=3, checkpoint=folder / "run", resume=True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert list(sg.load(folder / "run").history) == list(first.history)


def test_no_checkpoint_is_replaced_silently(folder):
    example("l-shape", max_levels=1, checkpoint=folder / "run")
    with pytest.raises(sg.InputError, match="exists already"):
        example("l-shape", checkpoint=folder / "run")
    with pytest.raises(sg.InputError, match="a path goes in checkpoint"):
        example("l-shape", resume=str(folder / "run"))
    with pytest.raises(sg.InputError, match="cannot write to the folder"):
        example("l-shape", checkpoint=folder / "run" / "below")


def test_format_1_still_opens_and_resumes(folder):
    """Never write this file again: every later release must read it as it is."""
    stored = sg.load(DATA / "format-1.sgfem")
    assert (len(stored.history), stored.history[-1].cells, stored.converged) == (3, 32, True)
    assert stored.goal_value == pytest.approx(4.670196315, rel=1e-8)
    again = stored.primal.apply(sg.Functional.boundary_mean("outlet"))
    assert again.coefficients == pytest.approx(stored.quantity.coefficients, rel=1e-6)
    if COMM.rank == 0:
        shutil.copy(DATA / "format-1.sgfem", folder)
    resumed = example(
        DATA / "format-1.toml", tol=1e-3, checkpoint=folder / "format-1.sgfem", resume=True
    )
    assert list(resumed.history)[:2] == list(stored.history)[:-1]
    assert resumed.goal_value == pytest.approx(
        example(DATA / "format-1.toml", tol=1e-3).goal_value, abs=1e-3
    )


def test_format_2_still_opens_and_resumes(folder):
    """Never write this file again. Its layers are in series, but for a weak third mode."""
    stored = sg.load(DATA / "format-2.sgfem")
    quantity, truth = stored.quantity, 2 + 3 * (0.1 * np.exp(0.16) + 0.6 * np.exp(0.09))
    assert (len(stored.history), list(stored.safeguards)) == (2, ["heavy tail"])
    assert quantity.error_estimate == stored.error_estimate == pytest.approx(0.0401, abs=1e-4)
    assert [quantity.mean(), quantity.std()] == pytest.approx([4.31, 0.61729], abs=1e-5)
    assert quantity.distributions[0].support == (-np.inf, np.inf)
    if COMM.rank == 0:
        shutil.copy(DATA / "format-2.sgfem", folder)
    path = folder / "format-2.sgfem"
    resumed = example(DATA / "format-2.toml", tol=5e-3, checkpoint=path, resume=True)
    assert resumed.history[0] == stored.history[0]
    assert resumed.goal_value == pytest.approx(truth, abs=5e-3)


def test_format_3_still_opens_and_resumes(folder):
    """Never write this file again. On its quarter ring, u = hot log(2 / r) / log(2)."""
    stored, mean_k = sg.load(DATA / "format-3.sgfem"), np.exp(0.3**2 / 2)
    truths = {"loss": mean_k * np.pi / np.log(2), "warmth": np.pi * (0.75 / np.log(2) - 0.5)}
    assert stored.converged and stored.quantity.names == ("k", "hot")
    area = integral(1 * ufl.dx(domain=stored.primal.mesh))
    assert area == pytest.approx(0.75 * np.pi, rel=1e-4)
    if COMM.rank == 0:
        shutil.copy(DATA / "format-3.sgfem", folder)
    path = folder / "format-3.sgfem"
    resumed = example(DATA / "format-3.toml", rtol=3e-4, checkpoint=path, resume=True)
    assert len(resumed.history) > len(stored.history)
    for name, truth in truths.items():
        for result in (stored.goals[name], resumed.goals[name]):
            assert result.goal_value == pytest.approx(truth, abs=3 * result.error_estimate)


def test_format_4_still_opens_and_resumes(folder):
    """Never write this file again. Its two layers are in series, and carry a unit flux."""
    stored = sg.load(DATA / "format-4.sgfem")
    layers = [stats.lognorm(0.6, scale=0.5), stats.lognorm(0.3, scale=0.5)]
    mean = 2 + sum(layer.mean() for layer in layers)
    of_uniforms = 2 / 3 * (1 + 6 / np.pi * np.arcsin(0.5 / 2))  # by Spearman's correlation
    std = (of_uniforms + 0.5**2 + sum(layer.var() for layer in layers)) ** 0.5
    assert stored.method == "reduced"
    assert stored.quantity.names == ("head", "tide", "wave", "y_1", "y_2")
    assert stored.quantity([1.5, 0, 0, 1, -2]) == pytest.approx(1.5 + np.cosh(0.6))
    assert stored.quantities["loss"].mean() == pytest.approx(1)
    assert integral(stored.primal.at([1.5, 0, 0, 0, 0]) * ufl.dx) == pytest.approx(2)
    if COMM.rank == 0:
        shutil.copy(DATA / "format-4.sgfem", folder)
    path = folder / "format-4.sgfem"
    resumed = example(DATA / "format-4.toml", tol=1e-4, checkpoint=path, resume=True)
    for result in (stored, resumed):
        expected = pytest.approx([mean, std], abs=3 * result.error_estimate)
        assert [result.goal_value, result.quantity.std()] == expected
    assert resumed.error_estimate < 1e-4 < stored.error_estimate
