// The views of a day, a week, a month, a year or any span of a running site's history.

const fixedTimeAxis = (clock) => ({
  ticks: (from, to, count) => clock.ticks(from, to, count),
  labels: (ticks) => clock.labels(ticks),
  describe: (time) => `${clock.date(time)}, ${clock.time(time)}`,
});

// Each run's cost for the same energy, less any demand charges.
const billsOf = ({ compared }) => [
  compared.dergate,
  compared.self_consumption,
  compared.uncontrolled,
];

const billNote = ({ comparison }) =>
  `Below zero is earned${hasMonthlyPart(comparison) ? "; without demand charges" : ""}`;

// What the first plan of the day expected of sun, wind and load, against what came.
function forecastPanel({ from, to, chart: { series } }, clock, title) {
  const pair = (key, label, colour) => {
    const line = (part, more) => ({
      colour,
      edges: series.edges,
      values: series[part][key],
      ...more,
    });
    const lines = [
      line("site", { label, style: "solid" }),
      line("forecast", { label: "expected", style: "dashed" }),
    ];
    return lines.some(({ values }) => values.some((kw) => Math.abs(kw) > 0.001)) ? lines : [];
  };
  if (!Object.values(series.forecast).some((values) => isDrawn({ values }))) return null;
  return {
    title,
    unit: "kW",
    note: "By the day's first plan",
    format: formatKw,
    include: [0],
    span: [from, to],
    axis: fixedTimeAxis(clock),
    lines: [
      ...pair("renewable_kw", "Sun and wind", "series-0"),
      ...pair("load_kw", "Load", "accent"),
    ],
  };
}

function stepPanels(history, currency, clock) {
  const actual = indexed(history.chart.series);
  const layers = chooseLayers(actual.devices);
  const site = { actual, layers, colourOf: layerColours(layers), hasMeans: true };
  site.offGrid = history.off_grid;
  const { edges, grid } = actual;
  const line = (label, colour, style, values) => ({ label, colour, style, edges, values });
  const [paid, rule, uncontrolled] = billsOf(actual).map((costs) => {
    let sum = 0;
    const isWhole = costs.every((cost, i) => cost != null || grid.metered_s[i] == null);
    const values = isWhole ? [0, ...costs.map((cost) => (sum += cost ?? 0))] : [];
    return { points: edges, edges: null, values };
  });
  return [
    { ...POWER_PANEL, note: "Supply is positive", lines: stackedLines(site) },
    !site.offGrid && {
      title: "Cost so far",
      unit: currency,
      note: billNote(history),
      format: formatMoney,
      include: [0],
      least: 0.1,
      lines: [
        { ...line("With dergate", "accent", "solid"), ...paid },
        { ...line("Simple rule, estimate", "series-2", "dashed"), ...rule },
        { ...line("No control, estimate", "muted", "dotted"), ...uncontrolled },
      ].filter(isDrawn),
    },
    !site.offGrid && {
      ...pricePanel(currency),
      lines: [
        line("Buying", "accent", "solid", grid.buy_price),
        line("Selling", "series-0", "dashed", grid.sell_price),
      ],
    },
    { ...CHARGE_PANEL, lines: stateLines(site, "soc", 100) },
    forecastPanel(history, clock, "Forecast and outcome"),
  ];
}

function barPanels(history, currency, labels) {
  const { series } = history.chart;
  const places = series.edges.map((_, i) => i - 0.5);
  const common = {
    span: [-0.5, labels.length - 0.5],
    axis: countedAxis(
      (i) => labels[i]?.short ?? "",
      (i) => labels[i]?.long ?? "",
    ),
    include: [0],
    wide: true,
  };
  const zeros = labels.map(() => 0);
  const bar = (label, colour, amounts, sign = 1, bases = zeros) => ({
    label,
    colour,
    style: "area",
    edges: places,
    inset: 0.12,
    thinnest: 0,
    bases,
    values: amounts.map((amount, i) => (amount == null ? null : bases[i] + sign * amount)),
    readout: amounts,
  });
  const supplies = [];
  const supply = (label, colour, amounts) =>
    supplies.push(bar(label, colour, amounts, 1, supplies.at(-1)?.values));
  generationSeries(history).forEach(([label, kwh], i) => supply(label, `series-${i ? 3 : 0}`, kwh));
  if (!history.off_grid) supply("Bought", "grid", series.grid.bought_kwh);
  const used = bar("Used on site", "series-1", series.site.consumed_kwh, -1);
  const [paid, rule, uncontrolled] = billsOf(series);
  const level = (label, colour, style, values) => ({ label, colour, style, edges: places, values });
  return [
    !history.off_grid && {
      title: "Cost",
      unit: currency,
      note: billNote(history),
      format: formatMoney,
      least: 0.1,
      ...common,
      lines: [
        level("Simple rule, estimate", "series-2", "solid", rule),
        level("No control, estimate", "muted", "dashed", uncontrolled),
        bar("With dergate", "series-1", paid),
      ].filter(isDrawn),
    },
    {
      title: "Energy",
      unit: "kWh",
      note: "Supply is positive",
      format: formatEnergy,
      ...common,
      lines: [
        ...supplies,
        used,
        ...(history.off_grid
          ? []
          : [bar("Sold", "series-2", series.grid.sold_kwh, -1, used.values)]),
      ],
    },
  ];
}

const historyPanels = new Map();

// Returns what is to be said in place of figures that the span lacks.
function showHistory(history, currency, clock) {
  const { by, series } = history.chart;
  byId("account").hidden = !history.metered_s;
  byId("charted").hidden = !history.recorded_s;
  if (!history.recorded_s) return "Nothing was recorded in this time.";
  if (history.metered_s) showEstimates(history, currency, clock);
  showDemandCharges(history, currency);
  showDeviceEnergies(history);
  byId("parts-card").hidden = by === "step";
  let panels;
  if (by === "step") {
    panels = stepPanels(history, currency, clock);
  } else {
    const labels = series.edges.slice(0, -1).map((time) => ({
      date: clock.iso(time),
      short: by === "day" ? clock.day(time) : clock.month(time).slice(0, 3),
      long: by === "day" ? clock.date(time).slice(0, -5) : clock.month(time),
    }));
    panels = barPanels(history, currency, labels);
    showParts(history, currency, labels);
  }
  const axis = { ...fixedTimeAxis(clock), span: [history.from, history.to] };
  showPanels(byId("history-panels"), historyPanels, panels, axis);
  return history.metered_s ? "" : "The grid's exchange was not measured, so there is no bill.";
}
