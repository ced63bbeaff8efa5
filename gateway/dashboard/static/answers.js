// Asking the coordinator, and keeping each answer with the question that it belongs to.

const PATIENCE_MS = 8000;
const RETRY_MS = 1000;

class Refusal extends Error {}

async function get(path) {
  const response = await fetch(path, { signal: AbortSignal.timeout(PATIENCE_MS) });
  if (response.status === 400) throw new Refusal(await response.text());
  if (!response.ok) throw new Error(response.statusText);
  return response.json();
}

// By the wall clock, since the browser's steady one may stand still while the machine sleeps.
const ageMs = (time) => Math.abs(Date.now() - time);

// What the view in sight has asked for. `onChange` is called whenever a request has ended.
class Answers {
  slots = new Map();

  constructor(onChange) {
    this.onChange = onChange;
  }

  // This slot's {answer, error, isOld}, with neither of the first two while it is first loading.
  // It is asked for again after `keptMs`, or when `version` changes.
  want(name, path, keptMs, version = null) {
    if (this.slots.get(name)?.path !== path) this.slots.set(name, { path, askedAt: 0 });
    const slot = this.slots.get(name);
    const isDue = slot.error
      ? ageMs(slot.askedAt) > RETRY_MS
      : slot.isOld || slot.version !== version || ageMs(slot.askedAt) > keptMs;
    if (isDue && !slot.isPending) this.ask(slot, version);
    return slot;
  }

  async ask(slot, version) {
    const askedAt = Date.now();
    Object.assign(slot, { askedAt, version, isPending: true });
    try {
      const answer = await get(slot.path);
      Object.assign(slot, { answer, error: null, isOld: ageMs(askedAt) > PATIENCE_MS });
    } catch (error) {
      slot.error = error;
    }
    slot.isPending = false;
    this.onChange();
  }

  markOld() {
    for (const slot of this.slots.values()) slot.isOld = "answer" in slot;
  }

  clear() {
    this.slots.clear();
  }
}
