// Form fields. Each has a node to show, and reads back a JSON value or `undefined` when empty.

import { button, el, fill, newId, problem, prose } from "./dom.js";
import { format, isObject, listOf, nameOf, parse } from "./json.js";
import { typing } from "./unsaved.js";

/** @typedef {import("./json.js").Doc} Doc */
/** @typedef {import("./dom.js").Child} Child */
/** @typedef {{node: HTMLElement, read: () => any}} Field */
/** @typedef {HTMLInputElement | HTMLTextAreaElement | HTMLSelectElement} Control */
/** @typedef {{hint?: string, example?: string, required?: boolean, fixed?: boolean, wide?: boolean, code?: boolean}} Options */

/** What is typed cannot be sent. The field has already said why. */
class InputError extends Error {}

/**
 * @param {string} label
 * @param {unknown} value
 * @param {Options} options
 */
export function text(label, value, options = {}) {
  return labelled(label, el("input", { value: nameOf(value) }), options, (typed) => typed);
}

/**
 * One name. Elsewhere commas separate names, so here one counts only in quotes.
 * @param {string} label
 * @param {unknown} value
 * @param {Options} options
 */
export function oneName(label, value, options = {}) {
  const name = nameOf(value);
  const shown = !options.fixed && /,|^"/.test(name) ? JSON.stringify(name) : name;
  return labelled(label, el("input", { value: shown }), options, (typed) => {
    if (typed.startsWith('"')) return parseTyped(typed);
    if (typed.includes(",")) throw new Error("This takes one name. If the comma is a part of it, put the name in double quotes.");
    return typed;
  });
}

/**
 * @param {string} label
 * @param {unknown} value
 * @param {Options} options
 */
export function integer(label, value, options = {}) {
  return labelled(label, el("input", { value: nameOf(value) }), options, (typed) => {
    if (!/^(0|-?[1-9]\d*)$/.test(typed)) throw new Error("Write a whole number.");
    return parse(typed);
  });
}

/**
 * A moment to come, typed as how long from now or as a time with its zone.
 * @param {string} label
 * @param {unknown} value
 * @param {Options} options
 */
export function deadline(label, value, options = {}) {
  /** @type {Record<string, number>} */
  const seconds = { s: 1, m: 60, h: 3600, d: 86400 };
  /** @type {Map<string, number>} A duration is counted once, so a save that is repeated is the same. */
  const counted = new Map();
  return labelled(label, el("input", { value: nameOf(value) }), options, (typed) => {
    const [, count, unit] = typed.match(/^(\d{1,6}) ?([smhd])$/) ?? [];
    if (unit && !(Number(counted.get(typed)) > Date.now())) counted.set(typed, Date.now() + Number(count) * seconds[unit] * 1000);
    if (!unit && !/^\d{4}-\d\d-\d\dT.*(Z|[+-]\d\d:\d\d)$/.test(typed)) {
      throw new Error("Write a duration such as 15m, 2h or 7d, or a time such as 2030-01-31T17:00:00Z.");
    }
    const time = counted.get(typed) ?? Date.parse(typed);
    if (!(time > Date.now())) throw new Error("This is not a time to come.");
    return unit ? new Date(time).toISOString() : typed;
  });
}

/**
 * A tenant is compared with its type, so `7` and `"7"` differ.
 * @param {unknown} value
 * @param {Options} options
 */
export function tenant(value, options = {}) {
  const isJson = (/** @type {string} */ typed) => /^([1-9]\d*$|["{])/.test(typed);
  const shown = typeof value === "string" && !isJson(value) ? value : JSON.stringify(value ?? undefined);
  const hint = "Digits are a number, unless in quotes.";
  return labelled("Tenant", el("input", { value: shown }), { hint, ...options }, (typed) =>
    isJson(typed) ? parseTyped(typed) : typed,
  );
}

/**
 * Names with commas between them. A JSON list says what commas cannot.
 * @param {string} label
 * @param {unknown} value
 * @param {Options & {showEmpty?: boolean}} options
 */
export function names(label, value, options = {}) {
  const items = listOf(value).map(nameOf);
  const needsJson = items.length ? items.some((item) => /,|^[[\s]|\s$|\n/.test(item)) : value && options.showEmpty;
  const input = el("input", { value: needsJson ? JSON.stringify(items) : items.join(", ") });
  return labelled(label, input, options, (typed) => {
    if (typed.startsWith("[")) return parseTyped(typed);
    const all = typed.split(",").flatMap((name) => name.trim() || []);
    if (!all.length) throw new Error("Write a name.");
    return all;
  });
}

/**
 * @param {string} label
 * @param {unknown} value
 * @param {Options} options
 */
export function json(label, value, options = {}) {
  const shown = format(value ?? undefined);
  const area = el("textarea", { rows: Math.min(shown.split("\n").length, 16) }, shown);
  return labelled(label, area, { code: true, ...options }, parseTyped);
}

/**
 * @param {string} label
 * @param {unknown} value
 * @param {string[]} choices
 * @param {Options & {labels?: Record<string, string>}} options
 */
export function choice(label, value, choices, options = {}) {
  const chosen = nameOf(value);
  const all = chosen && !choices.includes(chosen) ? [...choices, chosen] : choices;
  const items = all.map((item) => el("option", { value: item, selected: item === chosen }, options.labels?.[item] ?? (item || "any")));
  return labelled(label, el("select", {}, items), options, (typed) => typed);
}

/**
 * @param {string} label
 * @param {unknown} value
 * @returns {Field}
 */
export function flag(label, value) {
  const box = el("input", { type: "checkbox", checked: value === true });
  return { node: el("label", { class: "flag" }, box, prose(label)), read: () => box.checked || undefined };
}

/**
 * An object. Members that it has no field for, or whose field is left alone, stay as they were.
 * @param {unknown} original
 * @param {Record<string, Field>} fields
 * @returns {Field & {changes: () => Doc}}
 */
export function group(original, fields) {
  const entries = Object.entries(fields);
  // A stored value that its field would refuse is kept too, so what is compared is the typing.
  const initial = entries.map(([, field]) => typing(field.node));
  const changes = () => {
    const changed = entries.filter(([, field], index) => !isObject(original) || typing(field.node) !== initial[index]);
    return Object.fromEntries(changed.map(([key, field]) => [key, field.read()]));
  };
  const read = () => {
    const members = Object.entries({ ...(isObject(original) ? original : {}), ...changes() });
    const present = members.filter(([, value]) => value !== undefined);
    return present.length ? Object.fromEntries(present) : undefined;
  };
  return { node: el("div", { class: "fields" }, entries.map(([, field]) => field.node)), read, changes };
}

/**
 * @param {string} title
 * @param {boolean} open
 * @param {Field} field
 * @returns {Field}
 */
export function folded(title, open, field) {
  return { ...field, node: el("details", { class: "wide", open }, el("summary", {}, title), field.node) };
}

/**
 * A list of objects, with a row of fields for each.
 * @param {string} title
 * @param {string} noun
 * @param {unknown} items
 * @param {(item: Doc) => Record<string, Field>} fieldsOf
 * @returns {Field}
 */
export function rows(title, noun, items, fieldsOf) {
  /** @type {Set<Field>} */
  const present = new Set();
  const list = el("div", { class: "rows" });
  /** @param {Doc | undefined} item */
  function add(item) {
    const field = group(item, fieldsOf(item ?? {}));
    const remove = () => {
      present.delete(field);
      row.remove();
      adder.focus();
    };
    const row = el("div", { class: "row", role: "group", "aria-label": noun }, field.node);
    row.append(button("Remove", remove, { class: "quiet", "aria-label": `Remove ${noun}` }));
    present.add(field);
    list.append(row);
    return row;
  }
  const adder = button(`Add ${noun}`, () => add(undefined).querySelector("input")?.focus());
  listOf(items).forEach(add);
  return {
    node: el("fieldset", { class: "wide" }, el("legend", {}, title), list, adder),
    read: () => (present.size ? [...present].map((field) => field.read()) : undefined),
  };
}

/**
 * A form that runs one `submit` at a time and shows why it failed.
 * @param {import("./dom.js").Attributes} attributes
 * @param {Child} content
 * @param {Child} buttons
 * @param {() => Promise<unknown>} submit
 * @param {(error: unknown) => HTMLElement} describe
 */
export function form(attributes, content, buttons, submit, describe = problem) {
  const failure = el("div", { class: "failure" });
  const node = el("form", { novalidate: true, ...attributes }, content, failure, el("div", { class: "buttons" }, buttons));
  node.addEventListener("submit", async (event) => {
    event.preventDefault();
    if (node.hasAttribute("aria-busy")) return;
    node.setAttribute("aria-busy", "true");
    fill(failure);
    try {
      await submit();
    } catch (error) {
      if (!(error instanceof InputError)) fill(failure, describe(error));
    }
    node.removeAttribute("aria-busy");
  });
  return node;
}

/**
 * @template {Control} C
 * @param {string} label
 * @param {C} control
 * @param {Options} options
 * @param {(typed: string) => unknown} convert Throws to refuse the text.
 * @returns {Field & {control: C}}
 */
export function labelled(label, control, options, convert) {
  const { hint, example, required = false, fixed = false, wide, code = false } = options;
  const note = el("div", { class: "hint", id: newId() }, prose(hint ?? ""));
  const fault = el("div", { class: "fault", id: newId() });
  Object.assign(control, { id: newId(), required, readOnly: fixed, spellcheck: false, autocomplete: "off" });
  control.setAttribute("autocapitalize", "off");
  control.setAttribute("aria-describedby", `${fault.id} ${note.id}`);
  control.classList.toggle("code", code);
  // Marked, or an example of a filter would pass for one that is in force.
  if (example) control.setAttribute("placeholder", `e.g. ${example}`);
  control.addEventListener("input", () => {
    control.removeAttribute("aria-invalid");
    fill(fault);
  });

  function read() {
    const typed = control.value.trim();
    try {
      if (!typed && required) throw new Error("This is required.");
      return typed ? convert(typed) : undefined;
    } catch (error) {
      fill(fault, /** @type {Error} */ (error).message);
      control.setAttribute("aria-invalid", "true");
      control.closest("details")?.setAttribute("open", "");
      control.focus();
      throw new InputError();
    }
  }
  const caption = el("label", { for: control.id }, label);
  return { node: el("div", { class: wide ? "field wide" : "field" }, caption, control, fault, note), control, read };
}

/** @param {string} typed */
function parseTyped(typed) {
  let value;
  try {
    value = parse(typed);
  } catch (error) {
    throw new Error(`This is not JSON: ${/** @type {Error} */ (error).message}`, { cause: error });
  }
  // The last of two would win, and a condition would silently be lost.
  const keys = (/** @type {string} */ json) => json.replace(/"(?:[^"\\]|\\.)*"/g, "").split(":").length;
  if (keys(typed) !== keys(JSON.stringify(value))) throw new Error("An object has the same key twice.");
  return value;
}
