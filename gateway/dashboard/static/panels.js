// The charts of the whole site. One that has nothing to draw is left out.

const POWER = { unit: "kW", format: formatKw, include: [0] };
const POWER_PANEL = { title: "Power by device", ...POWER, wide: true, fadesPlan: true };
const CHARGE_PANEL = {
  title: "State of charge",
  unit: "%",
  format: formatPercent,
  fixed: [-3, 103],
};
const pricePanel = (currency) => ({
  title: "Prices",
  unit: `${currency}/kWh`,
  format: (value) => formatNumber(value, 3),
  least: 0.02,
});

function sitePanels(site) {
  const { edges, grid, feeder } = site.context;
  const stepped = (label, colour, style, values, more) => ({
    label,
    colour,
    style,
    edges,
    values,
    ...more,
  });
  const limit = (label, values) => stepped(label, "limit", "dotted", values, { isLimit: true });
  const plannedCharge = plannedChargeLines(site);
  const { committed } = site;
  const local = [
    stepped("Dearest bus", "series-3", "thin", feeder.highest_price),
    stepped("Cheapest bus", "series-2", "thin", feeder.lowest_price),
  ];
  const buying = stepped("Buying", "accent", "solid", grid.buy_price);
  const tariff =
    String(grid.buy_price) === String(grid.sell_price)
      ? [{ ...buying, label: "Buying and selling" }]
      : [buying, stepped("Selling", "series-0", "dashed", grid.sell_price)];
  const estimated = grid.price_estimated?.map((flag, i) => (flag ? grid.buy_price[i] : null));
  tariff.push(stepped("Estimated", "muted", "shade", estimated, { hasNoReadout: true }));
  const onePrice = String(feeder.highest_price) === String(feeder.lowest_price);
  return [
    {
      ...POWER_PANEL,
      note:
        site.readings && site.planned.edges.length
          ? "Measured, then planned"
          : "Supply is positive",
      lines: stackedLines(site),
    },
    {
      title: "Grid exchange",
      note: "Import is positive",
      ...POWER,
      lines: site.offGrid
        ? []
        : [
            ...powerLines(site, null, "accent"),
            ...[
              stepped("Committed", "series-0", "thin", committed.grid.committed_kw, {
                edges: committed.edges,
              }),
              stepped("Peak to hold", "series-4", "thin", grid.held_peak_kw),
              limit("Import limit", grid.import_limit_kw),
              limit("Export limit", scaled(grid.export_limit_kw, -1)),
            ].filter(isDrawn),
          ],
    },
    {
      ...pricePanel(site.currency),
      lines: [
        ...(site.offGrid ? [] : tariff),
        ...(onePrice ? [{ ...local[0], label: "On site" }] : local),
      ].filter(isDrawn),
    },
    {
      ...CHARGE_PANEL,
      note: site.readings && (plannedCharge.length ? "Measured, then planned" : "Measured"),
      endsNow: !plannedCharge.length,
      lines: [...stateLines(site, "soc", 100), ...plannedCharge],
    },
    {
      title: "Temperature",
      unit: "°C",
      format: withUnit("°C", 1),
      least: 2,
      lines: stateLines(site, "temperature_c", 1),
    },
  ];
}

function voltagePanels({ context, summary, readings }) {
  // Numbered buses go in order of number, and named ones stay in the order of the site.
  const buses = [...(summary?.buses ?? [])];
  if (buses.every((bus) => /^\d+$/.test(bus.name))) buses.sort((a, b) => a.name - b.name);
  if (buses.length < 2) return [];
  const { edges, feeder } = context;
  const limits = (across) =>
    summary.voltage_limits_pu.map((value, i) => ({
      label: "Limits",
      colour: "limit",
      style: "dotted",
      edges: across,
      values: [value],
      unlisted: i > 0,
      hasNoReadout: true,
    }));
  const voltage = { unit: "pu", format: (value) => formatNumber(value, 3), least: 0.02 };
  const [lowest, highest] = [feeder.lowest_voltage_pu, feeder.highest_voltage_pu];
  const span = [-0.5, buses.length - 0.5];
  const places = [...buses.keys(), buses.length].map((i) => i - 0.5);
  const [lows, highs] = [buses.map((bus) => bus.lowest), buses.map((bus) => bus.highest)];
  const bars = { colour: "accent", style: "area", edges: places, inset: 0.2, thinnest: 3 };
  const name = (i) => buses[i]?.name ?? "";
  const shortName = (i) => (name(i).length > 11 ? `${name(i).slice(0, 10)}…` : name(i));
  return [
    {
      title: "Feeder voltage",
      note: readings ? "Calculated from the plan" : "Across all buses",
      ...voltage,
      lines: [
        { colour: "accent", style: "band", edges, values: highest, bases: lowest, unlisted: true },
        { label: "Highest bus", colour: "series-3", style: "thin", edges, values: highest },
        { label: "Lowest bus", colour: "accent", style: "thin", edges, values: lowest },
        ...limits([edges[0], edges.at(-1)]),
      ].filter(isDrawn),
    },
    {
      title: "Voltage by bus",
      note: `Range over the ${readings ? "last plan" : "whole period"}`,
      ...voltage,
      format: ([low, high]) => `${formatNumber(low, 3)} to ${formatNumber(high, 3)}`,
      span,
      axis: countedAxis(shortName, (i) => `Bus ${name(i)}`),
      lines: [
        {
          label: "Range",
          ...bars,
          values: highs,
          bases: lows,
          readout: lows.map((v, i) => [v, highs[i]]),
        },
        ...limits(span),
      ],
    },
  ];
}

function convergencePanel({ summary, currency }) {
  const { primal = [], dual = [] } = summary?.residuals ?? {};
  const rounds = Math.max(primal.length, dual.length);
  if (rounds < 2) return null;
  const line = (label, colour, residuals) => ({
    label,
    colour,
    style: "solid",
    points: residuals.map((_, i) => i + 1),
    values: residuals.map((value) => (value > 0 ? Math.log10(value) : null)),
  });
  return {
    title: "Last negotiation",
    unit: "by round",
    note: summary.converged ? "Converged" : "Did not converge",
    format: (exponent) => (10 ** exponent).toPrecision(3),
    logarithmic: true,
    least: 2.2,
    span: [1, rounds],
    axis: countedAxis(String, (round) => `Round ${round}`),
    lines: [
      line("Power mismatch, kW", "accent", primal),
      line(`Price disagreement, ${currency}/kWh`, "series-0", dual),
    ].filter(isDrawn),
  };
}

class Panel {
  constructor() {
    [this.title, this.unit, this.note] = [
      element("h3"),
      element("span", "unit"),
      element("p", "note"),
    ];
    this.chart = new Chart();
    const heading = element("div", "heading", this.title, this.unit, this.note);
    this.root = element("article", "card panel", heading, this.chart.root);
  }

  show(spec) {
    this.root.classList.toggle("wide", Boolean(spec.wide));
    setText(this.title, spec.title);
    setText(this.unit, spec.unit);
    setText(this.note, spec.note ?? "");
    this.chart.show(spec);
  }

  destroy() {
    this.chart.destroy();
  }
}

const [sitePanelsShown, technicalPanelsShown] = [new Map(), new Map()];

// What an owner needs comes first, and what an engineer does comes after the devices.
function showSitePanels(site, axis, more = []) {
  const technical = [...voltagePanels(site), convergencePanel(site)];
  byId("technical").hidden = !technical.some((panel) => panel?.lines.length);
  showPanels(byId("panels"), sitePanelsShown, [...sitePanels(site), ...more], axis);
  showPanels(byId("technical-panels"), technicalPanelsShown, technical, axis);
}

function showPanels(parent, panelsShown, candidates, axis) {
  const panels = candidates.filter((panel) => panel?.lines?.length);
  reconcile(
    parent,
    panelsShown,
    panels.map((panel) => panel.title),
    () => new Panel(),
  );
  const [from, to] = axis.span;
  for (const panel of panels) {
    const span = panel.endsNow && axis.now > from ? [from, Math.min(axis.now, to)] : axis.span;
    panelsShown.get(panel.title).show({ axis, span, ...panel });
  }
}
