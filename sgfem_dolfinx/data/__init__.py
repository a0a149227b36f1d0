"""What users state: functions of space, formulas, functionals and boundary conditions."""
