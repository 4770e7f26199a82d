"""A project as PLCopen XML (TC6, version 2.01), which PLC editors import."""

from __future__ import annotations

from xml.etree.ElementTree import Element, SubElement, indent, tostring

from firmware.emit.commentary import release
from firmware.emit.pou import CONFIGURATION, INSTANCE, RESOURCE, TASK, Declaration, Pou, Project

_NAMESPACES = {"xmlns": "http://www.plcopen.org/xml/tc6_0201", "xmlns:xhtml": "http://www.w3.org/1999/xhtml"}
_POU_TYPES = {"FUNCTION": "function", "FUNCTION_BLOCK": "functionBlock", "PROGRAM": "program"}
_VARIABLE_LIST_TAGS = {
    "VAR_INPUT": "inputVars",
    "VAR_OUTPUT": "outputVars",
    "VAR_IN_OUT": "inOutVars",
    "VAR_TEMP": "tempVars",
}
_ELEMENTARY_TYPES = ("BOOL", "DINT", "UDINT", "LINT", "REAL", "LREAL")
# The schema demands a date. It is fixed, so that the same kernel always gives the same bytes.
_CREATED = "1970-01-01T00:00:00"


def project_xml(project: Project) -> str:
    """Print a whole project as one PLCopen XML file."""
    root = Element("project", _NAMESPACES)
    product = {"companyName": "hilrig", "productName": "hilrig", "productVersion": release()}
    SubElement(root, "fileHeader", product, creationDateTime=_CREATED)
    header = SubElement(root, "contentHeader", name=project.name)
    SubElement(header, "Comment").text = project.comment
    # The schema demands a scaling for each graphical language, used or not.
    coordinates = SubElement(header, "coordinateInfo")
    for language in ("fbd", "ld", "sfc"):
        SubElement(SubElement(coordinates, language), "scaling", x="1", y="1")

    types = SubElement(root, "types")
    SubElement(types, "dataTypes")
    SubElement(types, "pous").extend([_unit(pou, project) for pou in project.pous])

    configurations = SubElement(SubElement(root, "instances"), "configurations")
    configuration = SubElement(configurations, "configuration", name=CONFIGURATION)
    resource = SubElement(configuration, "resource", name=RESOURCE)
    task = SubElement(resource, "task", name=TASK, interval=project.interval, priority="0")
    SubElement(task, "pouInstance", name=INSTANCE, typeName=project.program.name)
    indent(root)
    return f'<?xml version="1.0" encoding="utf-8"?>\n{tostring(root, "unicode")}\n'


def _unit(pou: Pou, project: Project) -> Element:
    unit = Element("pou", name=pou.name, pouType=_POU_TYPES[pou.kind])
    interface = SubElement(unit, "interface")
    if pou.returns:
        _add_type(SubElement(interface, "returnType"), pou.returns)
    for section in pou.sections:
        if section.variables:
            constant = {"constant": "true"} if section.keyword == "VAR CONSTANT" else {}
            variable_list = SubElement(interface, _VARIABLE_LIST_TAGS.get(section.keyword, "localVars"), constant)
            variable_list.extend([_variable(variable, project.address(variable)) for variable in section.variables])
    _add_text(SubElement(unit, "body"), "ST", pou.body)
    _add_text(unit, "documentation", pou.comment)
    return unit


def _variable(variable: Declaration, address: str) -> Element:
    element = Element("variable", name=variable.name)
    if address:
        element.set("address", address)
    if variable.size is None:
        _add_scalar(element, variable)
    else:
        _add_array(element, variable, variable.size)
    if variable.comment:
        _add_text(element, "documentation", variable.comment)
    return element


def _add_scalar(element: Element, variable: Declaration) -> None:
    _add_type(SubElement(element, "type"), variable.type)
    if variable.initial:
        SubElement(SubElement(element, "initialValue"), "simpleValue", value=str(variable.initial[0]))


def _add_array(element: Element, variable: Declaration, size: int) -> None:
    array = SubElement(SubElement(element, "type"), "array")
    SubElement(array, "dimension", lower="0", upper=str(size - 1))
    _add_type(SubElement(array, "baseType"), variable.type)
    if variable.initial:
        values = SubElement(SubElement(element, "initialValue"), "arrayValue")
        for word in variable.initial:
            SubElement(SubElement(values, "value"), "simpleValue", value=str(word))


def _add_type(parent: Element, name: str) -> None:
    parent.append(Element(name) if name in _ELEMENTARY_TYPES else Element("derived", name=name))


def _add_text(parent: Element, tag: str, text: str) -> None:
    SubElement(SubElement(parent, tag), "xhtml:p").text = text
