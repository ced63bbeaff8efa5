// What the axes of the charts show.

function powerOfTen(exponent) {
  const raised = [...String(exponent)].map((c) => "⁰¹²³⁴⁵⁶⁷⁸⁹"[c] ?? "⁻").join("");
  return Math.abs(exponent) <= 3
    ? formatNumber(10 ** exponent, Math.max(-exponent, 0))
    : `10${raised}`;
}

// An x axis of things that are counted, of which number i is centred on i.
function countedAxis(name, describe) {
  return {
    ticks(from, to, count) {
      const spacing = [1, 2, 5, 10, 20, 50, 100, 200, 500].find((s) => (to - from) / s <= count);
      const step = spacing ?? Math.ceil((to - from) / count / 1000) * 1000;
      const ticks = [];
      for (let i = Math.ceil(from / step) * step; i <= to; i += step) ticks.push(i);
      return ticks;
    },
    labels: (ticks) => ticks.map(name),
    describe: (x) => describe(Math.round(x)),
  };
}

// The x axis that all charts over time share, and the buttons that move it.
class TimeAxis {
  constructor(clock, stepS, redraw) {
    Object.assign(this, { clock, stepS, redraw, now: null, chosen: null });
    const move = (shift, factor) => () => {
      const [from, to] = this.span;
      const holdsNow = this.now != null && this.now >= from && this.now <= to;
      const middle = (factor < 1 && holdsNow ? this.now : (from + to) / 2) + shift * (to - from);
      this.zoom(middle - (factor * (to - from)) / 2, middle + (factor * (to - from)) / 2);
    };
    byId("earlier").onclick = move(-0.5, 1);
    byId("later").onclick = move(0.5, 1);
    byId("zoom-in").onclick = move(0, 0.5);
    byId("zoom-out").onclick = move(0, 2);
    byId("whole").onclick = () => this.zoom(-Infinity, Infinity);
    matchMedia("(prefers-color-scheme: dark)").onchange = redraw;
    setText(byId("zone"), `Times are in ${clock.zone}.`);
  }

  cover(first, last) {
    const [from, to] = this.chosen ?? [first, last];
    const length = Math.max(to - from, this.stepS);
    if (length >= last - first) this.chosen = null;
    const start = Math.min(Math.max(from, first), last - length);
    this.span = this.chosen ? [start, start + length] : [first, last];
    for (const id of ["zoom-out", "whole"]) byId(id).disabled = !this.chosen;
    byId("earlier").disabled = this.span[0] <= first;
    byId("later").disabled = this.span[1] >= last;
  }

  zoom(from, to) {
    this.chosen = [from, to];
    this.redraw();
  }

  ticks(from, to, count) {
    return this.clock.ticks(from, to, count);
  }

  labels(ticks) {
    return this.clock.labels(ticks);
  }

  describe(time) {
    return `${this.clock.date(time)}, ${this.clock.time(time, this.stepS < 60)}`;
  }
}
