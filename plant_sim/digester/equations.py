"""The parameters, the exact solution, and what the two spatial discretisations share."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import control
import numpy as np
from numpy.typing import ArrayLike, NDArray

from plant_sim.linear import LinearModel
from plant_sim.plant import ParameterError

MINUTE_S = 60.0
Floats = NDArray[np.float64]


@dataclass(frozen=True)
class Parameters:
    """Velocities in heights a minute; exchange and loss rates a minute. The defaults are mid-range."""

    vf: float = 0.0166
    df: float = 0.07695
    vc: float = 0.00015
    dc: float = 0.1894
    kf: float = 0.0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not 0 <= value <= 100 or (name == "vf" and value == 0):
                raise ParameterError(name, f"must be {'above 0' if name == 'vf' else '0 or more'}, up to 100")


@dataclass(frozen=True)
class Point:
    phase: Literal["liquor", "chips"]
    height: float


OUTLET = Point("liquor", 1.0)


def exact_response(p: Parameters, omega_rad_s: ArrayLike, point: Point = OUTLET) -> NDArray[np.complex128]:
    """From steam to a point: the paper's G1 and G2, and their limit where the chips stand still."""
    s, z = 1j * np.asarray(omega_rad_s, float) * MINUTE_S, point.height
    a1, b1 = (s + p.df + p.kf) / p.vf, p.df / p.vf
    if p.vc == 0:
        follows = p.dc / (s + p.dc)
        liquor = np.exp(-z * (a1 - b1 * follows))
        return np.asarray(liquor * follows if point.phase == "chips" and z > 0 else liquor)
    a2, b2 = (s + p.dc) / p.vc, p.dc / p.vc
    # The fast root first and the slow one from their product, so that a small vc loses no digits.
    fast = -(a1 + a2) * (1 + np.sqrt(1 - 4 * (a1 * a2 - b1 * b2) / (a1 + a2) ** 2)) / 2
    slow = (a1 * a2 - b1 * b2) / fast
    slope = b1 - a1 if point.phase == "liquor" else b2 - a2
    return np.asarray(((slope - fast) * np.exp(slow * z) + (slow - slope) * np.exp(fast * z)) / (slow - fast))


def error_bound(
    nominal: NDArray[np.complex128], omega_rad_s: ArrayLike, box: Mapping[str, tuple[float, float]]
) -> Floats:
    """The paper's (19): the largest gap between `nominal` and the exact response, over the box's corners."""
    corners = [Parameters(**dict(zip(box, corner, strict=True))) for corner in itertools.product(*box.values())]
    return np.asarray(np.max([np.abs(exact_response(p, omega_rad_s) - nominal) for p in corners], axis=0))


def assemble(p: Parameters, slope: Floats, inlet: Floats, weights: Floats, points: Mapping[str, Point]) -> LinearModel:
    """The model on a grid where ∂T/∂z = slope @ T + inlet·steam.

    `weights` has a row a point: the share of steam, then of each grid value.
    """
    one = np.eye(len(slope))
    A = np.block([[-p.vf * slope - (p.df + p.kf) * one, p.df * one], [p.dc * one, -p.vc * slope - p.dc * one]])
    B = -np.concatenate([p.vf * inlet, p.vc * inlet])[:, None]
    chips = np.array([[point.phase == "chips"] for point in points.values()])
    C = np.hstack([weights[:, 1:] * ~chips, weights[:, 1:] * chips])
    system = control.ss(A / MINUTE_S, B / MINUTE_S, C, weights[:, :1])
    return LinearModel(system, ("steam",), tuple(points), (0.0,))
