"""Values that are absurd for their purpose do not pass unremarked."""

import pytest

from gateway.bundled import EXAMPLES
from gateway.errors import InputError
from gateway.site import load_site
from gateway.site.doubts import doubts
from tests.gateway.series.helper import tidy, values, when

NOW = when("2025-06-16")
ROOF = '{ feed = "open-meteo", latitude = %d, longitude = 9, peak_kw = 5, tilt = 30, azimuth = 0 }'


def site_text(currency="EUR", price="0.3", kind="load", power="2", grid="import_limit_kw = 10"):
    key = "demand_kw" if kind == "load" else "available_kw"
    device = f'[devices.one]\nkind = "{kind}"\n{key} = {power}\n'
    return f'currency = "{currency}"\n[grid]\nbuy_price = {price}\n{grid}\n{device}'


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"price": "90"}, "grid.buy_price is about 90 EUR"),
        ({"price": "{ periods = [{ value = 28 }] }", "currency": "£"}, "about 28 £"),
        ({"price": '{ file = "a.csv", unit = "EUR/kWh" }'}, "no usual price"),
        ({"price": '{ file = "a.csv", unit = "EUR/MWh", scale = 0.00125 }'}, "no usual price"),
        ({"power": '{ file = "a.csv", scale = 100 }'}, "far beyond the connection of 10 kW"),
        ({"power": "5000", "kind": "pv"}, "available_kw reaches 5,000 kW"),
        ({"power": "5000\nrating_kva = 5", "kind": "pv", "grid": ""}, "its rating of 5 kVA"),
        ({"power": ROOF % 50, "kind": "pv"}, "face away from the sun"),
        ({"power": ROOF % -35, "kind": "pv"}, None),
        ({"price": "30", "currency": "JPY"}, None),
        ({"price": "90", "currency": ""}, None),
        ({"price": "0", "power": "40"}, None),
        ({"power": "500", "kind": "pv", "grid": "export_limit_kw = 0"}, None),
    ],
)
def test_what_is_doubted(write_site, tmp_path, keys, said):
    (tmp_path / "a.csv").write_text("\n".join(tidy(values(24))))
    found = doubts(load_site(write_site(site_text(**keys))), NOW)
    assert [said in text for text in found] == ([True] if said else [])


@pytest.mark.parametrize("example", sorted(EXAMPLES.glob("*.toml")), ids=lambda path: path.stem)
def test_no_example_is(example):
    assert doubts(load_site(example), NOW) == []


@pytest.mark.parametrize("command", ["check", "plan"])
@pytest.mark.parametrize("keys", [{"price": "90"}, {"power": "10000"}])
def test_the_commands_say_so(write_site, dergate, command, keys):
    assert "write it in" in dergate(command, write_site(site_text(**keys))).output


@pytest.mark.parametrize(("currency", "header"), [("EUR", "t,price"), ("", "t,Price (EUR)")])
def test_a_file_of_such_prices_must_name_its_unit(write_site, tmp_path, currency, header):
    (tmp_path / "a.csv").write_text("\n".join(tidy([90] * 24, header=header)))
    with pytest.raises(InputError, match=r"about 90 EUR for a kWh.*set `unit`"):
        load_site(write_site(site_text(currency, '{ file = "a.csv" }')))


def test_a_file_in_another_currency_is_remarked_on(write_site, tmp_path):
    (tmp_path / "a.csv").write_text("\n".join(tidy([900] * 24, header="t,Price (DKK/MWh)")))
    (note,) = load_site(write_site(site_text(price='{ file = "a.csv" }'))).prices["buy_price"].notes
    assert "in DKK, and the site's in EUR" in note
