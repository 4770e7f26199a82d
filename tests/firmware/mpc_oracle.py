"""An MPC in floating point that shares nothing with the product's: step responses, and scipy's solver."""

import numpy as np
from scipy.optimize import nnls

# Limits that no test reaches.
_NO_LIMITS = (-1e4, 1e4)
# A limit has acted if it changed the move by more than this.
_LIMITED_MOVE = 0.01


def least_squares_within(matrix, target, rows, least):
    """Find the x that minimises ‖matrix·x − target‖ with rows·x ≥ least, as Lawson and Hanson's least distance."""
    Q, R = np.linalg.qr(matrix)
    unconstrained = np.linalg.solve(R, Q.T @ target)
    R_inverse = np.linalg.inv(R)
    shortfall = least - rows @ unconstrained
    scale = max(np.abs(shortfall).max(), 1.0)
    dual_matrix = np.vstack([(rows @ R_inverse).T, shortfall / scale])
    dual_target = np.eye(len(R) + 1)[-1]
    multipliers, _ = nnls(dual_matrix, dual_target, maxiter=2000)
    residual = dual_matrix @ multipliers - dual_target
    return unconstrained - R_inverse @ residual[:-1] / residual[-1] * scale


def best_moves(step_response, error, tuning, headroom, move_range):
    """Find the optimal moves.

    Args:
        step_response: The output's response to a unit move, from one sample on.
        error: r − y over the horizon, if nothing is moved.
        tuning: Has the control horizon and the move weight.
        headroom: How far the actuator may go, down and up, from where it is.
        move_range: The limits of one move.
    """
    count = tuning.control_horizon
    effects = np.column_stack([np.concatenate([np.zeros(i), step_response[: len(error) - i]]) for i in range(count)])
    each_move = np.eye(count)
    sum_of_moves = np.tri(count)
    return least_squares_within(
        matrix=np.vstack([effects, np.sqrt(tuning.move_weight) * each_move]),
        target=np.concatenate([error, np.zeros(count)]),
        rows=np.vstack([each_move, -each_move, sum_of_moves, -sum_of_moves]),
        least=np.repeat([move_range[0], -move_range[1], headroom[0], -headroom[1]], count),
    )


def replay(steps, inputs, readings, setpoints, law, levels):
    """Find the optimal actuator level at each tick of a recorded run, given what was really sent before.

    Args:
        steps: Each input's step response, from one sample on.
        inputs: A column for each input, the actuator first.
        readings: The measured output at each tick.
        setpoints: The set point at each tick.
        law: The MPC's settings.
        levels: The actuator's limits.

    Returns:
        The optimal levels, and whether a limit acted at each tick.
    """
    changes = np.diff(inputs, axis=0, prepend=0)
    prediction = np.zeros(steps.shape[1] + 1)
    bias = 0.0
    last_level = 0.0
    optimal_levels = []
    limited = []
    for tick, reading in enumerate(readings):
        bias += law.bias_gain * (reading - prediction[0] - bias)
        prediction[1:] += changes[tick, 1:] @ steps[1:]
        error = setpoints[tick] - bias - prediction[1 : law.horizon + 1]
        move = best_moves(steps[0], error, law, np.subtract(levels, last_level), law.move_range)[0]
        unconstrained_move = best_moves(steps[0], error, law, _NO_LIMITS, _NO_LIMITS)[0]
        optimal_levels.append(last_level + move)
        limited.append(abs(move - unconstrained_move) > _LIMITED_MOVE)

        prediction[1:] += changes[tick, 0] * steps[0]
        prediction = np.append(prediction[1:], prediction[-1])
        last_level = inputs[tick, 0]
    return np.array(optimal_levels), np.array(limited)
