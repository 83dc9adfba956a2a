"""Events as other programs write them. Each is a time, longitude, latitude, depth, magnitude."""

import datetime
import io
import json
import zipfile

import pandas as pd

EPOCH = datetime.datetime(1970, 1, 1)


def lines(header, row, footer=""):
    return lambda events: (
        header + "".join(row(*event) + "\n" for event in events) + footer
    ).encode()


def clock(t):
    return f"{t:%Y %m %d %H %M} {t.second + t.microsecond / 1e6:05.2f}"


def angle(value, form):
    degrees, hundredths = divmod(round(abs(value) * 6000), 6000)
    return form.format(
        sign="-" * (value < 0),
        d=degrees,
        m=hundredths / 100,
        dm=hundredths // 100,
        s=hundredths % 100 * 0.6,
    )


def sided(x, y, form, separator=","):
    return f"{angle(y, form)}{'NS'[y < 0]}{separator}{angle(x, form)}{'EW'[x < 0]}"


def since(t, **unit):
    return (t - EPOCH) / datetime.timedelta(**unit)


def geojson(events):
    features = [
        {
            "type": "Feature",
            "id": f"e{k}",
            "properties": {
                "mag": m,
                "time": round(since(t, milliseconds=1)),
                "magType": "ml",
                "tz": None,
            },
            "geometry": {"type": "Point", "coordinates": [x, y, z]},
        }
        for k, (t, x, y, z, m) in enumerate(events)
    ]
    return json.dumps({"type": "FeatureCollection", "features": features}, indent=1).encode()


def parquet(events):
    frame = pd.DataFrame(events, columns=["time", "lon", "lat", "depth", "mag"])
    frame["time"] = frame["time"].dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo")
    return frame.assign(picks=[[1]] * len(frame)).to_parquet()


def quakeml(events, ids=None):
    entries = "".join(
        f'<event publicID="{name}"><origin><time><value>{t.isoformat()}Z</value></time>'
        f"<longitude><value>{x}</value></longitude><latitude><value>{y}</value></latitude>"
        f"<depth><value>{z * 1000}</value></depth></origin>"
        f"<magnitude><mag><value>{m}</value></mag></magnitude></event>"
        for name, (t, x, y, z, m) in zip(ids or range(len(events)), events, strict=True)
    )
    return f"<quakeml><eventParameters>{entries}</eventParameters></quakeml>".encode()


def zipped(content, names=("data/events",)):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(zipfile.ZipInfo("README.txt"), "About these events")
        for name in names:
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return packed.getvalue()


_ISC = "<pre>\nDATA_TYPE EVENT_CATALOGUE\n"
_ISC += " EVENTID,TYPE,AUTHOR,DATE,TIME,LAT,LON,DEPTH,DEPFIX,AUTHOR,TYPE,MAG\n"
_POSITIONS = [
    "year",
    "month",
    "day",
    "hour",
    "minute",
    "second",
    "latitude",
    "longitude",
    "depth",
    "magnitude",
]
_SCSN, _IN_PARTS = "{sign}{d} {m:5.2f}", "{d},{m},"
WRITERS = {
    "ISC": (
        lines(
            _ISC,
            lambda t, x, y, z, m: (
                f" 1,ke,ISC,{t:%Y-%m-%d,%H:%M:%S.%f},{y},{x},{z},,ISC,mb,{m}"
                + ",B,MS,1.0" * (t.day % 3)
            ),
            "STOP\n</pre>",
        ),
        {},
    ),
    "hypoDD": (
        lines(
            "",
            lambda t, x, y, z, m: f"7 {y} {x} {z} 1 2 3 ***** 5 6 {clock(t)} {m} 1 2 3 4 0.1 0.2 1",
        ),
        {},
    ),
    "GrowClust": (lines("", lambda t, x, y, z, m: f"{clock(t)} 7 {y} {x} {z} {m}" + " 1" * 14), {}),
    "ZMAP": (
        lines("", lambda t, x, y, z, m: f"{x} {y} {clock(t)[:10]} {m} {z} {clock(t)[11:]}"),
        {},
    ),
    "SCSN": (
        lines(
            "#YYY MM DD\n",
            lambda t, x, y, z, m: (
                f"{clock(t)} {angle(y, _SCSN)}{angle(x, _SCSN):>10} A {m} {z} 9 0.2 7"
            ),
        ),
        {},
    ),
    "GeoJSON": (geojson, {}),
    "Parquet": (parquet, {}),
    "QuakeML": (quakeml, {}),
    "Japanese": (
        lines(
            "発生日,発生時刻,緯度,経度,深さ,Ｍ\n",
            lambda t, x, y, z, m: (
                f"{t:%Y年%m月%d日,%H:%M:%S.%f},{sided(x, y, '{d}°{m}′')},{z} km,{m}"
            ),
        ),
        {},
    ),
    "Spanish, seconds of arc": (
        lines(
            "Fecha;Hora;Latitud;Longitud;Profundidad;Magnitud\n",
            lambda t, x, y, z, m: (
                f"{t:%Y/%m/%d;%H%M%S.%f};{sided(x, y, '{d}°{dm}′{s:.1f}″', ';')};{z};{m}"
            ),
        ),
        {},
    ),
    "minutes in columns": (
        lines(
            "time,lat,lat_min,NS,lon,lon_min,EW,depth,mag\n",
            lambda t, x, y, z, m: f"{clock(t)},{sided(x, y, _IN_PARTS)},{z},{m}",
        ),
        {},
    ),
    "mm twice": (
        lines(
            "yyyy mm dd hh mm ss lat lon depth mag\n",
            lambda t, x, y, z, m: f"{clock(t)} {y} {x} {z} {m}",
        ),
        {},
    ),
    "epoch seconds": (
        lines(
            "time,lon,lat,depth,mag\n",
            lambda t, x, y, z, m: f"{since(t, seconds=1):.2f},{x},{y},{z},{m}",
        ),
        {},
    ),
    "hours from an origin": (
        lines(
            "t,lon,lat,depth,mag\n",
            lambda t, x, y, z, m: f"{since(t, hours=1) - 24!r},{x},{y},{z},{m}",
        ),
        {"time_unit": "hours", "time_origin": "1970-01-02"},
    ),
    "by position": (
        lines("", lambda t, x, y, z, m: f"{clock(t)} {y} {x} {z} {m}"),
        {"columns": {role: k + 1 for k, role in enumerate(_POSITIONS)}},
    ),
}
