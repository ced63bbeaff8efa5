"""The accounts, and their CSV."""

import csv
import io
import json

import numpy as np
import pytest

from ems.commitment.ledger import Entry, Ledger, Use
from ems.commitment.terms import CommitmentTerms
from gateway.coordinator.commitment.settlement import as_csv, write_days

TERMS = CommitmentTerms(imbalance_price_per_kwh=0.1, incentive_per_kwh=0.05)


def settle(*entries):
    ledger = Ledger()
    for entry in entries:
        ledger.add(entry, TERMS)
    return Ledger.from_json(json.loads(json.dumps(ledger.to_json()))).settle(TERMS)


def rows_of(settlement):
    return list(csv.DictReader(io.StringIO(as_csv(settlement), newline="")))


def test_a_worked_hour():
    """`a` cuts 1 kW of the 2 that it agreed to. Then `b` takes 2 kW more, having agreed to 1."""
    settlement = settle(
        Entry(0, 0.5, 1, 2, 0.3, 0.1, {"a": Use(-1, -2, 2), "b": Use(-2, -2, 0)}),
        Entry(0, 0.5, 6, 2, 0.3, 0.1, {"a": Use(-2, -2, 0), "b": Use(-4, -2, -1)}),
    )
    both = {"change_kwh": 0.5, "incentive": 0.025}
    a = {"energy_kwh": 1.5, "energy_cost": 0.45, "refund": 0, "fund_share": 0.075, "net_cost": 0.35}
    b = {"energy_kwh": 3, "energy_cost": 0.9, "refund": 0.05, "fund_share": 0.125, "net_cost": 0.75}
    assert settlement["buildings"] == {"a": pytest.approx(a | both), "b": pytest.approx(b | both)}
    assert settlement["site"]["imbalance_kwh"] == pytest.approx(1.5)
    assert settlement["site"]["fund"] == pytest.approx(0.2)
    assert settlement["total"] == pytest.approx(1.05 + 0.15)


def test_a_fund_that_nobody_has_earned_is_shared_equally():
    settlement = settle(Entry(0, 1, 0, None, 0.3, 0.1, {"a": Use(-1, -1), "b": Use(-3, -3)}))
    assert [one["fund_share"] for one in settlement["buildings"].values()] == pytest.approx(
        [0.4, 0.4]
    )
    assert settlement["site"]["imbalance_kwh"] == 0


@pytest.mark.parametrize("seed", range(20))
def test_the_accounts_add_up(seed):
    rng = np.random.default_rng(seed)
    names = "abc"[: seed % 4]
    entries = [
        Entry(
            step // 4,
            0.25,
            *rng.normal(3, 5, 2).tolist(),
            *rng.normal(0.1, 0.1, 2).tolist(),
            {name: Use(*rng.uniform(-3, 0, 2).tolist(), rng.normal()) for name in names},
        )
        for step in range(8)
    ]
    settlement = settle(*entries)
    paid = sum((e.buy_price if e.import_kw > 0 else e.sell_price) * e.import_kw for e in entries)
    missed = sum(
        abs(np.mean([entry.import_kw for entry in hour]) - hour[-1].committed_kw)
        for hour in (entries[:4], entries[4:])
    )
    rows = [{key: float(row[key]) for key in list(row)[2:]} for row in rows_of(settlement)]
    total = {key: sum(row[key] for row in rows) for key in rows[0]}
    assert total["net_cost"] == pytest.approx(paid / 4 + 0.1 * missed, abs=1e-5)
    assert (total["incentive"], total["fund_share"]) == pytest.approx((0, 0), abs=1e-5)
    for row in rows:
        owed = row["energy_cost"] + row["imbalance_charge"] - row["incentive"] - row["fund_share"]
        assert row["net_cost"] == pytest.approx(owed, abs=1e-5)
    assert all(one["fund_share"] >= one["refund"] for one in settlement["buildings"].values())


@pytest.mark.parametrize(
    ("name", "cell"),
    [
        ('Müller, "Nr. 3"', 'Müller, "Nr. 3"'),
        ("flat-2", "flat-2"),
        ("=1+1", "'=1+1"),
        ("@home", "'@home"),
        ("-2 floor", "'-2 floor"),
        ("a;+b", "a;'+b"),
    ],
)
def test_a_name_stays_text(name, cell):
    rows = rows_of(settle(Entry(0, 1, 1, 1, 0.3, 0.1, {name: Use(-1)})))
    assert [(row["party"], row["name"]) for row in rows] == [("building", cell), ("site", "")]


def test_a_days_file_follows_its_ledger(tmp_path):
    for kw in (1, 2):
        settlement = settle(Entry(0, 1, kw, 0, 0.3, 0.1, {}))
        write_days(tmp_path / "days", {"2025-06-16": settlement})
    (path,) = (tmp_path / "days").iterdir()
    assert (path.name, path.read_bytes()) == ("2025-06-16.csv", as_csv(settlement).encode())
