// The page of a running site. It asks for the present every second, and for whatever else the view
// in its address shows when that may have changed. Every time that it shows is the site's.

const POLL_MS = 1000;
const PATIENCE_MS = 8000;
const POLLS_A_REDRAW = 10; // the row being measured changes without a new revision
const POLLS_A_LONG_SPAN = 120;

class Refusal extends Error {}

async function get(path) {
  const response = await fetch(path, { signal: AbortSignal.timeout(PATIENCE_MS) });
  if (response.status === 400) throw new Refusal(await response.text());
  if (!response.ok) throw new Error(response.statusText);
  return response.json();
}

class LivePage {
  polls = 0;
  answers = new Map();

  constructor() {
    onhashchange = () => this.navigate().then(() => scrollTo(0, 0));
    byId("span-form").onsubmit = (event) => {
      event.preventDefault();
      const days = [event.target.first.value, event.target.last.value].sort();
      location.hash = `#span/${days.join("/")}`;
    };
    byId("log-more").onclick = () => {
      this.showsWholeLog = true;
      this.refresh();
    };
    this.navigate().then(() => this.poll());
  }

  poll() {
    setTimeout(async () => {
      try {
        this.polls++;
        if (!document.hidden) await this.refresh();
      } finally {
        this.poll();
      }
    }, POLL_MS);
  }

  navigate() {
    this.address = location.hash.slice(1).split("/");
    this.query = historyQuery(this.address);
    const [name, date] = this.address;
    this.view = this.query ? "history" : name === "alarms" ? "alarms" : "now";
    for (const link of byId("views").children) {
      const own = link.hash.slice(1).split("/")[0];
      link.ariaCurrent = own === (this.query ? name : this.view) ? "page" : null;
      if (PERIODS.includes(own)) link.hash = isDate(date) ? `${own}/${date}` : own;
    }
    for (const part of document.querySelectorAll("[data-view]")) {
      part.hidden = part.dataset.view !== this.view;
    }
    byId("account").hidden = byId("charted").hidden = true;
    setText(byId("span-message"), "Loading…");
    this.answers.delete("span");
    return this.refresh();
  }

  // The last answer in this slot, unless it is of another path or version, or this many polls old.
  async recent(slot, path, polls, version = null) {
    const kept = this.answers.get(slot);
    const isGood = kept?.path === path && kept.version === version && this.polls - kept.at < polls;
    if (isGood && !this.lost) return kept.answer;
    const answer = await get(path);
    this.answers.set(slot, { path, version, at: this.polls, answer });
    return answer;
  }

  async refresh() {
    const { address } = this;
    let show;
    try {
      this.adopt(await get("status.json"));
      const load = { now: this.loadPresent, history: this.loadHistory, alarms: this.loadLog };
      show = await load[this.view].call(this);
    } catch (error) {
      if (!(error instanceof Refusal)) return this.showLost(true);
      show = () => setText(byId("span-message"), error.message);
    }
    this.showLost(false);
    this.showVerdict();
    showReadOnly(this.status);
    if (address === this.address) show();
  }

  adopt(status) {
    if (this.status?.timezone !== status.timezone) {
      this.clock = new SiteClock(status.timezone);
      this.present = new PresentView(this.clock, status.step_s);
    }
    this.status = status;
  }

  async loadPresent() {
    const { revision } = this.status;
    const before = this.answers.get("charts");
    const charts = await this.recent("charts", "charts.json", POLLS_A_REDRAW, revision);
    // A fault in the history must not hide the present.
    const past = (slot, query, ...freshness) =>
      this.recent(slot, `history.json?${query}`, ...freshness).catch(() => null);
    const today = await past("today", "period=day", POLLS_A_REDRAW, revision);
    const month = await past("month", "period=month", POLLS_A_LONG_SPAN, revision);
    const yesterday =
      today && (await past("yesterday", `date=${today.chart.days[0]}`, POLLS_A_LONG_SPAN));
    if (charts !== before?.answer) this.adopt(await get("status.json"));
    return () => this.present.show(this.status, charts, { today, month, yesterday });
  }

  async loadHistory() {
    const { address, query } = this;
    const polls = address[0] === "day" ? POLLS_A_REDRAW : POLLS_A_LONG_SPAN;
    const history = await this.recent("span", `history.json?${query}`, polls);
    return () => showHistory(address, query, history, this.status.currency, this.clock);
  }

  async loadLog() {
    const standing = JSON.stringify(this.status.alarms);
    const { events } = await this.recent("span", "alarms.json", POLLS_A_REDRAW, standing);
    return () => showLog(events, this.clock, this.showsWholeLog);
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
}

document.body.classList.add("empty");
new LivePage();
