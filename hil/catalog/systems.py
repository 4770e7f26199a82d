"""Transfer functions and state-space systems, as a rig file writes them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from hil.catalog.section import Flag, Number, Section
from hil.core.arrays import ComplexArray, FloatArray
from hil.core.durations import SECONDS
from hil.core.errors import KeyProblem

if TYPE_CHECKING:
    import control

# Beyond this degree, a polynomial's coefficients no longer fix its roots in floating point.
MAX_DEGREE = 40

# The matrices are dense, and a step of the plant must stay quick.
MAX_STATES = 200

Polynomial = Annotated[list[Number], Field(min_length=1, max_length=MAX_DEGREE + 1)]
Matrix = Annotated[list[Annotated[list[Number], Field(max_length=MAX_STATES)]], Field(max_length=MAX_STATES)]
TimeUnit = Literal["s", "min", "h"]


def check_denominator(den: list[float]) -> None:
    """Raise `KeyProblem` if a denominator is zero."""
    if not any(den):
        raise KeyProblem("den", "is all zeros")


def check_proper(num: list[float], den: list[float]) -> None:
    """Raise `KeyProblem` if a transfer function has more zeros than poles."""
    if len(np.trim_zeros(num, "f")) > len(np.trim_zeros(den, "f")):
        raise KeyProblem("num", "the transfer function is improper: num has a higher degree than den. Add a pole")


class Ratio(Section):
    """num(s) / den(s), highest power first, with s in radians per `time_unit`."""

    num: Polynomial
    """The numerator, highest power first."""
    den: Polynomial
    """The denominator, highest power first."""
    time_unit: TimeUnit = "s"
    """s is in radians for each of these."""

    @model_validator(mode="after")
    def _not_zero(self) -> Self:
        check_denominator(self.den)
        return self

    def in_seconds(self) -> tuple[list[float], list[float]]:
        """Return the numerator and the denominator for s in rad/s, with no leading zeros."""

        def rescaled(terms: list[float]) -> list[float]:
            scaled = [term * SECONDS[self.time_unit] ** power for power, term in enumerate(reversed(terms))]
            return list(np.trim_zeros(scaled[::-1], "f")) or [0.0]

        return rescaled(self.num), rescaled(self.den)

    def response(self, omega_rad_s: FloatArray) -> ComplexArray:
        """Compute the frequency response."""
        num, den = self.in_seconds()
        return np.asarray(np.polyval(num, 1j * omega_rad_s) / np.polyval(den, 1j * omega_rad_s))


class TransferFunction(Ratio):
    """A proper ratio, continuous or discrete."""

    discrete: Flag = False
    """Powers of z at the rig's sample time, not of s."""

    @model_validator(mode="after")
    def _proper(self) -> Self:
        check_proper(self.num, self.den)
        if self.discrete and self.time_unit != "s":
            raise KeyProblem("time_unit", "a discrete system has none")
        return self

    def system(self, sample_time_s: float) -> control.StateSpace:
        """Return it in state space, in seconds."""
        import control
        from scipy import linalg

        num, den = (np.array(terms) for terms in self.in_seconds())
        num = np.pad(num, (len(den) - len(num), 0)) / den[0]
        den = den / den[0]
        dt = sample_time_s if self.discrete else 0
        order = len(den) - 1
        if not order:
            return control.ss([], [], [], num[0], dt)
        # The companion form, by hand: the libraries take a small leading coefficient for zero.
        A, scale = linalg.matrix_balance(np.vstack([-den[1:], np.eye(order - 1, order)]), permute=False)
        B = np.eye(order, 1) / scale[0, 0]
        C = (num[1:] - num[0] * den[1:]) @ scale
        return control.ss(A, B, C, num[0], dt)


class StateSpace(Section):
    """dx/dt = A x + B u and y = C x + D u, with t in `time_unit`; or the discrete form at the rig's sample time."""

    A: Matrix
    """The state matrix, by rows."""
    B: Matrix
    """The input matrix."""
    C: Matrix
    """The output matrix."""
    D: Matrix | None = None
    """The feedthrough. By default zero."""
    discrete: Flag = False
    """Whether it steps at the rig's sample time."""
    time_unit: TimeUnit = "s"
    """The unit of time of A and B."""

    @model_validator(mode="after")
    def _shapes(self) -> Self:
        if not (self.A and self.B and self.B[0] and self.C):
            raise KeyProblem("A", "a system needs at least one state, one input and one output")
        states = len(self.A)
        inputs = len(self.B[0])
        outputs = len(self.C)
        shapes = {"A": (states, states), "B": (states, inputs), "C": (outputs, states), "D": (outputs, inputs)}
        for key, (rows, columns) in shapes.items():
            matrix = getattr(self, key)
            if matrix is not None and [len(row) for row in matrix] != [columns] * rows:
                raise KeyProblem(key, f"must be {rows} rows of {columns} numbers")
        if self.discrete and self.time_unit != "s":
            raise KeyProblem("time_unit", "a discrete system has none")
        return self

    def system(self, sample_time_s: float) -> control.StateSpace:
        """Return it in seconds."""
        import control

        A = np.array(self.A) / SECONDS[self.time_unit]
        B = np.array(self.B) / SECONDS[self.time_unit]
        D = np.zeros((len(self.C), B.shape[1])) if self.D is None else self.D
        return control.ss(A, B, self.C, D, sample_time_s if self.discrete else 0)
