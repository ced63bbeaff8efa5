// A span's bill, its yardsticks and its energy: of a running site's history, or of a study.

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
const YARDSTICKS = { uncontrolled: "no control", self_consumption: "the simple rule" };
const LEAST_MONEY = 0.005;

const formatMoney = (value) => formatNumber(value, Math.abs(value) < 1e4 ? 2 : 0);

function inEnergyUnits(kwh) {
  const [value, unit] = kwh >= 1e4 ? [kwh / 1e3, "MWh"] : [kwh, "kWh"];
  return { value: formatNumber(value), unit };
}

const formatEnergy = (kwh) => Object.values(inEnergyUnits(kwh)).join("\u00a0");

function billTile({ bill }, currency, label) {
  const note = bill <= -LEAST_MONEY ? "Below zero: the site earned this" : "";
  return { label, value: formatMoney(bill), unit: currency, note };
}

function savingTile({ comparison }, yardstick, currency, note, subject) {
  const saved = comparison[yardstick].bill - comparison.dergate.bill;
  const isLoss = saved <= -LEAST_MONEY;
  return {
    label: `${isLoss ? "Loss" : "Saved"} ${subject ?? `against ${YARDSTICKS[yardstick]}`}`,
    value: formatMoney(saved),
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

function comparisonRows({ comparison }, currency, suffix) {
  const worth = comparison.stored_worth_per_kwh ?? 0;
  const runs = [
    ["dergate", "With dergate"],
    ["self_consumption", `Simple rule${suffix}`],
    ["uncontrolled", `No control${suffix}`],
  ];
  const stores = runs.some(
    ([key]) => Math.abs(comparison[key].stored_gain_kwh * worth) >= LEAST_MONEY,
  );
  const rows = runs.map(([key, label]) => {
    const { cost, bill } = comparison[key];
    return [label, ...(stores ? [cost, bill - cost, bill] : [bill]).map(formatMoney)];
  });
  const remarks = [
    "Under the simple rule a battery takes any surplus and covers any deficit. " +
      "With no control it is idle.",
    stores &&
      `A kWh more or less in a battery at the end counts at ${formatNumber(worth, 3)} ${currency}.`,
    ...runs.flatMap(([key, label]) =>
      comparison[key].limit_excess_kw >= 0.05
        ? [`${label}: up to ${formatKw(comparison[key].limit_excess_kw)} over a grid limit.`]
        : [],
    ),
  ];
  const heads = [currency, ...(stores ? ["Bill", "Charge used", "Together"] : ["Bill"])];
  return { heads, rows, remarks: remarks.filter(Boolean) };
}

function showAccount(account, currency, clock, isStudy) {
  const { costs, energy, comparison } = account;
  const source = isStudy ? "Simulated" : "Estimate";
  const savings = comparison ? ["self_consumption", "uncontrolled"] : [];
  showTiles(byId("account-tiles"), [
    billTile(account, currency, "Bill"),
    ...savings.map((yardstick) => savingTile(account, yardstick, currency, source)),
    peakTile(account, clock),
  ]);
  const lines = Object.entries(costs)
    .filter(([key, value], place) => place < 2 || Math.abs(value) >= LEAST_MONEY)
    .map(([key, value]) => [COST_LABELS[key] ?? sentence(key), formatMoney(value)]);
  showTable(byId("bill"), null, [
    ...lines,
    [`Bill, ${currency}`.replace(/, $/, ""), formatMoney(account.bill)],
  ]);
  const amounts = Object.entries(ENERGY_LABELS).filter(([key]) => energy[key] != null);
  showTable(
    byId("energy"),
    null,
    amounts.map(([key, label]) => [
      key === "curtailed_kwh" && !isStudy ? `${label}, estimate` : label,
      formatEnergy(energy[key]),
    ]),
  );
  byId("yardsticks").hidden = !comparison;
  if (comparison) {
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
