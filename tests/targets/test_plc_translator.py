"""The translator against matiec. With HIL_IEC2C set, matiec itself confirms every verdict and value here."""

import pytest

from targets.errors import TargetError
from targets.runners.softplc.syntax import Rejected
from targets.runners.softplc.translator import translate
from tests.targets.plc_bench import ROUTES, bench, compiler

TEXT = """\
FUNCTION twice : DINT
    VAR_INPUT x : DINT; END_VAR
    VAR_IN_OUT calls : UDINT; END_VAR
    calls := calls + 1;
    twice := 2 * x;
END_FUNCTION
FUNCTION_BLOCK total
    VAR_INPUT x : DINT; END_VAR
    VAR_OUTPUT y : DINT; END_VAR
    VAR hidden : DINT := 100; END_VAR
    IF x = 0 THEN RETURN; END_IF;
    hidden := hidden + x;
    y := hidden;
END_FUNCTION_BLOCK
PROGRAM main
    VAR a AT %MD0 : DINT; b AT %MD1 : DINT; u AT %MD2 : UDINT; END_VAR
    VAR big : LINT; flag : BOOL; i : DINT; v : ARRAY[0..3] OF DINT; END_VAR
    VAR sum1 : total; sum2 : total; sum3 : total; END_VAR
    VAR CONSTANT three : DINT := 3; k : ARRAY[0..2] OF DINT := [5, -6, 7]; END_VAR
    a := a;
END_PROGRAM
CONFIGURATION Config0
    RESOURCE Res0 ON PLC
        TASK task0(INTERVAL := T#1ms, PRIORITY := 0);
        PROGRAM instance0 WITH task0 : main;
    END_RESOURCE
END_CONFIGURATION
"""


def changed(old, new):
    """Return the text with one place changed."""
    assert TEXT.count(old) == 1
    return TEXT.replace(old, new)


def with_statements(statements):
    """Return the text with these statements as the program's body."""
    return changed("a := a;", statements)


def with_declarations(declarations):
    """Return the text with these declarations added to the program."""
    return changed("    a := a;", f"{declarations}\na := a;")


WRONG = {
    "shift of a signed value": (with_statements("a := SHR(a, 1);"), "SHR is no function"),
    "implicit widening": (with_statements("big := a;"), "LINT is needed here, not DINT"),
    "implicit narrowing": (with_statements("a := big;"), "DINT is needed here, not LINT"),
    "mixed widths": (with_statements("big := big * a;"), "LINT is needed here, not DINT"),
    "mixed signs": (with_statements("flag := a < u;"), "DINT is needed here, not UDINT"),
    "mixed limits": (with_statements("big := LIMIT(a, big, b);"), "DINT is needed here, not LINT"),
    "wrong conversion": (with_statements("big := DINT_TO_LINT(big);"), "DINT is needed here, not LINT"),
    "wrong literal type": (with_statements("a := LINT#5;"), "DINT is needed here, not LINT"),
    "literal too large": (with_statements("a := 2147483648;"), "2147483648 is no DINT"),
    "typed literal too large": (with_statements("a := DINT#2147483648;"), "2147483648 is no DINT"),
    "negative unsigned": (with_statements("u := -1;"), "-1 is no UDINT"),
    "signed zero as unsigned": (with_statements("u := -0;"), "0 takes none"),
    "negated bracket": (with_statements("u := -(-1);"), "takes its sign directly"),
    "negated unsigned": (with_statements("u := -u;"), "a UDINT has no sign"),
    "integer as a condition": (with_statements("IF a THEN b := 1; END_IF;"), "BOOL is needed"),
    "logic on integers": (with_statements("a := a AND b;"), "BOOL is needed"),
    "arithmetic on truth": (with_statements("flag := flag + flag;"), "not BOOL"),
    "integer as a selector": (with_statements("a := SEL(a, a, b);"), "BOOL is needed"),
    "an integer as a real": (with_statements("flag := LREAL#1.0 < a;"), "LREAL is needed here, not DINT"),
    "mixed reals": (with_statements("flag := LREAL#1.0 < REAL#2.0;"), "LREAL is needed here, not REAL"),
    "a time as a number": (with_statements("big := T#1s;"), "LINT is needed here, not TIME"),
    "line comment": (with_statements("a := 1; // one"), "unexpected /"),
    "nested comment": (with_statements("a := 1; (* one (* two *) *)"), "unexpected"),
    "END_IF with no semicolon": (with_statements("IF flag THEN a := 1; END_IF a := 2;"), "unexpected a"),
    "empty branch": (with_statements("IF flag THEN END_IF;"), "unexpected END_IF"),
    "double negation": (with_statements("a := - -a;"), "unexpected -"),
    "C's equality": (with_statements("flag := a == b;"), "unexpected ="),
    "undeclared": (with_statements("a := nothing;"), "nothing is not declared"),
    "constant written": (with_statements("three := 4;"), "three cannot be written"),
    "table written": (with_statements("k[0] := 4;"), "k cannot be written"),
    "counter written": (with_statements("FOR i := 0 TO 3 DO i := 1; END_FOR;"), "i cannot be written"),
    "index past the end": (with_statements("a := v[4];"), "v has no element 4"),
    "index below zero": (with_statements("a := v[-1];"), "v has no element -1"),
    "scalar indexed": (with_statements("a := b[0];"), "b is no array"),
    "array as a scalar": (with_statements("a := v;"), "v cannot be used whole"),
    "output written": (with_statements("sum1.y := 1;"), "y is no VAR_INPUT"),
    "unknown input": (with_statements("sum1(z := 1);"), "z is no VAR_INPUT"),
    "input given twice": (with_statements("sum1(x := 1, x := 2);"), "given twice"),
    "input of the wrong type": (with_statements("sum1(x := big);"), "DINT is needed here, not LINT"),
    "type called": (with_statements("total(x := 1);"), "total is not declared"),
    "too many arguments": (with_statements("a := twice(a, u, b);"), "takes 2 arguments, not 3"),
    "expression as in-out": (with_statements("a := twice(a, u + 1);"), "a variable is needed"),
    "named bound": (with_declarations("VAR w : ARRAY[0..three] OF DINT; END_VAR"), "unexpected three"),
    "located with plain": (with_declarations("VAR c AT %MD5 : DINT; e : DINT; END_VAR"), "a block each"),
    "located at the wrong width": (with_declarations("VAR c AT %MD5 : LINT; END_VAR"), "DINT or UDINT"),
    "an address used twice": (with_declarations("VAR c AT %MD0 : DINT; END_VAR"), "%MD0 is declared twice"),
    "names ignore case": (with_declarations("VAR BIG : DINT; END_VAR"), "BIG is declared twice"),
    "dt": (with_declarations("VAR dt : DINT; END_VAR"), "dt is reserved"),
    "step": (with_declarations("VAR step : DINT; END_VAR"), "step is reserved"),
    "limit": (with_declarations("VAR limit : DINT; END_VAR"), "limit is reserved"),
    "a standard block's name": (with_declarations("VAR ton : DINT; END_VAR"), "ton is reserved"),
    "a conversion's name": (with_declarations("VAR int_to_real : DINT; END_VAR"), "int_to_real is reserved"),
    "a keyword": (with_declarations("VAR then : DINT; END_VAR"), "unexpected then"),
    "a unit's name": (with_declarations("VAR total : DINT; END_VAR"), "total is declared twice"),
    "double underscore": (with_declarations("VAR a__b : DINT; END_VAR"), "underscore"),
    "final underscore": (with_declarations("VAR a_ : DINT; END_VAR"), "underscore"),
    "empty block": (with_declarations("VAR END_VAR"), "unexpected END_VAR"),
    "unknown type": (with_declarations("VAR c : LONG; END_VAR"), "LONG is not one of the types"),
    "initial value too large": (with_declarations("VAR c : DINT := 2147483648; END_VAR"), "is no DINT"),
    "too many initial values": (with_declarations("VAR c : ARRAY[0..1] OF DINT := [1, 2, 3]; END_VAR"), "shape"),
    "recursion": (changed("2 * x", "twice(x, calls)"), "twice is no function"),
    "used before its declaration": (changed("hidden : DINT := 100", "hidden : DINT; m : main"), "main is not one of"),
    "block run as a program": (changed("task0 : main", "task0 : total"), "total is no program"),
}

# Each is the statements, then what `a` holds after them. They start with a = -7, b = 2 and u = 0.
MEANINGS = {
    "division truncates toward zero": ("a := a / b;", -3),
    "a remainder has the dividend's sign": ("a := a MOD b;", -1),
    "constants fold in the same way": ("a := -DINT#7 / 2 * 10 + -DINT#7 MOD 2;", -31),
    "products bind tighter, and sums run leftward": ("a := a - b - b * 3;", -15),
    "a DINT product wraps": ("b := 65537; a := b * b;", 131073),
    "it wraps before it is widened": ("b := 65536; a := LINT_TO_DINT(DINT_TO_LINT(b * b) / 65536);", 0),
    "a LINT product does not": ("big := LINT#65536; a := LINT_TO_DINT(big * big / 1024);", 4194304),
    "narrowing wraps": ("big := LINT#4294967301; a := LINT_TO_DINT(big);", 5),
    "unsigned wraps": ("u := u - 1; a := UDINT_TO_DINT(u / 65536);", 65535),
    "hexadecimal": ("a := DINT#16#1_0F;", 271),
    "SEL takes its second value when true": ("a := SEL(a < b, a, b);", 2),
    "LIMIT, MIN, MAX and ABS": ("a := LIMIT(-5, a, 5) * 100 + MIN(a, b) * 10 + MAX(ABS(a), b);", -563),
    "AND binds tighter than XOR and OR": ("a := SEL(TRUE OR TRUE XOR TRUE AND NOT TRUE, a, b);", 2),
    "only the first true branch runs": ("IF a > 0 THEN a := 1; ELSIF b = 2 THEN a := 2; ELSE a := 3; END_IF;", 2),
    "else": ("IF a >= 0 THEN a := 1; ELSIF b <> 2 THEN a := 2; ELSE a := 3; END_IF;", 3),
    "a loop includes its end": ("FOR i := 0 TO 2 DO a := a + k[i] * (i + 1); END_FOR;", 7),
    "an in-out is written back": ("a := twice(a, u); a := twice(a, u); a := a + UDINT_TO_DINT(u);", -26),
    "instances keep their own state": ("sum1(x := 1); sum2.x := 9; sum2(); sum1(); a := sum1.y + sum2.y;", 211),
    "RETURN leaves the block": ("sum3(x := 0); a := sum3.y;", 0),
    "a real rounds to even": ("a := LREAL_TO_DINT(LREAL#2.5) * 10 + LREAL_TO_DINT(-LREAL#3.5);", 16),
    "a REAL has 24 bits": ("a := LREAL_TO_DINT(REAL_TO_LREAL(LREAL_TO_REAL(LREAL#16777217.0)));", 16777216),
    "times convert in one unit": ("a := LREAL_TO_DINT(TIME_TO_LREAL(T#1h) / TIME_TO_LREAL(T#500ms));", 7200),
    "names ignore case": ("A := Three + B;", 5),
}


@pytest.mark.parametrize(("text", "cause"), WRONG.values(), ids=WRONG)
def test_what_matiec_rejects_is_rejected_for_the_same_fault(text, cause):
    with pytest.raises(Rejected, match=rf"^line \d+: .*{cause}"):
        translate(text)


@pytest.mark.slow
@pytest.mark.parametrize("text", [text for text, _ in WRONG.values()], ids=WRONG)
def test_matiec_does_reject_it(text):
    with pytest.raises(TargetError, match="matiec failed"):
        compiler("matiec").translate(text)


def test_a_loop_that_some_versions_of_matiec_would_skip_is_rejected():
    with pytest.raises(Rejected, match="rising bounds"):
        translate(with_statements("FOR i := 0 TO 0 DO a := 1; END_FOR;"))


def test_a_rejection_names_its_line():
    with pytest.raises(Rejected, match=r"^line 22: "):
        translate(with_statements("(* two\nlines *) a := 1;\nbig := a;"))


@pytest.mark.parametrize("route", ROUTES)
def test_accepted_text_means_what_the_standard_says(route):
    cases = (f"a := -7; b := 2; u := 0; {text} got{n} := a;" for n, (text, _) in enumerate(MEANINGS.values()))
    results = " ".join(f"got{n} AT %MD{10 + n} : DINT;" for n in range(len(MEANINGS)))
    with bench(with_statements(f"VAR {results} END_VAR\n" + "\n".join(cases)), route) as plc:
        plc.scan()
    assert dict(zip(MEANINGS, plc.memory[10:].tolist(), strict=False)) == {
        name: value for name, (_, value) in MEANINGS.items()
    }


@pytest.mark.parametrize(
    ("a", "b", "cause"), [(4, 1, "an index is out of range"), (-1, 1, "an index is out"), (3, 0, "division by zero")]
)
def test_undefined_behaviour_stops_the_program_and_names_the_line(a, b, cause):
    with bench(with_statements("i := v[a] / b;"), "translator") as plc:
        plc.memory[:2] = [3, 1]
        plc.scan()
        plc.memory[:2] = [a, b]
        with pytest.raises(EOFError, match=f"line 20: {cause}"):
            plc.scan()
