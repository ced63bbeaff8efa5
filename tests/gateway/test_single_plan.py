import json

import pytest


@pytest.fixture
def plan(dergate, tmp_path):
    def run(*options):
        outcome = dergate("plan", "microgrid", "--json", tmp_path / "plan.json", *options)
        assert outcome.exit_code == 0, outcome.stderr
        return json.loads((tmp_path / "plan.json").read_text())

    return run


def test_every_way_gives_the_central_cost(plan):
    central = plan("--method", "central")
    for options in [], ["--via", "mms"]:
        result = plan(*options)
        assert result["converged"]
        assert result["rounds"] > 1
        assert result["cost"] == pytest.approx(central["cost"], rel=1e-3)


def test_the_document_has_the_promised_keys(plan, tmp_path):
    result = plan("--start", "2025-06-10T09:00", "--html", tmp_path / "plan.html")
    assert result["times"][:2] == ["2025-06-10T07:00:00+00:00", "2025-06-10T07:30:00+00:00"]
    assert {len(result["devices"]["bess"][key]) for key in ("p_kw", "q_kvar", "soc")} == {48}
    assert {len(values) for values in result["buses"]["hill"].values()} == {48}
    delivered = sum(device["p_kw"][0] for device in result["devices"].values())
    assert result["grid"]["p_kw"][0] + delivered == pytest.approx(result["losses_kw"][0], abs=1e-3)
    assert result["cost"] == pytest.approx(sum(result["costs"].values()))
    assert "bess" in (tmp_path / "plan.html").read_text()


def test_a_site_that_cannot_balance_exits_1_and_says_by_how_much(dergate, write_site):
    site = write_site(
        '[grid]\nimport_limit_kw = 80\n[devices.mill]\nkind = "load"\ndemand_kw = 200'
    )
    outcome = dergate("plan", site, "--start", "2025-06-10T18:00")
    assert outcome.exit_code == 1
    assert "120 kW short at 18:00" in outcome.stderr


def test_names_are_printed_as_text(dergate, write_site):
    site = write_site('name = "[/x]"\n[devices."[bold]:smile:"]\nkind = "load"\ndemand_kw = 2')
    assert "[bold]:smile:" in dergate("plan", site).stdout
