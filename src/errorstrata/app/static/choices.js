// The tab's choices, and the controls that show them. choices.py describes their parts.
//
// A control's data-path is a place among the choices, and its data-kind says what is kept there:
//   text     its value (the default)       member   a list of the ticked boxes' values
//   number   its value as a number         answer   the same, but "none" and radio buttons stand alone
//   words    a list, split at semicolons   name-or-number   a whole number if it looks like one
//   yes-or-no   true or false
// Its data-clears lists the places that a change in it empties.

const MOST_UNDONE = 100;

export class Choices {
  // Session storage belongs to one tab, so two tabs never mix, and a reload loses nothing.
  constructor() {
    this.text = sessionStorage.getItem(location.pathname) ?? "{}";
    this.history = [];
    this.built = {};
  }

  // With no prototype, a column may have any name, even __proto__.
  get all() {
    const isTable = (value) => value && typeof value === "object" && !Array.isArray(value);
    return JSON.parse(this.text, (_, value) => (isTable(value) ? Object.assign(Object.create(null), value) : value));
  }

  get(path, all = this.all) {
    return path.reduce((part, key) => part?.[key], all);
  }

  // Each change is [path, value], and null removes. Unless `undoable`, it joins the change before it.
  change(changes, undoable = true) {
    const all = this.all;
    for (const [path, value] of changes) {
      const key = path.at(-1);
      const holder = path.slice(0, -1).reduce((part, name) => (part[name] ??= Object.create(null)), all);
      if (value !== null) holder[key] = value;
      else if (Array.isArray(holder)) holder.splice(key, 1);
      else delete holder[key];
    }
    this.replace(all, undoable);
  }

  replace(all, undoable = true) {
    const text = JSON.stringify(all);
    if (undoable && text !== this.text) this.history = [...this.history.slice(-MOST_UNDONE), this.text];
    this.keep(text);
  }

  undo() {
    this.keep(this.history.pop() ?? this.text);
  }

  keep(text) {
    this.text = text;
    sessionStorage.setItem(location.pathname, text);
  }

  // The change that a control now stands for.
  read(control) {
    const path = JSON.parse(control.dataset.path);
    const { value, checked } = control;
    const orNothing = (list) => (list.length ? list : null);
    switch (control.dataset.kind) {
      case "number":
        return [path, value === "" ? null : Number(value)];
      case "name-or-number":
        return [path, /^[0-9]+$/.test(value) ? Number(value) : value || null];
      case "yes-or-no":
        return [path, value === "" ? null : value === "true"];
      case "words":
        return [path, orNothing(value.split(";").map((word) => word.trim()).filter(Boolean))];
      case "member":
      case "answer": {
        const boxes = [...control.closest("fieldset").querySelectorAll("input")];
        const clashes = (box) => control.dataset.kind === "answer" && (box.value === "none") !== (value === "none");
        return [path, orNothing(boxes.filter((box) => box.checked && !(checked && clashes(box))).map((box) => box.value))];
      }
      default:
        // An empty formula is a choice too: it means no blocks, or no covariates.
        return [path, value === "" && path[0] !== "typed" ? null : value];
    }
  }

  // What the marks and answers give, where nothing was typed or chosen.
  implied(path) {
    return path.length === 2 && ["typed", "options"].includes(path[0]) ? this.built[path[1]] : undefined;
  }

  // Makes every control show its choice, but for one that is being typed in.
  show(typing = null) {
    const all = this.all;
    for (const control of document.querySelectorAll("[data-path]")) {
      const path = JSON.parse(control.dataset.path);
      const value = this.get(path, all) ?? this.implied(path) ?? control.dataset.default ?? "";
      const text = [value].flat().join("; ");
      if (control.type === "checkbox" || control.type === "radio") {
        control.checked = [value].flat().map(String).includes(control.value);
      } else if (control !== typing && control.value !== text) {
        // A saved spec may hold a value that the list does not offer, and it must not be hidden.
        if (control.options && ![...control.options].some((option) => option.value === text)) {
          control.add(new Option(text, text));
        }
        control.value = text;
      }
    }
  }
}
