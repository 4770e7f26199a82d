"""An MPC in floating point that shares nothing with the product's: step responses, and scipy's solver."""

import numpy as np
from scipy.optimize import nnls


def least_squares_within(matrix, target, rows, least):
    """The x that minimises ‖matrix·x − target‖ with rows·x ≥ least, by Lawson and Hanson's least distance problem."""
    q, r = np.linalg.qr(matrix)
    free, inverse = np.linalg.solve(r, q.T @ target), np.linalg.inv(r)
    short = least - rows @ free
    scale = max(np.abs(short).max(), 1.0)
    stacked, last = np.vstack([(rows @ inverse).T, short / scale]), np.eye(len(r) + 1)[-1]
    residual = stacked @ nnls(stacked, last, maxiter=2000)[0] - last
    return free - inverse @ residual[:-1] / residual[-1] * scale


def best_moves(step_response, error, count, weight, room, moves):
    """The paper's (11) to (13), in the moves. `error` is r − y over the horizon if nothing is moved."""
    effects = np.column_stack([np.concatenate([np.zeros(i), step_response[: len(error) - i]]) for i in range(count)])
    each, total = np.eye(count), np.tri(count)
    least = np.repeat([moves[0], -moves[1], room[0], -room[1]], count)
    matrix, target = np.vstack([effects, np.sqrt(weight) * each]), np.concatenate([error, np.zeros(count)])
    return least_squares_within(matrix, target, np.vstack([each, -each, total, -total]), least)


def replay(steps, inputs, readings, setpoints, law, levels):
    """(the best level at each tick, given what was really sent before; whether a limit acted there).

    `steps` has each input's step response from one sample on, and `inputs` a column each, the actuator first.
    """
    changes, bias, best, limited = np.diff(inputs, axis=0, prepend=0), 0.0, [], []
    future, last = np.zeros(steps.shape[1] + 1), 0.0
    for tick, reading in enumerate(readings):
        bias += law.bias_gain * (reading - future[0] - bias)
        future[1:] += changes[tick, 1:] @ steps[1:]
        problem = steps[0], setpoints[tick] - bias - future[1 : law.horizon + 1], law.control_horizon, law.move_weight
        move = best_moves(*problem, np.subtract(levels, last), law.move_range)[0]
        limited.append(abs(move - best_moves(*problem, (-1e4, 1e4), (-1e4, 1e4))[0]) > 0.01)
        best.append(last + move)
        future[1:] += changes[tick, 0] * steps[0]
        future, last = np.append(future[1:], future[-1]), inputs[tick, 0]
    return np.array(best), np.array(limited)
