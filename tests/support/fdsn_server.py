"""A loopback FDSN event service, with the habits of the real ones."""

import datetime
import threading
from contextlib import contextmanager
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import parse_qsl, urlsplit

from tests.support import writers


@dataclass
class Habits:
    """Over `limit` events it answers `refusal`, or with none cuts the answer short. `mishaps` maps
    the number of a query to a status, "cut" or "page"."""

    limit: int = 10**9
    refusal: int | None = 400
    text: str | None = None
    mishaps: dict = field(default_factory=dict)
    retry_after: str = "0"
    queries: list = field(default_factory=list)


def _text(kind, events, ids):
    pairs = list(zip(ids, events, strict=True))
    if kind == "csv":
        rows = (f"{t.isoformat()}Z,{y},{x},{z},{m},{name}\n" for name, (t, x, y, z, m) in pairs)
        return ("time,latitude,longitude,depth,mag,id\n" + "".join(rows)).encode()
    rows = (
        f"{name} | {t:%Y/%m/%d %H:%M:%S.%f} | {y} | {x} | {z} | eq | {m}\n"
        for name, (t, x, y, z, m) in pairs
    )
    header = "#EventID | Time | Latitude | Longtitude | Depth/km | ET | Magnitude\n"
    return f"{header}{''.join(rows)}\n# of events : {len(events)}\n".encode()


@contextmanager
def serving(events, habits):
    class Handler(BaseHTTPRequestHandler):
        def log_message(self, *_):
            pass

        def answer(self, status, body=b"", sent=None):
            self.send_response(status)
            self.send_header("Content-Length", str(len(body)))
            self.send_header("Retry-After", habits.retry_after)
            self.end_headers()
            self.wfile.write(body[:sent])

        def do_GET(self):
            url = urlsplit(self.path)
            asked = dict(parse_qsl(url.query))
            habits.queries.append(asked)
            mishap = habits.mishaps.get(len(habits.queries))
            if url.path != "/fdsnws/event/1/query":
                return self.answer(404, b"<h1>Not here</h1>")
            if isinstance(mishap, int) or asked.keys() & {"limit", "offset"}:
                return self.answer(mishap or 400)
            first, last = (
                datetime.datetime.fromisoformat(asked[k]) for k in ("starttime", "endtime")
            )
            west, east = (
                float(asked.get("minlongitude", -180)),
                float(asked.get("maxlongitude", 180)),
            )
            ids = [
                k
                for k, (t, x, _, _, m) in enumerate(events)
                if first <= t <= last
                and west <= x <= east
                and m >= float(asked.get("minmagnitude", 0))
            ]
            if not -180 <= west < east <= 180:
                return self.answer(400, b"Bad longitudes")
            if len(ids) > habits.limit and habits.refusal:
                return self.answer(
                    habits.refusal,
                    b"matching events exceeds search limit" * (habits.refusal == 400),
                )
            if not ids:
                return self.answer(204)
            ids = ids[::-1][: habits.limit]
            found, names, kind = (
                [events[k] for k in ids],
                [f"e{k}" for k in ids],
                habits.text or asked["format"],
            )
            body = writers.quakeml(found, names) if kind == "xml" else _text(kind, found, names)
            if mishap == "page":
                body = b"<html>Down for maintenance</html>"
            return self.answer(
                200, body, body.find(b"\n", len(body) // 2) + 1 or 9 if mishap == "cut" else None
            )

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()
