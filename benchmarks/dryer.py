"""The dryer: its simulation against scipy, its firmware's cost, and its filter over many chips."""

from __future__ import annotations

import copy
import itertools
import math
import time
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import hil
from benchmarks import Row, best_time, hil_cost
from firmware.kernel.evaluate import IntegerEvaluator
from hil.rigfile.load import load_rig
from hil.workflows.design import design
from plant_sim.dryer import equations
from plant_sim.dryer.grid import Floats, make_grid
from plant_sim.dryer.parameters import Parameters
from plant_sim.dryer.simulation import KELVIN_A_MOISTURE, Chip, history

SAMPLES = 221
SAMPLE_TIME_S = 5.0
NOISE_K = 0.2
STEADY_AIR = np.full(SAMPLES, 373.15)
_ADRIFT = 0.05
"""An estimate this far off in the second half of a run is lost, whatever its flag says."""

# The limits of the rig `dryer-control`.
_SURFACE_LIMIT_K = 343.15
_UNHEATED_K = 290.15
_HOTTEST_AIR_K = 393.15
_WETTEST_ALLOWED = 0.115


@dataclass(frozen=True)
class Trial:
    """How the filter did on one chip."""

    nrmse: float
    lost: bool
    false_dry_ticks: int
    saturations: int
    dry_delay_s: float
    """From truly dry until it is called so. NaN if either never happens."""


class Bench:
    """The built-in rig's kernel in exact integers, with no link: what every target computes."""

    def __init__(self, overrides: dict[str, float] | None = None) -> None:
        self._kernel = design(load_rig("dryer", overrides or {}).setup("")).kernel
        self._evaluator = IntegerEvaluator(self._kernel)

    def trial(self, chip: Parameters, air: Floats, random: np.random.Generator) -> Trial:
        """Run the filter on one chip."""
        grid = make_grid(chip)
        (moisture, temperature) = np.hsplit(history(chip, air, SAMPLE_TIME_S), 2)
        true = moisture @ grid.volume
        readings = temperature @ grid.sensor + random.normal(0, NOISE_K, len(air))
        sent = {"hold": 0 * air, "surface": readings, "air": air}
        self._evaluator.reset()
        words, saturations = self._evaluator.run(
            np.column_stack([np.round(sent[port.name] / port.resolution) for port in self._kernel.inputs])
        )
        got = {port.name: column * port.resolution for port, column in zip(self._kernel.outputs, words.T, strict=True)}
        error = got["moisture_estimate"] - true
        lost = got["lost"].any() or np.abs(error[len(error) // 2 :]).max() > _ADRIFT
        false_dry = np.count_nonzero(got["dry"][true >= 0.1])
        called_dry = got["dry"] > 0
        delay_s = SAMPLE_TIME_S * (called_dry.argmax() - (true < 0.1).argmax()) if called_dry.any() else math.nan
        nrmse = np.sqrt(np.mean(error**2)) / np.ptp(true)
        return Trial(nrmse, bool(lost), int(false_dry), int(saturations.sum()), float(delay_s))

    def random_trial(self, seed: int) -> Trial:
        """Any initial moisture, two steps in the air, and both transfer coefficients up to 10% off."""
        random = np.random.default_rng(seed)
        air = np.empty(SAMPLES)
        for start in (0, *np.sort(random.integers(5, SAMPLES - 20, 2))):
            air[start:] = random.uniform(353.15, 393.15)
        heat, mass = random.uniform(0.9, 1.1, 2) * (Parameters.heat_transfer, Parameters.mass_transfer)
        chip = Parameters(initial_moisture=random.uniform(0.3, 1.1), heat_transfer=heat, mass_transfer=mass)
        return self.trial(chip, air, random)


class NumpyChip:
    """The peer: the same balances on the same folded grid, vectorised."""

    def __init__(self, chip: Parameters) -> None:
        self.chip = chip
        self.grid = make_grid(chip)
        self.count = len(self.grid.volume)
        self.surface = np.flatnonzero(self.grid.area)
        self.one, self.other = self.grid.pairs.T.copy()
        nodes = sparse.identity(self.count, format="csr")
        self.gather = sparse.csr_array((nodes[self.one] - nodes[self.other]).T / self.grid.volume[:, None])
        self.exposure = (self.grid.area / self.grid.volume)[self.surface]
        self.sparsity = sparse.kron(np.ones((2, 2)), abs(self.gather) @ abs(self.gather).T)

    def rates(self, _: float, state: Floats, air: float) -> Floats:
        """Return the time derivative of the state."""
        chip = self.chip
        grid = self.grid
        i = self.one
        j = self.other
        x = state[: self.count]
        T = state[self.count :]
        spreading = equations.diffusivity(chip, T)
        xi = x[i]
        xj = x[j]
        water = self.gather @ (grid.for_water * 0.5 * (spreading[i] + spreading[j]) * (xj - xi))
        heat = self.gather @ (grid.for_heat * equations.conductivity(chip, 0.5 * (xi + xj)) * (T[j] - T[i]))
        outer = T[self.surface]
        vapour = equations.activity(chip, x[self.surface], outer) * equations.saturated_vapour(outer)
        evaporation = chip.mass_transfer * (vapour - chip.air_humidity)
        water[self.surface] -= self.exposure * evaporation / chip.dry_density
        heat[self.surface] += self.exposure * (chip.heat_transfer * (air - outer) - chip.latent_heat * evaporation)
        return np.concatenate([water, heat / equations.heat_capacity(chip, x)])

    def history(self, method: str, tolerance_k: float, give_up_s: float) -> Floats | None:
        """A call a sample, each starting from the longest step of the call before."""
        states = [np.repeat([self.chip.initial_moisture, self.chip.initial_temperature], self.count)]
        options = {"atol": tolerance_k / np.repeat([KELVIN_A_MOISTURE, 1.0], self.count), "rtol": 1e-12}
        options |= {"jac_sparsity": self.sparsity} if method in ("BDF", "Radau") else {}
        step_s = None
        deadline = time.perf_counter() + give_up_s
        for air in STEADY_AIR[1:]:
            run = solve_ivp(
                self.rates, (0, SAMPLE_TIME_S), states[-1], method, args=(air,), first_step=step_s, **options
            )
            if not run.success or time.perf_counter() > deadline:
                return None
            states.append(run.y[:, -1])
            step_s = np.diff(run.t).max()
        return np.array(states)


def _truth_rows() -> Iterator[Row]:
    chip = Parameters()
    peer = NumpyChip(chip)
    converged = Chip(chip, SAMPLE_TIME_S, tolerance_k=1e-8)
    exact = []
    for air in STEADY_AIR:
        exact.append(converged.state.copy())
        converged.step([air])

    def worst_k(states: Floats) -> float:
        return float(np.max(np.abs(states - exact) * np.repeat([KELVIN_A_MOISTURE, 1.0], peer.count)))

    def ours() -> Floats:
        return history(chip, STEADY_AIR, SAMPLE_TIME_S, peer.grid)

    ours_s = best_time(ours, 9)
    ours_k = worst_k(ours())
    speed = SAMPLES * SAMPLE_TIME_S / ours_s
    yield Row("The simulation against real time", f"{speed:,.0f}×", "≥ 500×", speed >= 500)

    best = (math.inf, "", 0.0)
    for method in ("RK23", "RK45", "DOP853", "LSODA", "BDF", "Radau"):
        # The loosest tolerance that is as accurate as ours. A method already far behind is not waited for.
        for tolerance_k in np.geomspace(0.1, 1e-5, 9):
            with np.errstate(all="ignore"):
                states = peer.history(method, tolerance_k, 2 * best[0])
                if states is not None and worst_k(states) <= ours_k:
                    seconds = best_time(lambda m=method, t=tolerance_k: peer.history(m, t, math.inf))
                    best = min(best, (seconds, method, worst_k(states)))
                    break
    ratio = best[0] / ours_s
    measured = (
        f"{ratio:.1f}× ({1e3 * ours_s:.1f} ms at {ours_k:.2g} K; {best[1]} {1e3 * best[0]:.0f} ms at {best[2]:.2g} K)"
    )
    yield Row("The simulation against solve_ivp's best method", measured, "≥ 10×", 10 <= ratio < math.inf)


def _firmware_rows() -> Iterator[Row]:
    limits = (
        ("stm32f4", "step_instructions", "Instructions in a step, Cortex-M4", 600_000),
        ("nrf51", "flash_bytes", "Bytes of flash, nRF51", 64 * 1024),
        ("nrf51", "ram_bytes", "Bytes of RAM, nRF51", 12 * 1024),
    )
    for target, wanted in itertools.groupby(limits, lambda limit: limit[0]):
        metrics = hil.run("dryer", target=target).metrics
        for _, name, what, most in wanted:
            value = metrics[f"firmware.{name}"]
            yield Row(what, f"{value:,.0f}", f"≤ {most:,}", value <= most)
    seconds = hil_cost("run", "dryer").seconds
    yield Row("`hil run dryer`, cached", f"{seconds:.1f} s", "≤ 30 s", seconds <= 30)


def _filter_rows() -> Iterator[Row]:
    bench = Bench()
    trials = [bench.random_trial(seed) for seed in range(1000)]
    lost = sum(trial.lost for trial in trials)
    early = sum(trial.false_dry_ticks > 0 for trial in trials)
    yield Row("Lost, of 1,000 random chips", str(lost), "≤ 20", lost <= 20)
    yield Row("The same: called dry early", str(early), "0", early == 0)
    yield Row("The same: nrmse at the median", f"{np.median([trial.nrmse for trial in trials]):.3f}")

    no_margin = Bench({"estimator.dry_margin": 0.0})
    delay_s = np.nanmean([trial.dry_delay_s for trial in trials[:200]])
    least_s = np.nanmean([no_margin.random_trial(seed).dry_delay_s for seed in range(200)])
    goal = f"≤ {least_s:.1f} s, as with no margin"
    yield Row("Mean delay of the call, over the first 200", f"{delay_s:.1f} s", goal, bool(delay_s <= least_s))


def fixed_schedule(chips: list[Parameters]) -> Floats:
    """Find the fastest fixed schedule of the air that is safe for all of these chips.

    Each sample gets the hottest air that leaves every surface within the limit. It ends when every chip is dry enough.
    """
    plants = [Chip(chip, SAMPLE_TIME_S) for chip in chips]

    def excess_k(air: float) -> float:
        trials = [copy.copy(plant) for plant in plants]
        for trial in trials:
            trial.state = trial.state.copy()
            trial.step([air])
        return max(trial.read()[0] for trial in trials) - _SURFACE_LIMIT_K

    schedule = []
    while max(plant.read()[1] for plant in plants) > _WETTEST_ALLOWED:
        air = _HOTTEST_AIR_K if excess_k(_HOTTEST_AIR_K) <= 0 else brentq(excess_k, _UNHEATED_K, _HOTTEST_AIR_K)
        schedule.append(air)
        for plant in plants:
            plant.step([air])
    return np.array(schedule)


def _control_rows() -> Iterator[Row]:
    corners = list(itertools.product((0.5, 1.0), (40.5, 49.5)))
    chips = [Parameters(initial_moisture=moisture, heat_transfer=heat) for moisture, heat in corners]
    schedule = fixed_schedule(chips)
    fixed_s = len(schedule) * SAMPLE_TIME_S
    fixed_k_s = (schedule - _UNHEATED_K).sum() * SAMPLE_TIME_S
    for chip in chips:
        plant = Chip(chip, SAMPLE_TIME_S)
        for air in schedule:
            plant.step([air])
        overrides = {"plant.initial_moisture": chip.initial_moisture, "plant.heat_transfer": chip.heat_transfer}
        result = hil.run("dryer-control", target="host", overrides=overrides)
        time_s = result.metrics["drying.time_s"]
        heat_share = result.metrics["drying.heating_k_s"] / fixed_k_s
        stopped_at = result.trace["moisture"][result.trace["done"].argmax()]
        yield Row(
            f"dryer-control against a fixed schedule: moisture {chip.initial_moisture}, α {chip.heat_transfer}",
            f"{time_s:.0f} s against {fixed_s:.0f} s; {heat_share:.2f} of the heat; "
            f"ends at {stopped_at:.3f} against {plant.read()[1]:.3f}",
            "passes, no slower",
            result.passed and time_s <= fixed_s,
        )


def rows() -> Iterator[Row]:
    """Measure each figure."""
    yield from _truth_rows()
    yield from _firmware_rows()
    yield from _filter_rows()
    yield from _control_rows()
