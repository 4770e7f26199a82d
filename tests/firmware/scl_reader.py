"""Reading our SCL export back as standard Structured Text, so that it can be run. This is not Siemens's compiler."""

import re

# The formal parameters of Siemens's instructions.
_INSTRUCTIONS = {"MIN": ["IN1", "IN2"], "MAX": ["IN1", "IN2"], "LIMIT": ["MN", "IN", "MX"], "SEL": ["G", "IN0", "IN1"]}
_BLOCK = re.compile(r'^(FUNCTION(?:_BLOCK)?) "(\w+)"(.*?)^BEGIN$(.*?)^END_\1$', re.DOTALL | re.MULTILINE)
_CONFIGURATION = """
CONFIGURATION Config0 RESOURCE Res0 ON PLC
    TASK task0(INTERVAL := T#1ms, PRIORITY := 0); PROGRAM instance0 WITH task0 : modbus_device;
END_RESOURCE END_CONFIGURATION
"""


def _members(scl):
    """Yield the name, the type and the byte offset of each scalar in the data block. Every element has four bytes."""
    struct = re.search(r"'FALSE' }.*?STRUCT(.*?)END_STRUCT", scl, re.DOTALL)[1]
    offset = 0
    for name, last, data_type in re.findall(r"^\s*(\w+) : (?:Array\[0\.\.(\d+)\] of )?(U?DInt);", struct, re.MULTILINE):
        if not last:
            yield name, data_type, offset
        offset += 4 * (int(last or 0) + 1)


def data_block_offsets(scl):
    return {name: offset for name, _, offset in _members(scl)}


def _positional(body, parameters):
    """Check the names of each function call's arguments, and drop them."""
    while call := re.search(r"(\w*)\(([^()]*)\)", body):
        name, inside = call.groups()
        if name in parameters:
            arguments = [argument.strip().partition(" := ") for argument in inside.split(",")]
            assert [formal for formal, _, _ in arguments] == parameters[name], call[0]
            inside = "\0".join(value for _, _, value in arguments)
        # Stand-ins hide a finished pair of brackets from the search.
        body = f"{body[: call.start()]}{name}{{{inside.replace(',', chr(0))}}}{body[call.end() :]}"
    return body.translate(str.maketrans("{}\0", "(),"))


def _statements(body, local_names, parameters):
    body = re.sub(r"\(\*.*?\*\)", "", body, flags=re.DOTALL)
    assert set(re.findall(r"(?<!\w)#(\w+)", body)) <= local_names
    # Any other name in lower case is a member, a quoted block, or a formal parameter.
    unmarked = re.sub(r"[(,] ?\w+ :=", "", body)
    assert not re.search(r'(?<![\w#."])[a-z]', unmarked)
    assert not re.search(r"-[A-Z]+#", body)
    body = re.sub(r'"\w+"\.|(?<!\w)#|"', "", body)
    body = re.sub(r"(\w+)#-", r"-\1#", body)
    body = re.sub(r"DINT_TO_LREAL\(TIME_TO_DINT(\([^()]*\))\)", r"TIME_TO_LREAL\1", body)
    return _positional(body, parameters)


def as_structured_text(scl):
    """Convert the export. An `AssertionError` means that it breaks one of SCL's rules that this reader knows."""
    located = " ".join(f"{name} AT %MD{offset // 4} : {data_type};" for name, data_type, offset in _members(scl))
    parameters = dict(_INSTRUCTIONS)
    units = []
    for kind, name, head, body in _BLOCK.findall(scl):
        head = re.sub(r'//.*|\{.*?\}|VERSION : \S+|"', "", head).replace("TON_TIME", "TON")
        assert not re.search(r"VAR CONSTANT((?!END_VAR).)*Array", head, re.DOTALL)
        statements = _statements(body, {name, *re.findall(r"(\w+) +: ", head)}, parameters)
        if kind == "FUNCTION":
            inputs = "".join(re.findall(r"VAR_IN(?:PUT|_OUT)(.*?)END_VAR", head, re.DOTALL))
            parameters[name] = re.findall(r"(\w+) : ", inputs)
            head = head.replace("VAR_TEMP", "VAR")
        elif name == "modbus_device":
            kind = "PROGRAM"
            head = f"\nVAR {located} END_VAR {head}"
        units.append(f"{kind} {name} {head} {statements}\nEND_{kind}\n")
    return "".join(units) + _CONFIGURATION
