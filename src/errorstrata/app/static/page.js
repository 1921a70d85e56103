// What both pages do: send the choices to a task, and show its answer.
//
// An answer is lines of JSON, with any of these keys:
//   parts     HTML for the elements with these ids      progress  words on a long piece of work
//   built     the formulas that the answers give        failure   why there is no answer
//   changes   to make to the choices                    file      a file to save
//   choices   all of them, from a saved spec            current   a part that can be read while the work goes on

import { Choices } from "./choices.js";

const PATIENCE_MS = 500; // before progress is shown
const OVERTAKE_MS = 1500; // a task that is out of date is left to finish for this long, since to stop it ends a process
const TYPING_MS = 40;
const NO_SERVER = "errorstrata does not answer. Start it again, and open the new address that it prints.";

export const byId = (id) => document.getElementById(id);
const main = document.querySelector("main");

export class Page {
  // `task` gives the name of the task that draws what is now in view, and `downloadTask` makes files.
  constructor(task, downloadTask) {
    this.task = task;
    this.downloadTask = downloadTask;
    this.choices = new Choices();
    this.drawn = new Map();
    this.running = null;
    this.queue = Promise.resolve();
    this.turn = 0;
    this.typing = null;
    document.addEventListener("input", (event) => this.onInput(event.target));
    document.addEventListener("change", (event) => this.onChange(event.target));
    // A field that was drawn again while being typed in has forgotten that it changed.
    document.addEventListener("focusout", ({ target }) => target === this.typing && this.onChange(target));
    document.addEventListener("click", (event) => this.onClick(event.target.closest("button")));
    document.addEventListener("submit", (event) => this.onSubmit(event));
  }

  onInput(control) {
    if (!control.dataset.path || !["text", "number", "textarea"].includes(control.type)) return;
    const isFirstKey = this.typing !== control;
    this.typing = control;
    if (!("live" in control.dataset)) return;
    this.choices.change(this.changesOf(control), isFirstKey);
    this.outdate();
    clearTimeout(this.timer);
    this.timer = setTimeout(() => this.refresh(), TYPING_MS);
  }

  onChange(control) {
    if (!control.dataset.path) return;
    this.typing = null;
    if (!("live" in control.dataset)) this.change(this.changesOf(control));
  }

  changesOf(control) {
    const cleared = JSON.parse(control.dataset.clears ?? "[]").map((path) => [path, null]);
    return [...cleared, this.choices.read(control)];
  }

  onClick(button) {
    if (!button) return;
    const { changes, download, copies } = button.dataset;
    if (changes) this.change(JSON.parse(changes));
    if (download) this.download(download);
    if (copies) {
      getSelection().selectAllChildren(byId(copies));
      navigator.clipboard?.writeText(byId(copies).textContent).catch(() => {});
    }
    if (button.id === "again") this.refresh();
    if (button.id === "cancel") this.cancel();
    if (button.id === "undo") {
      this.typing = null;
      this.choices.undo();
      this.refresh();
    }
  }

  async onSubmit(event) {
    event.preventDefault();
    const form = event.target;
    const fields = [...form.elements].filter((field) => field.name && field.value !== "");
    const values = Object.fromEntries(fields.map((x) => [x.name, x.type === "number" ? Number(x.value) : x.value]));
    if (form.dataset.fills) {
      const text = form.dataset.template.replace(/\{(\w+)\}/g, (_, name) => values[name] ?? "");
      this.change([[JSON.parse(form.dataset.fills), text]]);
    } else if (form.dataset.lists) {
      this.change([[JSON.parse(form.dataset.lists), Object.values(values)]]);
    } else if (form.dataset.adds) {
      const headings = () => [...document.querySelectorAll("#report h4")];
      const before = headings().map((heading) => heading.textContent);
      const path = JSON.parse(form.dataset.adds);
      placeNumbers(form, values);
      await this.change([[path, [...(this.choices.get(path) ?? []), { ...values, ...JSON.parse(form.dataset.fixed) }]]]);
      (headings().find((heading) => !before.includes(heading.textContent)) ?? byId("report")).scrollIntoView();
    }
  }

  change(changes) {
    this.choices.change(changes);
    return this.refresh();
  }

  // Dims the results in view, since they are of earlier choices, and disowns any answer that is on its way.
  outdate() {
    main.ariaBusy = "true";
    main.querySelector(".current")?.classList.remove("current");
    return ++this.turn;
  }

  // Draws what is in view again.
  refresh() {
    const turn = this.outdate();
    this.show();
    const stale = this.running;
    if (stale?.overtakable) setTimeout(() => stale.control.abort(), stale.since + OVERTAKE_MS - performance.now());
    return this.inTurn(async () => {
      const isCurrent = () => turn === this.turn;
      if (!isCurrent()) return;
      const answered = await this.run(this.task(), this.choices.all, isCurrent, true);
      if (!isCurrent()) return;
      if (!answered) for (const part of main.querySelectorAll("[data-result]:not(.current)")) this.draw(part.id, "");
      main.ariaBusy = "false";
    });
  }

  download(format) {
    return this.inTurn(() => this.run(this.downloadTask, { ...this.choices.all, format }));
  }

  // Takes the choices from a spec that has been uploaded.
  async open(task, spec) {
    if (!(await this.inTurn(() => this.run(task, spec)))) throw new Error(byId("failure").textContent);
  }

  // One task at a time for each tab.
  inTurn(work) {
    this.queue = this.queue.then(work, work);
    return this.queue;
  }

  cancel() {
    if (!this.running) return;
    this.running.cancelled = true;
    this.running.control.abort();
  }

  // Gives whether the task was answered in full.
  async run(task, choices, isCurrent = () => true, overtakable = false) {
    const running = { control: new AbortController(), since: performance.now(), overtakable };
    this.running = running;
    byId("failure").hidden = true;
    byId("progress").textContent = "Working";
    const clock = setInterval(() => {
      byId("working").hidden = false;
      byId("elapsed").textContent = `${Math.round((performance.now() - running.since) / 1000)} s`;
    }, PATIENCE_MS);
    try {
      const address = `run/${task}?upload=${encodeURIComponent(choices.upload ?? "")}`;
      const response = await post(address, JSON.stringify(choices), running.control.signal);
      for await (const message of messagesOf(response)) {
        if (isCurrent()) this.receive(message);
      }
      return byId("failure").hidden;
    } catch (error) {
      if (running.cancelled) this.fail("Cancelled. Your choices are kept.", true);
      else if (isCurrent()) this.fail(error.message);
      return false;
    } finally {
      clearInterval(clock);
      byId("working").hidden = true;
      this.running = null;
    }
  }

  receive(message) {
    if (message.progress) byId("progress").textContent = message.progress;
    if (message.failure) this.fail(message.failure);
    if (message.choices) this.choices.replace(message.choices);
    if (message.changes?.length) this.choices.change(message.changes, false);
    if (message.current) byId(message.current).classList.add("current");
    if (message.file) save(message.file);
    this.choices.built = message.built ?? this.choices.built;
    for (const [id, html] of Object.entries(message.parts ?? {})) this.draw(id, html);
    this.show();
  }

  show() {
    this.choices.show(this.typing);
    for (const field of document.querySelectorAll("[data-live]")) {
      field.ariaInvalid = String(Boolean(byId(`${field.id}-remark`).querySelector(".fault")));
      if (field.value && field.closest("details")) field.closest("details").open = true;
    }
    if (byId("undo")) byId("undo").disabled = !this.choices.history.length;
  }

  // The server has escaped all text in `html`. A part is replaced only if it differs, and keeps the keyboard's place.
  draw(id, html) {
    if (this.drawn.get(id) === html) return;
    this.drawn.set(id, html);
    const part = byId(id);
    const identity = (element) => `${element.dataset.path} ${element.getAttribute("value")} ${element.textContent}`;
    const focused = part.contains(document.activeElement) ? document.activeElement : null;
    const summaries = () => [...part.querySelectorAll("summary")];
    const wasOpen = new Map(summaries().map((summary) => [summary.textContent, summary.parentElement.open]));
    const { value, selectionStart, selectionEnd } = focused ?? {};
    const wasTyping = focused && focused === this.typing;
    if (wasTyping) this.typing = null;
    part.innerHTML = html;
    this.choices.show(this.typing);
    for (const summary of summaries()) {
      summary.parentElement.open = wasOpen.get(summary.textContent) ?? summary.parentElement.open;
    }
    if (!focused) return;
    const same = [...part.querySelectorAll(focused.tagName)].find((other) => identity(other) === identity(focused));
    if (!same) part.tabIndex = -1;
    (same ?? part).focus({ preventScroll: true });
    if (same && wasTyping) [this.typing, same.value] = [same, value];
    if (same && typeof selectionStart === "number") same.setSelectionRange(selectionStart, selectionEnd);
  }

  fail(text, canRepeat = false) {
    const box = byId("failure");
    box.textContent = `${text} `;
    if (canRepeat) box.append(Object.assign(document.createElement("button"), { id: "again", textContent: "Run it again" }));
    box.hidden = false;
    box.scrollIntoView({ block: "nearest" });
  }
}

// Puts each number that has a data-place there among the values. A null in that place stands for the value called name.
function placeNumbers(form, values) {
  const { name } = values;
  if (form.querySelector("[data-names]")) delete values.name;
  for (const field of form.querySelectorAll("[data-place]")) {
    const place = JSON.parse(field.dataset.place).map((key) => key ?? name);
    const holder = place.slice(0, -1).reduce((part, key) => (part[key] ??= Object.create(null)), values);
    holder[place.at(-1)] = Number(field.value);
  }
}

export async function post(address, body, signal) {
  const response = await fetch(address, { method: "POST", body, signal }).catch(() => {
    throw new Error(NO_SERVER);
  });
  if (!response.ok) throw new Error(await response.text());
  return response;
}

async function* messagesOf(response) {
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  let rest = "";
  for (let chunk = await reader.read(); !chunk.done; chunk = await reader.read()) {
    const lines = chunk.value.split("\n");
    lines[0] = rest + lines[0];
    rest = lines.pop();
    yield* lines.map((line) => JSON.parse(line));
  }
}

function save({ name, base64 }) {
  const bytes = Uint8Array.from(atob(base64), (character) => character.charCodeAt(0));
  const href = URL.createObjectURL(new Blob([bytes], { type: "application/octet-stream" }));
  Object.assign(document.createElement("a"), { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}
