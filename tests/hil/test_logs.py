import datetime

import numpy as np
import openpyxl
import pytest

from hil.core.errors import InputError
from hil.storage.logs import MAX_BYTES, Reading
from hil.storage.logs.log import LogFile

ROWS = 40
FLOW, TEMPERATURE = 1200.5 + 7.25 * (np.arange(ROWS) % 9), -3.125 + 0.5 * np.arange(ROWS)
NAMES = ["Time", "Steam flow", "Temp °C"]


def table(stamp="%Y-%m-%d %H:%M:%S", start=(2024, 3, 12, 22), number=str):
    times = [datetime.datetime(*start) + datetime.timedelta(minutes=10 * k) for k in range(ROWS)]
    stamps = [stamp(time) if callable(stamp) else time.strftime(stamp) for time in times]
    return [NAMES, *([s, number(f), number(t)] for s, f, t in zip(stamps, FLOW, TEMPERATURE, strict=True))]


def text(rows, separator=",", end="\n"):
    return "".join(separator.join(row) + end for row in rows)


def counted(unit_s):
    return lambda time: f"{(time - datetime.datetime(1899, 12, 30)).total_seconds() / unit_s:.9f}"


def continental(value):
    return f"{value:,}".translate(str.maketrans(",.", ".,"))


@pytest.fixture
def read(tmp_path):
    def read(content, columns=("Steam flow", "Temp °C"), **options):
        path = tmp_path / "log"
        if content is not None:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return LogFile(path, Reading(**options), columns).read(columns[:1], columns[1:])

    return read


def assert_clean(log):
    assert log.sample_time_s == 600
    np.testing.assert_allclose(log.held[0].values, FLOW)
    np.testing.assert_allclose(log.measured[0].values, TEMPERATURE)


SAME = {
    "plain": text(table()),
    "byte-order mark": text(table()).encode("utf-8-sig"),
    "UTF-16 with tabs": text(table(), "\t", "\r\n").encode("utf-16"),
    "UTF-16 with no mark": text(table()).encode("utf-16-be"),
    "Windows code page": text(table()).encode("cp1252"),
    "old line ends": text(table(), end="\r"),
    "decimal commas and thousands points": text(table("%d.%m.%Y %H:%M", number=continental), ";"),
    "quoted thousands commas": text(table(number=lambda value: f'"{value:,}"')),
    "typographic minus": text(table()).replace(",-", ",−"),
    "spaces": "   ".join(NAMES) + "\n" + text(table()[1:], " "),
    "spaces and decimal commas": '# Time "Steam flow" "Temp °C"\n' + text(table(number=continental)[1:], " "),
    "titles and units": "Mill 2\nExported,2024-03-14\nInterval,600\n\n"
    + text([NAMES, ["", "t/h", "°C"], *table()[1:]]),
    "padded upper-case header": text([[f" {name.upper()}  " for name in NAMES], *table()[1:]]),
    "words joined": text([["Time", "SteamFlow", "temp_°C"], *table()[1:]]),
    "units in brackets": text([["Time", "Steam flow [t/h]", "Temp °C (mean)"], *table()[1:]]),
    "declared separator": "sep=;\n" + text(table(), ";"),
    "total row": text([*table(), ["Total", "99999", "5"]]),
    "newest first": text([NAMES, *table()[:0:-1]]),
    "day first": text(table("%d/%m/%Y %H:%M")),
    "month first, with PM": text(table("%m/%d/%y %I:%M:%S %p")),
    "one day, in either order": text(table("%d/%m/%Y %H:%M", (2024, 2, 1, 3))),
    "month names": text(table("%d-%b-%y %H:%M:%S.%f")),
    "C's own spelling": text(table("%a %b %d %H:%M:%S %Y")),
    "zones": text(table("%Y-%m-%dT%H:%M:%S+01:00")),
    "midnight left out": text(table("%d/%m/%Y %H:%M")).replace(" 00:00", ""),
    "date and time apart": "Date," + text(table("%d/%m/%Y,%H:%M")),
    "time of day alone": text(table("%H:%M:%S")),
    "day of the month, across its end": text(table("%d-%H:%M", (2024, 4, 30, 22))),
    "seconds": text(table(counted(1))),
    "minutes, named in the header": text(table(counted(60))).replace("Time", "Time (min)"),
}


@pytest.mark.parametrize("form", SAME)
def test_each_way_of_saving_gives_the_same_samples(read, form):
    assert_clean(read(SAME[form]))


def test_a_workbook_is_read_from_the_sheet_that_has_the_table(read, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["About this export"])
    sheet = book.create_sheet("Data")
    for row in (["Mill 2"], [], *table(lambda time: time, number=float)):
        sheet.append(row)
    book.save(tmp_path / "log")
    assert_clean(read(None))
    book.copy_worksheet(sheet)
    book.save(tmp_path / "log")
    with pytest.raises(InputError, match="--sheet"):
        read(None)
    assert_clean(read(None, sheet="Data"))


AMBIGUOUS = [
    (text(table("%d/%m/%Y %H:%M", (2024, 2, 1, 22))), "--time-format day-first", {"time_format": "day-first"}),
    (text(table(counted(86400))), "--time-format d", {"time_format": "d"}),
    (text(table("%j day %Hh%M")), "--time-format", {"time_format": "%j day %Hh%M"}),
    (text(row[1:] for row in table()), "--sample-time", {"sample_time_s": 600}),
    (text(table("%Y-%m-%d %H:00")), "--time none", {"time": "none", "sample_time_s": 600}),
    (text(table()).encode("cp850"), "--encoding", {"encoding": "cp850"}),
]


@pytest.mark.parametrize(("content", "advice", "options"), AMBIGUOUS, ids=[case[1] for case in AMBIGUOUS])
def test_doubt_is_refused_with_the_option_that_settles_it(read, content, advice, options):
    with pytest.raises(InputError, match=advice):
        read(content, **({"time": "Time"} if "%" in options.get("time_format", "") else {}))
    assert_clean(read(content, **options))


def test_a_comma_that_could_be_either_mark_is_not_guessed(read):
    content = "time\tu\ty\n" + "".join(f"{k}\t1,{k:03d}\t{k}\n" for k in range(ROWS))
    with pytest.raises(InputError, match="--decimal"):
        read(content, ("u", "y"))
    assert [read(content, ("u", "y"), decimal=mark).held[0].values[5] for mark in ",."] == [1.005, 1005]


def test_with_no_header_columns_go_by_number(read):
    content = text((row[1:] for row in table()[1:]), "   ")
    assert_clean(read(content, ("1", "2"), sample_time_s=600))
    with pytest.raises(InputError, match="no header"):
        read(content, sample_time_s=600)


def test_blanks_gaps_and_repeats_are_counted_and_only_inputs_are_filled(read):
    rows = table()
    rows[4][1], rows[6][2], rows[7][2], rows[8][2] = "Bad", "#N/A", "", "3.4e38"
    rows[30:31] = [[rows[30][0], "1", "1"], rows[30]]
    del rows[20:23]
    log = read(text([*rows, ["end of export", "", ""]]))
    flow, temperature = FLOW.copy(), TEMPERATURE.copy()
    flow[3], flow[19:22], temperature[[5, 6, 7, 19, 20, 21]] = flow[2], flow[18], np.nan
    np.testing.assert_allclose(log.held[0].values, flow)
    np.testing.assert_allclose(log.measured[0].values, temperature)
    assert [log.metrics[f"log.{name}"] for name in ("blank_cells", "gap_samples", "dropped_rows")] == [4, 3, 2]
    assert len(log.notes) == 5


def test_a_short_row_between_spaces_is_a_gap_and_shifts_nothing(read):
    rows = [row[1:] for row in table()[1:]]
    rows[9] = rows[9][1:]
    log = read(text(rows, " "), ("1", "2"), sample_time_s=600)
    np.testing.assert_allclose(log.measured[0].values, np.where(np.arange(ROWS) == 9, np.nan, TEMPERATURE))


@pytest.mark.parametrize("seed", range(5))
def test_jitter_changes_no_value(read, seed):
    times = iter(600 * (np.arange(ROWS) + np.random.default_rng(seed).uniform(-0.25, 0.25, ROWS)))
    assert_clean(read(text(table(lambda _: f"{next(times):.2f}"))))


def test_the_hour_that_summer_time_repeats_is_kept(read):
    def local(time):
        return f"{time - datetime.timedelta(hours=time.hour >= 3):%Y-%m-%d %H:%M}"

    assert_clean(read(text(table(local, (2024, 10, 27, 0)))))


def test_a_longer_sample_time_takes_each_inputs_mean(read):
    log = read(text(table()), sample_time_s=1200)
    np.testing.assert_allclose(log.held[0].values, FLOW.reshape(-1, 2).mean(axis=1))
    np.testing.assert_allclose(log.measured[0].values, TEMPERATURE[::2])


REFUSED = {
    "is empty": "",
    "no rows of numbers": text([NAMES]),
    "Did you mean Steam flows": text(table()).replace("flow", "flows"),
    "both named": text([[*NAMES, "steam flow "], *([*row, "1"] for row in table()[1:])]).replace("Steam", "STEAM"),
    "neither text nor": bytes(range(256)) * 8,
    "no readable .xlsx": b"PK\x03\x04 cut short",
    "quote is never closed": text(table()).replace("1207.75", '"1207.75', 1),
    "time jumps": text(table()).replace("2024-03-12 22:30", "1970-01-01 00:00"),
    "decimal commas": text(table(number=lambda value: str(value).replace(".", ","))),
    "not plain numbers": text(table()).replace("25,", "25 t,"),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_what_cannot_be_read_is_refused_with_its_cause(read, cause):
    with pytest.raises(InputError, match=cause):
        read(REFUSED[cause])


def test_a_file_past_the_limit_is_refused_unread(read, tmp_path):
    with open(tmp_path / "log", "wb") as file:
        file.truncate(MAX_BYTES + 1)
    with pytest.raises(InputError, match="limit is 250,000,000"):
        read(None)
