"""A loopback FDSN event service, with the habits of the real ones."""

import datetime
import gzip
import threading
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import parse_qsl, urlsplit

from tests.support import writers


@dataclass
class Habits:
    """Over `limit` events it answers `refusal`, or with none cuts the answer short. `mishaps` maps
    the number of a query to a status, "cut", "page" or "silence". `types` maps an event's number to
    its type, which only the formats in `typed` state. `unknown` answers an id that it lacks."""

    limit: int = 10**9
    refusal: int | None = 400
    text: str | None = None
    mishaps: dict = field(default_factory=dict)
    retry_after: str = "0"
    gzip: bool = False
    # As GeoNet: longitudes from 0 to 360, and magnitudes above the least.
    strict: bool = False
    types: dict = field(default_factory=dict)
    typed: tuple = ()
    unknown: int = 404
    queries: list = field(default_factory=list)


def _with_types(kind, body, types, habits):
    if kind == "xml":
        for k, name in types.items():
            stated = name if kind in habits.typed else "other event"
            tag = f'<event publicID="smi:x/e{k}">'.encode()
            body = body.replace(tag, tag + f"<type>{stated}</type>".encode())
        return body
    if kind not in habits.typed:
        return body
    header, *rows = body.decode().splitlines()
    rows = [f"{row},{types.get(int(row.rpartition(',e')[2]), 'earthquake')}" for row in rows]
    return "\n".join([f"{header},EventType", *rows, ""]).encode()


def _text(kind, events, ids):
    pairs = list(zip(ids, events, strict=True))
    if kind in ("csv", "text"):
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
            if habits.gzip and body and "gzip" in self.headers.get("Accept-Encoding", ""):
                body = gzip.compress(body)
                sent = sent and len(body) // 2
                self.send_header("Content-Encoding", "gzip")
            self.send_header("Content-Length", str(len(body)))
            self.send_header("Retry-After", habits.retry_after)
            self.end_headers()
            with suppress(OSError):
                self.wfile.write(body[:sent])

        def do_GET(self):
            url = urlsplit(self.path)
            asked = dict(parse_qsl(url.query))
            habits.queries.append(asked)
            mishap = habits.mishaps.get(len(habits.queries))
            if url.path != "/fdsnws/event/1/query":
                return self.answer(404, b"<h1>Not here</h1>")
            if mishap == "silence":
                return self.rfile.read(1)  # until the client gives up
            if isinstance(mishap, int) or asked.keys() & {"limit", "offset"}:
                return self.answer(mishap or 400)
            if "eventid" in asked:
                ids = [k for k in range(len(events)) if f"e{k}" == asked["eventid"]]
                return self.send(ids, asked, mishap) if ids else self.answer(habits.unknown)
            first, last = (
                datetime.datetime.fromisoformat(asked[k]) for k in ("starttime", "endtime")
            )
            west, east = (
                float(asked.get("minlongitude", -180)),
                float(asked.get("maxlongitude", 180)),
            )
            turned = (lambda x: x + 360 * (x < 0)) if habits.strict else float
            least = float(asked.get("minmagnitude", 0))
            ids = [
                k
                for k, (t, x, _, _, m) in enumerate(events)
                if first <= t <= last
                and ("minlongitude" not in asked or turned(west) <= turned(x) <= turned(east))
                and (m > least if habits.strict else m >= least)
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
            return self.send(ids[::-1][: habits.limit], asked, mishap)

        def send(self, ids, asked, mishap):
            found, names, kind = (
                [events[k] for k in ids],
                [f"e{k}" for k in ids],
                habits.text or asked["format"],
            )
            addresses = [f"smi:x/{name}" for name in names]
            body = writers.quakeml(found, addresses) if kind == "xml" else _text(kind, found, names)
            body = _with_types(kind, body, habits.types, habits)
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
