"""LQR and MPC as differentiable functions and layers, which check their arguments and call the solvers."""
