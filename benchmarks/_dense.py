"""The peers of a digester step: its controller and filter as two dense products, in q31 or in floats.

Each is one product of [A B; C D] with its states and inputs, which is the fewest calls. The peers
limit the actuator, but have no anti-windup, check no reading and count no saturation.
"""

from __future__ import annotations

import io
import math
import subprocess
import sys
import tarfile
import tempfile
from dataclasses import dataclass
from pathlib import Path

import control
import numpy as np

from targets.system.cache import cached

CMSIS = "cmsisdsp==1.10.3"
_PRODUCT = "Source/MatrixFunctions/arm_mat_vec_mult_q31.c"
_LIBRARY_STUBS = {
    "string.h": "#include <stddef.h>\n#define memcpy __builtin_memcpy\n#define memset __builtin_memset\n",
    "math.h": "",
    "arm_dsp_config.h": "",
}
"""The library's headers ask for these, and neither compiler comes with a C library."""

_STEP = """
static word controller[{kn} + 1], filter[{fn} + 2] = {{{start}}};

void law_init(void) {{}}

/* In: outlet, set point. Out: steam, estimate. */
void law_step(void *unused, const word *in, word *out)
{{
    word next[{kn} + {fn} + 1];
    controller[{kn}] = in[1] - in[0];
    controller_product(controller, next);
    for (int i = 0; i < {kn}; ++i) controller[i] = next[i] * {k_scale};
    const word steam = next[{kn}] * {k_scale};
    out[0] = filter[{fn}] = steam > {high} ? {high} : steam < {low} ? {low} : steam;
    filter[{fn} + 1] = in[0];
    filter_product(filter, next);
    for (int i = 0; i < {fn}; ++i) filter[i] = next[i] * {f_scale};
    out[1] = next[{fn}] * {f_scale};
}}
"""

_Q31_PRODUCT = """
static q31_t {name}_data[] = {{{data}}};
static const arm_matrix_instance_q31 {name}_matrix = {{{rows}, {columns}, {name}_data}};
#define {name}_product(x, y) arm_mat_vec_mult_q31(&{name}_matrix, x, y)
"""

_FLOAT_PRODUCT = """
static const float {name}_data[{rows} * {columns}] = {{{data}}};
static void {name}_product(const float *x, float *y)
{{
    for (int i = 0; i < {rows}; ++i) {{
        float sum = 0;
        for (int j = 0; j < {columns}; ++j) sum += {name}_data[i * {columns} + j] * x[j];
        y[i] = sum;
    }}
}}
"""


@dataclass(frozen=True)
class DenseLaw:
    """Every signal and state is a fraction of `full_scale`."""

    controller: control.StateSpace
    filter: control.StateSpace
    start: np.ndarray
    limits: tuple[float, float]
    full_scale: float


def q31_sources(law: DenseLaw) -> dict[str, str]:
    def words(values: np.ndarray) -> str:
        return ", ".join(str(round(value * 2**31)) for value in np.ravel(values))

    # A q31 coefficient is below 1, so each matrix is stored scaled down and its result is scaled up.
    scales = [2 ** math.frexp(np.abs(_joined(system)).max() * 1.001)[1] for system in (law.controller, law.filter)]
    head = '#include "matrix_functions.h"\ntypedef q31_t word;\n'
    return _library() | {"peer.c": head + _step(law, _Q31_PRODUCT, words, scales)}


def float_sources(law: DenseLaw) -> dict[str, str]:
    def words(values: np.ndarray) -> str:
        return ", ".join(f"{value:.9e}f" for value in np.ravel(values))

    return {"peer.c": "typedef float word;\n" + _step(law, _FLOAT_PRODUCT, words, [1, 1])}


def _joined(system: control.StateSpace) -> np.ndarray:
    return np.block([[system.A, system.B], [system.C, system.D]])


def _step(law: DenseLaw, product: str, words, scales: list[int]) -> str:
    text = ""
    for name, system, scale in zip(("controller", "filter"), (law.controller, law.filter), scales, strict=True):
        rows, columns = (matrix := _joined(system)).shape
        text += product.format(name=name, rows=rows, columns=columns, data=words(matrix / scale))
    low, high = (words(limit / law.full_scale) for limit in law.limits)
    sizes = {"kn": law.controller.nstates, "fn": law.filter.nstates, "k_scale": scales[0], "f_scale": scales[1]}
    return text + _STEP.format(start=words(law.start / law.full_scale), low=low, high=high, **sizes)


def _library() -> dict[str, str]:
    """The library's product and its headers, in one flat folder. pip fetches them once, into the cache."""

    def download() -> bytes:
        with tempfile.TemporaryDirectory() as folder:
            pip = [sys.executable, "-m", "pip", "download", "--quiet", "--no-deps", "--no-binary", "cmsisdsp"]
            subprocess.run([*pip, CMSIS, "--dest", folder], check=True, timeout=600)
            return next(Path(folder).glob("*.tar.gz")).read_bytes()

    sources = dict(_LIBRARY_STUBS)
    with tarfile.open(fileobj=io.BytesIO(cached("peers", CMSIS, download))) as archive:
        for member in archive:
            path = member.name.partition("/")[2]
            if member.isfile() and (path == _PRODUCT or path.startswith(("Include/", "PrivateInclude/"))):
                text = archive.extractfile(member).read().decode("utf-8", "replace")
                sources[Path(path).name] = text.replace('#include "dsp/', '#include "')
    return sources
