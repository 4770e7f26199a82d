"""Reading logs: one table, saved in each of the ways that historians and spreadsheets save it."""

from datetime import datetime, timedelta

import numpy as np
import openpyxl
import pytest

from hil.core.errors import InputError
from hil.storage.logs import MAX_BYTES, Reading
from hil.storage.logs.log import LogFile

# The table: a header, then a time, an input and an output in each row. It starts late, so that it crosses midnight.
HEADER = ["Time", "Steam flow", "Temp °C"]
TIME_COLUMN = 0
FLOW_COLUMN = 1
TEMPERATURE_COLUMN = 2
ROWS = 40
START = datetime(2024, 3, 12, 22)
SAMPLE_TIME_S = 600
FLOW = 1200.5 + 7.25 * (np.arange(ROWS) % 9)
TEMPERATURE = -3.125 + 0.5 * np.arange(ROWS)

SPREADSHEET_EPOCH = datetime(1899, 12, 30)


def data_rows(stamp="%Y-%m-%d %H:%M:%S", start=START, number=str):
    """Write the table's data. `stamp` is a pattern or a function of the time, and `number` a function of a value."""
    rows = []
    for sample in range(ROWS):
        time = start + timedelta(seconds=SAMPLE_TIME_S * sample)
        time_cell = stamp(time) if callable(stamp) else time.strftime(stamp)
        rows.append([time_cell, number(FLOW[sample]), number(TEMPERATURE[sample])])
    return rows


def table(*args, **options):
    """Write the table with its header. The arguments are those of `data_rows`."""
    return [HEADER, *data_rows(*args, **options)]


def without_time(rows):
    """Remove the column of time stamps."""
    return [row[FLOW_COLUMN:] for row in rows]


def text(rows, separator=",", end="\n"):
    """Join rows of cells into a file's text."""
    return "".join(separator.join(row) + end for row in rows)


def count_of(unit_s):
    """Make a function that writes a time as a plain number of these units."""
    return lambda time: f"{(time - SPREADSHEET_EPOCH).total_seconds() / unit_s:.9f}"


def continental(value):
    """Write 1200.5 as 1.200,5."""
    return f"{value:,}".translate(str.maketrans(",.", ".,"))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "log"


def read_file(path, input_column="Steam flow", output_column="Temp °C", **options):
    """Read one input and one output. The options are those of `Reading`."""
    file = LogFile(path, Reading(**options), wanted=[input_column, output_column])
    return file.read(held=[input_column], measured=[output_column], screen=False)


@pytest.fixture
def read(path):
    def write_and_read(content, *columns, **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_file(path, *columns, **options)

    return write_and_read


def assert_is_the_table(log):
    """Check that a log has the table's sample time and every one of its values."""
    assert log.sample_time_s == SAMPLE_TIME_S
    np.testing.assert_allclose(log.held[0].values, FLOW)
    np.testing.assert_allclose(log.measured[0].values, TEMPERATURE)


PLAIN = text(table())
TITLE = "Mill 2\nExported,2024-03-14\nInterval,600\n\n"
WAYS_OF_SAVING = {
    "plain": PLAIN,
    # Encodings and line ends.
    "byte-order mark": PLAIN.encode("utf-8-sig"),
    "UTF-16 with tabs": text(table(), "\t", end="\r\n").encode("utf-16"),
    "UTF-16 with no mark": PLAIN.encode("utf-16-be"),
    "Windows code page": PLAIN.encode("cp1252"),
    "old line ends": text(table(), end="\r"),
    # Numbers and separators.
    "decimal commas and thousands points": text(table("%d.%m.%Y %H:%M", number=continental), ";"),
    "quoted thousands commas": text(table(number=lambda value: f'"{value:,}"')),
    "typographic minus": PLAIN.replace(",-", ",−"),
    "spaces": text([HEADER], "   ") + text(data_rows(), " "),
    "spaces and decimal commas": '# Time "Steam flow" "Temp °C"\n' + text(data_rows(number=continental), " "),
    "declared separator": "sep=;\n" + text(table(), ";"),
    # Headers, and the order of rows.
    "titles and units": TITLE + text([HEADER, ["", "t/h", "°C"], *data_rows()]),
    "padded upper-case header": text([[f" {name.upper()}  " for name in HEADER], *data_rows()]),
    "words joined": text([["Time", "SteamFlow", "temp_°C"], *data_rows()]),
    "units in brackets": text([["Time", "Steam flow [t/h]", "Temp °C (mean)"], *data_rows()]),
    "total row": text([*table(), ["Total", "99999", "5"]]),
    "newest first": text([HEADER, *reversed(data_rows())]),
    # Time stamps.
    "day first": text(table("%d/%m/%Y %H:%M")),
    "month first, with PM": text(table("%m/%d/%y %I:%M:%S %p")),
    "one day, in either order": text(table("%d/%m/%Y %H:%M", start=datetime(2024, 2, 1, 3))),
    "month names": text(table("%d-%b-%y %H:%M:%S.%f")),
    "C's own spelling": text(table("%a %b %d %H:%M:%S %Y")),
    "zones": text(table("%Y-%m-%dT%H:%M:%S+01:00")),
    "midnight left out": text(table("%d/%m/%Y %H:%M")).replace(" 00:00", ""),
    "date and time apart": "Date," + text(table("%d/%m/%Y,%H:%M")),
    "time of day alone": text(table("%H:%M:%S")),
    "day of the month, across its end": text(table("%d-%H:%M", start=datetime(2024, 4, 30, 22))),
    "seconds": text(table(count_of(unit_s=1))),
    "minutes, named in the header": text(table(count_of(unit_s=60))).replace("Time", "Time (min)"),
}


@pytest.mark.parametrize("way", WAYS_OF_SAVING)
def test_each_way_of_saving_gives_the_same_samples(read, way):
    assert_is_the_table(read(WAYS_OF_SAVING[way]))


@pytest.fixture
def workbook():
    book = openpyxl.Workbook()
    book.active.append(["About this export"])
    sheet = book.create_sheet("Data")
    for row in (["Mill 2"], [], *table(stamp=lambda time: time, number=float)):
        sheet.append(row)
    return book


def test_a_workbook_is_read_from_the_sheet_that_has_the_table(workbook, path):
    workbook.save(path)

    assert_is_the_table(read_file(path))


def test_a_workbook_with_two_tables_needs_its_sheet_named(workbook, path):
    workbook.copy_worksheet(workbook["Data"])
    workbook.save(path)

    with pytest.raises(InputError, match="--sheet"):
        read_file(path)
    assert_is_the_table(read_file(path, sheet="Data"))


@pytest.mark.parametrize(
    ("content", "advice", "options"),
    [
        pytest.param(
            text(table("%d/%m/%Y %H:%M", start=datetime(2024, 2, 1, 22))),
            "--time-format day-first",
            {"time_format": "day-first"},
            id="day or month first",
        ),
        pytest.param(
            text(table(count_of(unit_s=86400))), "--time-format d", {"time_format": "d"}, id="days or seconds"
        ),
        pytest.param(text(without_time(table())), "--sample-time", {"sample_time_s": 600}, id="no time"),
        pytest.param(
            text(table("%Y-%m-%d %H:00")), "--time none", {"time": "none", "sample_time_s": 600}, id="coarse stamps"
        ),
        pytest.param(PLAIN.encode("cp850"), "--encoding", {"encoding": "cp850"}, id="unknown code page"),
    ],
)
def test_doubt_is_refused_with_the_option_that_settles_it(read, content, advice, options):
    with pytest.raises(InputError, match=advice):
        read(content)
    assert_is_the_table(read(content, **options))


def test_stamps_in_an_unknown_spelling_need_a_pattern(read):
    pattern = "%j day %Hh%M"
    content = text(table(pattern))

    with pytest.raises(InputError, match="--time-format"):
        read(content, time="Time")
    assert_is_the_table(read(content, time_format=pattern))


def test_a_comma_that_could_be_either_mark_is_not_guessed(read):
    content = "time\tu\ty\n" + "".join(f"{k}\t1,{k:03d}\t{k}\n" for k in range(ROWS))

    with pytest.raises(InputError, match="--decimal"):
        read(content, "u", "y")
    assert read(content, "u", "y", decimal=",").held[0].values[5] == 1.005
    assert read(content, "u", "y", decimal=".").held[0].values[5] == 1005


def test_with_no_header_columns_go_by_number(read):
    content = text(without_time(data_rows()), "   ")

    assert_is_the_table(read(content, "1", "2", sample_time_s=SAMPLE_TIME_S))
    with pytest.raises(InputError, match="no header"):
        read(content, sample_time_s=SAMPLE_TIME_S)


def test_blanks_gaps_and_repeats_are_counted_and_only_inputs_are_filled(read):
    rows = data_rows()
    rows[3][FLOW_COLUMN] = "Bad"
    rows[5][TEMPERATURE_COLUMN] = "#N/A"
    rows[6][TEMPERATURE_COLUMN] = ""
    rows[7][TEMPERATURE_COLUMN] = "3.4e38"
    superseded_row = [rows[29][TIME_COLUMN], "1", "1"]
    rows.insert(29, superseded_row)
    gap = slice(19, 22)
    del rows[gap]

    log = read(text([HEADER, *rows, ["end of export", "", ""]]))

    expected_flow = FLOW.copy()
    expected_flow[3] = FLOW[2]
    expected_flow[gap] = FLOW[18]
    expected_temperature = TEMPERATURE.copy()
    expected_temperature[[5, 6, 7]] = np.nan
    expected_temperature[gap] = np.nan
    np.testing.assert_allclose(log.held[0].values, expected_flow)
    np.testing.assert_allclose(log.measured[0].values, expected_temperature)
    assert log.metrics["log.blank_cells"] == 4
    assert log.metrics["log.gap_samples"] == 3
    assert log.metrics["log.dropped_rows"] == 2
    assert len(log.notes) == 5


def test_a_short_row_between_spaces_is_a_gap_and_shifts_nothing(read):
    rows = without_time(data_rows())
    del rows[9][0]

    log = read(text(rows, " "), "1", "2", sample_time_s=SAMPLE_TIME_S)

    expected = TEMPERATURE.copy()
    expected[9] = np.nan
    np.testing.assert_allclose(log.measured[0].values, expected)


@pytest.mark.parametrize("seed", range(5))
def test_jitter_changes_no_value(read, seed):
    jitter_samples = np.random.default_rng(seed).uniform(-0.25, 0.25, ROWS)
    rows = data_rows()
    for sample, row in enumerate(rows):
        row[TIME_COLUMN] = f"{SAMPLE_TIME_S * (sample + jitter_samples[sample]):.2f}"

    assert_is_the_table(read(text([HEADER, *rows])))


def test_the_hour_that_summer_time_repeats_is_kept(read):
    def local_stamp(time):
        if time.hour >= 3:
            time -= timedelta(hours=1)
        return f"{time:%Y-%m-%d %H:%M}"

    assert_is_the_table(read(text(table(local_stamp, start=datetime(2024, 10, 27, 0)))))


def test_a_longer_sample_time_takes_each_inputs_mean(read):
    log = read(PLAIN, sample_time_s=2 * SAMPLE_TIME_S)

    np.testing.assert_allclose(log.held[0].values, FLOW.reshape(-1, 2).mean(axis=1))
    np.testing.assert_allclose(log.measured[0].values, TEMPERATURE[::2])


UNREADABLE_BY_CAUSE = {
    "is empty": "",
    "no rows of numbers": text([HEADER]),
    "Did you mean Steam flows": PLAIN.replace("flow", "flows"),
    "both named": text([["Time", "STEAM flow", "Temp °C", "steam flow "], *([*row, "1"] for row in data_rows())]),
    "neither text": bytes(range(256)) * 8,
    "no readable workbook": b"PK\x03\x04 cut short",
    "quote is never closed": PLAIN.replace("1207.75", '"1207.75', 1),
    "time jumps": PLAIN.replace("2024-03-12 22:30", "1970-01-01 00:00"),
    "decimal commas": text(table(number=lambda value: str(value).replace(".", ","))),
    "not plain numbers": PLAIN.replace("25,", "25 t,"),
}


@pytest.mark.parametrize("cause", UNREADABLE_BY_CAUSE)
def test_what_cannot_be_read_is_refused_with_its_cause(read, cause):
    with pytest.raises(InputError, match=cause):
        read(UNREADABLE_BY_CAUSE[cause])


def test_a_file_past_the_limit_is_refused_unread(path):
    with path.open("wb") as file:
        file.truncate(MAX_BYTES + 1)

    with pytest.raises(InputError, match="limit is 250,000,000"):
        read_file(path)
