"""A drying particle's reduced model as a kernel: one step of its state, and that step's Jacobian.

The state is a (moisture modes), b (temperature modes), then a factor on each transfer coefficient.
The first mode of a field is its mean. With x and u the fields at a few surface points,

    vapour = (φ0(x) + φ1(x) u) ρ(u) − ρ∞
    da/dt = δ(b0) Kx a − Wx (fβ vapour)
    db/dt = (λ(a0) KT b + Wα fα (air − u) − Wβ (fβ vapour)) / s(a0)

A temperature u is in hundreds of kelvin above `ZERO_K`, so that every state is of order one.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from firmware.blocks.nonlinear import Curve, Tabulated, invert
from firmware.kernel.builder import KernelBuilder
from firmware.kernel.expression import Formula, View, formula
from firmware.kernel.program import Floats

ZERO_K = 333.15
UNIT_K = 100.0

# The filter may find a transfer coefficient to be this many times the model's, at the least and the most.
FACTOR_LIMITS = (0.5, 1.5)

# The lowest moisture is a little below zero, since a few modes overshoot in a dry corner.
DRIEST = -0.02

# The coefficients of the two-stage method: see `Stepper`.
_GAMMA = 1 - math.sqrt(0.5)
_STRIDE = (1 - _GAMMA) / _GAMMA

# The most that any mode but a mean may hold.
_LARGEST_RIPPLE = 0.3

# The most that any entry of a step's Jacobian may be.
_LARGEST_SENSITIVITY = 250.0


@dataclass(frozen=True)
class DryingModel:
    """The matrices and tables of the equations above, under their symbols. Time is in seconds."""

    point_moisture: Floats
    """x = point_moisture @ a."""
    point_temperature: Floats
    sensor: Floats
    """The reading is sensor @ b."""
    Kx: Floats
    KT: Floats
    Wx: Floats
    Walpha: Floats
    Wbeta: Floats
    air_humidity: float
    activity: Curve
    activity_per_degree: Curve
    vapour: Curve
    """Its knots span every temperature that the model may take."""
    diffusivity: Curve
    conductivity: Curve
    inverse_capacity: Curve
    """Its last knot is the wettest that the model may be."""

    @property
    def moisture(self) -> slice:
        """Where the state holds a."""
        return slice(0, len(self.Kx))

    @property
    def temperature(self) -> slice:
        """Where the state holds b."""
        return slice(len(self.Kx), self.order)

    @property
    def order(self) -> int:
        """How many states move. The two factors follow them."""
        return len(self.Kx) + len(self.KT)

    @property
    def limits(self) -> tuple[Floats, Floats]:
        """The lowest and highest value of each state."""
        limits = np.tile([-_LARGEST_RIPPLE, _LARGEST_RIPPLE], (self.order + 2, 1))
        limits[0] = DRIEST, self.inverse_capacity.knots[-1]
        limits[self.temperature.start] = self.vapour.knots[[0, -1]]
        limits[self.order :] = FACTOR_LIMITS
        return limits[:, 0], limits[:, 1]


@dataclass(frozen=True)
class _Balance:
    """The rates at one state, and what their Jacobian reuses. A pair is (value, slope)."""

    rates: View
    u: View
    activity: View
    activity_parts: tuple[tuple[View, View], tuple[View, View]]
    saturated: tuple[View, View]
    vapour: View
    diffusivity: tuple[View, View]
    conductivity: tuple[View, View]
    inverse_capacity: tuple[View, View]
    spreading: View
    conduction: View
    convection: View
    heat: View


class Stepper:
    """Two linearly implicit stages on one matrix, M = (I − γhJ)⁻¹ with γ = 1 − √½.

    The step is of second order, and damps the stiff modes of a hot, dry surface completely.
    """

    def __init__(self, kernel: KernelBuilder, model: DryingModel, step_s: float) -> None:
        """Put the model's tables into the kernel."""
        self._kernel = kernel
        self._model = model
        self._stage_s = _GAMMA * step_s
        low, high = model.limits
        self._wet = (low[0], high[0])
        self._hot = (low[model.temperature.start], high[model.temperature.start])
        self._curves = {
            name: Tabulated(kernel, name, getattr(model, name), *reach)
            for reach, names in (
                (self._wet, ("activity", "activity_per_degree", "conductivity", "inverse_capacity")),
                (self._hot, ("vapour", "diffusivity")),
            )
            for name in names
        }

    def limit(self, state: View, value: Formula) -> None:
        """Write state = value, limited to what the tables cover."""
        self._kernel.assign(state, self._kernel.clamp("limited", value, *self._model.limits))

    def advance(self, state: View, air: View) -> tuple[View, View]:
        """Step `state` in place. Return how far it moved, and the rows of ∂(new)/∂(old) for the states that move."""
        k = self._kernel
        n = self._model.order
        before = k.let("before", state[:n])
        first = self._balance(state, air)
        M = self._implicit_matrix(state, first)
        invert(k, M[:n, :n])
        k.assign(M[:n, n:], -(M[:n, :n] @ M[:n, n:]))

        def stage(rates: View, stride: float) -> None:
            push = k.let("push", rates * (stride * self._stage_s))
            moved = k.scratch("moved", state.shape, push.variable.peak + state.variable.peak)
            k.assign(moved[:n], state[:n] + M[:n, :n] @ push)
            k.assign(moved[n:], state[n:])
            self.limit(state, moved)

        stage(first.rates, _STRIDE)
        stage(self._balance(state, air).rates, 1.0)
        # The two stages are I + c (M − I) and M, so their product is c M (M + (1/c − 1) I).
        transition = k.let("transition", M[:n] @ M + M[:n] * (1 / _STRIDE - 1), _LARGEST_SENSITIVITY)
        k.assign(transition, transition * _STRIDE)
        return k.let("change", state[:n] - before), transition

    def _balance(self, state: View, air: View) -> _Balance:
        k = self._kernel
        m = self._model
        curves = self._curves
        a = state[m.moisture]
        b = state[m.temperature]
        x = k.clamp("point_moisture", m.point_moisture @ a, *self._wet)
        u = k.clamp("point_temperature", m.point_temperature @ b, *self._hot)
        parts = curves["activity"].at(x), curves["activity_per_degree"].at(x)
        activity = k.let("point_activity", parts[0][0] + parts[1][0] * u)
        saturated = curves["vapour"].at(u)
        vapour = k.let("excess_vapour", activity * saturated[0] - m.air_humidity)
        evaporation = k.let("evaporation", vapour * state[m.order + 1])
        diffusivity = curves["diffusivity"].at(b[0])
        conductivity = curves["conductivity"].at(a[0])
        inverse_capacity = curves["inverse_capacity"].at(a[0])
        spreading = k.let("spreading", m.Kx[:, 1:] @ a[1:])
        conduction = k.let("conduction", m.KT[:, 1:] @ b[1:])
        convection = k.let("convection", m.Walpha @ k.let("air_lead", air - u))
        heat = k.let("heat", conduction * conductivity[0] + convection * state[m.order] - m.Wbeta @ evaporation)
        water = spreading * diffusivity[0] - m.Wx @ evaporation
        warming = heat * inverse_capacity[0]
        rates = _assembled(k, "rates", (m.order,), [(m.moisture, water), (m.temperature, warming)])
        return _Balance(
            rates=rates,
            u=u,
            activity=activity,
            activity_parts=parts,
            saturated=saturated,
            vapour=vapour,
            diffusivity=diffusivity,
            conductivity=conductivity,
            inverse_capacity=inverse_capacity,
            spreading=spreading,
            conduction=conduction,
            convection=convection,
            heat=heat,
        )

    def _implicit_matrix(self, state: View, at: _Balance) -> View:
        """Write I − γhJ, with the factors' rows."""
        k = self._kernel
        m = self._model
        scale = -self._stage_s
        (_, base_slope), (per_degree, per_degree_slope) = at.activity_parts
        transfer = state[m.order + 1]
        # A negative activity would make evaporation fall as the surface warms, and pivots go negative.
        activity = k.clamp("positive_activity", at.activity, 0.0, 1.0)
        by_x = k.let("vapour_by_x", k.let("activity_by_x", base_slope + per_degree_slope * at.u) * at.saturated[0])
        by_u = k.let("vapour_by_u", per_degree * at.saturated[0] + activity * at.saturated[1])
        columns = [
            (np.s_[:, m.moisture], k.let("evaporation_by_x", by_x * transfer)[:, None] * m.point_moisture),
            (np.s_[:, m.temperature], k.let("evaporation_by_u", by_u * transfer)[:, None] * m.point_temperature),
            (np.s_[:, m.order], formula(0.0)),
            (np.s_[:, m.order + 1], at.vapour),
        ]
        evaporation = _assembled(k, "evaporation_by_state", (len(m.point_moisture), m.order + 2), columns)
        exchange = at.conductivity[0] * m.KT - state[m.order] * (m.Walpha @ m.point_temperature)
        extras: _Parts = [
            (np.s_[:, m.temperature], exchange),
            (np.s_[:, 0], at.conduction * at.conductivity[1]),
            (np.s_[:, m.order], at.convection),
        ]
        heat = _assembled(k, "heat_by_state", (len(m.KT), m.order + 2), [(..., -m.Wbeta @ evaporation)], extras)
        per_heat, per_heat_slope = (k.let("per_heat", part * scale) for part in at.inverse_capacity)
        rows = [
            (m.moisture, -scale * m.Wx @ evaporation),
            (m.temperature, heat * per_heat),
            (np.s_[m.order :], formula(0.0)),
        ]
        extras = [
            (np.s_[m.moisture, m.moisture], at.diffusivity[0] * (scale * m.Kx)),
            (np.s_[m.moisture, m.temperature.start], at.spreading * k.let("by_warmth", at.diffusivity[1] * scale)),
            (np.s_[m.temperature, 0], at.heat * per_heat_slope),
            (np.diag_indices(m.order + 2), formula(1.0)),
        ]
        return _assembled(k, "implicit", (m.order + 2, m.order + 2), rows, extras)


_Parts = Sequence[tuple[Any, Formula]]


def _assembled(k: KernelBuilder, name: str, shape: tuple[int, ...], blocks: _Parts, extras: _Parts = ()) -> View:
    """Write an array that `blocks` fill, with `extras` added in their places. Its range holds their worst case."""
    peak = max(block.peak for _, block in blocks) + sum(extra.peak for _, extra in extras)
    array = k.scratch(name, shape, peak or 1.0)
    for place, block in blocks:
        k.assign(array[place], block)
    for place, extra in extras:
        k.assign(array[place], array[place] + extra)
    return array
