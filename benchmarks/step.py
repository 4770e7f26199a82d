"""Instructions in a digester step: ours beside dense peers, and against the design model's size.

Ours is built as the product builds it. A peer gets the best of each compiler at -O2 and -O3. Both
sides run the same steps through one counter, and a count stands only if its outputs are the design's.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import control
import numpy as np

from benchmarks import Row, _cortex, _dense
from firmware.emit.c import emit_c
from firmware.kernel.evaluate import IntegerEvaluator
from firmware.kernel.program import to_words
from hil.catalog.assembly import Design
from hil.rigfile.load import load_rig
from hil.workflows.design import design
from targets.system.toolchain import C_FLAGS

M4 = "cortex-m4"
M0 = "cortex-m0"
_STEPS = 60
_FULL_SCALE_K = 64.0
_UNREDUCED = {"estimator.order": 1000}
_TOLERANCE_K = 0.001
_REDUCED_TOLERANCE_K = 0.02


@dataclass(frozen=True)
class Contest:
    """One design, as our kernel and as a dense peer, with the steps that both must take."""

    design: Design
    dense: _dense.DenseLaw
    inputs: np.ndarray
    """Outlet and set point, a row a step."""
    expected: np.ndarray
    """Steam and the estimate, from the design's own matrices in double precision."""


def rows() -> Iterator[Row]:
    """Measure each figure."""
    built_in = _case({})
    unreduced = _case(_UNREDUCED)
    orders = f"{built_in.dense.filter.nstates} + {built_in.dense.controller.nstates} states"
    for cpu, peer, goal in ((M4, "CMSIS-DSP q31", 0.25), (M0, "CMSIS-DSP q31", 0.4), (M4, "software floats", 0.05)):
        theirs, how = _best_peer(built_in, cpu, q31=peer.startswith("CMSIS"))
        ours = _ours(built_in, cpu, _REDUCED_TOLERANCE_K)
        whole = _ours(unreduced, cpu, _TOLERANCE_K)
        what = f"Digester step on {cpu.title()}, against {peer}, both at {orders}"
        yield Row(what, f"{whole / theirs:.3f}×: {whole:,} to {theirs:,} ({how})", f"≤ {goal}×", whole <= goal * theirs)
        yield Row("Ours with the built-in rig's reduced filter", f"{ours:,}")
    for points in (3, 5, 7, 10, 13, 17):
        size = {"model.N": points}
        cut = _case(size)
        whole = _case(size | _UNREDUCED)
        counts = [f"{_ours(c, cpu, t):,}" for cpu in (M4, M0) for c, t in ((cut, np.inf), (whole, _TOLERANCE_K))]
        what = f"Step at N = {points}, {whole.dense.filter.nstates} filter states; with the order left out in brackets"
        yield Row(what, "M4 {} ({}), M0 {} ({})".format(*counts))


def _case(overrides: dict[str, int]) -> Contest:
    designed = design(load_rig("digester", overrides).setup(""))
    estimator, context = designed.spec.sections()[-1]
    observer, _ = estimator.full_filter(context, designed.process)
    # From the set point to the steam, which is the gain on the error.
    feedback = designed.laws["controller"].linear.system[0, 1]
    valve = designed.spec.signals["steam"]
    # From rest, so that the bumpless start has nothing to absorb; and within the actuator's limits.
    setpoint = np.where(np.arange(_STEPS) >= 3, 2.0, 0.0)
    outlet = np.append(0, np.cumsum(np.random.default_rng(0).normal(0.02, 0.05, _STEPS - 1)))
    steam = control.forced_response(feedback, inputs=setpoint - outlet).outputs
    estimate = control.forced_response(observer.system, inputs=[steam, outlet], initial_state=observer.initial).outputs
    controller, _ = _scaled(feedback, np.zeros(feedback.nstates))
    dense = _dense.DenseLaw(
        controller, *_scaled(observer.system, observer.initial), (valve.low, valve.high), _FULL_SCALE_K
    )
    return Contest(designed, dense, np.column_stack([outlet, setpoint]), np.column_stack([steam, estimate.ravel()]))


def _scaled(system: control.StateSpace, start: np.ndarray) -> tuple[control.StateSpace, np.ndarray]:
    """The system and its start, with each state scaled to about the size of the inputs."""
    responses = [np.linalg.matrix_power(system.A, k) @ np.column_stack([system.B, start]) for k in range(_STEPS)]
    sizes = np.abs(responses)[..., :-1].sum(axis=(0, 2)) + np.abs(responses)[..., -1].max(axis=0) / _FULL_SCALE_K
    return control.similarity_transform(system, np.diag(1 / sizes)), start / sizes


def _ours(case: Contest, cpu: str, tolerance_k: float) -> int:
    kernel = case.design.kernel
    sent = {"hold": np.zeros(_STEPS), "outlet": case.inputs[:, 0], "setpoint": case.inputs[:, 1]}
    words = np.column_stack([to_words(sent[port.name], port.frac) for port in kernel.inputs])
    elf = _cortex.build(emit_c(kernel), "zig", cpu, C_FLAGS, kernel.name)
    count, answers = _cortex.run_steps(elf, cpu, words.astype("<i4"), len(kernel.outputs), kernel.name)
    if not np.array_equal(answers, IntegerEvaluator(kernel).run(words)[0]):
        raise RuntimeError(f"our step on {cpu} differs from the integer reference")
    values = {port.name: column * port.resolution for port, column in zip(kernel.outputs, answers.T, strict=True)}
    _check("our step", case, np.column_stack([values["steam"], values["c6_estimate"]]), tolerance_k)
    return count


def _best_peer(case: Contest, cpu: str, *, q31: bool) -> tuple[int, str]:
    sources = (_dense.q31_sources if q31 else _dense.float_sources)(case.dense)
    one = (2**31 if q31 else 1) / _FULL_SCALE_K
    inputs = (case.inputs * one).astype("<i4" if q31 else "<f4")
    counts = []
    for compiler in _cortex.compilers():
        for level in ("-O2", "-O3"):
            # The library's own switch for a build without the CMSIS core, which this function does not use.
            elf = _cortex.build(sources, compiler, cpu, [level, "-I.", "-D__GNUC_PYTHON__", "-DARM_MATH_LOOPUNROLL"])
            count, answers = _cortex.run_steps(elf, cpu, inputs, 2)
            _check(f"the peer from {compiler} {level}", case, answers / one, _TOLERANCE_K)
            counts.append((count, f"{compiler} {level}"))
    count, how = min(counts)
    return count, how + ("" if _cortex.GCC in _cortex.compilers() else f"; {_cortex.GCC} is not installed")


def _check(who: str, case: Contest, outputs: np.ndarray, tolerance_k: float) -> None:
    if not (gap := np.abs(outputs - case.expected).max()) <= tolerance_k:
        raise RuntimeError(f"{who} is {gap:.2g} K from the design, so its count means nothing")
