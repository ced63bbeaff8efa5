"""Each mistake gives exit status 2 and one message with the file, the place and the cure."""

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from gateway.errors import InputError
from gateway.site import load_site

GOOD = """\
[grid]
bus = "a"
buy_price = { file = "prices.csv", column = "price" }

[network]
nominal_kv = 0.4
lines = [
  { from = "a", to = "b", r_ohm = 0.01, x_ohm = 0.01 },
  { from = "b", to = "shed", r_ohm = 0.02, x_ohm = 0.01 },
]

[devices.bess]
kind = "battery"
bus = "shed"
capacity_kwh = 10
max_charge_kw = 5
max_discharge_kw = 5
soc_initial = 0.5
field = { protocol = "sunspec", url = "tcp://127.0.0.1:5020" }
"""


@pytest.fixture(autouse=True)
def prices(tmp_path):
    rows = (f"2025-06-{day:02}T{hour:02}:00Z,0.1\n" for day in (1, 2) for hour in range(24))
    (tmp_path / "prices.csv").write_text("time,price\n" + "".join(rows))


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("capacity_kwh", "capacty_kwh", ["line 16", "did you mean 'capacity_kwh'"]),
        ("field =", "feild =", ["line 20", "did you mean 'field'"]),
        ("[devices.bess]", "[device.bess]", ["did you mean 'devices'"]),
        ("buy_price", "buy_prise", ["line 4", "did you mean 'buy_price'"]),
        ("column", "colum", ["line 4", "did you mean 'column'"]),
        ("r_ohm = 0.02", "r_ohms = 0.02", ["line 10", "lines[2]", "did you mean 'r_ohm'"]),
        ("capacity_kwh = 10", "capacity_kwh = -10", ["line 16", "more than 0", "magnitudes"]),
        ("capacity_kwh = 10", 'capacity_kwh = "10 kWh"', ["line 16", "a number"]),
        ("capacity_kwh = 10", "capacity_kwh = nan", ["line 16", "a number within"]),
        ("capacity_kwh = 10", "capacity_kwh = 10,5", ["line 16", "with a point"]),
        ("capacity_kwh = 10\n", "", ["line 13", "capacity_kwh: is missing"]),
        ("soc_initial = 0.5", "soc_initial = 50", ["line 19", "write 50% as 0.5"]),
        ('"battery"', '"batery"', ["line 14", "did you mean 'battery'"]),
        ('"battery"', "battery", ["line 14", "in quotes"]),
        ('bus = "shed"', 'bus = "shedd"', ["line 15", "did you mean 'shed'"]),
        ('bus = "a"\n', "", ["grid.bus: is missing"]),
        ("lines = [", 'lines = [{ from = "a", to = "shed", r_ohm = 1, x_ohm = 1 },', ["a loop"]),
        ("prices.csv", "price.csv", ["line 4", "price.csv does not exist"]),
        ("tcp://", "http://", ["line 20", "not a device address"]),
        ("[devices.bess]", "[devices.coordinator]", ["choose another name"]),
        ("soc_initial", 'ied = "0.0.0.0:102"\nsoc_initial', ["line 19", "allow_plain_mms"]),
        ("soc_initial", 'ied = "102"\nsoc_initial', ["line 19", "host:port"]),
        ("soc_initial", "fallback_kw = 6\nsoc_initial", ["line 19", "from -5 to 5"]),
        ("soc_initial", 'forecast = "magic"\nsoc_initial', ["line 19", '"history"']),
        ("[grid]", '[horizon]\nstep = "7min"\n[grid]', ["line 2", "whole number of steps"]),
        ("[grid]", '[horizon]\nstep = "1s"\n[grid]', ["line 2", "the limit is 2016"]),
        ("[grid]", "[horizon]\nstep = 15\n[grid]", ["line 3", '"15min"']),
    ],
)
def test_a_mistake_is_placed_and_cured(write_site, dergate, old, new, said):
    assert old in GOOD
    outcome = dergate("check", write_site(GOOD.replace(old, new)))
    assert outcome.exit_code == 2
    assert outcome.stderr.count("\n") == 1
    for words in ["site.toml", *said]:
        assert words in outcome.stderr


def test_the_site_without_mistakes_is_valid(write_site, dergate):
    outcome = dergate("check", write_site(GOOD), "--start", "2025-06-01T12:00")
    assert outcome.exit_code == 0
    assert "sunspec at tcp://127.0.0.1:5020" in outcome.stdout


@pytest.mark.parametrize("command", ["check", "plan", "simulate", "demo"])
def test_a_series_must_cover_the_time_asked_for(write_site, dergate, command):
    outcome = dergate(command, write_site(GOOD), "--start", "2025-06-02T12:00")
    assert outcome.exit_code == 2
    assert "prices.csv covers 2025-06-01T02:00+02:00 to 2025-06-03T02:00+02:00" in outcome.stderr


def test_a_series_shorter_than_the_horizon_fails_with_any_start(write_site, dergate):
    outcome = dergate("check", write_site(f'[horizon]\nlength = "72h"\n{GOOD}'))
    assert (outcome.exit_code, "prices.csv covers" in outcome.stderr) == (2, True)


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        (["plan", "micrgrid"], "did you mean 'microgrid'"),
        (["plan", "microgrid", "--start", "tomorrow"], "--start"),
        (["plan", "microgrid", "--set", "grid.ilanded=true"], "--set grid.ilanded"),
        (["plan", "microgrid", "--set", "devices.none="], "no such key"),
        (["plan", "microgrid", "--json", "/no/such/folder/plan.json"], "is not a folder"),
        (["run", "microgrid", "--only", "bes"], "did you mean 'bess'"),
        (["run", "microgrid", "--only", "coordinator"], "needs its address"),
        (["simulate", "microgrid", "--duration", "3 days"], "--duration"),
        (["simulate", "microgrid", "--fault", "bess=slow"], "a study has no sockets"),
        (["demo", "--fault", "bess=ofline"], "choose from offline"),
        (["demo", "--speed", "0"], "--speed"),
    ],
)
def test_a_bad_argument(dergate, arguments, said):
    outcome = dergate(*arguments)
    assert outcome.exit_code == 2
    assert said in outcome.stderr


VALUES = st.sampled_from(
    ["0", "-1", "1e308", "inf", "true", '""', '"x"', "[]", "[1]", "[[]]", "{}", "{a=1}", "12:00:00"]
)


@settings(
    derandomize=True, max_examples=400, suppress_health_check=list(HealthCheck), deadline=None
)
@given(st.data())
def test_no_edit_gives_a_traceback(write_site, data):
    lines = GOOD.splitlines()
    index = data.draw(st.integers(0, len(lines) - 1))
    keys = ["horizon", "grid", "access", "file", "size_kw", "forecast", "ied", "sell_price"]
    lines[index] = data.draw(
        st.one_of(
            VALUES.map(lambda value: f"{lines[index].partition('=')[0]}= {value}"),
            st.builds("{}\n{} = {}".format, st.just(lines[index]), st.sampled_from(keys), VALUES),
            st.text(st.characters(codec="utf-8"), max_size=20),
        )
    )
    path = write_site("\n".join(lines))
    try:
        assert load_site(path).devices
    except InputError as error:
        assert str(path.parent) in str(error)
