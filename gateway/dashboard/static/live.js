// The page of a running site. It asks for the present every second, and for the charts when they
// have changed. Every time that it shows is the site's.

const POLL_MS = 1000;
const POLLS_A_REDRAW = 10; // the row being measured changes without a new revision
const PATIENCE_MS = 8000;
// In order of gravity.
const STATES = {
  offline: ["alarm", "Offline"],
  alarm: ["alarm", "Alarm"],
  stale: ["warning", "No reading"],
  warning: ["warning", "Warning"],
  ok: ["ok", "OK"],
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

function gridTile({ grid, islanded }, plannedKw) {
  if (islanded) return { label: "Grid", value: "Islanded", note: "The site supplies itself" };
  const power = currentValue(grid, "p_kw");
  if (power == null) return { label: "Grid", value: UNKNOWN, note: "No current reading" };
  // The plan is shown in the direction of the label.
  const [label, sign] = power < 0 ? ["Exporting", -1] : ["Importing", 1];
  const note = plannedKw == null ? "" : `Planned ${formatKw(sign * plannedKw)}`;
  return { label, value: formatNumber(sign * power), unit: "kW", note };
}

function liveTiles(status, { series, summary }, clock) {
  const planned = (values) =>
    values ? valueAt({ edges: series.edges, values }, status.now) : null;
  const [buying, selling] = [planned(series.grid.buy_price), planned(series.grid.sell_price)];
  const well = status.devices.filter((device) => device.state === "ok").length;
  const unwell = status.devices.length - well;
  return [
    gridTile(status, planned(series.grid.p_kw)),
    status.planning &&
      !status.islanded && {
        label: planned(series.grid.price_estimated) ? "Estimated buying price" : "Buying price",
        value: formatNumber(buying, 3),
        unit: `${status.currency}/kWh`,
        note: selling == null ? "" : `Selling ${formatNumber(selling, 3)}`,
      },
    {
      label: "Healthy devices",
      value: formatNumber(well, 0),
      unit: `of ${formatNumber(status.devices.length, 0)}`,
      note: unwell ? `${formatNumber(unwell, 0)} with a problem` : well ? "All reporting" : "",
      tone: unwell ? "warning" : "",
    },
    status.planning && {
      label: "Last plan",
      value: summary ? clock.time(summary.start) : UNKNOWN,
      note: summary ? describePlan(summary) : "",
      tone: summary?.converged === false ? "warning" : "",
    },
  ].filter(Boolean);
}

function describePlan({ rounds, seconds, converged }) {
  const took = `${rounds ? plural(rounds, "round") : "Solved"} in ${withUnit("s")(seconds)}`;
  return converged ? took : `Not converged after ${plural(rounds, "round")}`;
}

function describeDevice(reading, plannedKw) {
  const [tone, badge] = STATES[reading.state];
  const look = reading.valid ? "" : "stale";
  const age = reading.age_s == null ? UNKNOWN : formatDuration(reading.age_s);
  const facts = [
    [reading.valid || reading.p_kw == null ? "Power" : "Last power", formatKw(reading.p_kw), look],
    plannedKw != null && ["Planned", formatKw(plannedKw)],
    reading.soc != null && ["Charge", formatPercent(100 * reading.soc), look],
    ["Age", age, reading.valid ? "" : "late"],
  ];
  return { tone, badge, facts: facts.filter(Boolean), message: reading.message };
}

class LivePage {
  polls = 0;

  async poll() {
    try {
      if (!document.hidden) await this.refresh();
    } finally {
      setTimeout(() => this.poll(), POLL_MS);
    }
  }

  async refresh() {
    const get = async (path) => {
      const response = await fetch(path, { signal: AbortSignal.timeout(PATIENCE_MS) });
      if (!response.ok) throw new Error(response.statusText);
      return response.json();
    };
    try {
      let status = await get("status.json");
      if (
        this.lost ||
        status.revision !== this.charts?.revision ||
        ++this.polls >= POLLS_A_REDRAW
      ) {
        this.polls = 0;
        this.charts = await get("charts.json");
        status = await get("status.json");
      }
      this.status = status;
    } catch {
      return this.showLost(true);
    }
    this.showLost(false);
    this.draw();
  }

  showLost(lost) {
    this.lost = lost;
    byId("lost").hidden = !lost;
    document.body.classList.toggle("lost", lost);
    if (!lost) return;
    const since =
      this.status?.now == null
        ? ""
        : ` This is the site as it was at ${this.clock.time(this.status.now, true)}.`;
    setText(byId("lost"), `No connection to the coordinator.${since} Trying again…`);
    showPill(byId("verdict"), "alarm", "Disconnected");
  }

  showVerdict() {
    const { alarms, now, site } = this.status;
    const count = (level) => alarms.filter((alarm) => alarm.level === level).length;
    const worst = ["alarm", "warning"].find(count);
    const calm = alarms.length ? ["notice", "Starting"] : ["ok", "Running"];
    if (!this.lost)
      showPill(byId("verdict"), ...(worst ? [worst, plural(count(worst), worst)] : calm));
    setText(
      byId("clock"),
      now == null ? "" : `${this.clock.date(now)}, ${this.clock.time(now, true)}`,
    );
    setText(document.querySelector("h1"), site);
    showAlarms(alarms);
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
    const { status } = this;
    if (this.timezone !== status.timezone) {
      this.timezone = status.timezone;
      this.clock = new SiteClock(status.timezone);
      this.axis = new TimeAxis(this.clock, status.step_s, () => this.draw());
      this.cards ??= new DeviceCards(() => this.draw());
    }
    this.showVerdict();
    showTiles(liveTiles(status, this.charts, this.clock));
    const site = this.site();
    const times = [site.actual, site.planned].flatMap(({ edges }) => [edges[0], edges.at(-1)]);
    const known = [status.now, ...times].filter((time) => time != null);
    document.body.classList.toggle("empty", !known.length);
    if (!known.length) return;

    const first = Math.min(...known);
    this.axis.now = status.now;
    this.axis.cover(first, Math.max(...known, first + status.step_s));
    showPanels(sitePanels(site), this.axis);
    // Where devices take several pages, those in trouble come first.
    const gravity = (device) => Object.keys(STATES).indexOf(device.state);
    const devices = [...status.devices];
    if (devices.length > CARDS_ON_A_PAGE) devices.sort((a, b) => gravity(a) - gravity(b));
    const describe = (name) => {
      const reading = site.readings.get(name);
      const plan = { edges: site.planned.edges, values: site.planned.byName.get(name)?.p_kw ?? [] };
      return describeDevice(reading, reading.planned_kw ?? valueAt(plan, status.now));
    };
    this.cards.show(
      site,
      devices.map((device) => device.name),
      describe,
      this.axis,
    );
  }
}

document.body.classList.add("empty");
new LivePage().poll();
