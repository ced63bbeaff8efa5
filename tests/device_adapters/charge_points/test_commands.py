"""`check`, `commission`, `release` and `probe`, on a site with OCPP charge points."""

import asyncio
import threading
from contextlib import contextmanager

import aiohttp
import pytest

from tests.device_adapters.charge_points.peer import Peer, until

GRID = "[grid]\nbuy_price = 0.3\n"


@pytest.fixture
def charger(closed_port):
    def table(name, keys="", station=None):
        url = f"ws://127.0.0.1:{closed_port}/{station or name}"
        return (
            f'[devices.{name}]\nkind = "ev"\ncapacity_kwh = 60\nmax_charge_kw = 22\n'
            'soc_initial = 0.2\nsoc_desired = 0.8\narrival = "18:00"\ndeparture = "07:00"\n'
            f'[devices.{name}.field]\nprotocol = "ocpp"\nurl = "{url}"\n{keys}\n'
        )

    return table


@contextmanager
def station(port, has_car=True, **quirks):
    """It dials from its own thread as soon as the port is open, and samples all the time."""
    peer, ending = Peer(f"ws://127.0.0.1:{port}/garage", **quirks), threading.Event()
    if has_car:
        peer.statuses, peer.ids = {1: "Charging"}, {1: 7}

    async def live():
        while not peer.socket:
            try:
                await peer.dial()
            except aiohttp.ClientError:
                await asyncio.sleep(0.02)
        while True:
            await peer.sample()
            await asyncio.sleep(0.05)

    async def main():
        peer.spawn(live())
        await until(ending.is_set, 200)
        await peer.close()

    thread = threading.Thread(target=asyncio.run, args=(main(),))
    thread.start()
    try:
        yield peer
    finally:
        ending.set()
        thread.join()


@pytest.mark.parametrize(
    ("limits", "keys", "said"),
    [
        ("import_limit_kw = 8.28\nfuse_a = 12", ("", ""), None),
        ("import_limit_kw = 8", ("", ""), "a, b may take 8.28 kW, and grid.import_limit_kw is 8"),
        ("import_limit_kw = 8", ("", "fallback_a = 0"), None),
        (
            '[groups.shed]\ndevices = ["b"]\nmax_take_kw = 4',
            ("", ""),
            "groups.shed.max_take_kw is 4",
        ),
        ("fuse_a = 10", ("phases = [1]", "phases = [2]"), None),
        ("fuse_a = 10", ("", "phases = [2]"), "12 A on phase 2, and grid.fuse_a is 10"),
    ],
)
def test_check_fails_if_the_fallbacks_do_not_fit(dergate, write_site, charger, limits, keys, said):
    result = dergate(
        "check", write_site(f"{GRID}{limits}\n{charger('a', keys[0])}{charger('b', keys[1])}")
    )
    assert result.exit_code == bool(said), result.output
    assert (said or "a after a stop: offers its fallback of 6 A") in result.output


@pytest.mark.parametrize(
    ("keys", "is_safe"),
    [
        ('map = "go-e"', False),
        ('map = "alfen-eve"', False),
        ('map = "alfen-eve", fallback_a = 8', True),
    ],
)
def test_a_charger_with_no_known_fallback_counts_at_its_full_current(
    dergate, write_site, charger, keys, is_safe
):
    modbus = (
        '[devices.b]\nkind = "ev"\nmax_charge_kw = 11.04\n'
        f'field = {{ protocol = "registers", url = "tcp://127.0.0.1", {keys} }}\n'
    )
    result = dergate("check", write_site(f"{GRID}fuse_a = 20\n{charger('a')}{modbus}"))
    assert result.exit_code == (not is_safe), result.output
    said = "22 A on phase 1, and grid.fuse_a is 20; no safe current is known for b"
    assert ("take up to 9.66 kW" if is_safe else said) in " ".join(result.output.split())


def test_two_devices_on_one_connector_are_refused(dergate, write_site, charger):
    site = write_site(GRID + charger("a") + charger("b", station="a"))
    for command in ("check", "release"):
        result = dergate(command, site)
        assert result.exit_code == 2
        assert "connector 1 is devices.a already" in result.output


def test_check_reads_a_station_that_dials_in_and_names_one_that_does_not(
    dergate, write_site, charger, closed_port
):
    site = write_site(GRID + charger("garage") + charger("absent", 'timeout = "10ms"'))
    with station(closed_port) as peer:
        result = dergate("check", site, "--devices")
    assert result.exit_code == 1
    assert (
        "garage: ok: OCPP 1.6J station Acme One, connector 1 is Charging: p_kw = -22.08"
        in result.output
    )
    assert "absent: FAILED: station absent has not dialled in" in result.output
    assert not peer.profiles


@pytest.mark.parametrize(
    ("quirks", "said"),
    [
        ({"ignores": ["end"]}, "ok: it follows 6 and 10 A, and falls back to 6 A 1 s after"),
        ({"ignores": ["end", "periods"]}, "WRONG: it follows 6 and 10 A, but takes 10.0 A and not"),
        ({"has_car": False}, "skipped: no car is charging there"),
    ],
)
def test_commission_tests_that_limits_expire(
    dergate, write_site, charger, closed_port, quirks, said
):
    site = write_site(GRID + charger("garage", 'revert_after = "1s"'))
    with station(closed_port, **quirks) as peer:
        result = dergate("commission", site, "--yes", "--wait", "300ms")
    assert f"garage: {said}" in result.output
    assert (result.exit_code == 0) == said.startswith("ok")
    assert peer.offered_a(after_s=1e6) == 6


def test_commission_names_a_station_that_accepts_limits_and_ignores_them(
    dergate, write_site, charger, closed_port
):
    site = write_site(GRID + charger("garage"))
    with station(closed_port) as peer:
        peer.answers["SetChargingProfile"] = "Accepted"
        result = dergate("commission", site, "--yes", "--wait", "100ms")
    assert "garage: WRONG: the car takes 32.0 A at a limit of 6 A" in result.output


def test_release_says_that_the_fallback_stays(dergate, write_site, charger, closed_port):
    with station(closed_port) as peer:
        result = dergate("release", write_site(GRID + charger("garage", "fallback_a = 8")))
    assert "garage: left at its fallback of 8 A" in result.output
    assert peer.offered_a() == 8


def test_a_missing_password_and_a_probe_get_a_cure(dergate, write_site, charger):
    site = write_site(GRID + charger("garage", 'password_env = "NO_SUCH_PASSWORD"'))
    assert "devices.garage: the environment variable" in dergate("release", site).output
    assert "dergate check SITE --devices" in dergate("probe", "ws://127.0.0.1:1/garage").output
