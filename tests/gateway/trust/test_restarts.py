"""What a restart keeps: the last good series, the open settlement step, and a vehicle's charge."""

from contextlib import closing
from datetime import UTC, datetime

import pytest

from device_adapters import Reading
from gateway.controller.core import Controller
from gateway.errors import InputError
from gateway.site import load_site
from gateway.state.store import Store
from tests.gateway.commitment.rig import MILL, TERMS, Rig
from tests.gateway.tables import NOON, battery, device

PRICED = '[coordinator]\nstate_dir = "state"\n[grid]\nbuy_price = { file = "prices.csv" }\n'


def prices(hours, price=0.25):
    stamps = (datetime.fromtimestamp(NOON + 3600 * hour, UTC).isoformat() for hour in hours)
    return "time,price\n" + "".join(f"{stamp},{price}\n" for stamp in stamps)


@pytest.fixture
def start(write_site, tmp_path):
    """Starts with this price file, or with none, and gives the series."""
    path, file = write_site(PRICED + battery()), tmp_path / "prices.csv"

    def start(text, *overrides, last_good=True):
        file.unlink(missing_ok=True)
        if text is not None:
            file.write_text(text)
        return load_site(path, None, overrides, last_good=last_good).prices["buy_price"]

    return start


@pytest.mark.parametrize(
    "broken", ["", None, "time,price\n", "<html>503</html>", "\0" * 500, prices(range(24))[:200]]
)
def test_a_broken_file_at_the_start_means_the_last_good_one_and_a_warning(start, tmp_path, broken):
    assert start(prices(range(24))).problem is None
    for _ in range(2):
        series = start(broken)
        assert (series.at(NOON + 20 * 3600), series.span[1]) == (0.25, NOON + 24 * 3600)
        assert "last good" in series.problem
    (tmp_path / "prices.csv").write_text(prices(range(24), 0.5))
    assert series.refresh()
    assert (series.at(NOON), series.problem, start("").at(NOON)) == (0.5, None, 0.5)


def test_a_file_of_tomorrow_alone_leaves_today_across_a_restart(start):
    start(prices(range(24)))
    series = start(prices(range(24, 48), 0.5))
    assert (series.at(NOON), series.at(NOON + 30 * 3600), series.problem) == (0.25, 0.5, None)


def test_nothing_stands_in_for_a_check_another_column_or_a_damaged_copy(start, tmp_path):
    start(prices(range(24)))
    with pytest.raises(InputError, match=r"prices\.csv"):
        start("", last_good=False)
    with pytest.raises(InputError, match="prize"):
        start(prices(range(24)), "grid.buy_price.column=prize")
    (kept,) = (tmp_path / "state" / "series").iterdir()
    whole = kept.read_bytes()
    for length in range(0, len(whole), 97):
        kept.write_bytes(whole[:length])
        with pytest.raises(InputError, match=r"prices\.csv"):
            start("")


def test_the_open_step_of_the_settlement_survives(write_site, tmp_path):
    site = load_site(write_site(MILL + TERMS))
    for start, minutes in ("2025-06-16T08:00", 10), ("2025-06-16T08:10", 5):
        with closing(Store(tmp_path / "c.sqlite")) as store:
            rig = Rig(site, start, store)
            rig.replan()
            rig.meter(16, minutes)
    (day,) = rig.commitment.accounts.settlements().values()
    assert day["site"]["grid_cost"] == pytest.approx(0.2 * 16 / 4)
    with closing(Store(tmp_path / "c.sqlite")) as store:
        rig = Rig(site, "2025-06-16T08:30", store)
        rig.replan()
        rig.meter(0, 15)
    (day,) = rig.commitment.accounts.settlements().values()
    assert day["site"]["grid_cost"] == pytest.approx(0.2 * 16 / 4)  # And is not counted twice.


@pytest.mark.parametrize("restarts", [False, True])
@pytest.mark.parametrize("plug", [{"plugged_in": 1}, {}], ids=["plug told", "power alone"])
def test_a_vehicle_that_comes_early_keeps_what_it_has_charged(write_site, tmp_path, plug, restarts):
    keys = {"arrival": "13:00", "departure": "20:00", "capacity_kwh": 60, "max_charge_kw": 12}
    site = load_site(write_site(device("car", "ev", soc_initial=0.2, soc_desired=0.8, **keys)))
    with closing(Store(tmp_path / "car.sqlite")) as store:
        car = Controller(site, site.owned["car"], store, NOON)
        car.observe(NOON + 1, Reading({"p_kw": 0.0} | dict.fromkeys(plug, 0)))
        for minute in range(1, 121):
            now = NOON + 60 * minute
            car.observe(now, None if minute == 20 else Reading({"p_kw": -12.0, **plug}))
            if restarts and minute == 40:
                car.save_state(now)
                car = Controller(site, site.owned["car"], store, now)
        assert car.look_ahead(site.horizon(now), now).state["soc"] == pytest.approx(0.6, abs=0.01)
