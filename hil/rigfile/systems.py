"""Transfer functions and state-space systems, as a rig file writes them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from hil.core.errors import KeyProblem
from hil.rigfile.base import SECONDS, Flag, Number, Section

if TYPE_CHECKING:
    import control

MAX_DEGREE, MAX_STATES = 40, 200
Polynomial = Annotated[list[Number], Field(min_length=1, max_length=MAX_DEGREE + 1)]
Matrix = Annotated[list[Annotated[list[Number], Field(max_length=MAX_STATES)]], Field(max_length=MAX_STATES)]


class Ratio(Section):
    """num(s) / den(s), highest power first, with s in radians per `time_unit`."""

    num: Polynomial
    den: Polynomial
    time_unit: Literal["s", "min", "h"] = "s"

    @model_validator(mode="after")
    def _not_zero(self) -> Self:
        if not any(self.den):
            raise KeyProblem("den", "is all zeros")
        return self

    def in_seconds(self) -> tuple[list[float], list[float]]:
        def rescaled(terms: list[float]) -> list[float]:
            scaled = [term * SECONDS[self.time_unit] ** power for power, term in enumerate(reversed(terms))]
            return list(np.trim_zeros(scaled[::-1], "f")) or [0.0]

        return rescaled(self.num), rescaled(self.den)

    def response(self, omega_rad_s: NDArray[np.float64]) -> NDArray[np.complex128]:
        num, den = self.in_seconds()
        return np.asarray(np.polyval(num, 1j * omega_rad_s) / np.polyval(den, 1j * omega_rad_s))


class TransferFunction(Ratio):
    discrete: Flag = False
    """Powers of z at the rig's sample time, not of s."""

    @model_validator(mode="after")
    def _proper(self) -> Self:
        if len(np.trim_zeros(self.num, "f")) > len(np.trim_zeros(self.den, "f")):
            raise KeyProblem("num", "the transfer function is improper: num has a higher degree than den. Add a pole")
        if self.discrete and self.time_unit != "s":
            raise KeyProblem("time_unit", "a discrete system has none")
        return self

    def system(self, sample_time_s: float) -> control.StateSpace:
        import control
        from scipy import linalg

        num, den = (np.array(terms) for terms in self.in_seconds())
        num, den = np.pad(num, (len(den) - len(num), 0)) / den[0], den / den[0]
        dt, n = sample_time_s if self.discrete else 0, len(den) - 1
        if not n:
            return control.ss([], [], [], num[0], dt)
        # The companion form, by hand: the libraries take a small leading coefficient for zero.
        A, scale = linalg.matrix_balance(np.vstack([-den[1:], np.eye(n - 1, n)]), permute=False)
        return control.ss(A, np.eye(n, 1) / scale[0, 0], (num[1:] - num[0] * den[1:]) @ scale, num[0], dt)


class StateSpace(Section):
    A: Matrix
    B: Matrix
    C: Matrix
    D: Matrix | None = None
    discrete: Flag = False
    time_unit: Literal["s", "min", "h"] = "s"

    @model_validator(mode="after")
    def _shapes(self) -> Self:
        if not (self.A and self.B and self.B[0] and self.C):
            raise KeyProblem("A", "a system needs at least one state, one input and one output")
        n, m, p = len(self.A), len(self.B[0]), len(self.C)
        for key, rows, columns in (("A", n, n), ("B", n, m), ("C", p, n), ("D", p, m)):
            matrix = getattr(self, key)
            if matrix is not None and [len(row) for row in matrix] != [columns] * rows:
                raise KeyProblem(key, f"must be {rows} rows of {columns} numbers")
        if self.discrete and self.time_unit != "s":
            raise KeyProblem("time_unit", "a discrete system has none")
        return self

    def system(self, sample_time_s: float) -> control.StateSpace:
        import control

        A, B = (np.array(matrix) / SECONDS[self.time_unit] for matrix in (self.A, self.B))
        D = np.zeros((len(self.C), B.shape[1])) if self.D is None else self.D
        return control.ss(A, B, self.C, D, sample_time_s if self.discrete else 0)
