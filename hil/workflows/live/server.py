"""The process that serves the live view. Messages come on its input. Its address, then orders, go to its output."""

from __future__ import annotations

import asyncio
import contextlib
import json
import os
import pickle
import secrets
import sys
import threading
import time
import webbrowser
from collections.abc import Callable
from dataclasses import dataclass
from http import HTTPStatus
from typing import IO, Any

from tornado.httpserver import HTTPServer
from tornado.netutil import bind_sockets
from tornado.web import Application, HTTPError, RequestHandler

from hil.core.errors import InputError
from hil.core.orders import Order
from hil.report.assets import content_policy, plotting_scripts, template
from hil.workflows.live.messages import CaseBegun, Controls
from hil.workflows.live.orders import case_text, parse_order
from hil.workflows.live.view import View
from targets.system.interrupts import ignore_ctrl_c
from targets.system.process import lower_priority

_LOOPBACK = "127.0.0.1"
_LARGEST_REQUEST_BYTES = 4096

# A page asks twice a second. Once the run has ended, the server stays this long after the last question, for one more.
_LINGER_S = 3.0
_LINGER_STEP_S = 0.05

# The scheduler prefers the run's ticks to a process with this niceness.
_NICENESS = 10


@dataclass
class _Session:
    """What all requests share."""

    view: View
    token: str
    hosts: tuple[str, ...]
    """The names under which a browser on this computer reaches the server."""
    give: Callable[[Order], None]
    unfinished_at: float = -_LINGER_S
    """When a page last got a state, unless that state was the final one."""


class _Guarded(RequestHandler):
    """Refuses a request that lacks the token, or that another site's page made."""

    def initialize(self, session: _Session) -> None:
        self.session = session

    def set_default_headers(self) -> None:
        self.set_header("Cache-Control", "no-store")
        self.set_header("Referrer-Policy", "same-origin")
        self.set_header("X-Content-Type-Options", "nosniff")
        self.set_header("Content-Security-Policy", "frame-ancestors 'none'")

    def prepare(self) -> None:
        headers = self.request.headers
        # A name that someone else's DNS points at this computer would make their page this server's own origin.
        host = headers.get("Host")
        is_own_origin = host in self.session.hosts and headers.get("Origin") in (None, f"http://{host}")
        # A link may be followed from anywhere, since whoever wrote it knew the token.
        is_link = self.request.path == "/" and headers.get("Sec-Fetch-Dest") == "document"
        is_own_site = is_link or headers.get("Sec-Fetch-Site") in (None, "none", "same-origin")
        token = self.request.query_arguments.get("token", [b""])[0]
        if not (is_own_origin and is_own_site and secrets.compare_digest(token, self.session.token.encode())):
            raise HTTPError(HTTPStatus.FORBIDDEN)

    def write_error(self, status_code: int, **details: Any) -> None:
        _, error, _ = details.get("exc_info", (None, None, None))
        self.set_header("Content-Type", "text/plain; charset=utf-8")
        if isinstance(error, InputError):
            self.set_status(HTTPStatus.BAD_REQUEST)
            self.finish(str(error))
        else:
            self.finish(f"{HTTPStatus(status_code).phrase}. Open the whole address that the terminal shows.")

    def log_exception(self, kind: Any, error: Any, traceback: Any) -> None:
        """A refusal is no news for the terminal, and its address may hold the token."""
        if not isinstance(error, HTTPError | InputError):
            sys.excepthook(kind, error, traceback)

    def manual_run(self) -> tuple[CaseBegun, Controls]:
        layout = self.session.view.layout
        if layout is None or layout.controls is None:
            raise InputError("Only a manual run takes orders. Start one with `hil serve --manual`.")
        return layout, layout.controls


class _Page(_Guarded):
    def get(self) -> None:
        scripts = plotting_scripts("live.js")
        policy = f"{content_policy(scripts)}; connect-src 'self'; form-action 'none'"
        body = template("live.html").render()
        self.write(template("page.html").render(title="Live view", body=body, scripts=scripts, policy=policy))


class _State(_Guarded):
    def get(self) -> None:
        try:
            window_ticks = int(self.get_query_argument("ticks", "0"))
        except ValueError as error:
            raise InputError("ticks must be a whole number.") from error
        view = self.session.view
        self.write(view.state(window_ticks))
        self.session.unfinished_at = -_LINGER_S if view.ending else time.monotonic()


class _Orders(_Guarded):
    def post(self) -> None:
        _, controls = self.manual_run()
        if self.session.view.ending:
            raise InputError("The run has ended.")
        try:
            request = json.loads(self.request.body, parse_int=float)
        except (ValueError, RecursionError) as error:
            raise InputError("An order is a JSON object.") from error
        self.session.give(parse_order(controls, request))


class _SavedCase(_Guarded):
    def get(self) -> None:
        layout, controls = self.manual_run()
        view = self.session.view
        self.set_header("Content-Type", "text/plain; charset=utf-8")
        self.write(
            case_text(self.get_query_argument("name"), controls, view.script, view.ticks, layout.case.sample_time_s)
        )


async def serve(from_run: IO[bytes], to_run: IO[bytes], *, opens_browser: bool = False) -> None:
    """Serve on a free port of the loopback interface, until the run closes its pipe."""

    def tell_run(message: Order | str) -> None:
        pickle.dump(message, to_run)
        to_run.flush()

    sockets = bind_sockets(0, _LOOPBACK)
    port = sockets[0].getsockname()[1]
    session = _Session(View(), secrets.token_urlsafe(), (f"{_LOOPBACK}:{port}", f"localhost:{port}"), tell_run)
    routes = {"/": _Page, "/state": _State, "/orders": _Orders, "/case": _SavedCase}
    application = Application(
        [(path, handler, {"session": session}) for path, handler in routes.items()], log_function=lambda _: None
    )
    HTTPServer(application, max_body_size=_LARGEST_REQUEST_BYTES).add_sockets(sockets)
    url = f"http://{_LOOPBACK}:{port}/?token={session.token}"
    tell_run(url)
    lower_priority(_NICENESS)
    if opens_browser:
        threading.Thread(target=webbrowser.open, args=(url,), daemon=True).start()

    with contextlib.suppress(EOFError, pickle.UnpicklingError):
        while True:
            session.view.take(await asyncio.to_thread(pickle.load, from_run))
    ended_at = time.monotonic()
    while time.monotonic() < min(session.unfinished_at, ended_at) + _LINGER_S:
        await asyncio.sleep(_LINGER_STEP_S)


def _main() -> None:
    ignore_ctrl_c()
    # A browser that is started from here must neither read the messages nor write among the orders.
    with open(os.dup(0), "rb") as from_run, open(os.dup(1), "wb") as to_run, open(os.devnull, "r+b") as nothing:
        os.dup2(nothing.fileno(), 0)
        os.dup2(nothing.fileno(), 1)
        asyncio.run(serve(from_run, to_run, opens_browser="--open" in sys.argv))


if __name__ == "__main__":
    _main()
