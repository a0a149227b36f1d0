"""All that the paper's method does differently for a log-normal field.

The field is a = exp(g_0 + sum_m y_m t_m(x)), with standard normal y_m and the *modes* t_m, so the
P_nu are Hermite polynomials. The expansion of a in these has no end, and the operator is no finite
sum of G_m (x) A_m. But at each point x, the matrix E[a P_nu P_mu] is exactly a_0 L L^T, and L is
cheap to apply. So the operator is never assembled: it is applied point by point.

The symbols, in all files here:

- a_0 is the mean E[a], and A_0 the stiffness matrix with all inputs at their means.
- L is the *shift* at a point: P_nu(y + t) = sum_mu L[nu, mu] P_mu(y). It acts on the indices.
- D takes a finite element function to its values and gradients at the quadrature points.
- C is the form's small matrix at a point: b(a; u, v) = the sum over the points of a (Dv)^T C (Du).
- B = D^T a_0 C L L^T D is the Galerkin operator.
- B' = D^T a_0 C L^-T L^-1 D is its counterpart with the inverse matrix of the indices.
  A_0^-1 B' A_0^-1 is an upper bound of B^-1: it preconditions CG, and it measures residuals.

The files, each after those that it builds on:

- `shift`: L, as a list of steps that each add a multiple of one row to another.
- `pointwise_form`: D and C, from the user's form.
- `kernel`: the call of the compiled loop over the points.
- `sweeps`: the products with B and B' on one rank.
- `loads`: the chaos coefficients of a load or a goal that holds the field.
- `product`: the operator as CG and the spatial estimator need it.
- `operator`: the same with the parametric estimate, from the detail indices.
- `heavy_tail`: the safeguard for the degrees past the detail indices.
- `clusters`: merges the many points of a weighted sum into a few thousand.
- `exponential_sums`: the chaos expansion of a weighted sum of the field's values.
- `direct_terms`: adds that expansion to a quantity that holds the field.
- `limits`: the reasons for which only a log-normal run stalls.

"Log-normal fields" in docs/method.md has the mathematics.
"""
