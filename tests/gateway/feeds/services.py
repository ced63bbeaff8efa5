"""Each service's replies, with invented values, and an HTTP server on loopback to play them."""

import json
import threading
from contextlib import suppress
from datetime import UTC, datetime
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple
from urllib.parse import parse_qsl, urlsplit
from zoneinfo import ZoneInfo

DENMARK = ZoneInfo("Europe/Copenhagen")
TOKEN = "5ec2e7-7e57+a/b"
ROOF = {"latitude": 52.5, "longitude": 13.4, "peak_kw": 10, "tilt": 30, "azimuth": 135}


class Asked(NamedTuple):
    target: str
    path: str
    query: dict
    headers: object


class Service:
    """`answer` gives a body, or a status, a body and headers. None from it hangs up."""

    def __init__(self, answer=None):
        self.answer, self.asked = answer, []
        service = self

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                parts = urlsplit(self.path)
                asked = Asked(self.path, parts.path, dict(parse_qsl(parts.query)), self.headers)
                service.asked.append(asked)
                if (reply := service.answer(asked)) is None:
                    return
                status, body, headers = (
                    (*reply, {})[:3] if isinstance(reply, tuple) else (200, reply, {})
                )
                body = json.dumps(body) if isinstance(body, dict) else body
                with suppress(OSError):
                    self.send_response(status)
                    for header in headers.items():
                        self.send_header(*header)
                    self.end_headers()
                    for part in [body] if isinstance(body, str | bytes) else body:
                        self.wfile.write(part.encode() if isinstance(part, str) else part)

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self._server.server_port}"
        threading.Thread(target=self._server.serve_forever, args=[0.01], daemon=True).start()

    def close(self):
        self._server.shutdown()
        self._server.server_close()


def iso(at, form="%FT%RZ"):
    return datetime.fromtimestamp(at, UTC).strftime(form)


def unix(text, zone=UTC):
    moment = datetime.fromisoformat(text)
    return int(moment.replace(tzinfo=moment.tzinfo or zone).timestamp())


def per_mwh(at):
    """Hourly, with repeats, a zero and a negative price. Seven hours do not divide a day."""
    return (80.5, 80.5, 120.25, 0.0, -12.5, 41.0, 230.0)[int(at // 3600) % 7]


def share_of_peak(at):
    return (0.0, 0.2, 0.7, 0.4, 0.1)[int(at // 3600) % 5]


def time_series(start, end, price=per_mwh, minutes=15, sequence="", currency="EUR", extra=""):
    prices = [price(at) for at in range(start, end, 60 * minutes)]
    points = "".join(
        f"<Point><position>{n + 1}</position><price.amount>{one}</price.amount></Point>"
        for n, one in enumerate(prices)
        if n == 0 or one != prices[n - 1]
    )
    tag = "classificationSequence_AttributeInstanceComponent.position"
    numbered = sequence and f"<{tag}>{sequence}</{tag}>"
    return (
        f"<TimeSeries>{extra}<currency_Unit.name>{currency}</currency_Unit.name>"
        f"<price_Measure_Unit.name>MWH</price_Measure_Unit.name>{numbered}"
        f"<curveType>A03</curveType><Period><timeInterval><start>{iso(start)}</start>"
        f"<end>{iso(end)}</end></timeInterval><resolution>PT{minutes}M</resolution>{points}"
        "</Period></TimeSeries>"
    )


def publication(*series):
    tag = "Publication_MarketDocument"
    space = "urn:iec62325.351:tc57wg16:451-3:publicationdocument:7:3"
    return f'<{tag} xmlns="{space}">{"".join(series)}</{tag}>'


def acknowledgement(text):
    reason = f"<Reason><code>999</code><text>{text}</text></Reason>"
    return f"<Acknowledgement_MarketDocument>{reason}</Acknowledgement_MarketDocument>"


def entsoe(asked):
    if asked.headers["SECURITY_TOKEN"] != TOKEN:
        return 401, acknowledgement("Authentication failed.")
    assert (asked.path, asked.query["in_Domain"]) == ("/api", "10YNL----------L")
    start, end = (
        unix(f"{t[:8]}T{t[8:]}") for t in map(asked.query.get, ("periodStart", "periodEnd"))
    )
    return publication(time_series(start, end))


def energy_charts(asked, until=float("inf"), price=per_mwh):
    assert (asked.path, asked.query["bzn"]) == ("/price", "NL")
    times = range(int(asked.query["start"]), int(min(int(asked.query["end"]), until)), 900)
    return {"unix_seconds": [*times], "price": [*map(price, times)], "unit": "EUR / MWh"}


def awattar(asked):
    assert asked.path == "/v1/marketdata"
    times = range(int(asked.query["start"]), int(asked.query["end"]), 3_600_000)
    ends = ({"start_timestamp": ms, "end_timestamp": ms + 3_600_000} for ms in times)
    prices = (one | {"marketprice": per_mwh(one["start_timestamp"] / 1000)} for one in ends)
    return {"data": [one | {"unit": "Eur/MWh"} for one in prices]}


def octopus(asked):
    """Newest first, 100 to a page, with a row for each way to pay, and a link to another host."""
    assert asked.path.endswith("/AGILE-1/electricity-tariffs/E-1R-AGILE-1-C/standard-unit-rates/")
    first, last, page = (
        asked.query["period_from"],
        asked.query["period_to"],
        int(asked.query.get("page", 0)),
    )
    times = range(unix(first), unix(last), 1800)[::-1]
    results = [
        {"valid_from": iso(at), "valid_to": iso(at + 1800), "payment_method": method}
        | {"value_inc_vat": per_mwh(at) / 10 + extra, "value_exc_vat": 1}
        for at in times[100 * page :][:100]
        for method, extra in (("DIRECT_DEBIT", 0), ("NON_DIRECT_DEBIT", 3))
    ]
    link = f"http://127.0.0.1:1/?period_from={first}&period_to={last}&page={page + 1}"
    return {"results": results, "next": link if times[100 * page + 100 :] else None}


def energi_data_service(asked):
    """Newest first, and 500 to a reply whatever the limit."""
    assert json.loads(asked.query["filter"]) == {"PriceArea": ["DK1"]}
    times = range(*(unix(asked.query[key], DENMARK) for key in ("start", "end")), 900)[::-1]
    records = [
        {"TimeUTC": iso(at, "%FT%T"), "PriceArea": "DK1", "DayAheadPriceEUR": per_mwh(at) / 7.5}
        | {"DayAheadPriceDKK": per_mwh(at)}
        for at in times[int(asked.query.get("offset", 0)) :][:500]
    ]
    return {"total": len(times), "records": records}


def open_meteo(asked):
    """The air is such that the cells are at 25 °C."""
    assert (asked.path, asked.query["tilt"], asked.query["azimuth"]) == (
        "/v1/forecast",
        "30",
        "-45",
    )
    times = range(unix(asked.query["start_date"]), unix(asked.query["end_date"]) + 86400, 900)
    sun = [1000 * share_of_peak(at - 1) / 0.86 for at in times]
    weather = {"global_tilted_irradiance": sun, "temperature_2m": [25 - 0.0342 * w for w in sun]}
    return {"minutely_15": {"time": [*times], **weather}}


def forecast_solar(asked, now):
    assert asked.path.endswith("/estimate/52.5/13.4/30/-45/10")
    ends = range(int(now) // 3600 * 3600, int(now) + 40 * 3600, 3600)
    energies = {iso(at, "%FT%T+00:00"): 10_000 * share_of_peak(at - 1) for at in ends}
    return {"result": {"watt_hours_period": energies}}


def solcast(asked, now):
    if asked.headers["Authorization"] != f"Bearer {TOKEN}":
        return 401, ""
    assert asked.path.startswith("/rooftop_sites/ab12-")
    ends = range(int(now) // 1800 * 1800 + 1800, int(now) + 96 * 3600, 1800)
    powers = {iso(at, "%FT%T.0000000Z"): 10 * share_of_peak(at - 1) for at in ends}
    rows = ({"period_end": end, "period": "PT30M", "pv_estimate": kw} for end, kw in powers.items())
    return {"forecasts": [*rows]}
