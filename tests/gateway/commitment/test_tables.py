"""Mistakes in `[commitment]` and `[laboratory]`."""

import pytest

from tests.gateway.commitment.rig import HOUSES, MILL, TERMS

LABORATORY = """
[laboratory]
buildings = ["keen"]
max_kw = 3
field = { protocol = "datagram", url = "udp://127.0.0.1:5020" }
"""


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ("commitment.imbalance_price_per_kwh=", ["imbalance_price_per_kwh", "missing"]),
        ("commitment.imbalance_price_per_kwh=-1", ["imbalance_price_per_kwh", "0"]),
        ("commitment.incentive_per_kwh=nan", ["incentive_per_kwh"]),
        ("commitment.negociate=true", ["negociate", "negotiate"]),
        ('commitment.negotiate="yes"', ["negotiate", "true"]),
        ("commitment.commit_hour=24", ["commit_hour", "23"]),
        ('commitment.commit_hour="12:00"', ["commit_hour"]),
        ("commitment.request_hours=0", ["request_hours", "1"]),
        ("commitment.weights={kean=2}", ["kean", "keen"]),
        ("commitment.weights={mill=2}", ["mill is a load"]),
        ("commitment.weights={keen=0}", ["weights.keen", "0.01"]),
        ("commitment.committed_kw=true", ["committed_kw", "give a number"]),
        ('commitment.committed_kw={file="none.csv"}', ["committed_kw", "none.csv"]),
        ("horizon.step=45min", ["step", "must divide an hour"]),
        ("commitment=3", ["commitment"]),
        ("laboratory.buildings=[]", ["buildings"]),
        ('laboratory.buildings=["mill"]', ["mill is a load"]),
        ("laboratory.field.url=tcp://127.0.0.1:1", ["udp://"]),
        ('devices.laboratory={kind="load", demand_kw=1}', ["rename it"]),
    ],
)
def test_a_mistake_is_named(dergate, write_site, change, words):
    done = dergate("check", write_site(MILL + HOUSES + TERMS + LABORATORY), "--set", change)
    assert done.exit_code == 2
    assert [word for word in words if word not in done.stderr] == [], done.stderr


def test_a_mistake_in_the_file_has_its_line(dergate, write_site):
    done = dergate("check", write_site(f"{TERMS}commit_hour = 25\n{MILL}"))
    assert "site.toml, line 6" in done.stderr, done.stderr


def test_a_settlement_needs_a_commitment(dergate, write_site, tmp_path):
    done = dergate("simulate", write_site(MILL), "--settlement", tmp_path / "out.csv")
    assert done.exit_code == 2
    assert "has no [commitment] table" in done.stderr
