// A span's history item by item: its demand charges, its devices, and its days or months.

const WEEKDAY_RUNS = { "mon,tue,wed,thu,fri": "Mon–Fri", "sat,sun": "Sat–Sun" };

// From "17:00-21:00 mon,tue,wed,thu,fri" to "17:00–21:00 Mon–Fri".
function windowName(window) {
  const word = (part) =>
    WEEKDAY_RUNS[part] ?? part.replace("-", "–").split(",").map(sentence).join(", ");
  const [hours, ...terms] = window.split(" (");
  return [hours.replace("always", "any_time").split(" ").map(word).join(" "), ...terms].join(" (");
}

function monthName(first) {
  const [year, month, day] = first.split("-").map(Number);
  return `${day === 1 ? "" : `From ${day} `}${MONTHS[month - 1]} ${year}`;
}

function showDemandCharges({ demand_charges: months }, currency) {
  byId("demand-card").hidden = !months.some(({ charges }) => charges.length);
  const hasFloor = months.some(({ charges }) => charges.some((one) => one.floor_kw));
  const row = (label, peak, floor, rate, cost) => [
    ...[label, peak, ...(hasFloor ? [floor] : [])],
    ...[rate, formatMoney(cost)],
  ];
  const rows = months.flatMap(({ month, cost, charges }) => {
    const named = (name) => (months.length > 1 ? `${monthName(month)}: ${name}` : name);
    const rest = cost - total(charges.map((one) => one.cost));
    const isRest = Math.abs(rest) >= LEAST_MONEY + 1e-5 * cost;
    const isYearly = charges.some((one) => one.window.includes("(yearly"));
    const earlier = isYearly ? "Billed in earlier months" : "Earlier terms";
    const restName = charges.length ? earlier : "Not itemised";
    return [
      ...charges.map(({ window, peak_kw: peak, floor_kw: floor, per_kw: rate, cost: sum }) =>
        row(
          named(windowName(window)),
          formatNumber(peak, 2),
          floor ? formatNumber(floor) : "",
          rate === null
            ? "by tier"
            : formatNumber(rate, isMoney(100 * rate - Math.round(100 * rate)) ? 4 : 2),
          sum,
        ),
      ),
      ...(isRest ? [row(named(restName), "", "", "", rest)] : []),
    ];
  });
  const heads = [
    months.length === 1 ? monthName(months[0].month) : "",
    ...["Peak kW", ...(hasFloor ? ["At least kW"] : []), `${currency} per kW`, `Sum ${currency}`],
  ];
  const sum = row("In all", "", "", "", total(months.map(({ cost }) => cost)));
  showTable(byId("demand"), heads, [...rows, sum]);
}

function showDeviceEnergies({ devices, recorded_s: recorded }) {
  byId("devices-card").hidden = !devices.length;
  const hasSets = devices.some((one) => one.running_s != null);
  const isPartly = (one) => one.measured_s < 0.999 * recorded;
  const hasGaps = devices.some(isPartly);
  const run = ({ running_s: seconds, starts }) =>
    seconds == null ? ["", ""] : [formatNumber(seconds / HOUR, 1), formatNumber(starts, 0)];
  const rows = devices.map((one) => [
    one.name,
    ...[one.delivered_kwh, one.drawn_kwh].map((kwh) => formatNumber(kwh)),
    ...(hasSets ? run(one) : []),
    ...(hasGaps ? [isPartly(one) ? formatDuration(one.measured_s) : ""] : []),
  ]);
  const heads = [
    ...["Device", "Delivered kWh", "Drawn kWh"],
    ...(hasSets ? ["Hours run", "Starts"] : []),
    ...(hasGaps ? ["Known for only"] : []),
  ];
  byId("devices-card").classList.toggle("long", devices.length > CARDS_ON_A_PAGE);
  showTable(byId("device-energies"), heads, rows);
}

// Each source's kWh in each part, as [label, values].
function generationSeries(history) {
  const { generated_kwh: all, renewable_kwh: sun } = history.chart.series.site;
  const rest = all.map((kwh, i) => (kwh == null ? null : Math.max(kwh - sun[i], 0)));
  return generationBySource(history).map(([label], place) => [label, place ? rest : sun]);
}

function savingInWords(saved) {
  if (saved == null) return UNKNOWN;
  const amount = formatMoney(Math.abs(saved));
  return isMoney(saved) ? `${saved > 0 ? "saved" : "extra cost"} ${amount}` : "same";
}

function showParts(history, currency, labels) {
  const { series, by } = history.chart;
  const { grid, site, costs, saving } = series;
  const paid = labels.map((_, i) => total(Object.values(costs).map((one) => one[i])));
  const kwh = ([label, values]) => [`${label} kWh`, values, (value) => formatNumber(value)];
  const generated = generationSeries(history).map(kwh);
  const cost = (value) =>
    `${value <= -LEAST_MONEY ? "earned " : ""}${formatMoney(Math.abs(value))}`;
  const onGrid = [
    [`Cost ${currency}`, paid, cost],
    ...(costs.demand.some(isMoney) ? [["Of it, demand charges", costs.demand, formatMoney]] : []),
    ["Against the simple rule", saving.self_consumption, savingInWords],
    ["Against no control", saving.uncontrolled, savingInWords],
    kwh(["Bought", grid.bought_kwh]),
    kwh(["Sold", grid.sold_kwh]),
  ];
  const columns = [
    ...(history.off_grid ? [kwh(["Used", site.consumed_kwh])] : onGrid),
    ...generated,
  ];
  const rows = labels.flatMap(({ long, date }, i) => {
    if (site.generated_kwh[i] == null) return [];
    // With no reading of the grid's meter, all but the generation is unknown.
    const isKnown = (column) => grid.metered_s[i] > 0 || generated.includes(column);
    const cells = columns.map((one) => (isKnown(one) ? one[2](one[1][i]) : UNKNOWN));
    return [[{ text: long, href: `#${by}/${date}` }, ...cells]];
  });
  // Rebuilding the table would take the keyboard's place in it.
  const shown = `${history.from}/${history.to}`;
  if (!byId("parts").contains(document.activeElement) || shown !== showParts.shown) {
    showTable(byId("parts"), [sentence(by), ...columns.map(([head]) => head)], rows);
  }
  showParts.shown = shown;
}
