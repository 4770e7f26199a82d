"""The firmware's identity follows what a kernel computes, and nothing else."""

import hashlib
from dataclasses import replace

import pytest
import threadpoolctl

from firmware.emit.first_release import first_release_identity, running_kernel
from firmware.kernel.builder import KernelBuilder
from firmware.kernel.identity import identity
from firmware.kernel.program import Nameplate
from hil.workflows.one_thread import one_thread


def amplifier(rig="tank", gain=0.5, port="level", inner="scaled", unit="m", high=1.0, sample_time_s=1.0, sha256=""):
    k = KernelBuilder(rig)
    scaled = k.let(inner, gain * k.input(port, 2.0, unit), 2.0)
    k.output("valve", k.clamp("limited", scaled, -1.0, high), 2.0)
    return replace(k.build(), nameplate=Nameplate(sample_time_s, rig_sha256=sha256))


@pytest.mark.parametrize("change", [{"rig": "vat"}, {"inner": "other"}, {"unit": "metre"}, {"sha256": "ab"}], ids=str)
def test_a_comment_does_not_change_the_identity(change):
    assert identity(amplifier(**change)) == identity(amplifier())


@pytest.mark.parametrize("change", [{"gain": 0.500001}, {"port": "flow"}, {"high": 0.9}, {"sample_time_s": 2}], ids=str)
def test_a_change_of_behaviour_changes_the_identity(change):
    assert identity(amplifier(**change)) != identity(amplifier())


def test_the_canonical_form_is_the_one_that_flashed_boards_hash():
    k = KernelBuilder("negate")
    k.output("y", k.clamp("limited", -1.0 * k.input("x", 1.5), -1.0, 1.0), 1.5)

    def scalar(variable):
        return f'{{"index":0,"variable":{variable}}}'

    def summand(variable):
        return f'{{"index":[0],"variable":{variable}}}'

    text = (
        '{"format":1,"operations":['
        f'{{"Dot":{{"products":[{{"Product":{{"left":{summand(2)},"negate":0,"right":{summand(0)}}}}}],'
        f'"result":{scalar(3)},"shift":28}}}},'
        f'{{"Clamp":{{"high":{scalar(5)},"low":{scalar(4)},"result":{scalar(6)},"value":{scalar(3)}}}}},'
        f'{{"Move":{{"result":{scalar(1)},"source":{scalar(6)}}}}}],'
        '"sample_time_s":0.0,"variables":['
        '{"frac":28,"name":"x","role":"input","size":1},{"frac":28,"name":"y","role":"output","size":1},'
        '{"frac":28,"role":"table","size":1,"words":[-268435456]},{"frac":28,"role":"scratch","size":1},'
        '{"frac":28,"role":"table","size":1,"words":[-268435456]},'
        '{"frac":28,"role":"table","size":1,"words":[268435456]},{"frac":28,"role":"scratch","size":1}]}'
    )
    assert f"{identity(k.build()):016x}" == hashlib.sha256(text.encode()).hexdigest()[:16]


def test_a_board_of_the_first_release_is_held_to_the_kernel_that_it_runs():
    old = amplifier(gain=0.25)
    kernel = replace(amplifier(), first_release=old)

    assert running_kernel(kernel, identity(kernel)) is kernel
    assert running_kernel(kernel, first_release_identity(old)) is old
    assert running_kernel(kernel, first_release_identity(amplifier(gain=0.75))) is None


def blas_threads():
    return {library["num_threads"] for library in threadpoolctl.threadpool_info() if library["user_api"] == "blas"}


def test_a_design_runs_on_one_thread_and_restores_the_callers_setting():
    with one_thread():
        pass  # Loads SciPy's BLAS, so that the limit below covers it.
    with threadpoolctl.threadpool_limits(2, "blas"):
        before = blas_threads()
        with one_thread():
            assert blas_threads() == {1}
        assert blas_threads() == before
