"""A strict translator from the Structured Text that we emit to C.

It rejects what matiec rejects, and much else that lies outside the subset. Where a PLC's behaviour is
undefined (an index out of range, division by zero), the translated program stops and names the line.

In the C text, `u_NAME` is a unit's code, `t_NAME` its state, and `v_NAME` a variable.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from pathlib import Path

from lark import Token

from targets.runners.softplc.expressions import Expressions
from targets.runners.softplc.scope import (
    BOOL,
    ELEMENTARY,
    ON_DELAY_TIMER,
    RANGES,
    Section,
    Unit,
    UnitKind,
    Variable,
    declare,
    parts,
)
from targets.runners.softplc.syntax import Node, Rejected, microseconds, new_name, parse

# No PLC scans as rarely as once a minute, so a longer interval is a mistake.
_MAX_INTERVAL_MS = 60_000


def translate(text: str) -> dict[str, str]:
    """Return C sources that implement `plc.h`, or raise `Rejected`."""
    *nodes, configuration = parts(parse(text))
    units = {ON_DELAY_TIMER.name: ON_DELAY_TIMER}
    lines = ['#include "prelude.h"']
    for node in nodes:
        unit = declare(node, units)
        body = list(_block(parts(node)[-1], Expressions(unit, units)))
        lines += _function(unit, body, units) if unit.kind is UnitKind.FUNCTION else _stateful(unit, body)
        units[unit.name] = unit
    lines += _configuration(configuration, units)
    return {"program.c": "\n".join(lines) + "\n", "prelude.h": Path(__file__).with_name("prelude.h").read_text("utf-8")}


def _function(unit: Unit, body: list[str], units: Mapping[str, Unit]) -> list[str]:
    parameters = (
        f"{variable.type} *v_{variable.name}" if variable.section is Section.IN_OUT else _declarator(variable)
        for variable in unit.parameters
    )
    return [
        f"static {unit.variables[unit.name].type} u_{unit.name}({', '.join(parameters)}) {{",
        *(
            f"{_declarator(variable)} = {_initialiser(variable, units)};"
            for variable in unit.declared_in(Section.LOCAL)
        ),
        *_constants(unit),
        *body,
        f"end: return v_{unit.name};",
        "}",
    ]


def _stateful(unit: Unit, body: list[str]) -> list[str]:
    """Translate a function block or a program: a struct for its state, and a function that takes one."""
    members = " ".join(f"{_declarator(variable)};" for variable in _members(unit))
    return [
        f"typedef struct {{ char present; {members} }} t_{unit.name};",
        f"static void u_{unit.name}(t_{unit.name} *self) {{",
        # Temporary variables start afresh in each call.
        *(
            f"{_declarator(variable)} = {_initialiser(variable, {})};"
            for variable in unit.declared_in(Section.TEMPORARY)
        ),
        *_constants(unit),
        *body,
        "end:;",
        "}",
    ]


def _members(unit: Unit) -> list[Variable]:
    """Return the variables that keep their values between calls, and lie in the struct."""
    return [
        variable
        for variable in unit.declared_in(Section.INPUT, Section.OUTPUT, Section.LOCAL)
        if variable.address is None
    ]


def _constants(unit: Unit) -> list[str]:
    return [
        f"static const {_declarator(constant)} = {_initialiser(constant, {})};"
        for constant in unit.declared_in(Section.CONSTANT)
    ]


def _declarator(variable: Variable) -> str:
    c_type = variable.type if variable.type in ELEMENTARY else f"t_{variable.type}"
    return f"{c_type} v_{variable.name}" + (f"[{variable.size}]" if variable.size else "")


def _initialiser(variable: Variable, units: Mapping[str, Unit]) -> str:
    if variable.type in units:
        members = [_initialiser(member, units) for member in _members(units[variable.type])]
        # The struct starts with a placeholder, because C allows no empty one.
        return "{" + ", ".join(["0", *members]) + "}"
    words = ", ".join(map(str, variable.initial or (0,)))
    return f"{{{words}}}" if variable.size else words


def _block(block: Node, expressions: Expressions) -> Iterator[str]:
    for statement in parts(block):
        match statement.data, parts(statement):
            case "assignment", [place, value]:
                destination = expressions.destination(place)
                yield f"{destination.code} = {expressions.typed(value, destination.type).code};"
            case "invocation", [instance, *arguments]:
                yield from _invocation(instance, arguments, expressions)
            case "choice", branches:
                yield from _choice(branches, expressions)
            case "loop", [variable, first, last, body]:
                yield from _loop(variable, first, last, body, expressions)
            case _:  # RETURN
                yield "goto end;"


def _invocation(instance: Token, arguments: list[Node], expressions: Expressions) -> Iterator[str]:
    """Translate a call of a function block: set the inputs that it names, then run the block."""
    inputs = [parts(argument) for argument in arguments]
    if len({name.upper() for name, _ in inputs}) < len(inputs):
        raise Rejected(instance, "an input is given twice")
    for name, value in inputs:
        port = expressions.port(instance, name, Section.INPUT)
        yield f"{port.code} = {expressions.typed(value, port.type).code};"
    code, unit = expressions.instance(instance)
    yield f"u_{unit.name}(&{code});"


def _choice(branches: list[Node], expressions: Expressions) -> Iterator[str]:
    """Translate IF. Its conditions and their blocks alternate, and a block left over is the ELSE."""
    for condition, body in zip(branches[::2], branches[1::2], strict=False):
        yield f"if ({expressions.typed(condition, BOOL).code}) {{"
        yield from _block(body, expressions)
        yield "} else"
    yield "{"
    if len(branches) % 2:
        yield from _block(branches[-1], expressions)
    yield "}"


def _loop(variable: Node, first: Node, last: Node, body: Node, expressions: Expressions) -> Iterator[str]:
    expressions.typed(variable, "DINT")
    counter = expressions.destination(variable).code
    start, stop = (expressions.typed(bound, "DINT").constant for bound in (first, last))
    # Versions of matiec differ on whether a loop with equal bounds runs.
    if start is None or stop is None or not start < stop < RANGES["DINT"][-1]:
        raise Rejected(variable, "a loop needs constant, rising bounds, and an end that its counter can pass")
    expressions.counters.append(parts(variable)[0].upper())
    yield f"for ({counter} = {start}; {counter} <= {stop}; ++{counter}) {{"
    yield from _block(body, expressions)
    yield "}"
    expressions.counters.pop()


def _configuration(node: Node, units: Mapping[str, Unit]) -> list[str]:
    """Translate the CONFIGURATION, which has one task and one program, to the two functions of `plc.h`."""
    configuration, resource, processor, task, instance = parts(node)
    task_name, interval, _priority = parts(task)
    _keyword, instance_name, with_task, type_name = parts(instance)
    taken = set(units)
    for token in (configuration, resource, processor, task_name, instance_name):
        if new_name(token) in taken:
            raise Rejected(token, f"{token} is declared twice")
        taken.add(token.upper())
    program = units.get(type_name.upper())
    interval_ms = microseconds(interval) // 1000
    if with_task.upper() != task_name.upper():
        raise Rejected(with_task, f"{with_task} is no task")
    if program is None or program.kind is not UnitKind.PROGRAM:
        raise Rejected(type_name, f"{type_name} is no program")
    if not 0 < interval_ms <= _MAX_INTERVAL_MS:
        raise Rejected(interval, f"a task's interval lies between 1 and {_MAX_INTERVAL_MS} ms")
    variable = Variable("INSTANCE", Section.LOCAL, program.name)
    return [
        f"static {_declarator(variable)} = {_initialiser(variable, units)};",
        f"uint64_t plc_start(void) {{ return {interval_ms * 1000}; }}",
        f"void plc_scan(int64_t now_us) {{ clock_us = now_us; u_{program.name}(&v_INSTANCE); }}",
    ]
