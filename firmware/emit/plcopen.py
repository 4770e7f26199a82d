"""A project as PLCopen XML (TC6, version 2.01), which PLC editors import."""

from __future__ import annotations

from xml.etree.ElementTree import Element, SubElement, indent, tostring

from firmware.emit.pou import CONFIGURATION, INSTANCE, RESOURCE, TASK, Declaration, Pou, Project

_NAMESPACES = {"xmlns": "http://www.plcopen.org/xml/tc6_0201", "xmlns:xhtml": "http://www.w3.org/1999/xhtml"}
_POU_TYPES = {"FUNCTION": "function", "FUNCTION_BLOCK": "functionBlock", "PROGRAM": "program"}
_LISTS = {"VAR_INPUT": "inputVars", "VAR_OUTPUT": "outputVars", "VAR_IN_OUT": "inOutVars"}
_ELEMENTARY = ("BOOL", "DINT", "UDINT", "LINT")
_CREATED = "1970-01-01T00:00:00"
"""The schema demands a date, and the same law must give the same bytes."""


def project_xml(project: Project) -> str:
    root = Element("project", _NAMESPACES)
    product = {"companyName": "hilrig", "productName": "hilrig", "productVersion": "1"}
    SubElement(root, "fileHeader", product, creationDateTime=_CREATED)
    coordinates = SubElement(SubElement(root, "contentHeader", name=project.name), "coordinateInfo")
    for language in ("fbd", "ld", "sfc"):
        SubElement(SubElement(coordinates, language), "scaling", x="1", y="1")

    types = SubElement(root, "types")
    SubElement(types, "dataTypes")
    SubElement(types, "pous").extend([_unit(pou) for pou in project.pous])

    configurations = SubElement(SubElement(root, "instances"), "configurations")
    resource = SubElement(SubElement(configurations, "configuration", name=CONFIGURATION), "resource", name=RESOURCE)
    task = SubElement(resource, "task", name=TASK, interval=project.interval, priority="0")
    SubElement(task, "pouInstance", name=INSTANCE, typeName=project.pous[-1].name)
    indent(root)
    return f'<?xml version="1.0" encoding="utf-8"?>\n{tostring(root, "unicode")}\n'


def _unit(pou: Pou) -> Element:
    unit = Element("pou", name=pou.name, pouType=_POU_TYPES[pou.kind])
    interface = SubElement(unit, "interface")
    if pou.returns:
        _name_type(SubElement(interface, "returnType"), pou.returns)
    for section in pou.sections:
        if section.variables:
            constant = {"constant": "true"} if section.keyword == "VAR CONSTANT" else {}
            listed = SubElement(interface, _LISTS.get(section.keyword, "localVars"), constant)
            listed.extend([_variable(variable) for variable in section.variables])
    _add_text(SubElement(unit, "body"), "ST", pou.body)
    _add_text(unit, "documentation", pou.comment)
    return unit


def _variable(variable: Declaration) -> Element:
    element = Element("variable", {"name": variable.name} | ({"address": variable.address} if variable.address else {}))
    kind = SubElement(element, "type")
    if variable.size is not None:
        array = SubElement(kind, "array")
        SubElement(array, "dimension", lower="0", upper=str(variable.size - 1))
        kind = SubElement(array, "baseType")
    _name_type(kind, variable.type)
    if variable.initial:
        initial = SubElement(element, "initialValue")
        values = None if variable.size is None else SubElement(initial, "arrayValue")
        for word in variable.initial:
            SubElement(initial if values is None else SubElement(values, "value"), "simpleValue", value=str(word))
    if variable.comment:
        _add_text(element, "documentation", variable.comment)
    return element


def _name_type(parent: Element, name: str) -> None:
    parent.append(Element(name) if name in _ELEMENTARY else Element("derived", name=name))


def _add_text(parent: Element, tag: str, text: str) -> None:
    SubElement(SubElement(parent, tag), "xhtml:p").text = text
