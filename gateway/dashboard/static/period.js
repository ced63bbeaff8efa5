// Choosing the span of history that is shown, or downloaded.
//
// An address is #day, #week/2025-06-17, or #span/2025-06-01/2025-06-17 with both days included.

const PERIODS = ["day", "week", "month", "year"];

const dayAfter = (date) => new Date(Date.parse(date) + DAY * 1e3).toISOString().slice(0, 10);
const isDate = (text) => /^\d{4}-\d\d-\d\d$/.test(text ?? "") && !Number.isNaN(Date.parse(text));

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

class PeriodControls {
  form = byId("span-form");
  typed = new Set();

  constructor() {
    this.form.oninput = ({ target }) => {
      this.typed.add(target.name);
      this.fill();
    };
    this.form.onsubmit = (event) => {
      event.preventDefault();
      this.showTyped();
    };
    // What is downloaded is shown too, and a span that is too long gets its refusal there.
    byId("span-csv").onclick = (event) => {
      if (event.target.ariaDisabled === "true") event.preventDefault();
      if (this.form.reportValidity() && this.typed.size) this.showTyped();
    };
  }

  get days() {
    return [this.form.first.value, this.form.last.value].sort();
  }

  showTyped() {
    const [first, last] = this.days;
    location.hash = first === last ? `#day/${first}` : `#span/${first}/${last}`;
  }

  navigate(address) {
    const [view, first, last] = (this.address = address);
    const days = { day: [first, first], span: [first, last] }[view];
    this.shown = days?.every(isDate) ? days : ["", ""];
    this.typed.clear();
    setText(byId("span-title"), "");
    for (const id of ["span-before", "span-after"]) this.turn(id, null);
    this.fill();
    this.linkTabs();
  }

  show(history, clock) {
    const [before, first, last, after] = history.chart.days;
    ({ present: this.present, longest_days: this.longestDays } = history.chart);
    this.shown = [first, last];
    setText(byId("span-title"), spanTitle(this.address[0], history, clock));
    this.turn("span-before", before);
    this.turn("span-after", after <= this.present.day ? after : null);
    this.fill();
    this.linkTabs();
  }

  turn(id, date) {
    const [view] = this.address;
    byId(id).hidden = view === "span";
    byId(id).href = `#${(date ? [view, date] : this.address).join("/")}`;
    byId(id).ariaDisabled = !date;
  }

  // The fields keep what was typed. The other follows it under Day, or if it would be passed.
  fill() {
    const { form, typed } = this;
    let [first, last] = ["first", "last"].map((name, place) =>
      typed.has(name) ? form[name].value : this.shown[place],
    );
    const isOneDay = this.address[0] === "day" && typed.has("first");
    if (isDate(first) && !typed.has("last") && (isOneDay || last < first)) last = first;
    if (isDate(last) && !typed.has("first") && last < first) first = last;
    for (const [name, date] of Object.entries({ first, last })) {
      if (!typed.has(name) && form[name].value !== date) form[name].value = date;
    }
    this.linkCsv();
  }

  linkCsv() {
    const [first, last] = this.days;
    const query = historyQuery(["span", first, last]);
    const isLong = (Date.parse(last) - Date.parse(first)) / 1e3 >= this.longestDays * DAY;
    Object.assign(byId("span-csv"), {
      href: query ? `history.csv?${query}&layout=sheet` : location.href,
      download: `${first === last ? first : `${first}_${last}`}.csv`,
      ariaDisabled: !query || isLong,
    });
  }

  // From a span that holds today, each tab leads to today. From another, it keeps the date.
  linkTabs() {
    const [view, date, last] = this.address;
    const today = this.present?.day;
    const holdsToday =
      view === "span" ? date <= today && today <= last : date >= this.present?.[view];
    for (const link of byId("views").children) {
      const own = link.hash.slice(1).split("/")[0];
      if (PERIODS.includes(own)) link.hash = isDate(date) && !holdsToday ? `${own}/${date}` : own;
    }
  }
}
