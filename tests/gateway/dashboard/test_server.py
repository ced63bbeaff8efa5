import contextlib
import csv
import gzip
import http.client
import io
import json
import logging
import random
import socket
import subprocess
import sys
from urllib.parse import urlsplit

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from prometheus_client.parser import text_string_to_metric_families

from gateway.dashboard.export import as_csv
from gateway.dashboard.server import MAX_CONNECTIONS
from gateway.dashboard.table import Table
from gateway.errors import InputError
from gateway.history.recorder import HistoryRecorder
from gateway.state.alarms import Alarm, Cause
from gateway.state.status import Status
from gateway.state.store import AlarmEvent, Store
from tests.gateway.dashboard.sample import START, new_view, reading, result, tick
from tests.gateway.history.generated import site_with, situation

PATHS = ["/", "/status.json", "/charts.json", "/export.json", "/plan.csv", "/measurements.csv"]


def ask(url, path, method="GET", **headers):
    with contextlib.closing(http.client.HTTPConnection(urlsplit(url).netloc, timeout=60)) as link:
        link.request(method, path, headers=headers)
        response = link.getresponse()
        return response.status, response.read(), response.headers


def connect(url):
    return socket.create_connection(("127.0.0.1", urlsplit(url).port), timeout=60)


@pytest.fixture
def running(serving):
    view = new_view()
    view.record_plan(result(steps=4), 1.5, START)
    tick(view, START, bess=reading(START, -12.5, soc=0.4), pv=None)
    stale = Status({"p_kw": -7.0}, START, valid=False)
    tick(view, START + 330, bess=reading(START + 330, -12.5, soc=0.4), pv=None, office=stale)
    return serving.start(view)


def test_every_path_answers_before_anything_is_recorded(serving):
    url = serving.start(new_view())
    paths = *PATHS, "/metrics", "/history.json", "/history.csv"
    assert {ask(url, path)[0] for path in paths} == {200}


def test_health_fails_with_the_alarms_that_end_control_and_no_others(serving):
    view = new_view()
    url = serving.start(view)
    tick(view, START)
    view.set_alarms([Alarm(Cause.NO_DEVICE, "None."), Alarm(Cause.IMPORT_LIMIT, "Broken.", "Grid")])
    status, body, _ = ask(url, "/health")
    assert (status, json.loads(body)["problems"]) == (503, ["None."])
    event = AlarmEvent(START, "Grid", "import-limit", True, "Broken.")
    view.set_alarms([Alarm(Cause.IMPORT_LIMIT, "Broken.", "Grid")], [event])
    status, body, _ = ask(url, "/health")
    assert (status, json.loads(body)) == (200, {"healthy": True, "problems": []})
    shown = {"source": "Grid", "code": "import-limit", "text": "Broken."}
    assert json.loads(ask(url, "/status.json")[1])["alarms"] == [{"level": "alarm", **shown}]
    logged = json.loads(ask(url, "/alarms.json")[1])
    assert logged == {"events": [{"at": START, "came": True, **shown}]}


def test_a_site_without_plans_is_healthy_once_it_measures(serving):
    view = new_view(planning=False)
    url = serving.start(view)
    assert ask(url, "/health")[0] == 503
    tick(view, START)
    assert ask(url, "/health")[0] == 200


def test_metrics_are_in_base_units_and_omit_stale_values(running):
    families = text_string_to_metric_families(ask(running, "/metrics")[1].decode())
    samples = {(s.name, *s.labels.values()): s.value for f in families for s in f.samples}
    assert samples["dergate_device_power_watts", "bess"] == -12500
    assert samples["dergate_device_state_of_charge_ratio", "bess"] == 0.4
    assert ("dergate_device_power_watts", "office") not in samples
    assert ("dergate_device_power_watts", "pv") not in samples
    assert samples["dergate_device_reading_age_seconds", "office"] == 330
    assert [samples["dergate_device_up", name] for name in ("pv", "office")] == [0, 1]
    assert samples[("dergate_plan_duration_seconds",)] == 1.5
    assert samples[("dergate_plans_total",)] == 1
    assert samples[("dergate_alarms",)] == 1


def test_exports_hold_the_plan_and_the_measurements(running):
    def lines(path):
        return list(csv.DictReader(io.StringIO(ask(running, path)[1].decode())))

    given_plan, export = result(steps=4), json.loads(ask(running, "/export.json")[1])
    voltages = pytest.approx(given_plan["buses"]["2"]["voltage_pu"], abs=1e-6)
    assert export["plan"]["times"] == given_plan["times"]
    assert export["plan"]["buses"]["2"]["voltage_pu"] == voltages
    assert [float(line["buses.2.voltage_pu"]) for line in lines("/plan.csv")] == voltages
    assert export["measured"]["devices"]["pv"]["p_kw"] == [None, None]
    last = lines("/measurements.csv")[-1]
    assert last["time"] == "2021-06-21T04:05:00+00:00"
    assert (last["devices.bess.p_kw"], last["devices.office.p_kw"]) == ("-12.5", "")


def test_the_csv_of_a_span_has_every_device_that_was_ever_in_it(serving):
    history = HistoryRecorder(site_with(), Store(None), START)
    for days, name in (0, "pv"), (3, "=cmd,\n"):
        for now in START + days * 86400, START + days * 86400 + 60:
            history.record(situation(now, 6.0, {name: reading(now, 2.0)}))
    url = serving.start(new_view(), history=history)
    text = ask(url, "/history.csv?from=2021-06-01&to=2021-07-01")[1].decode()
    first, second = csv.DictReader(io.StringIO(text, ""))
    assert (first["time"], first["seconds"]) == ("2021-06-21T04:00:00+00:00", "60.0")
    assert (first["grid.bought_kwh"], first["costs.purchases"]) == ("0.1", "0.03")
    powers = [[v for k, v in line.items() if k.endswith(".p_kw")][1:] for line in (first, second)]
    assert powers == [["2.0", ""], ["", "2.0"]]
    text = ask(url, "/history.csv?period=month&date=2021-06-01&layout=sheet")[1].decode()
    *steps, total = csv.DictReader(io.StringIO(text, ""))
    assert [dict(list(line.items())[2:]) for line in steps] == [first, second]
    assert (total["local_time"], total["seconds"], total["grid.p_kw"]) == ("Total", "120.0", "6.0")
    assert (total["devices.pv.p_kw"], total["devices.pv.delivered_kwh"]) == ("2.0", "0.033333")
    assert ask(url, "/history.csv?layout=wide")[:2] == (400, b"layout: give plain or sheet\n")
    status, body, _ = ask(url, "/history.csv?period=ever")
    assert (status, body) == (400, b"period: give one of day, week, month, year\n")


@settings(derandomize=True, max_examples=150, deadline=None)
@given(st.text('=+-@,;\t\r\n" a', min_size=1), st.sampled_from(",;\t"))
def test_no_name_becomes_a_formula_whatever_the_separator(name, separator):
    text = as_csv(Table([], {("devices", name, "p_kw"): []}))
    cells = [c for line in csv.reader(io.StringIO(text, ""), delimiter=separator) for c in line]
    assert not [cell for cell in cells if cell.lstrip().startswith(tuple("=+-@"))]


def test_the_page_allows_only_its_own_code_and_is_compressed_on_request(running):
    _, plain, headers = ask(running, "/")
    policy = headers["Content-Security-Policy"]
    assert policy.startswith("default-src 'none'") and "unsafe" not in policy
    assert gzip.decompress(ask(running, "/", **{"Accept-Encoding": "gzip"})[1]) == plain


def test_it_is_read_only_and_serves_no_files(running):
    assert {ask(running, "/", method)[0] for method in ("POST", "PUT", "DELETE")} == {405}
    assert {ask(running, path)[0] for path in ("/static/page.html", "/../view.py")} == {404}
    assert ask(running, "/", "HEAD")[:2] == (200, b"")


def test_on_loopback_only_local_names_are_answered(running):
    for host in ("localhost", "LOCALHOST:9000", "127.0.0.1:1", "[::1]:8080"):
        assert ask(running, "/status.json", Host=host)[0] == 200
    for host in ("example.com", "localhost.example.com", "127.0.0.1.example.com:80", "[", ""):
        assert ask(running, "/status.json", Host=host)[0] == 403


def test_garbled_requests_leave_it_running_and_quiet(running, caplog):
    chance = random.Random(1)
    good = b"GET /status.json HTTP/1.1\r\nHost: localhost\r\nContent-Length: 0\r\n\r\n"
    requests = [good[:cut] for cut in range(0, len(good), 3)]
    requests += [chance.randbytes(200) for _ in range(20)]
    requests += [
        bytes(b if chance.random() > 0.04 else chance.randrange(256) for b in good)
        for _ in range(150)
    ]
    requests += [b"GET /" + b"a" * 100_000, good.replace(b"/status.json", b"http://[bad/")]
    with caplog.at_level(logging.WARNING):
        for request in requests:
            with connect(running) as link, contextlib.suppress(OSError):
                link.sendall(request)
                link.shutdown(socket.SHUT_WR)
                link.recv(100)
        assert ask(running, "/health")[0] == 200
    assert not caplog.records


def test_idle_clients_are_bounded_and_lock_nobody_out(running):
    with contextlib.ExitStack() as stack:
        idle = [stack.enter_context(connect(running)) for _ in range(MAX_CONNECTIONS + 5)]
        assert ask(running, "/health")[0] == 200
        for oldest in idle[:5]:
            with contextlib.suppress(ConnectionResetError):
                assert oldest.recv(1) == b""


def test_a_port_in_use_is_bad_input(serving, running):
    port = urlsplit(running).port
    with pytest.raises(InputError, match=f"127.0.0.1:{port}: Address already in use"):
        serving.start(new_view(), port)


def test_a_report_loads_neither_the_server_nor_the_plotting_package():
    code = (
        "import sys; from gateway.dashboard import render_report;"
        "render_report(dict(site='a', timezone='UTC', currency='', step_s=1, times=[], grid={}));"
        "print({'aiohttp', 'prometheus_client'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
