"""Rig files that hilrig 0.1.0 stored still run, and measure what they measured then."""

import pytest

import hil
from tests.formats.samples import FORMAT_1, example_device, slow, stored_folder
from tests.support import read_result

# Margins are measured to about this fraction. It leaves room for another computer's arithmetic and another multisine.
TOLERANCE = 0.01


def is_comparable(stored_check):
    """A latency depends on the computer. Format 1 took an rms with no window over other ticks than today's."""
    metric = stored_check["metric"]
    is_rms_with_no_window = metric.endswith(".rms") and " from " not in stored_check["limit"]
    return not (metric.startswith("latency.") or is_rms_with_no_window)


def assert_same_as_stored(result, folder, untested=None):
    """Compare each requirement with the stored one, apart from the one whose id is `untested`."""
    stored = read_result(folder)
    assert result.verdict == ("error" if untested else stored["verdict"]), result.problems
    for check, stored_check in zip(result.requirements, stored["requirements"], strict=True):
        assert check.id == stored_check["id"]
        if check.id == untested:
            continue
        assert check.verdict == stored_check["verdict"], check.id
        if is_comparable(stored_check):
            assert check.value == pytest.approx(stored_check["value"], rel=TOLERANCE), check.id


@pytest.mark.parametrize("name", ["failure", "dryer", *slow("kappa")])
def test_a_stored_rig_file_gives_its_stored_result(tmp_path, name):
    folder = stored_folder(name, tmp_path)

    result = hil.run(folder / "rig-as-run.toml", target="host")

    assert_same_as_stored(result, folder)


def test_the_stored_digester_gives_its_stored_margins_and_no_pass_for_its_late_step(tmp_path):
    """Its scenario ends 2 h after a step, and the digester's transit alone takes 85 min. Format 1 passed that."""
    folder = stored_folder("digester", tmp_path)

    result = hil.run(folder / "rig-as-run.toml", target="host")

    assert_same_as_stored(result, folder, untested="track")
    assert "the step at 10 h comes too late" in result.problems[0]


def test_the_stored_rig_file_of_a_third_party_device_gives_its_stored_result(tmp_path):
    folder = stored_folder("third-party", tmp_path)

    with example_device() as address:
        result = hil.run(folder / "rig-as-run.toml", target=address)

    assert_same_as_stored(result, folder)


def test_the_stored_rig_file_of_a_campaign_runs_once(tmp_path):
    folder = stored_folder("campaign", tmp_path)

    result = hil.run(folder / "rig-as-run.toml")

    assert result.passed, result.problems
    # The stored failure has twice this loop gain, so 6.02 dB less than this margin: 4.87 dB.
    assert result.metrics["margins.gain_db"] == pytest.approx(10.89, abs=0.02)


def test_a_rig_file_of_an_unknown_format_is_refused():
    with pytest.raises(hil.InputError, match="format: is 999"):
        hil.run(FORMAT_1 / "rig.toml", overrides={"format": 999})
