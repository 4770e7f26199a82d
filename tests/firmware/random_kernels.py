"""Seeded random kernels and inputs, for checking each language against the integer reference.

A kernel means nothing, but uses every feature of the builder in a random order, on vectors short
enough to be written out and long enough to become loops. Every result reaches an output.
"""

import contextlib

import numpy as np

from firmware.errors import DesignError
from firmware.kernel.builder import KernelBuilder
from firmware.kernel.expression import inner
from firmware.kernel.program import WORD_MAX, WORD_MIN

# Keywords of C, Python and Structured Text, our emitters' own names, and text that could end a comment.
AWKWARD = (
    *("x", "X", "x_2", "x 2", "int", "def", "END_IF", "step", "dt", "limit", "acc", "state", "i0", "j", "in", "out"),
    *("puts", "a__b", "_", "9 lives", "température °C", "温度", "*/ x /*", "*) x (*", '"""', "a\nb", "??/", "\\"),
    *("{pragma}", "<a & b>", "]]>", "long " * 20, "long " * 21),
)
# Words beside zero, the edges of a register, a word's limits, MicroPython's small integers and an int32's limits.
EDGES = (0, 1, -1, 2, -2, 2047, -2048, 0xFFFF, 0x10000, -0x10000, WORD_MAX, WORD_MIN, WORD_MAX + 1, WORD_MIN - 1)
EDGES += (2**30, -(2**30) - 1, 2**31 - 1, -(2**31))


def random_kernel(seed):
    """Make a kernel with at most 5 inputs and 40 outputs. Its first input is `hold`, as the runtimes expect."""
    return _KernelGenerator(seed).kernel()


def extreme_inputs(kernel, seed, steps):
    """Make a row of int32 words for each step: small ones first, then ones in range, at edges, and of any size."""
    rng = np.random.default_rng([seed, 1])
    shape = (steps, len(kernel.inputs))
    peak_words = np.array([signal.peak / signal.resolution for signal in kernel.inputs])
    in_range = (rng.uniform(-1, 1, shape) * peak_words).astype(np.int64)
    any_size = rng.integers(-(2**31), 2**31, shape) >> rng.integers(0, 32, shape)
    words = np.choose(rng.integers(0, 3, shape), [in_range, any_size, rng.choice(EDGES, shape)])
    calm_steps = steps // 4
    words[:calm_steps] = in_range[:calm_steps] // 8
    # Whole rows at one edge drive every sum as far as it can go.
    for row, edge in zip(range(calm_steps, steps, 5), (WORD_MIN, WORD_MAX, 0, -(2**31), -1), strict=False):
        words[row] = edge
    return words


class _KernelGenerator:
    """Adds features to a kernel. Each reads from `pool`, the signals made so far, and returns a new signal."""

    def __init__(self, seed):
        self.rng = np.random.default_rng([seed, 0])
        self.k = KernelBuilder(self.name())
        self.pool = []
        self.results = []
        self.depth = 0

    def kernel(self):
        names = ["hold", *map(str, self.rng.choice(AWKWARD, self.rng.integers(1, 5), replace=False))]
        peaks = [1.0] + [self.magnitude() for _ in names[1:]]
        ports = [self.k.input(name, peak, self.name()) for name, peak in zip(names, peaks, strict=True)]
        # The last input is sometimes never read.
        read = ports[:-1] if len(ports) > 2 and self.chance(0.3) else ports
        self.pool += read
        mixed = sum(self.rng.normal(size=7) / port.peak * port for port in read)
        self.pool.append(self.k.let(self.name(), mixed))
        features = [self.linear, self.products, self.matrices, self.filter, self.integrator, self.delay, self.parts]
        features += [self.clamp, self.select, self.lookup, self.divide, self.repeat, self.large]
        # A few kernels are tiny, so that what is absent is tested too.
        count = self.rng.integers(1, 3) if self.chance(0.15) else len(features)
        for position in self.rng.permutation(len(features))[:count]:
            self.attempt(features[position])
        self.publish()
        return self.k.build()

    def attempt(self, feature):
        """Add a feature. The builder rightly refuses some random scales, and the feature is then drawn again."""
        for _ in range(20):
            with contextlib.suppress(DesignError):
                result = feature()
                self.pool.append(result)
                self.results.append(result)
                return

    def publish(self):
        """Output one element of each result as it is, and a mix of all its elements."""
        names = iter([*map(str, self.rng.permutation(AWKWARD)), *(f"y{n}" for n in range(40 - len(AWKWARD)))])
        for result in self.results[-20:] or self.pool[-1:]:
            flat = result.reshape(-1)
            self.k.output(next(names), flat[self.rng.integers(flat.shape[0])], unit=self.name())
            if flat.shape[0] > 1:
                self.k.output(next(names), self.rng.choice([-1.0, 0.5, 1.0], flat.shape[0]) @ flat)

    def chance(self, probability):
        return self.rng.random() < probability

    def name(self):
        return str(self.rng.choice(AWKWARD))

    def magnitude(self):
        return float(2.0 ** self.rng.integers(-8, 9) * self.rng.choice([1.0, 0.999999, self.rng.uniform(0.5, 1)]))

    def size(self):
        return int(self.rng.choice([1, 2, 3, 5, 8]))

    def peak(self, value):
        """Draw a peak that is often too small for the formula, so that it saturates."""
        return (value.peak or 1.0) * float(self.rng.choice([1.0, 1.0, 0.25, 0.02, 3.0]))

    def constants(self, *shape):
        """Draw coefficients of mixed sizes, sometimes mostly zero."""
        values = self.rng.normal(size=shape) * 2.0 ** self.rng.integers(-4, 2, shape)
        return values * (self.rng.random(shape) < self.rng.choice([1.0, 1.0, 0.3, 0.05]))

    def pick(self, *shape):
        """Elements of an earlier signal: in order, backwards, strided, all the same, or at random."""
        flat = self.pool[self.rng.integers(len(self.pool))].reshape(-1)
        order = np.arange(int(np.prod(shape)))
        size = flat.shape[0]
        choices = [order, size - 1 - order, 1 + 2 * order, 0 * order, self.rng.integers(0, size, order.size)]
        return flat[choices[self.rng.choice(5, p=[0.3, 0.15, 0.15, 0.05, 0.35])] % size].reshape(*shape)

    def operand(self, *shape):
        """A signal, a formula, one constant, or a vector of them."""
        view = self.pick(*shape)
        choices = [view, view, 0.7 * view - 0.1 * view.peak, self.rng.normal() * view.peak / 4, 0.0]
        return [*choices, self.constants(*shape) * view.peak][self.rng.integers(6)]

    def let(self, value):
        return self.k.let(self.name(), value, self.peak(value))

    def linear(self):
        rows = self.size()
        x = self.pick(self.size())
        y = self.pick()
        A = self.constants(rows, *x.shape) / x.peak
        gain = self.k.table(self.name(), A) if self.chance(0.3) else A
        return self.let(gain @ x - self.constants(rows) / y.peak * y + self.constants(rows))

    def products(self):
        n = self.size()
        a, b, c, d = (self.pick(n) for _ in range(4))
        choices = [a * b, -(a * a), a * b - c * d, a * b + a.peak * b.peak / c.peak * c + a.peak * b.peak / 3, a @ b]
        return self.let(choices[self.rng.integers(5)])

    def matrices(self):
        n = int(self.rng.integers(1, 5))
        m = int(self.rng.integers(1, 5))
        P = self.pick(n, m)
        Q = self.pick(n, m)
        shared = self.k.table(self.name(), self.constants(n, n))
        choices = [P @ Q.T, P.T @ Q, inner(P, Q), shared @ P - shared.T @ P, P.T @ self.constants(n, 2)]
        return self.let(choices[self.rng.integers(5)])

    def filter(self):
        n = self.size()
        peak = self.magnitude()
        u = self.pick()
        x = self.k.state(self.name(), self.rng.uniform(-1, 1, n) * peak * self.chance(0.5), peak)
        self.k.assign(x, self.constants(n, n) / n @ x + self.constants(n) * peak / u.peak * u)
        return x

    def integrator(self):
        shape = [(), (self.size(),)][self.rng.integers(2)]
        peak = self.magnitude()
        total = self.k.state(self.name(), np.full(shape, peak / 3), peak)
        error = self.pick(*shape)
        self.k.accumulate(total, total + 10.0 ** self.rng.uniform(-7, 0) * peak / error.peak * error)
        return total

    def delay(self):
        newest = self.pick()
        n = int(self.rng.choice([2, 3, 9, 210]))
        line = self.k.state_like(self.name(), newest.reshape(1)[np.zeros(n, int)], newest.peak / 2)
        if self.chance(0.5):
            self.k.assign(line[1:], line[:-1])
            self.k.assign(line[0], newest)
        else:
            self.k.assign(line[:-1], line[1:])
            self.k.assign(line[-1], newest)
        return line

    def parts(self):
        """Fill a variable in scattered parts, then permute it in place."""
        peak = self.magnitude()
        order = self.rng.permutation(12)
        whole = self.k.scratch(self.name(), (12,), peak)
        source = self.pick(7)
        self.k.assign(whole[order[:7]], peak / source.peak * source)
        self.k.assign(whole[order[7:11]], self.rng.uniform(-1, 1, 4) * peak)
        self.k.assign(whole[order[11]], 0.0)
        self.k.assign(whole.reshape(3, 4).T, whole.reshape(4, 3))
        return whole

    def clamp(self):
        n = self.size()
        value = self.pick(n)
        if self.chance(0.5):
            return self.k.clamp(self.name(), value, -0.3 * value.peak, 0.1 * value.peak)
        return self.k.clamp(self.name(), value, self.operand(n), self.operand(n))

    def select(self):
        n = self.size()
        left = self.pick(n)
        right = left[::-1] if self.chance(0.3) else self.operand(n)
        return self.k.select(self.name(), left, right, self.operand(n), self.pick(n))

    def lookup(self):
        entries = int(self.rng.choice([1, 2, 17, 64]))
        where = self.pick(self.size())
        table = self.k.table(self.name(), self.rng.normal(size=entries) * self.magnitude())
        position = where if self.chance(0.3) else entries / where.peak * where + entries / 2
        return self.k.lookup(self.name(), table, position)

    def divide(self):
        n = self.size()
        top = self.pick(n)
        bottom = self.pick(n)
        peak = top.peak / bottom.peak * 2.0 ** self.rng.choice([-2, 0, 4, 12, 28, 31, 40])
        if self.chance(0.4):
            # Zero for half of all inputs.
            bottom = self.k.clamp(self.name(), bottom, 0.0, bottom.peak)
        return self.k.divide(self.name(), top if self.chance(0.8) else -top.peak, bottom, peak)

    def repeat(self):
        start = self.pick(self.size())
        x = self.k.let(self.name(), start)
        self.pool.append(x)
        self.depth += 1
        with self.k.repeat(int(self.rng.integers(1, 5))):
            features = [self.products, self.clamp, self.select, self.divide, self.filter]
            self.attempt(self.repeat if self.depth < 2 and self.chance(0.4) else features[self.rng.integers(5)])
            made = self.pool[-1].reshape(-1)[0]
            with contextlib.suppress(DesignError):
                self.k.assign(x, 0.5 * x[::-1] - 0.4 * x.peak / made.peak * made)
        self.depth -= 1
        return x

    def large(self):
        """Too much to write out, so each kind of operation is also printed as a loop."""
        wide = self.pick(15, 14)
        other = self.pick(15, 14)
        n = int(self.rng.integers(15, 31))
        table = self.k.table(self.name(), self.rng.normal(size=9))
        choices = [
            lambda: self.let(self.rng.normal(size=(14, n)) @ self.pick(n) - 0.5),
            lambda: self.let(self.pick(3, n) @ self.pick(n, 5)),
            lambda: self.let(inner(wide, other) - inner(other, wide[::-1])),
            lambda: self.k.clamp(self.name(), wide, -0.2 * wide.peak, other),
            lambda: self.k.select(self.name(), wide, 0.0, other, wide),
            lambda: self.k.lookup(self.name(), table, 9 / wide.peak * wide + 4),
            lambda: self.k.divide(self.name(), wide, other, 8 * wide.peak / other.peak),
        ]
        return choices[self.rng.integers(len(choices))]()
