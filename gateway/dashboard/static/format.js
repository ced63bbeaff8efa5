// Numbers, and times in the site's zone whatever the browser's.

const UNKNOWN = "–";
const HOUR = 3600;
const DAY = 24 * HOUR;

const numberFormats = [];
function formatNumber(value, decimals) {
  if (value == null) return UNKNOWN;
  const size = Math.abs(value);
  decimals ??= size >= 100 || size < 0.005 ? 0 : size >= 1 ? 1 : 2;
  numberFormats[decimals] ??= new Intl.NumberFormat("en", {
    minimumFractionDigits: decimals,
    maximumFractionDigits: decimals,
  });
  const text = numberFormats[decimals].format(size);
  return value < 0 && /[1-9]/.test(text) ? `−${text}` : text;
}

const withUnit = (unit, decimals) => (value) =>
  value == null ? UNKNOWN : `${formatNumber(value, decimals)}\u00a0${unit}`;
const formatKw = withUnit("kW");
const formatPercent = withUnit("%", 0);
const plural = (count, noun) => `${formatNumber(count, 0)} ${noun}${count === 1 ? "" : "s"}`;
const sentence = (name) =>
  name.replaceAll("_", " ").replace(/\b(ev|pv)\b|^./g, (start) => start.toUpperCase());

function formatDuration(seconds) {
  if (seconds < 120) return `${Math.round(seconds)} s`;
  if (seconds < 2 * HOUR) return `${Math.round(seconds / 60)} min`;
  if (seconds <= 2 * DAY) return `${Math.round(seconds / HOUR)} h`;
  return `${Math.round(seconds / DAY)} days`;
}

const WEEKDAYS = "Sun Mon Tue Wed Thu Fri Sat".split(" ");
const MONTHS = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split(" ");
const TICK_SPACINGS = [
  ...[1, 5, 15, 30, 60, 120, 300, 600, 900, 1800],
  ...[1, 2, 3, 4, 6, 12].map((hours) => hours * HOUR),
  ...[1, 2, 4, 7, 14, 28, 56, 91, 182, 364].map((days) => days * DAY),
];

class SiteClock {
  constructor(timeZone) {
    const fields = ["year", "month", "day", "hour", "minute", "second"];
    const options = { ...Object.fromEntries(fields.map((f) => [f, "numeric"])), hourCycle: "h23" };
    try {
      this.parts = new Intl.DateTimeFormat("en", { ...options, timeZone });
      this.zone = timeZone;
    } catch {
      this.parts = new Intl.DateTimeFormat("en", { ...options, timeZone: "UTC" });
      this.zone = `UTC, as this browser does not know ${timeZone}`;
    }
  }

  // The wall clock's reading at `time`, as seconds that are to be read as UTC.
  wall(time) {
    const p = Object.fromEntries(
      this.parts.formatToParts(time * 1e3).map((x) => [x.type, x.value]),
    );
    return Date.UTC(p.year, p.month - 1, p.day, p.hour, p.minute, p.second) / 1e3;
  }

  time(time, seconds = false) {
    return new Date(this.wall(time) * 1e3).toISOString().slice(11, seconds ? 19 : 16);
  }

  day(time) {
    const date = new Date(this.wall(time) * 1e3);
    return `${date.getUTCDate()} ${MONTHS[date.getUTCMonth()]}`;
  }

  date(time) {
    const date = new Date(this.wall(time) * 1e3);
    return `${WEEKDAYS[date.getUTCDay()]} ${this.day(time)} ${date.getUTCFullYear()}`;
  }

  month(time) {
    return this.date(time).split(" ").slice(2).join(" ");
  }

  iso(time) {
    return new Date(this.wall(time) * 1e3).toISOString().slice(0, 10);
  }

  // At most `count` round times of the wall clock, on days of 23 and 25 hours too.
  ticks(from, to, count) {
    const spacing = TICK_SPACINGS.find((s) => (to - from) / s <= count) ?? (to - from) / count;
    const offsets = new Set([from, (from + to) / 2, to].map((t) => this.wall(t) - Math.floor(t)));
    const ticks = [];
    for (const offset of offsets) {
      for (let t = Math.ceil((from + offset) / spacing) * spacing - offset; t <= to; t += spacing) {
        if (this.wall(t) === t + offset) ticks.push(t);
      }
    }
    return ticks.sort((a, b) => a - b);
  }

  labels(ticks) {
    const seconds = ticks.some((time) => time % 60);
    return ticks.map((time) => (this.wall(time) % DAY ? this.time(time, seconds) : this.day(time)));
  }
}
