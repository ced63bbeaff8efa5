// The page of a finished plan or study.

const METRIC_UNITS = {
  kwh: "kWh",
  kw: "kW",
  kvar: "kvar",
  kvarh: "kvarh",
  pu: "pu",
  pct: "%",
  percent: "%",
  s: "s",
  seconds: "s",
  h: "h",
  hours: "h",
  kelvin_hours: "K·h",
  kh: "K·h",
  c: "°C",
  kg: "kg",
};

function reportSite({ series, summary, currency, metrics }) {
  const planOf = (one) => ({ ...one, p_kw: one.planned_kw });
  const hasPlans = [series.grid, ...series.devices].some((one) => one.planned_kw);
  const isStudy = hasPlans || metrics.length > 0;
  const plans = { ...series, grid: planOf(series.grid), devices: series.devices.map(planOf) };
  const layers = chooseLayers(series.devices);
  return {
    summary,
    currency,
    layers,
    colourOf: layerColours(layers),
    isStudy,
    context: series,
    committed: series,
    actualLabel: "Actual",
    offGrid: summary.islanded && !usesGrid(series),
    actual: isStudy ? indexed(series) : null,
    planned: indexed(isStudy ? plans : series),
  };
}

// Energy in kWh that goes one way: `sign` is 1 for into the site and -1 for out of it.
const energy = (powers, sign, stepS) =>
  (total(powers.map((p) => Math.max(sign * p, 0))) * stepS) / HOUR;

function reportTiles({ series, summary, currency, step_s, losses_kwh, account }, site) {
  const exchange = (label, sign) => ({
    label,
    ...inEnergyUnits(energy(series.grid.p_kw, sign, step_s)),
    note: `Peak ${formatKw(Math.max(largest(scaled(series.grid.p_kw, sign)), 0))}`,
  });
  const { edges } = series;
  const period = `Over ${formatDuration(edges.at(-1) - edges[0])}`;
  const costLabel = summary.cost <= -LEAST_MONEY ? "Earned" : "Cost";
  const cost = formatNumber(Math.abs(summary.cost), Math.abs(summary.cost) < 1e3 ? 2 : 0);
  return [
    !account &&
      summary.cost != null && { label: costLabel, value: cost, unit: currency, note: period },
    site.offGrid && { label: "Grid", value: "Islanded", note: "No exchange" },
    ...(account || site.offGrid ? [] : [exchange("Imported", 1), exchange("Exported", -1)]),
    losses_kwh > 0 && { label: "Line losses", ...inEnergyUnits(losses_kwh), note: period },
    summary.rounds > 0 &&
      !(site.isStudy && summary.converged) && {
        label: site.isStudy ? "All negotiations" : "Negotiation",
        value: formatNumber(summary.rounds, 0),
        unit: summary.rounds === 1 ? "round" : "rounds",
        note: summary.converged ? "Converged" : "Did not converge",
        tone: summary.converged ? "" : "warning",
      },
  ];
}

function savingTiles({ savings, length, months, shortfall }, currency) {
  // The last rule is the hardest to beat, and the only one that shaves peaks.
  const { against, monthly } = savings.at(-1);
  return [
    ...savings.map((one) =>
      savedTile(one.amount, currency, `against ${one.against}`, `In ${length}. ${shortfall}`.trim()),
    ),
    monthly != null &&
      savedTile(monthly, currency, "on demand charges", `For ${months}, against ${against}`),
  ];
}

function showStudy(account, currency, clock) {
  const { comparison } = account;
  const savings = comparison ? savingTiles(comparison, currency) : [];
  const tiles = [billTile(account, currency), ...savings, peakTile(account, clock)];
  showAccount(account, currency, tiles, comparison);
}

// A metric's label and unit, from a name such as "shed_kwh" or "stored_worth_per_kwh".
function metricWords(name, currency) {
  const suffix = Object.keys(METRIC_UNITS).find((one) => name.endsWith(`_${one}`));
  if (!suffix) return [name, /(^|_)(cost|turnover)$/.test(name) ? currency : ""];
  const [label, unit] = [name.slice(0, -suffix.length - 1), METRIC_UNITS[suffix]];
  return label.endsWith("_per") ? [label.slice(0, -4), `${currency}/${unit}`] : [label, unit];
}

function showMetrics(metrics, currency) {
  byId("figures").hidden = !metrics.length;
  setItems(byId("figures").querySelector("dl"), metrics, ([name, value]) => {
    const [label, unit] = metricWords(name, currency);
    const decimals = /^pu$|\//.test(unit) ? 3 : Number.isInteger(value) ? 0 : undefined;
    return element(
      "div",
      "",
      element("dt", "", sentence(label)),
      element("dd", "", withUnit(unit, decimals)(value)),
    );
  });
}

function showReport(report) {
  const { series, summary, step_s, currency } = report;
  const site = reportSite(report);
  const clock = new SiteClock(report.timezone);
  showPill(byId("verdict"), "notice", site.isStudy ? "Study" : "Plan");
  showAlarms(summary.warnings.map((text) => ({ level: "warning", text })));
  showMetrics(
    report.metrics.filter(
      ([name, value]) => value != null && !(report.account && name in ENERGY_LABELS),
    ),
    currency,
  );
  if (!series.edges.length) return setText(byId("clock"), "No step was completed");

  const [first, last] = [series.edges[0], series.edges.at(-1)];
  const moment = (time) => `${clock.date(time)}, ${clock.time(time)}`;
  setText(byId("clock"), `${moment(first)} to ${moment(last)}`);
  showTiles(byId("tiles"), reportTiles(report, site));
  byId("account").hidden = !report.account;
  if (report.account) showStudy(report.account, currency, clock);

  const describe = (name) => {
    const { kind, p_kw, cost } = (site.actual ?? site.planned).byName.get(name);
    const flows = [
      ["Delivered", 1],
      ["Drawn", -1],
    ].flatMap(([label, sign]) => {
      const kwh = energy(p_kw, sign, step_s);
      return kwh >= 0.005 ? [[label, formatEnergy(kwh)]] : [];
    });
    if (!flows.length) flows.push(["Energy", "0\u00a0kWh"]);
    const costs = cost == null ? [] : [["Own cost", withUnit(currency, 2)(cost)]];
    return { tone: "notice", badge: kind ? sentence(kind) : "", facts: [...flows, ...costs] };
  };
  const draw = () => {
    axis.cover(first, last);
    showSitePanels(site, axis);
    cards.show(
      site,
      series.devices.map((device) => device.name),
      describe,
      axis,
    );
  };
  const axis = new TimeAxis(clock, step_s, draw);
  const cards = new DeviceCards(draw);
  draw();
}

showReport(JSON.parse(byId("data").textContent));
