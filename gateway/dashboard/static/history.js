// The views of a day, a week, a month, a year or any span of a running site's history.

const PERIODS = ["day", "week", "month", "year"];

const dayAfter = (date) => new Date(Date.parse(date) + DAY * 1e3).toISOString().slice(0, 10);
const isDate = (text) => /^\d{4}-\d\d-\d\d$/.test(text ?? "") && !Number.isNaN(Date.parse(text));

// An address is #day, #week/2025-06-17, or #span/2025-06-01/2025-06-17 with both days included.
function historyQuery([view, first, last]) {
  if (view === "span" && isDate(first) && isDate(last)) return `from=${first}&to=${dayAfter(last)}`;
  return PERIODS.includes(view) ? `period=${view}${isDate(first) ? `&date=${first}` : ""}` : null;
}

function spanTitle(view, { from, to, chart }, clock) {
  const [first, last] = chart.days.slice(1, 3);
  if (first === last) return clock.date(from);
  if (view === "month" && first.endsWith("-01")) return clock.month(from);
  if (view === "year" && first.endsWith("-01")) return first.slice(0, 4);
  return `${clock.date(from).slice(4)} to ${clock.date(to - 1).slice(4)}`;
}

const fixedTimeAxis = (clock) => ({
  ticks: (from, to, count) => clock.ticks(from, to, count),
  labels: (ticks) => clock.labels(ticks),
  describe: (time) => `${clock.date(time)}, ${clock.time(time)}`,
});

function billsOf(series) {
  const own = Object.values(series.costs);
  const paid = own[0].map((first, i) => (first == null ? null : total(own.map((one) => one[i]))));
  return [paid, series.self_consumption.cost, series.uncontrolled.cost];
}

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
  const { edges, grid } = actual;
  const line = (label, colour, style, values) => ({ label, colour, style, edges, values });
  const [paid, rule, uncontrolled] = billsOf(actual).map((costs) => {
    let sum = 0;
    return { points: edges, edges: null, values: [0, ...costs.map((cost) => (sum += cost ?? 0))] };
  });
  return [
    { ...POWER_PANEL, note: "Supply is positive", lines: stackedLines(site) },
    {
      title: "Bill so far",
      unit: currency,
      format: formatMoney,
      include: [0],
      least: 0.1,
      lines: [
        { ...line("With dergate", "accent", "solid"), ...paid },
        { ...line("Simple rule, estimate", "series-2", "dashed"), ...rule },
        { ...line("No control, estimate", "muted", "dotted"), ...uncontrolled },
      ],
    },
    {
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

function barPanels({ chart: { series } }, currency, labels) {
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
  const generated = bar("Generated", "series-0", series.site.generated_kwh);
  const used = bar("Used on site", "series-1", series.site.consumed_kwh, -1);
  const [paid, rule, uncontrolled] = billsOf(series);
  const level = (label, colour, style, values) => ({ label, colour, style, edges: places, values });
  return [
    {
      title: "Bill",
      unit: currency,
      format: formatMoney,
      least: 0.1,
      ...common,
      lines: [
        level("Simple rule, estimate", "series-2", "solid", rule),
        level("No control, estimate", "muted", "dashed", uncontrolled),
        bar("With dergate", "series-1", paid),
      ],
    },
    {
      title: "Energy",
      unit: "kWh",
      note: "Supply is positive",
      format: formatEnergy,
      ...common,
      lines: [
        generated,
        bar("Bought", "grid", series.grid.bought_kwh, 1, generated.values),
        used,
        bar("Sold", "series-2", series.grid.sold_kwh, -1, used.values),
      ],
    },
  ];
}

function showParts({ chart: { series, by } }, currency, labels) {
  const { grid, site } = series;
  const energies = [grid.bought_kwh, grid.sold_kwh, site.generated_kwh];
  const bills = billsOf(series);
  const rows = labels.flatMap(({ long, date }, i) => {
    if (bills[0][i] == null) return [];
    const amounts = energies.map((kwh) => formatNumber(kwh[i]));
    return [
      [{ text: long, href: `#${by}/${date}` }, ...bills.map((b) => formatMoney(b[i])), ...amounts],
    ];
  });
  const heads = [
    ...[sentence(by), `Bill ${currency}`, "Simple rule, estimate", "No control, estimate"],
    ...["Bought kWh", "Sold kWh", "Generated kWh"],
  ];
  // Rebuilding the table would take the keyboard's place in it.
  if (!byId("parts").contains(document.activeElement) || labels[0].date !== showParts.first) {
    showTable(byId("parts"), heads, rows);
  }
  showParts.first = labels[0].date;
}

const historyPanels = new Map();

function showPeriodControls([view], query, history, clock) {
  const [before, first, last, after] = history.chart.days;
  setText(byId("span-title"), spanTitle(view, history, clock));
  const turn = (id, date, isShown) => {
    byId(id).hidden = view === "span";
    byId(id).href = `#${view}/${isShown ? date : first}`;
    byId(id).ariaDisabled = !isShown;
  };
  turn("span-before", before, true);
  turn("span-after", after, after <= history.chart.today);
  Object.assign(byId("span-csv"), {
    href: `history.csv?${query}`,
    download: `${first}_${last}.csv`,
  });
  const form = byId("span-form");
  if (form.dataset.shown !== `${first}/${last}`) {
    [form.first.value, form.last.value, form.dataset.shown] = [first, last, `${first}/${last}`];
  }
}

function showHistory(address, query, history, currency, clock) {
  showPeriodControls(address, query, history, clock);
  const { by, series } = history.chart;
  const isEmpty = !history.recorded_s;
  setText(byId("span-message"), isEmpty ? "Nothing was recorded in this time." : "");
  byId("account").hidden = !history.metered_s;
  byId("charted").hidden = isEmpty;
  if (isEmpty) return;
  if (history.metered_s) showAccount(history, currency, clock, false);
  else setText(byId("span-message"), "The grid's exchange was not measured, so there is no bill.");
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
}
