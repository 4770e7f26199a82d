"""Controller and estimator synthesis in floating point: models in, designed systems out.

`loop_shaping` and `mpc` design controllers, `kalman` and `injection` design estimators, and `reduction` makes a design
smaller. `qp` states the optimisation that an MPC solves at each sample.

Imports only `firmware.errors` and the array types of `firmware.kernel.program`.
"""
