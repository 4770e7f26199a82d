"""The templates, styles and scripts of a page, and the policy that lets no other script run."""

from __future__ import annotations

import base64
import hashlib
import importlib.util
import re
from collections.abc import Sequence
from functools import cache
from pathlib import Path

import jinja2

_FOLDER = Path(__file__).parent / "browser"
_BOKEH_SCRIPT = "server/static/js/bokeh.min.js"

# BokehJS would fetch MathJax for a formula. We draw none, and an offline page should hold no address to fetch from.
_REMOTE_SCRIPT = re.compile(r'\.src="https://[^"]*"')


@cache
def template(name: str) -> jinja2.Template:
    """Return a template that escapes all text."""
    loader = jinja2.FileSystemLoader(_FOLDER)
    return jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True).get_template(name)


@cache
def plotting_scripts(page_script: str) -> tuple[str, ...]:
    """Return BokehJS, our plots, and a page's own script."""
    # Importing bokeh would take most of a second, and only its file is needed.
    package = importlib.util.find_spec("bokeh")
    if package is None or package.origin is None:
        raise FileNotFoundError("the plots need the package bokeh. Install hilrig again, with its dependencies")
    bokeh = (Path(package.origin).parent / _BOKEH_SCRIPT).read_text("utf-8")
    ours = [(_FOLDER / name).read_text("utf-8") for name in ("plots.js", page_script)]
    return _REMOTE_SCRIPT.sub('.src=""', bokeh), *ours


def content_policy(scripts: Sequence[str]) -> str:
    """Return a Content-Security-Policy under which a page runs only these scripts, and fetches nothing."""
    hashes = [base64.b64encode(hashlib.sha256(script.encode()).digest()).decode() for script in scripts]
    allowed = " ".join(f"'sha256-{digest}'" for digest in hashes) or "'none'"
    return f"default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src {allowed}"
