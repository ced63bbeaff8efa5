// Turning a site's series into lines.
//
// A `site` has `actual` and `planned` series, each {edges, grid, devices}; either may be absent.
// It has `context` for prices, limits and voltages, and on a live page `readings` by name.

const COLOURS = 9;
const MOST_LINES = 6;

const isDrawn = (line) => line.values?.some((value) => value != null);
const scaled = (values, factor) => values?.map((value) => (value == null ? null : value * factor));
const total = (values) => values.reduce((sum, value) => sum + (value ?? 0), 0);
const largest = (values) => values.reduce((a, b) => (b == null || a > b ? a : b), -Infinity);
const currentValue = (reading, quantity) =>
  reading?.valid ? reading[quantity] : quantity === "p_kw" ? (reading?.inferred_kw ?? null) : null;

function indexed(series) {
  return series && { ...series, byName: new Map(series.devices.map((one) => [one.name, one])) };
}

// An island's plan leaves a trace of grid power, within the tolerance of the negotiation.
function usesGrid({ grid, devices }) {
  const peak = ({ p_kw = [] }) => Math.max(largest(p_kw.map(Math.abs)), 0);
  return peak(grid) > 0.01 * total(devices.map(peak));
}

// Planned against measured, of one device or (with no name) of the grid.
function powerLines(site, name, colour) {
  const valuesOf = (series) => (name == null ? series.grid : series.byName.get(name))?.p_kw ?? [];
  const { actual, planned } = site;
  const lines = [];
  if (actual) {
    const line = { label: site.actualLabel, colour, style: "solid", edges: actual.edges };
    const reading = name == null ? site.gridReading : site.readings?.get(name);
    const present = site.readings ? { present: currentValue(reading, "p_kw") } : {};
    lines.push({ ...line, values: valuesOf(actual), ...present });
  }
  if (planned) {
    const look = actual ? { colour: "muted", style: "dashed" } : { colour, style: "solid" };
    const line = { label: "Planned", ...look, edges: planned.edges, values: valuesOf(planned) };
    if (isDrawn(line)) lines.push(line);
  }
  return lines;
}

// A state, such as the charge, of the first few devices that have it.
function stateLines(site, quantity, factor) {
  const series = site.actual ?? site.planned;
  const { edges } = series;
  // A result gives the state at each step's end, and a measurement is the mean over its row.
  const points = edges.slice(1).map((end, i) => (site.hasMeans ? (edges[i] + end) / 2 : end));
  const devices = series.devices.filter((device) => isDrawn({ values: device[quantity] }));
  const lineOf = (device) => {
    const line = { label: device.name, colour: site.colourOf(device.name), style: "solid" };
    const values = scaled(device[quantity], factor);
    return { ...line, points, values, ...(site.readings ? { present: values.at(-1) } : {}) };
  };
  if (devices.length <= MOST_LINES) {
    const lines = devices.map(lineOf);
    const distinct = new Set(lines.map((line) => line.colour)).size === lines.length;
    return distinct ? lines : lines.map((line, i) => ({ ...line, colour: `series-${i}` }));
  }
  const columns = points.map((_, i) => devices.map((d) => d[quantity][i]).filter((v) => v != null));
  const across = (label, style, pick) => {
    const values = columns.map((known) => (known.length ? pick(known) * factor : null));
    const present = site.readings ? { present: values.at(-1) } : {};
    return { label, colour: "accent", style, points, values, ...present };
  };
  return [
    across(`Mean of ${devices.length}`, "solid", (known) => total(known) / known.length),
    across("Lowest", "dotted", (known) => Math.min(...known)),
    across("Highest", "dashed", (known) => Math.max(...known)),
  ];
}

// The charge that each schedule reaches, drawn on from the present one.
function plannedChargeLines({ plannedSoc = [], readings, colourOf, now }) {
  if (plannedSoc.length > MOST_LINES) return [];
  return plannedSoc.flatMap(({ name, times, soc }) => {
    const first = placeOf(times, now) + 1;
    const values = scaled([currentValue(readings.get(name), "soc"), ...soc.slice(first)], 100);
    const look = { label: `${name}, planned`, colour: colourOf(name), style: "dashed" };
    return first < times.length ? [{ ...look, points: [now, ...times.slice(first)], values }] : [];
  });
}

// Who gets a layer and a colour: every device of a small site; else each kind, where kinds are
// known; else the devices that move most energy, with the rest together.
function chooseLayers(devices) {
  const layer = (label, members, i) => ({
    label,
    names: members.map((d) => d.name),
    colour: `series-${i}`,
  });
  if (devices.length <= COLOURS) return devices.map((device, i) => layer(device.name, [device], i));
  const kinds = [...new Set(devices.map((device) => device.kind))];
  if (kinds.every(Boolean) && kinds.length <= COLOURS) {
    return kinds.map((kind, i) => {
      const members = devices.filter((device) => device.kind === kind);
      const count = members.length > 1 ? ` (${members.length})` : "";
      return layer(sentence(kind) + count, members, i);
    });
  }
  const energy = new Map(devices.map((d) => [d, total((d.p_kw ?? []).map(Math.abs))]));
  const ranked = [...devices].sort((a, b) => energy.get(b) - energy.get(a));
  const rest = ranked.splice(COLOURS - 1);
  const own = devices.filter((device) => ranked.includes(device));
  return [
    ...own.map((device, i) => layer(device.name, [device], i)),
    layer(`${formatNumber(rest.length, 0)} others`, rest, COLOURS - 1),
  ];
}

function layerColours(layers) {
  const colours = new Map(layers.flatMap(({ names, colour }) => names.map((n) => [n, colour])));
  return (name) => colours.get(name) ?? "muted";
}

// Supply stacked above zero and demand below: measured up to the present, planned beyond it.
function stackedLines(site) {
  const past = site.actual?.edges.length ? site.actual : null;
  const future = (site.readings || !past) && site.planned?.edges.length ? site.planned : null;
  const cut = past ? past.edges.at(-1) : -Infinity;
  const ahead = future?.edges.filter((edge) => edge > cut) ?? [];
  const edges = [...(past?.edges ?? []), ...ahead];
  const steps = edges.slice(0, -1);
  const measuredSteps = past ? past.edges.length - 1 : 0;
  const places = steps.map((start, i) => (i < measuredSteps ? i : placeOf(future.edges, start)));
  const [above, below] = [steps.map(() => 0), steps.map(() => 0)];
  const missing = steps.map(() => null);

  const stack = (label, colour, picks, readings) => {
    const members = picks.map((pick) => [past, future].map((s) => (s && pick(s)?.p_kw) ?? []));
    const [supply, demand] = [Math.max, Math.min].map((side) =>
      places.map((place, i) => {
        const known = members.map((m) => m[+(i >= measuredSteps)][place]).filter((v) => v != null);
        return known.length ? total(known.map((value) => side(value, 0))) : null;
      }),
    );
    const pile = (amounts, levels) => {
      const bases = [...levels];
      const values = amounts.map((amount, i) => (amount == null ? null : (levels[i] += amount)));
      return { label, colour, style: "area", edges, values, bases };
    };
    places.slice(0, measuredSteps).forEach((place) => {
      if (members.some(([measured]) => measured[place] === null)) missing[place] = 0;
    });
    const readout = supply.map((value, i) => (value == null ? null : value + demand[i]));
    // A sum that lacks a member would pass for the whole.
    const values = readings?.map((reading) => currentValue(reading, "p_kw"));
    const present = values ? { present: values.includes(null) ? null : total(values) } : {};
    return [
      { ...pile(supply, above), readout, ...present },
      { ...pile(demand, below), unlisted: true },
    ];
  };

  const lines = site.layers.flatMap(({ label, colour, names }) =>
    stack(
      label,
      colour,
      names.map((name) => (series) => series.byName.get(name)),
      site.readings && names.map((name) => site.readings.get(name)),
    ),
  );
  if (!site.offGrid) {
    lines.push(...stack("Grid", "grid", [(s) => s.grid], site.readings && [site.gridReading]));
  }
  // In a stack a gap looks like zero, so it is marked.
  const mark = { label: "Reading missing", colour: "limit", style: "shade", hasNoReadout: true };
  return [...lines, ...[{ ...mark, edges, values: missing }].filter(isDrawn)];
}
