// A running site in words: why each device does what it does, what is in force, and its alarms.

const LOG_ROWS = 100;

const named = (name, text, more = []) =>
  element("li", "", element("strong", "", name), " ", element("span", "", text, ...more));

// Past a page of devices, each has its sentence on its card instead.
function showReasons({ devices }) {
  const listed = devices.length <= CARDS_ON_A_PAGE ? devices.filter((one) => one.reason) : [];
  byId("why").hidden = !listed.length;
  setItems(
    byId("reasons"),
    listed.map(({ name, reason }) => [name, reason]),
    ([name, reason]) => named(name, reason),
  );
}

function showReadOnly({ read_only: all, devices }) {
  const names = devices.filter((device) => device.read_only).map((device) => device.name);
  const some = names.slice(0, 5).join(", ") + (names[5] ? ` and ${names.length - 5} more` : "");
  byId("read-only").hidden = !names.length;
  setText(
    byId("read-only"),
    all
      ? "Read-only: dergate measures and plans, but drives no device."
      : `Read-only for ${some}: dergate does not drive ${names[1] ? "them" : "it"}.`,
  );
}

function showInForce({ operator, feeds, read_only: readOnly }, clock) {
  const items = [
    ["Control", readOnly ? "Read-only." : "dergate drives the devices.", ""],
    ...operator.map(({ text, who, active }) => [
      active ? "Operator" : "Waiting",
      `${text}.`,
      who ? `Set by ${who}.` : "",
    ]),
    ...(operator.length ? [] : [["Operator", "No cap, schedule or price is set.", ""]]),
    ...feeds.map(({ key, feed, age_s: age, until, failure }) => [
      feed,
      (age == null ? "Has not answered yet." : `Answered ${formatDuration(age)} ago.`) +
        (until == null ? "" : ` Has values until ${clock.day(until)}, ${clock.time(until)}.`) +
        (failure ? ` Fails: ${failure}.` : ""),
      `For ${key}.`,
    ]),
  ];
  setItems(byId("in-force"), items, ([name, text, aside]) =>
    named(name, text, [" ", element("span", "note", aside)]),
  );
}

// Each alarm with its coming and its going, the latest first.
function alarmSpells(events) {
  const [spells, open] = [[], new Map()];
  for (const { at, source, code, came, text } of events) {
    const key = JSON.stringify([source, code]);
    if (came || !open.has(key)) spells.push(open.set(key, { source, code, text }).get(key));
    open.get(key)[came ? "came" : "went"] = at;
    if (!came) open.delete(key);
  }
  return spells.reverse();
}

function showLog(events, clock, showsAll) {
  const spells = alarmSpells(events);
  const shown = showsAll ? spells : spells.slice(0, LOG_ROWS);
  byId("log-body").hidden = false;
  byId("log-empty").hidden = spells.length > 0;
  byId("log-more").hidden = shown.length === spells.length;
  setItems(byId("log-events"), shown, ({ source, code, text, came, went }) => {
    const at = came ?? went;
    const lasted = came == null ? "Cleared" : `Lasted ${formatDuration(Math.abs(went - came))}`;
    const pill = went == null ? ["pill alarm", "Still on"] : ["pill notice", lasted];
    const when = element("span", "note", `${clock.date(at)}, ${clock.time(at, true)} · ${code}`);
    const heading = element("div", "heading", element("span", ...pill), when);
    return element("li", "", heading, element("strong", "", source ?? "Site"), ": ", text);
  });
}
