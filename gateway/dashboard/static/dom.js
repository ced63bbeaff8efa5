// Building the page. Users' text only ever enters it as text nodes.

const byId = (id) => document.getElementById(id);

function element(tag, className = "", ...children) {
  const node = document.createElement(tag);
  if (className) node.className = className;
  node.append(...children);
  return node;
}

// Unchanged text is left alone, so that it stays selected and is not announced again.
function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

// Fill `parent` with what `build` makes of each item, unless it shows those items already.
const shownItems = new WeakMap();
function setItems(parent, items, build) {
  const signature = JSON.stringify(items);
  if (shownItems.get(parent) === signature) return;
  shownItems.set(parent, signature);
  parent.replaceChildren(...items.map(build));
}

// Keep one long-lived component, with a `root` and a `destroy`, for each key.
function reconcile(parent, components, keys, create) {
  for (const [key, component] of components) {
    if (keys.includes(key)) continue;
    component.destroy();
    component.root.remove();
    components.delete(key);
  }
  keys.forEach((key, place) => {
    if (!components.has(key)) components.set(key, create(key));
    const root = components.get(key).root;
    if (parent.children[place] !== root) parent.insertBefore(root, parent.children[place] ?? null);
  });
}

function showTiles(parent, tiles) {
  setItems(parent, tiles.filter(Boolean), ({ label, value, unit = "", note = "", tone = "" }) =>
    element(
      "div",
      `card tile ${tone}`,
      element("p", "label", label),
      element("p", "value", value, element("span", "unit", unit)),
      element("p", "note", note),
    ),
  );
}

// A table that is too wide for its card gives each row a block, with a label over each number.
function fitTable(table) {
  table.classList.remove("stacked");
  table.classList.toggle("stacked", table.offsetWidth > table.parentElement.clientWidth);
}

// After the frame's own layout, since stacking resizes what is being observed.
const tableFrames = new ResizeObserver((frames) =>
  requestAnimationFrame(() => frames.forEach(({ target }) => fitTable(target.firstElementChild))),
);

// The first cell of each row is its heading: text, or {text, href} for a link.
function showTable(table, heads, rows) {
  const heading = (scope, cell) => {
    const link = cell.href && Object.assign(element("a", "", cell.text), { href: cell.href });
    return Object.assign(element("th", "", link || cell), { scope });
  };
  const datum = (text, place) => {
    const cell = element("td", "", text);
    cell.dataset.label = heads?.[place + 1] ?? "";
    return cell;
  };
  if (!table.tBodies.length) {
    table.append(element("thead"), element("tbody"));
    tableFrames.observe(table.parentElement);
  }
  setItems(table.tHead, heads ? [heads] : [], (cells) =>
    element("tr", "", ...cells.map((cell) => heading("col", cell))),
  );
  const labelled = rows.map((cells) => [cells, heads]);
  const before = table.tBodies[0].firstChild;
  setItems(table.tBodies[0], labelled, ([[first, ...rest]]) =>
    element("tr", "", heading("row", first), ...rest.map(datum)),
  );
  if (table.tBodies[0].firstChild !== before) fitTable(table);
}

const ALARMS_IN_SIGHT = 4;
const ALARM_WORDS = { alarm: "Alarm", warning: "Warning", notice: "Starting" };

function showAlarms(alarms) {
  const build = ({ level, source, text }) =>
    element(
      "li",
      level,
      element("span", `pill ${level}`, ALARM_WORDS[level]),
      element("span", "", ...(source == null ? [] : [element("strong", "", source), ": "]), text),
    );
  const more = byId("more-alarms");
  const rest = alarms.slice(ALARMS_IN_SIGHT);
  byId("alarms").hidden = !alarms.length;
  more.hidden = !rest.length;
  setText(more.firstChild, `${formatNumber(rest.length, 0)} more`);
  setItems(byId("first-alarms"), alarms.slice(0, ALARMS_IN_SIGHT), build);
  setItems(more.lastChild, rest, build);
}

function showPill(node, tone, text) {
  node.hidden = false;
  node.className = `pill ${tone}`;
  setText(node, text);
}
