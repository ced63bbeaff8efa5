// A span's bill, its yardsticks and its energy: of a running site's history, or of a study.
//
// Tiles say in words which way money went. Where a table has a sign, a cost is positive.

const COST_LABELS = {
  purchases: "Energy bought",
  sales: "Energy sold",
  demand: "Demand charges",
  smoothing: "Charges on swings",
  imbalance: "Imbalance",
  losses: "Wear of lines",
  devices: "Devices' own costs",
};
const ENERGY_LABELS = {
  bought_kwh: "Bought",
  sold_kwh: "Sold",
  generated_kwh: "Generated",
  self_consumed_kwh: "Self-consumed",
  consumed_kwh: "Used on site",
  curtailed_kwh: "Curtailed",
};
const GRID_ENERGIES = ["bought_kwh", "sold_kwh", "self_consumed_kwh"];
const YARDSTICKS = { self_consumption: "the simple rule", uncontrolled: "no control" };
const LEAST_MONEY = 0.005;
const LEAST_KWH = 0.05;

const formatMoney = (value) => formatNumber(value, Math.abs(value) < 1e4 ? 2 : 0);
const isMoney = (value) => Math.abs(value) >= LEAST_MONEY;

function inEnergyUnits(kwh) {
  const [value, unit] = kwh >= 1e4 ? [kwh / 1e3, "MWh"] : [kwh, "kWh"];
  return { value: formatNumber(value), unit };
}

const formatEnergy = (kwh) => Object.values(inEnergyUnits(kwh)).join("\u00a0");

function billTile({ bill, costs }, currency, when = "") {
  const { demand } = costs;
  return {
    label: `${bill <= -LEAST_MONEY ? "Earned" : "Cost"} ${when}`.trim(),
    value: formatMoney(Math.abs(bill)),
    unit: currency,
    note: demand >= LEAST_MONEY ? `With ${formatMoney(demand)} of monthly demand charges` : "",
  };
}

function savedTile(saved, currency, subject, note) {
  const isLoss = saved <= -LEAST_MONEY;
  return {
    label: `${isLoss ? "Extra cost" : "Saved"} ${subject}`,
    value: formatMoney(Math.abs(saved)),
    unit: currency,
    note,
    tone: isLoss ? "loss" : saved >= LEAST_MONEY ? "gain" : "",
  };
}

// A study's saving is the difference of its bills. A history's may be unknown, and is then null.
function savingOf(comparison, yardstick) {
  const run = comparison[yardstick];
  return "saving" in run ? run.saving : run.bill - comparison.dergate.bill;
}

const hasMonthlyPart = (comparison) => Object.values(comparison).some((run) => run?.months_demand);

function savingTile({ comparison }, yardstick, currency, subject, note) {
  const saved = savingOf(comparison, yardstick);
  if (saved == null) return null;
  const counted = comparison[yardstick].demand == null ? "with" : "without";
  const demand = hasMonthlyPart(comparison) ? `, ${counted} demand charges` : "";
  return savedTile(saved, currency, subject, note + demand);
}

// The demand charges are of whole billing months, however short the span is.
function demandSavingTile({ comparison, demand_charges: months }, currency) {
  const rule = comparison.self_consumption.demand_saving;
  if (rule == null || !hasMonthlyPart(comparison)) return null;
  const whose = months.length > 1 ? `${months.length} months'` : "the month's";
  const note = "Estimate, against the simple rule";
  return savedTile(rule, currency, `on ${whose} demand charges`, note);
}

function peakTile({ peak }, clock) {
  if (!peak) return null;
  const when = `${clock.day(peak.at)}, ${clock.time(peak.at)}`;
  return {
    label: peak.month ? "The month's peak import" : "Peak import",
    value: formatNumber(peak.kw),
    unit: "kW",
    note: `${when}; mean of ${formatDuration(peak.mean_of_s)}`,
  };
}

// Generation by source, as [label, kWh]. A device that shares no role may be either kind.
function generationBySource({ energy, renewable_kwh: renewable, devices = [] }) {
  if (renewable == null) return [];
  const rest = Math.max(energy.generated_kwh - renewable, 0);
  const sets = devices.filter((one) => one.running_s != null);
  const isFuel = rest - total(sets.map((one) => one.delivered_kwh)) < LEAST_KWH + 1e-4 * rest;
  const hasRest = sets.length || rest >= LEAST_KWH + 1e-5 * renewable;
  const other = [isFuel ? "Generators" : "Other sources", rest];
  return [["Sun and wind", renewable], ...(hasRest ? [other] : [])];
}

function showBill({ costs, bill, energy }, currency) {
  const trades = energy.bought_kwh > 0 || energy.sold_kwh > 0;
  const lines = Object.entries(costs)
    .filter(([, value], place) => (trades && place < 2) || isMoney(value))
    .map(([key, value]) => [COST_LABELS[key] ?? sentence(key), value]);
  const earns = lines.some(([, value]) => value <= -LEAST_MONEY);
  const cells = ([label, value]) => {
    const amount = formatMoney(Math.abs(value));
    return [label, ...(value <= -LEAST_MONEY ? ["", amount] : earns ? [amount, ""] : [amount])];
  };
  const heads = [currency, "Paid", ...(earns ? ["Earned"] : [])];
  showTable(byId("bill"), heads, [...lines, ["In all", bill]].map(cells));
}

function showEnergy(account, isStudy) {
  const { energy, off_grid: offGrid } = account;
  const sources = generationBySource(account);
  const rows = Object.entries(ENERGY_LABELS)
    .filter(([key]) => energy[key] != null && !(offGrid && GRID_ENERGIES.includes(key)))
    .flatMap(([key, label]) => {
      if (key === "generated_kwh" && sources.length) return sources;
      return [[key === "curtailed_kwh" && !isStudy ? `${label}, estimate` : label, energy[key]]];
    });
  showTable(
    byId("energy"),
    null,
    rows.map(([label, kwh]) => [label, formatEnergy(kwh)]),
  );
}

function comparisonRows({ comparison }, currency, suffix) {
  const worth = comparison.stored_worth_per_kwh ?? 0;
  const runs = [
    ["dergate", "With dergate"],
    ["self_consumption", `Simple rule${suffix}`],
    ["uncontrolled", `No control${suffix}`],
  ];
  const isApart = comparison.self_consumption.demand != null && hasMonthlyPart(comparison);
  const monthly = (run) => (isApart ? run.demand : 0);
  const inUse = ([, pick]) => runs.some(([key]) => isMoney(pick(comparison[key])));
  const stored = ["Charge used", (run) => -run.stored_gain_kwh * worth];
  const putOff = ["Put off", (run) => run.put_off_cost ?? 0];
  const added = [stored, putOff].filter(inUse);
  const cost = isApart ? "Energy cost" : "Cost";
  const columns = [
    ...(added.length ? [[cost, (run) => run.cost - monthly(run)], ...added] : []),
    [added.length ? "Together" : cost, (run) => run.bill - monthly(run)],
    ...(isApart ? [["Demand charges", (run) => run.months_demand]] : []),
  ];
  const rows = runs.map(([key, label]) => [
    label,
    ...columns.map(([, pick]) => formatMoney(pick(comparison[key]))),
  ]);
  const owed = comparison.dergate.put_off_kwh;
  const remarks = [
    "Under the simple rule a battery takes any surplus and covers any deficit. " +
      "With no control it is idle.",
    isApart && "Neither holds down a peak, and the demand charges are of whole billing months.",
    inUse(stored) &&
      `A kWh more or less in a battery at the end counts at ${formatNumber(worth, 3)} ${currency}.`,
    inUse(putOff) &&
      `Loads ${owed < 0 ? "caught up on" : "put off"} ${formatEnergy(Math.abs(owed))}. ` +
        "Energy counts as bought when it is put off, until it is taken.",
    rows.flat().some((cell) => cell.startsWith("−")) && "A figure below zero is a gain.",
    ...runs.flatMap(([key, label]) =>
      comparison[key].limit_excess_kw >= 0.05
        ? [`${label}: up to ${formatKw(comparison[key].limit_excess_kw)} over a grid limit.`]
        : [],
    ),
  ];
  const heads = [currency, ...columns.map(([head]) => head)];
  return { heads, rows, remarks: remarks.filter(Boolean) };
}

function accountTiles(account, currency, clock, isStudy) {
  if (account.off_grid) {
    const amounts = [["Used on site", account.energy.consumed_kwh], ...generationBySource(account)];
    return amounts.map(([label, kwh]) => ({ label, ...inEnergyUnits(kwh) }));
  }
  const savings = account.comparison ? Object.entries(YARDSTICKS) : [];
  return [
    billTile(account, currency),
    ...savings.map(([yardstick, name]) =>
      savingTile(
        account,
        yardstick,
        currency,
        `against ${name}`,
        isStudy ? "Simulated" : "Estimate",
      ),
    ),
    account.comparison && demandSavingTile(account, currency),
    peakTile(account, clock),
  ];
}

function showAccount(account, currency, clock, isStudy) {
  const { costs, comparison, off_grid: offGrid = false } = account;
  showTiles(byId("account-tiles"), accountTiles(account, currency, clock, isStudy));
  byId("bill-card").hidden = offGrid;
  showBill(account, currency);
  showEnergy(account, isStudy);
  const compares = comparison && !offGrid && savingOf(comparison, "self_consumption") != null;
  byId("yardsticks").hidden = !compares;
  if (compares) {
    const { heads, rows, remarks } = comparisonRows(account, currency, isStudy ? "" : ", estimate");
    if (!isStudy)
      remarks.unshift("The estimates replay the same measurements. No fuel or wear is counted.");
    if (costs.imbalance >= LEAST_MONEY)
      remarks.push("Imbalance is left out: only dergate commits.");
    showTable(byId("comparison"), heads, rows);
    setText(byId("comparison-note"), remarks.join(" "));
  }
  setItems(byId("account-notes"), account.notes, (text) => element("li", "", text));
}
