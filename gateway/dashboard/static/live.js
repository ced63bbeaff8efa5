// The page of a running site. It asks for the present every second, and for whatever else the view
// in its address shows when that may have changed. Every time that it shows is the site's.

const POLL_MS = 1000;
const WATCH_MS = 200;
const OLD_MS = 4000;
const REDRAW_MS = 10_000; // the row being measured changes without a new revision
const LONG_SPAN_MS = 120_000;

// For each view: its name in a sentence, the element for its message, and those for its data.
const VIEWS = {
  now: { subject: "The present", message: "now-message", parts: ["present"] },
  history: { subject: "The history", message: "span-message", parts: ["account", "charted"] },
  alarms: { subject: "The log of alarms", message: "log-message", parts: ["log-body"] },
};

class LivePage {
  answers = new Answers(() => this.show());
  period = new PeriodControls();

  constructor() {
    onhashchange = () => {
      this.navigate();
      scrollTo(0, 0);
    };
    byId("log-more").onclick = () => {
      this.showsWholeLog = true;
      this.show();
    };
    // A page that is out of sight asks for nothing, so it is old from the moment it is hidden.
    onpagehide = () => this.markOld();
    document.onvisibilitychange = () => (document.hidden ? this.markOld() : this.wake());
    onpageshow = onfocus = ononline = () => this.wake();
    setInterval(() => this.watch(), WATCH_MS);
    setInterval(() => this.poll(), POLL_MS);
    this.navigate();
    this.poll();
  }

  wake() {
    this.watch();
    this.poll();
  }

  watch() {
    if (ageMs(this.heardAt) > OLD_MS) this.markOld();
  }

  markOld() {
    if (this.isOld || !this.status) return;
    this.isOld = true;
    this.answers.markOld();
    this.show();
  }

  async poll() {
    if (document.hidden || this.isAsking) return;
    const askedAt = Date.now();
    this.isAsking = true;
    const status = await get("status.json").catch(() => null);
    this.isAsking = false;
    this.lost = !status;
    if (!status) this.markOld();
    // An answer that was on its way while the machine slept is as old as its question.
    else if (ageMs(askedAt) <= PATIENCE_MS && !document.hidden) this.adopt(status);
    this.show();
  }

  adopt(status) {
    if (this.status?.timezone !== status.timezone) {
      this.clock = new SiteClock(status.timezone);
      this.present = new PresentView(this.clock, status.step_s);
    }
    Object.assign(this, { status, heardAt: Date.now(), isOld: false });
  }

  // Nothing of the last view stays, since it would pass for the answer to the new question.
  navigate() {
    this.address = location.hash.slice(1).split("/");
    this.query = historyQuery(this.address);
    const [name] = this.address;
    this.view = this.query ? "history" : name === "alarms" ? "alarms" : "now";
    for (const link of byId("views").children) {
      const own = link.hash.slice(1).split("/")[0];
      link.ariaCurrent = own === (this.query ? name : this.view) ? "page" : null;
    }
    for (const part of document.querySelectorAll("[data-view]")) {
      part.hidden = part.dataset.view !== this.view;
    }
    for (const id of Object.values(VIEWS).flatMap(({ parts }) => parts)) byId(id).hidden = true;
    this.period.navigate(this.address);
    this.answers.clear();
    this.drawn = null;
    this.show();
  }

  show() {
    const { subject, message } = VIEWS[this.view];
    const say = (text) => setText(byId(message), text);
    if (!this.status || this.isOld) {
      this.showConnection(true);
      if (!this.drawn) say(this.lost ? `${subject} could not be loaded.` : "Loading…");
      return;
    }
    const load = { now: this.loadPresent, history: this.loadHistory, alarms: this.loadLog };
    const { needed, extras = [], draw } = load[this.view].call(this);
    const { answer, error } = needed;
    const isOld = [needed, ...extras].some((slot) => slot.isOld && !slot.error);
    this.showConnection(isOld || Boolean(answer && error));
    if (error instanceof Refusal) return say(error.message);
    if (!answer) return say(error ? `${subject} could not be loaded. Trying again…` : "Loading…");
    this.drawn = answer;
    const remark = draw(answer) ?? "";
    say(error ? `${subject} could not be loaded anew, so this is old. Trying again…` : remark);
  }

  loadPresent() {
    const { answers, status } = this;
    const { revision } = status;
    const past = (slot, query, ...kept) => answers.want(slot, `history.json?${query}`, ...kept);
    const known = (slot) => (slot && !slot.error ? slot.answer : null);
    const needed = answers.want("charts", "charts.json", REDRAW_MS, revision);
    const today = past("today", "period=day", REDRAW_MS, revision);
    const month = past("month", "period=month", LONG_SPAN_MS, revision);
    const before = today.answer?.chart.days[0];
    const yesterday = before && past("yesterday", `date=${before}`, LONG_SPAN_MS);
    const extras = [today, month, yesterday].filter(Boolean);
    const draw = (charts) => {
      byId("present").hidden = false;
      const spans = { today: known(today), month: known(month), yesterday: known(yesterday) };
      this.present.show(status, charts, spans);
      // A fault in the history must not hide the present.
      const lacking = "The history could not be loaded, so its figures are left out.";
      return extras.some((slot) => slot.error) ? lacking : "";
    };
    return { needed, extras, draw };
  }

  loadHistory() {
    const { address, query, clock } = this;
    const keptMs = address[0] === "day" ? REDRAW_MS : LONG_SPAN_MS;
    const draw = (history) => {
      this.period.show(history, clock);
      return showHistory(history, this.status.currency, clock);
    };
    return { needed: this.answers.want("span", `history.json?${query}`, keptMs), draw };
  }

  loadLog() {
    const standing = JSON.stringify(this.status.alarms);
    const draw = ({ events }) => showLog(events, this.clock, this.showsWholeLog);
    return { needed: this.answers.want("log", "alarms.json", REDRAW_MS, standing), draw };
  }

  showConnection(isViewOld) {
    const { status, clock, lost, isOld } = this;
    const banner = byId("lost");
    document.body.classList.toggle("old", Boolean(status && isViewOld));
    banner.hidden = !(lost || isOld);
    banner.className = lost ? "alarm" : "notice";
    if (banner.hidden) return status && this.showVerdict();
    const when = status?.now && `${clock.time(status.now, true)} on ${clock.day(status.now)}`;
    const since = when ? `This is the site as it was at ${when}. ` : "";
    setText(
      banner,
      lost ? `No connection to the coordinator. ${since}Trying again…` : `${since}Updating…`,
    );
    showPill(byId("verdict"), ...(lost ? ["alarm", "Disconnected"] : ["notice", "Out of date"]));
  }

  showVerdict() {
    const { alarms, now, site } = this.status;
    const count = (level) => alarms.filter((alarm) => alarm.level === level).length;
    const worst = ["alarm", "warning"].find(count);
    const calm = alarms.length ? ["notice", "Starting"] : ["ok", "Running"];
    showPill(byId("verdict"), ...(worst ? [worst, plural(count(worst), worst)] : calm));
    setText(
      byId("clock"),
      now == null ? "" : `${this.clock.date(now)}, ${this.clock.time(now, true)}`,
    );
    setText(document.querySelector("h1"), site);
    showAlarms(alarms);
    showReadOnly(this.status);
  }
}

document.body.classList.add("empty");
new LivePage();
