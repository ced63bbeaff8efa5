// A running site's savings, as estimated from its history. One that is unknown is null.

const YARDSTICKS = { self_consumption: "the simple rule", uncontrolled: "no control" };

const hasMonthlyPart = (comparison) => Object.values(comparison).some((run) => run?.months_demand);

function savingTile({ comparison }, yardstick, currency, subject, note) {
  const saved = comparison[yardstick].saving;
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

function comparisonTable({ comparison, costs }, currency) {
  const worth = comparison.stored_worth_per_kwh;
  const runs = [
    ["dergate", "With dergate"],
    ["self_consumption", "Simple rule, estimate"],
    ["uncontrolled", "No control, estimate"],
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
    "The estimates replay the same measurements. No fuel or wear is counted.",
    "Under the simple rule a battery takes any surplus and covers any deficit. " +
      "With no control it is idle.",
    isApart && "Neither holds down a peak, and the demand charges are of whole billing months.",
    inUse(stored) &&
      `A kWh more or less in a battery at the end counts at ${formatNumber(worth, 3)} ${currency}.`,
    inUse(putOff) &&
      `Loads ${owed < 0 ? "caught up on" : "put off"} ${formatEnergy(Math.abs(owed))}. ` +
        "Energy counts as bought when it is put off, until it is taken.",
    rows.flat().some((cell) => cell.startsWith("−")) && "A figure below zero is a gain.",
    costs.imbalance >= LEAST_MONEY && "Imbalance is left out: only dergate commits.",
  ];
  const heads = [currency, ...columns.map(([head]) => head)];
  return { heads, rows, remarks: remarks.filter(Boolean) };
}

function showEstimates(history, currency, clock) {
  if (history.off_grid) {
    const amounts = [["Used on site", history.energy.consumed_kwh], ...generationBySource(history)];
    const tiles = amounts.map(([label, kwh]) => ({ label, ...inEnergyUnits(kwh) }));
    return showAccount(history, currency, tiles, null);
  }
  const tiles = [
    billTile(history, currency),
    ...Object.entries(YARDSTICKS).map(([yardstick, name]) =>
      savingTile(history, yardstick, currency, `against ${name}`, "Estimate"),
    ),
    demandSavingTile(history, currency),
    peakTile(history, clock),
  ];
  const isKnown = history.comparison.self_consumption.saving != null;
  showAccount(history, currency, tiles, isKnown ? comparisonTable(history, currency) : null);
}
