import pytest
from click.testing import CliRunner

from gateway.bundled import EXAMPLES
from gateway.cli import main
from gateway.errors import InputError
from gateway.site import load_site

BESS = """\
kind = "battery"
capacity_kwh = 10
max_charge_kw = 5
max_discharge_kw = 4
soc_initial = 0.5
"""
SPLIT = """\
[grid]
buy_price = { file = "absent.csv" }
[devices.bess]
file = "bess.toml"
size_kw = 5
[devices.other]
file = "other.toml"
size_kw = 7
"""


@pytest.mark.parametrize("example", sorted(path.stem for path in EXAMPLES.glob("*.toml")))
def test_every_example_is_valid_from_its_default_start(dergate, example):
    outcome = dergate("check", example)
    assert outcome.exit_code == 0
    assert "do not cover" not in outcome.stdout


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_as_windows_saves_it(tmp_path, encoding):
    text = f'name = "Müller"\ntimezone = "UTC"\n[devices.bess]\n{BESS}'
    (tmp_path / "site.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    site = load_site(tmp_path / "site.toml")
    assert (site.name, site.owned["bess"].range_kw) == ("Müller", (-5, 4))


def test_the_coordinator_opens_no_private_file(write_site):
    site = load_site(write_site(SPLIT.replace('{ file = "absent.csv" }', "0.1")), ["coordinator"])
    assert site.owned == {}
    assert {name: device.size_kw for name, device in site.devices.items()} == {
        "bess": 5,
        "other": 7,
    }


@pytest.mark.parametrize("header", ["", "[devices.bess]\n"])
def test_a_controller_opens_its_own_file_alone(write_site, tmp_path, header):
    (tmp_path / "bess.toml").write_text(header + BESS)
    site = load_site(write_site(SPLIT), ["bess"])
    assert (list(site.owned), site.owned["bess"].model.capacity_kwh) == (["bess"], 10)


def test_a_mistake_in_a_private_file_names_that_file(write_site, tmp_path):
    (tmp_path / "bess.toml").write_text(BESS.replace("= 4", "= -4"))
    with pytest.raises(InputError, match=r"bess\.toml, line 4: max_discharge_kw"):
        load_site(write_site(SPLIT), ["bess"])


def test_the_coordinator_needs_the_size_of_a_private_device(write_site):
    with pytest.raises(InputError, match="add size_kw"):
        load_site(write_site('[devices.bess]\nfile = "bess.toml"'), ["coordinator"])


def test_overrides_set_add_and_remove():
    changes = ["grid.islanded=true", "horizon.step=1h", "weights.loads=2", "devices.pump="]
    site = load_site("microgrid", overrides=changes)
    assert (site.grid.islanded, site.steps, site.weights.loads) == (True, 24, 2)
    assert "pump" not in site.devices


def test_steps_start_on_the_local_hour(write_site):
    path = write_site(f'[horizon]\nstep = "1h"\n[devices.bess]\n{BESS}')
    site = load_site(path, overrides=["timezone=Asia/Kolkata"])
    assert site.show(site.step_start(1_750_000_000)) == "2025-06-15 20:00 IST"


def test_names_may_hold_any_printable_text(write_site):
    name = "Hof\u00a0Müller 👩\u200d🌾"
    site = load_site(write_site(f'name = "{name}"\n[devices."{name}"]\n{BESS}'))
    assert (site.name, list(site.devices)) == (name, [name])
    with pytest.raises(InputError, match=r"line 2: name: .* U\+001B"):
        load_site(write_site(f'name = "\\u001b[2J"\n[devices.bess]\n{BESS}'))


def test_a_name_that_the_locale_lacks_is_escaped(write_site):
    site = write_site(f'name = "Müller"\n[devices.bess]\n{BESS}')
    outcome = CliRunner(charset="ascii").invoke(main, ["check", str(site)])
    assert outcome.stdout.startswith("M\\xfcller: 96 steps")


@pytest.mark.parametrize(
    ("tables", "follows"),
    [
        ("", False),
        ("[grid]\nstep_cost_per_kw = 0.01", True),
        ("[grid]\nstep_cost_per_kw = 0.01\n[balancing]\nfollow_plan = false", False),
    ],
)
def test_a_site_that_pays_for_smoothness_follows_its_plan(write_site, tables, follows):
    assert (
        load_site(write_site(f"{tables}\n[devices.bess]\n{BESS}")).balancing.follow_plan is follows
    )


def test_check_says_how_a_site_commits(dergate):
    outcome = dergate("check", "laboratory", "--set", "commitment.commit_hour=9")
    assert "Commitment: daily at 09:00; buildings are asked to help" in outcome.stdout
