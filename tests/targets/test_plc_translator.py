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
    assert TEXT.count(old) == 1
    return TEXT.replace(old, new)


def saying(statements):
    return changed("a := a;", statements)


def declaring(declarations):
    return changed("    a := a;", f"{declarations}\na := a;")


WRONG = {
    "shift of a signed value": (saying("a := SHR(a, 1);"), "SHR is no function"),
    "implicit widening": (saying("big := a;"), "LINT is needed here, not DINT"),
    "implicit narrowing": (saying("a := big;"), "DINT is needed here, not LINT"),
    "mixed widths": (saying("big := big * a;"), "LINT is needed here, not DINT"),
    "mixed signs": (saying("flag := a < u;"), "DINT is needed here, not UDINT"),
    "mixed limits": (saying("big := LIMIT(a, big, b);"), "DINT is needed here, not LINT"),
    "wrong conversion": (saying("big := DINT_TO_LINT(big);"), "DINT is needed here, not LINT"),
    "wrong literal type": (saying("a := LINT#5;"), "DINT is needed here, not LINT"),
    "literal too large": (saying("a := 2147483648;"), "2147483648 is no DINT"),
    "typed literal too large": (saying("a := DINT#2147483648;"), "2147483648 is no DINT"),
    "negative unsigned": (saying("u := -1;"), "-1 is no UDINT"),
    "signed zero as unsigned": (saying("u := -0;"), "0 takes none"),
    "negated bracket": (saying("u := -(-1);"), "takes its sign directly"),
    "negated unsigned": (saying("u := -u;"), "a UDINT has no sign"),
    "integer as a condition": (saying("IF a THEN b := 1; END_IF;"), "BOOL is needed"),
    "logic on integers": (saying("a := a AND b;"), "BOOL is needed"),
    "arithmetic on truth": (saying("flag := flag + flag;"), "not BOOL"),
    "integer as a selector": (saying("a := SEL(a, a, b);"), "BOOL is needed"),
    "line comment": (saying("a := 1; // one"), "unexpected /"),
    "nested comment": (saying("a := 1; (* one (* two *) *)"), "unexpected"),
    "END_IF with no semicolon": (saying("IF flag THEN a := 1; END_IF a := 2;"), "unexpected a"),
    "empty branch": (saying("IF flag THEN END_IF;"), "unexpected END_IF"),
    "double negation": (saying("a := - -a;"), "unexpected -"),
    "C's equality": (saying("flag := a == b;"), "unexpected ="),
    "undeclared": (saying("a := nothing;"), "nothing is not declared"),
    "constant written": (saying("three := 4;"), "three cannot be written"),
    "table written": (saying("k[0] := 4;"), "k cannot be written"),
    "counter written": (saying("FOR i := 0 TO 3 DO i := 1; END_FOR;"), "i cannot be written"),
    "index past the end": (saying("a := v[4];"), "v has no element 4"),
    "index below zero": (saying("a := v[-1];"), "v has no element -1"),
    "scalar indexed": (saying("a := b[0];"), "b is no array"),
    "array as a scalar": (saying("a := v;"), "v cannot be used whole"),
    "output written": (saying("sum1.y := 1;"), "y is no VAR_INPUT"),
    "unknown input": (saying("sum1(z := 1);"), "z is no VAR_INPUT"),
    "input given twice": (saying("sum1(x := 1, x := 2);"), "given twice"),
    "input of the wrong type": (saying("sum1(x := big);"), "DINT is needed here, not LINT"),
    "type called": (saying("total(x := 1);"), "total is not declared"),
    "too many arguments": (saying("a := twice(a, u, b);"), "takes 2 arguments, not 3"),
    "expression as in-out": (saying("a := twice(a, u + 1);"), "a variable is needed"),
    "named bound": (declaring("VAR w : ARRAY[0..three] OF DINT; END_VAR"), "unexpected three"),
    "located with plain": (declaring("VAR c AT %MD5 : DINT; e : DINT; END_VAR"), "a block each"),
    "located at the wrong width": (declaring("VAR c AT %MD5 : LINT; END_VAR"), "DINT or UDINT"),
    "an address used twice": (declaring("VAR c AT %MD0 : DINT; END_VAR"), "%MD0 is declared twice"),
    "names ignore case": (declaring("VAR BIG : DINT; END_VAR"), "BIG is declared twice"),
    "dt": (declaring("VAR dt : DINT; END_VAR"), "dt is reserved"),
    "step": (declaring("VAR step : DINT; END_VAR"), "step is reserved"),
    "limit": (declaring("VAR limit : DINT; END_VAR"), "limit is reserved"),
    "a standard block's name": (declaring("VAR ton : DINT; END_VAR"), "ton is reserved"),
    "a conversion's name": (declaring("VAR int_to_real : DINT; END_VAR"), "int_to_real is reserved"),
    "a keyword": (declaring("VAR then : DINT; END_VAR"), "unexpected then"),
    "a unit's name": (declaring("VAR total : DINT; END_VAR"), "total is declared twice"),
    "double underscore": (declaring("VAR a__b : DINT; END_VAR"), "underscore"),
    "final underscore": (declaring("VAR a_ : DINT; END_VAR"), "underscore"),
    "empty block": (declaring("VAR END_VAR"), "unexpected END_VAR"),
    "unknown type": (declaring("VAR c : LONG; END_VAR"), "LONG is not one of the types"),
    "initial value too large": (declaring("VAR c : DINT := 2147483648; END_VAR"), "is no DINT"),
    "too many initial values": (declaring("VAR c : ARRAY[0..1] OF DINT := [1, 2, 3]; END_VAR"), "shape"),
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
        translate(saying("FOR i := 0 TO 0 DO a := 1; END_FOR;"))


def test_a_rejection_names_its_line():
    with pytest.raises(Rejected, match=r"^line 22: "):
        translate(saying("(* two\nlines *) a := 1;\nbig := a;"))


@pytest.mark.parametrize("route", ROUTES)
def test_accepted_text_means_what_the_standard_says(route):
    cases = (f"a := -7; b := 2; u := 0; {text} got{n} := a;" for n, (text, _) in enumerate(MEANINGS.values()))
    results = " ".join(f"got{n} AT %MD{10 + n} : DINT;" for n in range(len(MEANINGS)))
    with bench(saying(f"VAR {results} END_VAR\n" + "\n".join(cases)), route) as plc:
        plc.scan()
    assert dict(zip(MEANINGS, plc.memory[10:].tolist(), strict=False)) == {
        name: value for name, (_, value) in MEANINGS.items()
    }


@pytest.mark.parametrize(
    ("a", "b", "cause"), [(4, 1, "an index is out of range"), (-1, 1, "an index is out"), (3, 0, "division by zero")]
)
def test_undefined_behaviour_stops_the_program_and_names_the_line(a, b, cause):
    with bench(saying("i := v[a] / b;"), "translator") as plc:
        plc.memory[:2] = 3, 1
        plc.scan()
        plc.memory[:2] = a, b
        with pytest.raises(EOFError, match=f"line 20: {cause}"):
            plc.scan()
