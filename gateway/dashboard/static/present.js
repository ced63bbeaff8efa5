// The view of the present: its figures, its charts and its devices.

// In order of gravity.
const STATES = {
  offline: ["alarm", "Offline"],
  alarm: ["alarm", "Alarm"],
  stale: ["warning", "No reading"],
  warning: ["warning", "Warning"],
  ok: ["ok", "OK"],
  unmetered: ["notice", "No meter"],
};

// The measurements, carried on to the present by the latest readings.
function upToNow(measured, status, readings) {
  const last = measured.edges.at(-1);
  const extend = (one, reading) => {
    const more = (quantity) => one[quantity] && [...one[quantity], currentValue(reading, quantity)];
    return { name: one.name, p_kw: more("p_kw"), soc: more("soc") };
  };
  if (last == null) return measured;
  return {
    edges: [...measured.edges, Math.max(status.now ?? last, last)],
    grid: extend(measured.grid, status.grid),
    devices: measured.devices.map((device) => extend(device, readings.get(device.name))),
  };
}

function gridTile({ grid, islanded, alarms }, plannedKw) {
  if (islanded) {
    const isOut = alarms.some(({ code }) => code === "grid-outage");
    return {
      label: "Grid",
      value: isOut ? "Outage" : "Islanded",
      note: "The site supplies itself",
    };
  }
  const power = currentValue(grid, "p_kw");
  if (power == null) return { label: "Grid", value: UNKNOWN, note: "No current reading" };
  const planned = `Planned ${plannedKw < 0 ? "export" : "import"} ${formatKw(Math.abs(plannedKw))}`;
  return {
    label: power < 0 ? "Exporting" : "Importing",
    value: formatNumber(Math.abs(power)),
    unit: "kW",
    note: plannedKw == null ? "" : planned,
  };
}

function liveTiles(status, { series, summary }, { today, month }, clock) {
  const planned = (values) =>
    values ? valueAt({ edges: series.edges, values }, status.now) : null;
  const [buying, selling] = [planned(series.grid.buy_price), planned(series.grid.sell_price)];
  const well = status.devices.filter((device) => device.state === "ok").length;
  const metered = status.devices.filter((device) => device.state !== "unmetered").length;
  const unwell = metered - well;
  const { currency } = status;
  const isBilled = (span) => span?.metered_s && !span.off_grid;
  const against = "Estimate, against the simple rule";
  return [
    isBilled(today) && billTile(today, currency, "today"),
    // Not today's: half a day's saving depends mostly on the worth put on stored energy.
    isBilled(month) && savingTile(month, "self_consumption", currency, "this month", against),
    isBilled(month) && demandSavingTile(month, currency),
    gridTile(status, planned(series.grid.p_kw)),
    status.planning &&
      !status.islanded && {
        label: planned(series.grid.price_estimated) ? "Estimated buying price" : "Buying price",
        value: formatNumber(buying, 3),
        unit: `${currency}/kWh`,
        note: selling == null ? "" : `Selling ${formatNumber(selling, 3)}`,
      },
    {
      label: "Healthy devices",
      value: formatNumber(well, 0),
      unit: `of ${formatNumber(metered, 0)}`,
      note: unwell ? `${formatNumber(unwell, 0)} with a problem` : well ? "All reporting" : "",
      tone: unwell ? "warning" : "",
    },
    status.planning && {
      label: "Last plan",
      value: status.plan_made_at == null ? UNKNOWN : clock.time(status.plan_made_at, true),
      note: summary ? describePlan(summary) : "",
      tone: summary?.converged === false ? "warning" : "",
    },
  ];
}

function describePlan({ rounds, seconds, converged }) {
  const took = `${rounds ? plural(rounds, "round") : "Solved"} in ${withUnit("s")(seconds)}`;
  return converged ? took : `Not converged after ${plural(rounds, "round")}`;
}

function describeDevice(reading, plannedKw, tellsWhy) {
  const [tone, badge] = STATES[reading.state];
  const look = reading.valid ? "" : "stale";
  const age = reading.age_s == null ? UNKNOWN : formatDuration(reading.age_s);
  const isUnmetered = reading.state === "unmetered";
  const facts = [
    isUnmetered
      ? ["From the grid's meter", formatKw(reading.inferred_kw)]
      : [
          reading.valid || reading.p_kw == null ? "Power" : "Last power",
          formatKw(reading.p_kw),
          look,
        ],
    plannedKw != null && ["Planned", formatKw(plannedKw)],
    reading.soc != null && ["Charge", formatPercent(100 * reading.soc), look],
    !isUnmetered && ["Age", age, reading.valid ? "" : "late"],
    reading.delay_s != null && ["Delay", withUnit("s")(reading.delay_s)],
  ];
  const noTimer = reading.lacks_timer && "It has no timer, so a crash leaves its last setpoint on.";
  const message = [tellsWhy && reading.reason, noTimer, reading.message].filter(Boolean).join(" ");
  return { tone, badge, facts: facts.filter(Boolean), message };
}

class PresentView {
  constructor(clock, stepS) {
    this.clock = clock;
    this.axis = new TimeAxis(clock, stepS, () => this.draw());
    this.cards = new DeviceCards(() => this.draw());
  }

  // `past` has the history of `today`, of this `month` and of `yesterday`, where they are known.
  show(status, charts, past) {
    Object.assign(this, { status, charts, past });
    this.draw();
  }

  site() {
    const { status, charts } = this;
    const readings = new Map(status.devices.map((device) => [device.name, device]));
    const [actual, planned] = [upToNow(charts.measured, status, readings), charts.series].map(
      indexed,
    );
    const names = [
      ...new Set([readings, planned.byName, actual.byName].flatMap((m) => [...m.keys()])),
    ];
    // Colours change with the devices and with the first plan, not with each new ranking.
    const members = JSON.stringify([names, charts.summary == null]);
    if (members !== this.members) {
      this.members = members;
      this.layers = chooseLayers(
        names.map((name) => planned.byName.get(name) ?? actual.byName.get(name) ?? { name }),
      );
    }
    return {
      actual,
      planned,
      readings,
      now: status.now,
      hasMeans: true,
      plannedSoc: charts.planned_soc,
      gridReading: status.grid,
      actualLabel: "Measured",
      context: planned,
      committed: charts.committed,
      summary: charts.summary,
      layers: this.layers,
      colourOf: layerColours(this.layers),
      currency: status.currency,
      offGrid: status.islanded && ![actual, planned].some(usesGrid),
    };
  }

  draw() {
    const { status, clock } = this;
    showTiles(byId("tiles"), liveTiles(status, this.charts, this.past, clock));
    showReasons(status);
    showInForce(status, clock);
    const site = this.site();
    const times = [site.actual, site.planned].flatMap(({ edges }) => [edges[0], edges.at(-1)]);
    const known = [status.now, ...times].filter((time) => time != null);
    document.body.classList.toggle("empty", !known.length);
    if (!known.length) return;

    const first = Math.min(...known);
    this.axis.now = status.now;
    this.axis.cover(first, Math.max(...known, first + status.step_s));
    const { yesterday } = this.past;
    const forecast = yesterday && forecastPanel(yesterday, clock, "Yesterday's forecast");
    showSitePanels(site, this.axis, [forecast]);
    // Where devices take several pages, those in trouble come first.
    const gravity = (device) => Object.keys(STATES).indexOf(device.state);
    const devices = [...status.devices];
    const isPaged = devices.length > CARDS_ON_A_PAGE;
    if (isPaged) devices.sort((a, b) => gravity(a) - gravity(b));
    const describe = (name) => {
      const reading = site.readings.get(name);
      const plan = { edges: site.planned.edges, values: site.planned.byName.get(name)?.p_kw ?? [] };
      // An unmetered device's own schedule is only what was typed for it.
      const own = reading.state === "unmetered" ? null : reading.planned_kw;
      return describeDevice(reading, own ?? valueAt(plan, status.now), isPaged);
    };
    this.cards.show(
      site,
      devices.map((device) => device.name),
      describe,
      this.axis,
    );
  }
}
