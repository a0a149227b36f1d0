"""True goal values of the shipped examples, from much tighter runs with P2."""

import sgfem_dolfinx as sg

# The estimate of `square` is mostly of its many weak modes, which spread the quantity and hardly
# move its mean. At this tolerance the mean's correction is 1e-7.
_TOLERANCES = {"l-shape": 2e-7, "slit": 1e-5, "square": 5e-6, "heat-sink": 3e-5, "cube": 1.5e-6}


def true_goal(name: str) -> float:
    problem, _ = sg.read_problem(name, overrides=["space.degree=2"])
    result = sg.adapt(problem, _TOLERANCES[name], theta_space=0.6, theta_param=0.9)
    assert result.converged and result.corrected_goal_value is not None, result.message
    print(f"{name}: true goal {result.corrected_goal_value:.10g}", flush=True)
    return result.corrected_goal_value
