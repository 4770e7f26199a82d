"""One step test, exported as historians write it. Each export must give the samples that went into it."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import pytest
from scipy.signal import lfilter

from hil.core.errors import InputError
from hil.storage.logs import Reading
from hil.storage.logs.log import LogFile

PERIOD_S = 60
LAG_SAMPLES = 10
CV = np.repeat([40.0, 45.0, 37.0, 43.0], 100)
DECAY = np.exp(-1 / LAG_SAMPLES)
PV = np.round(50 + 2 * lfilter([0, 1 - DECAY], [1, -DECAY], CV - CV[0]), 3)
SAMPLES = range(len(CV))

# Berlin's clocks change at 01:00 UTC on the day after each of these.
SPRING = datetime(2024, 3, 30, 22, tzinfo=UTC)
AUTUMN = datetime(2024, 10, 26, 22, tzinfo=UTC)


def stamp(sample, form="%Y-%m-%d %H:%M:%S", zone="UTC", start=SPRING):
    return (start + timedelta(seconds=PERIOD_S * sample)).astimezone(ZoneInfo(zone)).strftime(form)


def wide(header="Time,CV,PV", row=lambda k: f"{stamp(k)},{CV[k]},{PV[k]}", samples=SAMPLES):
    return [header, *map(row, samples)]


def stamped(*args, **options):
    return wide(row=lambda k: f"{stamp(k, *args, **options)},{CV[k]},{PV[k]}")


def tagged(header, row, cv_samples=SAMPLES):
    """Write all rows of another tag, then those of CV, then those of PV."""
    tags = (("FI7", 2 * CV, SAMPLES), ("CV", CV, cv_samples), ("PV", PV, SAMPLES))
    return [header, *(row(tag, k, values[k]) for tag, values, samples in tags for k in samples)]


def with_quality(heading, good, bad):
    return wide(
        f"Time,CV,PV,{heading}", lambda k: f"{k * PERIOD_S},{CV[k]}," + (f"0,{bad}" if k in BAD else f"{PV[k]},{good}")
    )


def with_pv(text):
    return wide(row=lambda k: f"{k * PERIOD_S},{CV[k]},{text if k in BAD else PV[k]}")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "log"


@pytest.fixture
def read(path):
    def write_and_read(lines=None, **options):
        if lines:
            path.write_text("\n".join(lines) + "\n", encoding="utf-8")
        return LogFile(path, Reading(**options), ["CV", "PV"]).read(["CV"], ["PV"])

    return write_and_read


def assert_is_the_test(log, without=()):
    expected = PV.copy()
    expected[list(without)] = np.nan
    assert log.sample_time_s == PERIOD_S
    np.testing.assert_allclose(log.held[0].values, CV)
    np.testing.assert_allclose(log.measured[0].values, expected)


BAD = range(150, 170)
CHANGES = [0, 100, 200, 300]
TREND_PREAMBLE = [
    'Controller Name:,"Mill"',
    "Trend Tags:,2",
    'Sample Period:,"60" s',
    "Start Time:,3/30/2024,22:00:00;000",
]
EXPORTS = {
    "a time column for each tag": wide(
        "CV Time,CV,PV Time,PV", lambda k: f"{stamp(k)},{CV[k]},{stamp(399 - k)},{PV[399 - k]}"
    ),
    "a short column, written on change": wide(
        "Time,CV,Time,PV", lambda k: (f"{stamp(100 * k)},{CV[100 * k]}" if k < 4 else ",") + f",{stamp(k)},{PV[k]}"
    ),
    "seconds for each tag": wide("CV_time,CV,PV_time,PV", lambda k: f"{60 * k},{CV[k]},{60 * (399 - k)},{PV[399 - k]}"),
    "each time after its value": wide(
        "CV,Time,PV,Time", lambda k: f"{CV[k]},{stamp(k)},{PV[399 - k]},{stamp(399 - k)}"
    ),
    "a batch's start is no clock": wide("Time,CV,Batch,PV", lambda k: f"{stamp(k)},{CV[k]},{stamp(0)},{PV[k]}"),
    "WinCC rows": tagged(
        '"VarName";"TimeString";"VarValue";"Validity";"Time_ms"',
        lambda tag, k, value: f'"{tag}";"{stamp(k, "%d.%m.%Y %H:%M:%S")}";{str(value).replace(".", ",")};1;{k}',
    ),
    "rows on change, stamped a moment apart": tagged(
        "Timestamp,Tag,Value", lambda tag, k, value: f"{stamp(k)}.{int(tag == 'CV')},{tag},{value}", CHANGES
    ),
    "rows in summer time's first night": tagged(
        "Tag,Time,Value", lambda tag, k, value: f"{tag},{stamp(k, zone='Europe/Berlin')},{value}", CHANGES
    ),
    "rows with no header": [f"{tag},{stamp(k)},{x[k]}" for k in SAMPLES for tag, x in (("CV", CV), ("PV", PV))],
    "units in the cells": wide(row=lambda k: f"{k * PERIOD_S},{CV[k]} m3/h,{PV[k]}°C"),
    "summer time begins": stamped(zone="Europe/Berlin"),
    "summer time begins in America": stamped(
        "%m/%d/%Y %I:%M %p", "America/Chicago", start=datetime(2024, 3, 10, 7, tzinfo=UTC)
    ),
    "zone names": stamped("%Y-%m-%d %H:%M:%S %Z", "Europe/Berlin"),
    "zone names before the year": stamped("%a %b %d %H:%M:%S %Z %Y", "Europe/London", start=AUTUMN),
    "a place's name": stamped("%Y-%m-%d %H:%M:%S Europe/Berlin", "Europe/Berlin", start=AUTUMN),
    "a Rockwell trend": TREND_PREAMBLE
    + wide('Header:,Date,Time,"CV","PV"', lambda k: f'Data,{stamp(k, "%m/%d/%Y,%H:%M:%S")};250,"{CV[k]}","{PV[k]}"'),
    "a pump's status": wide("Time,CV,PV,Status", lambda k: f"{stamp(k)},{CV[k]},{PV[k]},{k % 2}"),
}


@pytest.mark.parametrize("export", EXPORTS)
def test_each_export_gives_the_same_samples(read, export):
    assert_is_the_test(read(EXPORTS[export]))


MARKED_AS_BAD = {
    "words": with_quality("PV Quality", "Good", "Bad: comm failure"),
    "OPC Classic": with_quality("Quality", 192, 24),
    "OPC UA": with_quality("PV.StatusCode", 0, "0x80310000"),
    "validity": with_quality("Validity", 1, 0),
    "nines": with_pv(-9999),
    "a word's limit": with_pv(32767),
    "a zero byte": with_pv("5\x000.1"),
}


@pytest.mark.parametrize("mark", MARKED_AS_BAD)
def test_what_is_marked_as_bad_is_left_out(read, mark):
    assert_is_the_test(read(MARKED_AS_BAD[mark]), without=BAD)


def test_a_code_of_the_users_own_is_left_out(read):
    assert_is_the_test(read(with_pv(-1), no_value=["-1"]), without=BAD)


def test_a_valve_that_opens_to_a_words_limit_is_not_a_code(read):
    log = read(wide(row=lambda k: f"{k},{32767 * (k > 350)},{PV[k]}"))

    assert log.held[0].values[-1] == 32767


def test_quality_codes_of_no_known_convention_are_not_guessed(read):
    lines = with_quality("Quality", 0, 1)

    with pytest.raises(InputError, match="--good"):
        read(lines)
    assert_is_the_test(read(lines, good=["0"]), without=BAD)


def test_two_units_in_one_column_are_refused(read):
    with pytest.raises(InputError, match="several units: V and mV"):
        read(wide(row=lambda k: f"{k},{CV[k]},{PV[k]} {'mV' if k in BAD else 'V'}"))


def test_an_hour_missing_on_another_night_is_a_gap(read):
    missing = range(240, 300)
    start = SPRING + timedelta(days=10)
    samples = [k for k in SAMPLES if k not in missing]

    log = read(wide(row=lambda k: f"{stamp(k, start=start)},{CV[k]},{PV[k]}", samples=samples))

    assert log.metrics["log.gap_samples"] == len(missing)


def test_a_tag_too_sparse_to_show_the_repeated_hour_needs_the_zone(read):
    def row(tag, k, value):
        return f"{tag},{stamp(k, zone='Europe/Berlin', start=AUTUMN + timedelta(minutes=45))},{value}"

    lines = tagged("Tag,Time,Value", row, CHANGES)

    with pytest.raises(InputError, match="--time-zone"):
        read(lines)
    assert_is_the_test(read(lines, time_zone="Europe/Berlin"))


def test_a_step_at_the_first_stamp_is_kept(read):
    header, *rows = wide(samples=range(100, 200))

    log = read([header, f"{stamp(100)},40,50", *rows])

    np.testing.assert_allclose(log.held[0].values, CV[99:200])
    np.testing.assert_allclose(log.measured[0].values, PV[99:200])


def test_an_outlier_is_left_out_and_its_line_named(read):
    log = read(wide(row=lambda k: f"{stamp(k)},{CV[k]},{0 if k == 250 else PV[k]}"))

    assert_is_the_test(log, without=[250])
    assert log.notes == ("PV: outliers were left out: 0 in line 252.",)


@pytest.mark.parametrize("cells", ["I/O Timeout,I/O Timeout", "I/O Timeout,50", ","])
def test_the_response_to_a_move_in_an_outage_is_left_out_until_it_has_settled(read, cells):
    outage = range(190, 215)

    log = read(wide(row=lambda k: f"{stamp(k)}," + (cells if k in outage else f"{CV[k]},{PV[k]}")))

    is_kept = np.isfinite(log.measured[0].values)
    assert not is_kept[outage.start : outage.stop + 3 * LAG_SAMPLES].any()
    assert is_kept[: outage.start].all()
    assert is_kept[outage.stop + 10 * LAG_SAMPLES :].all()
    assert any("CV moved while it was not logged" in note for note in log.notes)


def test_an_unknown_tag_is_refused_with_the_nearest(read):
    with pytest.raises(InputError, match=r"has no tag PV\. Did you mean PV1"):
        read([line.replace("PV", "PV1") for line in EXPORTS["WinCC rows"]])


def test_a_stray_cell_in_a_sheets_far_corner_is_refused_unread(read, path):
    book = openpyxl.Workbook()
    book.active["A1"] = "Time"
    book.active["XFD1048576"] = 1
    book.save(path)

    with pytest.raises(InputError, match="17,179,869,184 cells"):
        read()


def test_mdf_channels_with_times_of_their_own_are_read(read, path):
    from asammdf import MDF, Signal

    time_s = PERIOD_S * np.array(SAMPLES, float)
    with MDF(version="4.10") as file:
        file.append([Signal(CV[CHANGES], time_s[CHANGES], name="CV")])
        file.append([Signal(PV, time_s, name="PV", unit="K", invalidation_bits=np.isin(SAMPLES, BAD))])
        file.save(path).rename(path)

    log = read()

    assert_is_the_test(log, without=BAD)
    assert log.measured[0].unit == "K"
