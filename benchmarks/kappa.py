"""The whole digester: its simulation against scipy, the MPC's step, and the built-in rig's run."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp

import hil
from benchmarks import Row, best_time, hil_cost
from plant_sim.kappa.digester import OPERATING_POINT, Digester, Floats
from plant_sim.kappa.simulation import DigesterPlant

SAMPLE_S = 900.0
DAY = 96
_METHODS = ("RK23", "RK45", "DOP853", "LSODA", "BDF", "Radau")
_TOLERANCES = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6)


class NumpyDigester:
    """The same equations, written apart from the product's, with numpy over all cells at once.

    A row is a cell: 5 solids, 6 entrapped species, the chips' temperature, 6 free species, the liquor's temperature.
    """

    def __init__(self, plant: DigesterPlant, operating_point: dict[str, float]) -> None:
        self.digester = d = plant.digester
        c = d.constants
        wood = d.wood
        start = plant.profile()
        entrapped = start.entrapped * (1 - start.solids.sum(axis=0) / c.wall_density)
        rows = [start.solids, entrapped, start.chip_temperature, start.free, start.liquor_temperature]
        self.state = np.vstack(rows).T.ravel()
        self.chips = d.volumes * d.chip_fractions
        self.free = d.volumes - self.chips
        self.factors = c.rate_multiplier * np.array([*wood.a1, *wood.a2])
        self.activations = np.array([*wood.e1, *wood.e2]) / 8.314462618e-3
        self.unreactive = self._solids(operating_point["lignin"]) * wood.unreactive
        half = c.sulfide_per_lignin / 2
        from_lignin = [half - c.alkali_per_lignin, c.alkali_per_lignin - half, -half, half, 1, 0]
        from_carbohydrate = [-c.alkali_per_carbohydrate, c.alkali_per_carbohydrate, 0, 0, 0, 1]
        self.made = np.array([from_lignin] * 2 + [from_carbohydrate] * 3)
        self.circulated = np.zeros(d.cells)
        for heater in d.heaters:
            self.circulated[heater.from_cell - 1] -= heater.flow
            self.circulated[heater.to_cell - 1] += heater.flow

    @property
    def kappa(self) -> float:
        """The Kappa number at the blow line."""
        solids = self.state[-19:-14]
        return float(self.digester.constants.kappa_per_lignin * solids[:2].sum() / solids.sum())

    def step(self, inputs: dict[str, float], minutes: float, **options: object) -> None:
        """Hold the inputs for some minutes."""
        self.state = solve_ivp(self._slope(inputs), (0, minutes), self.state, **options).y[:, -1]

    def _solids(self, lignin: float) -> Floats:
        groups = np.repeat([lignin, 100 - lignin], [2, 3]) / 100
        return self.digester.constants.chip_density * groups * self.digester.wood.shares

    def _slope(self, u: dict[str, float]) -> Callable[[float, Floats], Floats]:
        d = self.digester
        c = self.digester.constants
        screen = self.digester.extraction_cell
        white = np.array([c.white_alkali, 0, c.white_sulfide, 0, 0, 0]) * u["white_liquor"]
        black = np.array([c.black_alkali, 0, c.black_sulfide, 0, c.black_lignin, c.black_carbohydrate])
        liquor = u["white_liquor"] + u["black_liquor"]
        mixed = (white + black * u["black_liquor"]) / liquor
        pores = 1 - c.chip_density / c.wall_density
        filled = pores - c.chip_density * u["moisture"] / (100 - u["moisture"]) / 1000
        fed_chips = np.concatenate([self._solids(u["lignin"]), filled * mixed, [c.feed_temperature]])
        fed_top = np.append(mixed, c.feed_temperature)
        fed_bottom = [c.wash_alkali, 0, 0, 0, 0, 0, c.wash_temperature]
        top = liquor - filled * u["chip_flow"]
        a = u["chip_flow"] / self.chips
        ratio = self.chips / self.free
        wood_heat = c.chip_density * c.wood_heat_capacity
        liquor_heat = c.liquor_heat_capacity

        def slope(_: float, state: Floats) -> Floats:
            x = state.reshape(-1, 19)
            s = x[:, :5]
            m = x[:, 5:11]
            chip_c = x[:, 11]
            free = x[:, 12:]
            porosity = 1 - s.sum(axis=1) / c.wall_density
            kelvin = chip_c + 273.15
            oh = np.maximum(m[:, 0], 0) / porosity
            hs = np.maximum(m[:, 2], 0) / porosity
            k = self.factors * np.exp(-self.activations / kelvin[:, None])
            r = (k[:, :5] * oh[:, None] + k[:, 5:] * np.sqrt(oh * hs)[:, None]) * np.maximum(s - self.unreactive, 0)
            q = r.sum(axis=1) / c.wall_density
            diffusion = c.diffusion * np.sqrt(kelvin) * np.exp(-c.diffusion_temperature / kelvin)
            inward = diffusion[:, None] * (porosity[:, None] * free[:, :6] - m)
            warmer = free[:, 6] - chip_c

            dx = np.empty_like(x)
            dx[:, :12] = a[:, None] * (np.concatenate([[fed_chips], x[:-1, :12]]) - x[:, :12])
            dx[:, :5] -= r
            dx[:, 5:11] += inward + q[:, None] * free[:, :6] + r @ self.made
            capacity = wood_heat + liquor_heat * np.concatenate([[pores], porosity])
            heat = (c.heat_transfer + liquor_heat * q) * warmer + c.reaction_heat * c.wall_density * q
            dx[:, 11] = (capacity[:-1] * dx[:, 11] + heat) / capacity[1:]

            gained = np.concatenate([[0], np.cumsum(self.circulated - q * self.chips)])
            down = np.concatenate([top + gained[:screen], gained[screen:] - gained[-1] - u["wash_liquor"]])[:, None]
            across = np.diff(np.concatenate([[fed_top], free, [fed_bottom]]), axis=0)
            mixing = -np.maximum(down[:-1], 0) * across[:-1] - np.minimum(down[1:], 0) * across[1:]
            for heater in d.heaters:
                returned = free[heater.from_cell - 1].copy()
                returned[6] = u[heater.name]
                mixing[heater.to_cell - 1] += heater.flow * (returned - free[heater.to_cell - 1])
            dx[:, 12:] = mixing / self.free[:, None]
            dx[:, 12:18] -= ratio[:, None] * inward
            dx[:, 18] -= ratio * c.heat_transfer / liquor_heat * warmer
            return dx.ravel()

        return slope


def swing(samples: int) -> list[dict[str, float]]:
    """The paper's lignin, and a heater that follows it."""
    waves = np.sin(2 * np.pi * np.arange(samples) / 48)
    noise = np.random.default_rng(0).standard_normal(samples)
    return [
        OPERATING_POINT | {"lignin": 28 + 2.8 * wave + 0.28 * draw, "lower_heater": 160 + 3 * wave}
        for wave, draw in zip(waves.tolist(), noise.tolist(), strict=True)
    ]


def _ours(inputs: list[dict[str, float]]) -> Floats:
    plant = DigesterPlant(Digester(), OPERATING_POINT, SAMPLE_S)
    kappa = []
    for row in inputs:
        plant.step([row[name] for name in plant.inputs])
        kappa.append(plant.read()[0])
    return np.array(kappa)


def _scipy(inputs: list[dict[str, float]], method: str, tolerance: float) -> Floats:
    """The implicit methods are told that a cell depends only on its neighbours."""
    peer = NumpyDigester(DigesterPlant(Digester(), OPERATING_POINT, SAMPLE_S), OPERATING_POINT)
    kappa = []
    neighbours = sparse.kron(sparse.diags([1.0] * 3, [-1, 0, 1], (peer.digester.cells,) * 2), np.ones((19, 19)))
    pattern = {"jac_sparsity": neighbours}
    hints = {"LSODA": {"lband": 19, "uband": 19}, "BDF": pattern, "Radau": pattern}
    for row in inputs:
        peer.step(row, SAMPLE_S / 60, method=method, rtol=tolerance, atol=tolerance, **hints.get(method, {}))
        kappa.append(peer.kappa)
    return np.array(kappa)


def _against_scipy() -> Row:
    """Each method gets the loosest tolerance at which its Kappa is as accurate as ours."""
    inputs = swing(DAY // 2)
    exact = _scipy(inputs, "DOP853", 1e-10)
    error = np.abs(_ours(inputs) - exact).max()
    times = dict[tuple[str, float], float]()
    for method in _METHODS:
        for tolerance in _TOLERANCES:
            started = time.perf_counter()
            with np.errstate(all="ignore"):
                accurate = np.abs(_scipy(inputs, method, tolerance) - exact).max() <= error
            took = time.perf_counter() - started
            if accurate:
                times[method, tolerance] = took
            if accurate or took > 3 * min(times.values(), default=np.inf):
                break
    method, tolerance = min(times, key=times.__getitem__)
    ratio = best_time(lambda: _scipy(inputs, method, tolerance)) / best_time(lambda: _ours(inputs), 10)
    measured = f"{ratio:.1f}× {method} at {tolerance:g}, both within {error:.1g} Kappa"
    return Row("Kappa simulation against solve_ivp's best method", measured, "10× or more", ratio >= 10)


def rows() -> Iterator[Row]:
    """Measure each figure."""
    yield _against_scipy()
    week = swing(7 * DAY)
    week_s = best_time(lambda: _ours(week))
    yield Row("Kappa simulation, a week", f"{week_s:.2f} s", "under 2 s", week_s < 2)

    measured_only = {"require": [{"id": "exact", "metric": "firmware.mismatches", "max": 0}], "margins.max_ticks": 100}
    for target, goal in (("stm32f4", 400_000), ("nrf51", None)):
        metrics = hil.run("digester-kappa", target=target, overrides=measured_only).metrics
        count, flash, ram = (metrics[f"firmware.{name}"] for name in ("step_instructions", "flash_bytes", "ram_bytes"))
        measured = f"{count:,.0f} instructions; {flash:,.0f} B of flash, {ram:,.0f} B of RAM"
        yield Row(f"MPC step, {target}", measured, f"{goal:,} or fewer" if goal else "", goal and count <= goal)
    run_s = hil_cost("run", "digester-kappa").seconds
    yield Row("hil run digester-kappa, with its model cached", f"{run_s:.1f} s", "90 s or less", run_s <= 90)
