import contextlib
import os
import pty
import subprocess
import termios

import numpy as np
import pytest
from helpers import COMM, ENVIRONMENT, example, python_command, rod

import sgfem_dolfinx as sg


@pytest.mark.ranks
@pytest.mark.parametrize("degree", [1, 2])
def test_it_finds_the_closed_form_behind_a_rough_surrogate(degree):
    """Q = 2 + (1 + y_2 / 2) / (1 + 0.6 y_1), on every mesh."""
    flux = sg.Functional.boundary(1, on="x > 0.999")
    problem = sg.Problem(
        sg.domains.unit_square(COMM),
        sg.fields.affine(1, [0.6]),
        sg.Functional.affine(flux, [None, 0.5 * flux]),
        sg.Functional.boundary_mean("x > 0.999"),
        boundary=[sg.Dirichlet(2, on="x < 1e-9")],
        degree=degree,
    )
    result = sg.adapt(problem)
    check, mean = sg.verify(problem, result, samples=128), np.arctanh(0.6) / 0.6
    std = np.sqrt(13 / 12 / 0.64 - mean**2)
    assert (
        abs(check.mean - 2 - mean)
        < 3 * check.mean_standard_error
        < abs(result.goal_value - 2 - mean)
    )
    assert abs(check.std - std) < 3 * check.std_standard_error < 0.1 * std
    y = np.random.default_rng(0).uniform(-1, 1, (100_000, 2))
    gap = np.abs(2 + (1 + y[:, 1] / 2) / (1 + 0.6 * y[:, 0]) - result.quantity(y)).mean()
    assert check.surrogate_error == pytest.approx(gap, abs=3 * check.surrogate_standard_error)
    assert (check.warnings, check.samples, check.parameters) == ([], 128, 2)


@pytest.mark.ranks
def test_it_draws_the_modes_that_the_run_ignored(recwarn):
    problem = rod(sg.fields.affine(1, lambda m: 0.5 * (m == 9)))
    result = sg.adapt(problem, 1e-3, extra_parameters=1)
    check = sg.verify(problem, result, 100)
    assert (result.converged, result.goal_value) == (True, pytest.approx(1))
    assert abs(check.mean - np.log(3)) < 3 * check.mean_standard_error < 0.05
    assert "contradicts the error estimate" in check.warnings[0]
    assert len(recwarn) == (COMM.rank == 0)


@pytest.mark.ranks
def test_a_stored_run_gives_the_same_on_any_ranks(folder):
    from mpi4py import MPI

    example("heat-sink", tol=0.1, checkpoint=folder / "run")
    together, alone = (
        sg.verify(sg.read_problem("heat-sink", comm)[0], sg.load(folder / "run", comm), 8)
        for comm in (COMM, MPI.COMM_SELF)
    )
    assert (together.mean, together.std) == pytest.approx((alone.mean, alone.std), rel=1e-9)


@pytest.mark.ranks
def test_bad_input():
    problem, other = rod(sg.fields.affine(1, [0.5])), rod(sg.fields.affine(1, [0.4]))
    result, aimless = sg.adapt(problem), sg.Problem(sg.domains.unit_square(COMM), 1, 1)
    hidden = rod(sg.fields.affine(1, lambda m: 3.0 * (m == 9)))
    for arguments, message in [
        ((other, result), "belongs to another problem"),
        ((problem, result, 3), "samples must be at least 8"),
        ((aimless, sg.adapt(aimless)), "with a goal"),
        ((hidden, sg.adapt(hidden, extra_parameters=1)), "must stay positive"),
    ]:
        with pytest.raises(sg.InputError, match=message):
            sg.verify(*arguments)


def test_a_terminal_shows_the_progress():
    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 80))
    settings = ("--set", "adapt.tol=1", "adapt.verify=16")
    command = python_command("-m", "sgfem_dolfinx", "run", "heat-sink", *settings)
    subprocess.run(command, stdout=subprocess.DEVNULL, stderr=terminal, env=ENVIRONMENT, check=True)
    os.close(terminal)
    with contextlib.closing(os.fdopen(screen, "rb", buffering=0)) as output:
        assert b"0/16" in output.read(4096)
