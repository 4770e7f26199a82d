"""`hil identify` and `hil replay`, which read a log."""

from __future__ import annotations

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from hil.cli.commands import CasesOption, OutOption, RigArgument, SetOption, TargetOption, load
from hil.core.durations import SECONDS, parse_duration
from hil.core.errors import InputError
from hil.workflows.identify import MIN_FIT_PCT, RIG_FILES

if TYPE_CHECKING:
    from hil.storage.logs import Reading

# No log is sampled faster, or lasts longer.
_SHORTEST_S = SECONDS["us"]
_LONGEST_S = 10_000 * SECONDS["d"]


def _option(metavar: str, text: str, *names: str, **limits: Any) -> Any:
    return typer.Option(*names, metavar=metavar, help=text, **limits)


LogArgument = Annotated[Path, typer.Argument(metavar="LOG", help="CSV, TSV, text with spaces, a workbook, or MDF.")]
TimeOption = Annotated[str | None, _option("COL", "The time column, or none. By default it is found.")]
TimeFormatOption = Annotated[str | None, _option("F", "day-first, month-first, a unit such as min, or a % pattern.")]
SampleTimeOption = Annotated[str | None, _option("DURATION", 'As in "2 s". The spacing of rows that have no time.')]
DecimalOption = Annotated[str | None, _option("MARK", "The decimal mark, . or , where the log leaves it in doubt.")]
EncodingOption = Annotated[str | None, _option("NAME", "The code page, if it is not Unicode or cp1252.")]
SheetOption = Annotated[str | None, _option("NAME", "The workbook's sheet.")]
TimeZoneOption = Annotated[str | None, _option("PLACE", "Whose clock the stamps show, as in Europe/Berlin or UTC.")]
GoodOption = Annotated[list[str] | None, _option("MARK", "What means good in a column of quality, or any.")]
NoValueOption = Annotated[list[str] | None, _option("CODE", "A number that stands for no value, or none.")]


def register(app: typer.Typer) -> None:
    """Add the commands."""
    app.command()(identify)
    app.command()(replay)


def identify(
    log: LogArgument,
    inputs: Annotated[
        list[str] | None, _option("COL", "A name or number. The first is the actuator.", "--input")
    ] = None,
    outputs: Annotated[list[str] | None, _option("COL", "Likewise. The first is controlled.", "--output")] = None,
    out: OutOption = None,
    order: Annotated[int | None, _option("N", "Fit a state-space model of this order.", min=1, max=20)] = None,
    min_fit: Annotated[float, _option("PCT", "The least fit that passes.", min=0, max=100)] = MIN_FIT_PCT,
    integrating: Annotated[
        bool, typer.Option("--integrating", help="The process integrates, as a level does.")
    ] = False,
    input_before: Annotated[float | None, _option("VALUE", "The actuator's steady value before the first row.")] = None,
    closed_loop_time: Annotated[str | None, _option("DURATION", "How fast the PI or PID loop is to be.")] = None,
    input_range: Annotated[tuple[float, float] | None, _option("LOW HIGH", "The actuator's limits.")] = None,
    output_range: Annotated[tuple[float, float] | None, _option("LOW HIGH", "The sensor's span.")] = None,
    rig: Annotated[str | None, _option("RIG", "Fit this rig's plant. COL may then be SIGNAL=COL.", "--rig")] = None,
    fit: Annotated[list[str] | None, _option("KEY", "A key of its plant, or none. By default, its box's.")] = None,
    lead_in: Annotated[str | None, _option("DURATION", "Run its plant this long before fitting starts.")] = None,
    assignments: SetOption = None,
    time: TimeOption = None,
    time_format: TimeFormatOption = None,
    sample_time: SampleTimeOption = None,
    decimal: DecimalOption = None,
    encoding: EncodingOption = None,
    sheet: SheetOption = None,
    time_zone: TimeZoneOption = None,
    good: GoodOption = None,
    no_value: NoValueOption = None,
) -> None:
    """Make a model, its uncertainty, tuned controllers and their rig files from a log."""
    from hil.storage.folder import default_folder, explaining
    from hil.storage.logs.folder import claim_apart

    folder = claim_apart(out or default_folder(f"{log.stem}-model"), [log, rig or log], *RIG_FILES)
    with explaining(folder):
        reading = _reading(log, time, time_format, sample_time, decimal, encoding, sheet, time_zone, good, no_value)
        if rig is None and (fit or lead_in or assignments):
            raise InputError("--fit, --lead-in and --set are about a rig's plant. Name the rig with --rig")
        if rig is None and not (inputs and outputs):
            raise InputError("name the log's columns with --input and --output, or a plant to fit with --rig")
        linear_options = {
            "--order": order,
            "--integrating": integrating or None,
            "--input-before": input_before,
            "--closed-loop-time": closed_loop_time,
            "--input-range": input_range,
            "--output-range": output_range,
        }
        for option, value in linear_options.items():
            if rig is not None and value is not None:
                raise InputError(f"{option} is for a linear model. With --rig, the plant's own equations are fitted")
        if input_before is not None and not math.isfinite(input_before):
            raise InputError(f"--input-before {input_before}: give a finite number")

        from hil.workflows.identify.files import finish

        if rig is None:
            from hil.workflows.identify.black_box import LinearRequest, fit_linear
            from hil.workflows.identify.starter import TuningRequest

            tuning = TuningRequest(
                closed_loop_time_s=_seconds("--closed-loop-time", closed_loop_time),
                input_range=input_range,
                output_range=output_range,
            )
            linear = LinearRequest(
                inputs=inputs or [],
                outputs=outputs or [],
                order=order,
                integrating=integrating,
                input_before=input_before,
                min_fit_pct=min_fit,
                tuning=tuning,
            )
            findings = fit_linear(log, reading, linear)
        else:
            from hil.workflows.identify.grey_box import Request, fit_plant

            request = Request(
                inputs=inputs or [],
                outputs=outputs or [],
                keys=fit or [],
                lead_in_s=_seconds("--lead-in", lead_in) or 0.0,
                min_fit_pct=min_fit,
            )
            findings = fit_plant(load(rig, assignments), log, reading, request)
    raise typer.Exit(finish(folder, log, findings))


def replay(
    rig: RigArgument,
    log: LogArgument,
    columns: Annotated[
        list[str] | None, _option("SIGNAL=COL", "Where a signal is, if not under its name.", "--column")
    ] = None,
    white: Annotated[bool, typer.Option("--white", help="Fail unless every residual is white.")] = False,
    target: TargetOption = None,
    out: OutOption = None,
    assignments: SetOption = None,
    cases: CasesOption = None,
    time: TimeOption = None,
    time_format: TimeFormatOption = None,
    sample_time: SampleTimeOption = None,
    decimal: DecimalOption = None,
    encoding: EncodingOption = None,
    sheet: SheetOption = None,
    time_zone: TimeZoneOption = None,
    good: GoodOption = None,
    no_value: NoValueOption = None,
) -> None:
    """Play a log through the firmware, and judge that against the log's reference columns."""
    from hil.report.terminal import live_progress, print_result
    from hil.storage.folder import default_folder, explaining
    from hil.storage.logs.folder import claim_apart

    folder = claim_apart(out or default_folder(f"{Path(rig).stem}-replay"), [log, rig])
    with explaining(folder):
        reading = _reading(log, time, time_format, sample_time, decimal, encoding, sheet, time_zone, good, no_value)
        rig_file = load(rig, assignments, cases=cases)

        from hil.workflows.replay.playback import LogSource
        from hil.workflows.replay.run import replay_log

        source = LogSource(log, reading, columns or [])
        with live_progress() as progress:
            result = replay_log(rig_file, source, folder, progress, target=target, needs_white=white)
    print_result(result)
    raise typer.Exit(result.status)


def _reading(log: Path, time: str | None, time_format: str | None, sample_time: str | None, *rest: Any) -> Reading:
    """Gather the options on how to read. Stop before any heavy import if the log is too large or has no reader."""
    from hil.storage.logs import Reading, check_file
    from targets.errors import TargetError
    from targets.system.toolchain import lacking

    check_file(log)
    if missing := lacking("pandas"):
        raise TargetError(missing)
    return Reading(time, time_format, _seconds("--sample-time", sample_time), *rest)


def _seconds(option: str, text: str | None) -> float | None:
    try:
        seconds = None if text is None else parse_duration(text)
    except ValueError as error:
        raise InputError(f"{option}: {error}") from error
    if seconds is not None and not _SHORTEST_S <= seconds <= _LONGEST_S:
        raise InputError(f"{option}: {text} must be from 1 us to 10,000 d")
    return seconds
