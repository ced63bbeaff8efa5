// A card for each device, a page at a time.

const CARDS_ON_A_PAGE = 12;

class DeviceCard {
  constructor(name) {
    [this.pill, this.facts, this.message] = [
      element("span"),
      element("dl"),
      element("p", "message"),
    ];
    this.chart = new Chart();
    const heading = element("div", "heading", element("h3", "", name), this.pill);
    this.root = element(
      "article",
      "card device",
      heading,
      this.facts,
      this.message,
      this.chart.root,
    );
  }

  show({ tone, badge, facts, message = "" }, chart) {
    showPill(this.pill, tone, badge);
    this.pill.hidden = !badge;
    setText(this.message, message);
    setItems(this.facts, facts, ([label, value, look = ""]) =>
      element("div", look, element("dt", "", label), element("dd", "", value)),
    );
    this.chart.show(chart);
  }

  destroy() {
    this.chart.destroy();
  }
}

class DeviceCards {
  constructor(redraw) {
    this.cards = new Map();
    this.page = 0;
    const turn = (page) => {
      this.page = page;
      redraw();
    };
    byId("page-back").onclick = () => turn(this.page - 1);
    byId("page-next").onclick = () => turn(this.page + 1);
    byId("filter").oninput = () => turn(0);
  }

  // `describe` gives a name's badge and facts.
  show(site, names, describe, axis) {
    const paged = names.length > CARDS_ON_A_PAGE;
    const sought = paged ? byId("filter").value.trim().toLowerCase() : "";
    const found = names.filter((name) => name.toLowerCase().includes(sought));
    this.page = Math.max(Math.min(this.page, Math.ceil(found.length / CARDS_ON_A_PAGE) - 1), 0);
    const first = this.page * CARDS_ON_A_PAGE;
    const shown = found.slice(first, first + CARDS_ON_A_PAGE);
    const range = `${first + 1}–${first + shown.length} of ${formatNumber(found.length, 0)}`;
    byId("paging").hidden = !paged;
    byId("page-back").disabled = first === 0;
    byId("page-next").disabled = first + shown.length >= found.length;
    setText(byId("page-range"), found.length ? range : "None found");

    reconcile(byId("devices"), this.cards, shown, (name) => new DeviceCard(name));
    for (const name of shown) {
      const lines = powerLines(site, name, site.colourOf(name));
      lines[0].label += ", kW";
      const chart = {
        title: `Power of ${name}`,
        format: formatKw,
        include: [0],
        compact: true,
        lines,
      };
      this.cards.get(name).show(describe(name), { ...chart, axis, span: axis.span });
    }
  }
}
