// A span's cost, its savings and its energy: of a running site's history, or of a study.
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

function showEnergy(account) {
  const { energy, off_grid: offGrid } = account;
  const sources = generationBySource(account);
  const rows = Object.entries(ENERGY_LABELS)
    .filter(([key]) => energy[key] != null && !(offGrid && GRID_ENERGIES.includes(key)))
    .flatMap(([key, label]) => {
      if (key === "generated_kwh" && sources.length) return sources;
      return [[key === "curtailed_kwh" && !account.simulated ? `${label}, estimate` : label, energy[key]]];
    });
  showTable(
    byId("energy"),
    null,
    rows.map(([label, kwh]) => [label, formatEnergy(kwh)]),
  );
}

// `comparison` has the `heads`, `rows` and `remarks` of its table, or is null.
function showAccount(account, currency, tiles, comparison) {
  showTiles(byId("account-tiles"), tiles);
  byId("bill-card").hidden = Boolean(account.off_grid);
  showBill(account, currency);
  showEnergy(account);
  byId("yardsticks").hidden = !comparison;
  if (comparison) {
    showTable(byId("comparison"), comparison.heads, comparison.rows);
    setText(byId("comparison-note"), comparison.remarks.join(" "));
  }
  setItems(byId("account-notes"), account.notes, (text) => element("li", "", text));
}
