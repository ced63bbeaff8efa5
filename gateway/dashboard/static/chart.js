// One uPlot chart and its legend.
//
// A line is {label, colour, style, edges, values}: value i holds from edges[i] to edges[i + 1],
// and null is a gap. With `points` in place of `edges` it joins samples, and with `bases` it
// fills down to them. Lines keep their own times, so uPlot is given their paths, not their data.

const STYLES = {
  solid: { width: 2 },
  thin: { width: 1.25 },
  dashed: { width: 1.5, dash: [5, 3] },
  dotted: { width: 1.5, dash: [2, 3] },
  area: { width: 0, opacity: "" },
  shade: { width: 0, opacity: "26" },
  band: { width: 0, opacity: "40" },
};
const AXIS_FONT = "11px system-ui, sans-serif";

const themed = (name) => getComputedStyle(document.body).getPropertyValue(`--${name}`).trim();

// The last place in a sorted array that holds `x` or less, or -1.
function placeOf(sorted, x) {
  let [low, high] = [0, sorted.length];
  while (low < high) {
    const middle = (low + high) >> 1;
    if (sorted[middle] <= x) low = middle + 1;
    else high = middle;
  }
  return low - 1;
}

function valueAt(line, x, values = line.values) {
  if (line.edges) return values[placeOf(line.edges, x)] ?? null;
  const { points } = line;
  const i = Math.max(placeOf(points, x), 0);
  const nearest = points[i + 1] - x < x - points[i] ? i + 1 : i;
  return x < points[0] || x > points.at(-1) ? null : (values[nearest] ?? null);
}

function placesInSight(line, [from, to]) {
  const xs = line.edges ?? line.points;
  const last = placeOf(xs, to) + (line.edges ? 0 : 1);
  return [Math.max(placeOf(xs, from), 0), Math.min(last, line.values.length - 1)];
}

function trace(plot, line, span) {
  const path = new Path2D();
  const x = (value) => Math.round(plot.valToPos(value, "x", true));
  const y = (value) => plot.valToPos(value, "y", true);
  const [first, last] = placesInSight(line, span);
  let joined = false;
  for (let i = first; i <= last; i++) {
    const value = line.values[i];
    if (value != null && line.style === "shade") {
      const left = x(line.edges[i]);
      path.rect(left, plot.bbox.top, x(line.edges[i + 1]) - left, plot.bbox.height);
    } else if (value != null && line.bases) {
      const [left, right] = [x(line.edges[i]), x(line.edges[i + 1])];
      const inset = (right - left) * (line.inset ?? 0);
      const [top, bottom] = [y(value), y(line.bases[i])].sort((a, b) => a - b);
      const height = Math.max(bottom - top, (line.thinnest ?? 0) * devicePixelRatio);
      path.rect(left + inset, (top + bottom - height) / 2, right - left - 2 * inset, height);
    } else if (value != null) {
      const left = x((line.edges ?? line.points)[i]);
      path[joined ? "lineTo" : "moveTo"](left, y(value));
      path.lineTo(Math.max(line.edges ? x(line.edges[i + 1]) : left, left + !joined), y(value));
    }
    joined = value != null;
  }
  return STYLES[line.style].width ? { stroke: path } : { fill: path };
}

// What is in sight, with a margin. A limit counts only if the values come anywhere near it.
function verticalRange({ lines, span, include = [], least = 1, fixed }) {
  if (fixed) return fixed;
  const extent = (some, [low, high]) => {
    for (const line of some) {
      const [first, last] = placesInSight(line, span);
      for (const values of [line.values, line.bases ?? []]) {
        for (const value of values.slice(first, last + 1)) {
          if (value != null) [low, high] = [Math.min(low, value), Math.max(high, value)];
        }
      }
    }
    return [low, high];
  };
  const start = [Math.min(...include), Math.max(...include)];
  let [low, high] = extent(
    lines.filter((line) => !line.isLimit),
    start,
  );
  if (low > high) [low, high] = [0, 0];
  const reach = 0.4 * (high - low);
  for (const limit of lines.filter((line) => line.isLimit)) {
    const [wideLow, wideHigh] = extent([limit], [low, high]);
    if (wideHigh - wideLow - (high - low) <= reach) [low, high] = [wideLow, wideHigh];
  }
  const margin = Math.max(0.07 * (high - low), (least - (high - low)) / 2);
  return [low - margin, high + margin];
}

function labelValues(plot, ticks) {
  const spacing = ticks.length > 1 ? ticks[1] - ticks[0] : 1;
  let decimals = 0;
  while (decimals < 6 && Math.abs(spacing - spacing.toFixed(decimals)) > spacing / 100) decimals++;
  return ticks.map((tick) => formatNumber(tick, decimals));
}

class Chart {
  constructor() {
    this.canvas = element("div", "plot");
    this.canvas.setAttribute("role", "img");
    this.canvas.tabIndex = 0;
    this.canvas.onkeydown = (event) => this.pointByKey(event);
    this.canvas.onblur = () => this.plot?.setCursor({ left: -10, top: -10 });
    this.legend = element("ul", "legend");
    this.root = element("div", "chart", this.canvas, this.legend);
    this.resizing = new ResizeObserver(() => this.plot?.setSize(this.size()));
    this.resizing.observe(this.canvas);
  }

  // `spec` has the lines, the `span` and `axis` of x, and a `format` for values.
  show(spec) {
    this.spec = spec;
    this.canvas.setAttribute("aria-label", `Chart: ${spec.title}`);
    const look = JSON.stringify(spec.lines.map((l) => [l.label, l.colour, l.style, l.unlisted]));
    const data = [spec.span, ...spec.lines.map(() => [0, 0])];
    if (look === this.look) {
      this.plot.setData(data);
    } else {
      this.look = look;
      this.plot?.destroy();
      this.buildLegend();
      this.plot = new uPlot(this.options(), data, this.canvas);
    }
    this.fillLegend();
  }

  destroy() {
    this.resizing.disconnect();
    this.plot?.destroy();
  }

  size() {
    return { width: Math.max(this.canvas.clientWidth, 120), height: this.canvas.clientHeight };
  }

  options() {
    const axis = { font: AXIS_FONT, stroke: () => themed("muted"), ticks: { show: false } };
    const grid = { stroke: () => themed("rule"), width: 1 };
    const room = (plot) => Math.max(plot.bbox.width / devicePixelRatio / 62, 2);
    return {
      ...this.size(),
      padding: [10, 20, 0, 0],
      legend: { show: false },
      cursor: { y: false, points: { show: false }, drag: { x: true, setScale: false, dist: 8 } },
      scales: {
        x: { time: false, range: () => this.spec.span },
        y: { range: () => verticalRange(this.spec) },
      },
      axes: [
        {
          ...axis,
          grid,
          size: 24,
          splits: (plot) => this.spec.axis.ticks(...this.spec.span, room(plot)),
          values: (plot, ticks) => this.spec.axis.labels(ticks),
        },
        {
          ...axis,
          grid,
          space: this.spec.compact ? 20 : 28,
          size: (plot, labels) => Math.max(46, ...(labels ?? []).map((l) => 8 + 7 * l.length)),
          incrs: this.spec.logarithmic ? [1, 2, 3, 5, 10, 20, 50] : undefined,
          values: this.spec.logarithmic ? (plot, ticks) => ticks.map(powerOfTen) : labelValues,
        },
      ],
      // Reversed, so that the first in the legend is drawn on top.
      series: [{}, ...this.spec.lines.map((line, place) => this.series(line, place)).reverse()],
      hooks: {
        draw: [(plot) => this.drawMarks(plot)],
        setCursor: [() => this.fillLegend()],
        setSelect: [(plot) => this.select(plot)],
      },
    };
  }

  series({ style, colour }, place) {
    const { width, dash = [], opacity } = STYLES[style];
    return {
      width,
      dash: dash.map((length) => length * devicePixelRatio),
      stroke: () => themed(colour),
      fill: () => (opacity == null ? null : themed(colour) + opacity),
      points: { show: false },
      paths: (plot) => trace(plot, this.spec.lines[place], this.spec.span),
    };
  }

  // The arrow keys move the pointer: by one bar, or by a 48th of the chart.
  pointByKey(event) {
    const way = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
    if (!way || event.altKey || !this.plot) return;
    event.preventDefault();
    const [from, to] = this.spec.span;
    const [width, { left }] = [this.plot.over.clientWidth, this.plot.cursor];
    const places = Math.min(Math.round(to - from), 48);
    const place = left < 0 ? (way > 0 ? 0 : places - 1) : Math.floor((left / width) * places) + way;
    const share = (Math.min(Math.max(place, 0), places - 1) + 0.5) / places;
    this.plot.setCursor({ left: share * width, top: 1 });
  }

  select(plot) {
    const { left, width } = plot.select;
    plot.setSelect({ width: 0, height: 0 }, false);
    if (width > 0)
      this.spec.axis.zoom?.(plot.posToVal(left, "x"), plot.posToVal(left + width, "x"));
  }

  // The zero line, and the line of the present with the plan beyond it.
  drawMarks(plot) {
    const { ctx, bbox } = plot;
    const { left, top, width, height } = bbox;
    const [{ now }, unit] = [this.spec.axis, devicePixelRatio];
    ctx.save();
    if (this.spec.include?.includes(0)) {
      ctx.fillStyle = `${themed("muted")}80`;
      ctx.fillRect(left, Math.round(plot.valToPos(0, "y", true)), width, unit);
    }
    const x = now == null ? Infinity : Math.round(plot.valToPos(now, "x", true));
    if (this.spec.fadesPlan && x < left + width) {
      ctx.fillStyle = `${themed("card")}66`;
      ctx.fillRect(Math.max(x, left), top, left + width - Math.max(x, left), height);
    }
    if (x >= left && x <= left + width) {
      ctx.fillStyle = themed("ink");
      ctx.fillRect(x, top - 6 * unit, unit, height + 6 * unit);
      ctx.font = `600 ${10 * unit}px system-ui, sans-serif`;
      ctx.textBaseline = "middle";
      ctx.textAlign = x > left + width - 30 * unit ? "right" : "left";
      ctx.fillText("now", x + (ctx.textAlign === "left" ? 4 : -4) * unit, top - 3 * unit);
    }
    ctx.restore();
  }

  buildLegend() {
    this.pointedAt = element("span", "pointed-at");
    this.readouts = this.spec.lines.map(() => element("b"));
    const items = this.spec.lines.flatMap((line, place) => {
      const swatch = element("i", line.style);
      swatch.style.color = `var(--${line.colour})`;
      const label = element("span", "", line.label);
      return line.unlisted ? [] : [element("li", "", swatch, label, this.readouts[place])];
    });
    this.legend.replaceChildren(...items);
    this.canvas.replaceChildren(this.pointedAt);
  }

  // The values under the pointer, or else those of the present.
  fillLegend() {
    const { lines, axis, format } = this.spec;
    const left = this.plot?.cursor.left ?? -1;
    const pointing = left >= 0;
    const x = pointing ? this.plot.posToVal(left, "x") : axis.now;
    setText(this.pointedAt, pointing ? axis.describe(x) : "");
    lines.forEach((line, place) => {
      const present = !pointing && "present" in line;
      const value = present ? line.present : x == null ? null : valueAt(line, x, line.readout);
      const resting = !pointing && (x == null || this.spec.compact);
      const silent = resting || line.hasNoReadout || (value == null && !present);
      setText(this.readouts[place], silent ? "" : format(value));
    });
  }
}
