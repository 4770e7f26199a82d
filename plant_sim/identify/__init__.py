"""System identification: models and their uncertainty, from logged data.

- `selection` is the entry point for a log. It asks `excitation` what can be held out, fits a `process_model` through
  `process_fit`, and sets that against a state-space model by `comparison`. `intervals` and `drift` say how sure it is.
- `subspace` fits the state-space model. It uses `structure`, `fitter` and `cross_validation` to choose the order and
  the dead times, `dead_time` and `moesp` for first estimates, and `least_squares` to refine the model of
  `output_error`.
- `grey_box` fits the parameters of a physical model, with confidence intervals.
- `error_model` bounds a model's error at each frequency, and `weight` covers that bound with a transfer function.
- `noise` tests and whitens residuals, and `feedback` detects data that was logged in closed loop.

This package takes arrays, never a file. Of the project it may import only `plant_sim.linear`.
"""

# Added to a denominator that may be exactly zero. It is too small to change any other.
TINY = 1e-300


class DataError(ValueError):
    """The data cannot support what was asked of it. The message says why."""
