// The only maker of elements. A string becomes a text node, so stored text is never markup.

import { format, listOf, nameOf } from "./json.js";

/** @typedef {Node | string | false | null | undefined} Leaf */
/** @typedef {Leaf | Leaf[]} Child */
/** @typedef {Record<string, string | number | boolean | undefined | ((event: Event) => unknown)>} Attributes */

const TOAST_MS = 5000;
let lastId = 0;
let toastTimer = 0;

/**
 * A function among the attributes listens for the event of that name.
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Attributes} attributes
 * @param {Child[]} children
 */
export function el(tag, attributes = {}, ...children) {
  const element = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") element.addEventListener(name, value);
    else if (value === true) element.setAttribute(name, "");
    else if (value !== false && value !== undefined) element.setAttribute(name, String(value));
  }
  fill(element, ...children);
  return element;
}

/**
 * @param {Element} element
 * @param {Child[]} children
 */
export function fill(element, ...children) {
  element.replaceChildren(...children.flat().flatMap((child) => (child ? [child] : [])));
}

export function newId() {
  return `e${++lastId}`;
}

/**
 * A double click counts once, also if its second half lands on a button that has just appeared.
 * @param {Child} text
 * @param {(event: Event) => unknown} click
 * @param {Attributes} attributes
 */
export function button(text, click, attributes = {}) {
  const once = (/** @type {Event} */ event) => /** @type {MouseEvent} */ (event).detail < 2 && click(event);
  return el("button", { type: "button", click: once, ...attributes }, text);
}

/**
 * A message in which `this` is code.
 * @param {string} text
 */
export function prose(text) {
  return text.split(/`([^`]+)`/).map((part, index) => (index % 2 ? el("code", {}, part) : part));
}

/**
 * @param {string} text
 * @param {"good" | "partial" | "bad" | "plain"} tone
 */
export function badge(text, tone = "plain") {
  return el("span", { class: `badge ${tone}` }, text);
}

/** @param {unknown} names */
export function chips(names) {
  const items = listOf(names).map((name) => el("span", { class: "chip" }, nameOf(name)));
  return items.length ? el("span", { class: "chips" }, items) : muted("none");
}

/** @param {string} text */
export function muted(text) {
  return el("span", { class: "muted" }, text);
}

/** @param {unknown} value */
export function jsonBlock(value) {
  return el("pre", {}, format(value));
}

/** @param {any} value RFC 3339, or a date of extended JSON. */
export function moment(value) {
  const written = nameOf(value?.$date ?? value);
  const time = new Date(/^-?\d+$/.test(written) ? Number(written) : written);
  const [iso, text] = [time.toJSON() ?? written, time.toLocaleString(undefined, { dateStyle: "medium", timeStyle: "medium" })];
  return el("time", { datetime: iso, title: iso }, text);
}

/**
 * Terms with no description are left out.
 * @param {[string, Child][]} entries
 */
export function facts(entries) {
  const given = entries.filter(([, description]) => description);
  const pairs = given.flatMap(([term, description]) => [el("dt", {}, term), el("dd", {}, description)]);
  return el("dl", { class: "facts" }, pairs);
}

/**
 * @param {string} title
 * @param {string} advice
 */
export function empty(title, advice) {
  return el("div", { class: "empty" }, el("strong", {}, title), el("p", {}, prose(advice)));
}

/**
 * @param {unknown} error
 * @param {Child} remedy
 */
export function problem(error, remedy = null) {
  const { message, details = [] } = /** @type {Error & {details?: string[]}} */ (error);
  const list = details.length > 0 && el("ul", {}, details.map((detail) => el("li", {}, prose(detail))));
  return el("div", { class: "notice bad", role: "alert" }, el("strong", {}, prose(message)), list, remedy);
}

/** @param {string} text */
export function toast(text) {
  const region = /** @type {HTMLElement} */ (document.getElementById("toast"));
  fill(region, el("p", {}, text));
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => fill(region), TOAST_MS);
}

/**
 * A region that shows what `render` makes, or why it failed. Only the latest call is shown.
 * @param {() => Promise<Child>} render
 * @param {() => void} [onShown]
 */
export function loader(render, onShown) {
  const node = el("div", { class: "loaded" });
  let latest = 0;
  async function load() {
    const mine = ++latest;
    node.setAttribute("aria-busy", "true");
    const content = await render().catch((error) => problem(error, button("Try again", load)));
    if (mine !== latest) return;
    const active = document.activeElement;
    const focused = node.contains(active) && active?.getAttribute("data-focus");
    fill(node, content);
    node.removeAttribute("aria-busy");
    onShown?.();
    // An element that was only moved has lost the focus too.
    if (active instanceof HTMLElement && active.isConnected) active.focus({ preventScroll: true });
    else if (focused) refocus(node, focused);
  }
  return { node, load };
}

/**
 * Gives the focus to the element whose `data-focus` is `key`, else to the page's heading.
 * @param {Element} within
 * @param {string} key
 */
export function refocus(within, key) {
  const target = within.querySelector(`[data-focus="${CSS.escape(key)}"]:enabled`) ?? document.querySelector("h1");
  if (target instanceof HTMLElement) target.focus();
}

/**
 * Asks in a modal dialog. Escape says no, and so does the default button unless yes `isSafe`.
 * @param {string} question
 * @param {string} consequence
 * @param {string} verb
 * @param {{details?: Child, decline?: string, isDangerous?: boolean, isSafe?: boolean}} options
 * @returns {Promise<boolean>}
 */
export function confirmed(question, consequence, verb, { details, decline = "Cancel", isDangerous = true, isSafe = false } = {}) {
  const [title, text] = [newId(), newId()];
  // A key that is still held from opening the dialog must not answer it.
  const keydown = (/** @type {Event} */ event) => {
    const { repeat, key } = /** @type {KeyboardEvent} */ (event);
    if (repeat && ["Enter", " "].includes(key)) event.preventDefault();
  };
  /** @type {HTMLDialogElement} */
  const dialog = el(
    "dialog",
    { role: "alertdialog", class: details ? "review" : undefined, "aria-labelledby": title, "aria-describedby": text, keydown },
    el("h2", { id: title }, prose(question)),
    el("p", { id: text }, consequence),
    details && el("div", { class: "details" }, details),
    el(
      "div",
      { class: "buttons" },
      button(decline, () => dialog.close(), { autofocus: !isSafe }),
      button(verb, () => dialog.close("yes"), { class: isDangerous ? "danger" : "primary", autofocus: isSafe }),
    ),
  );
  document.getElementById("app")?.append(dialog);
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.addEventListener("close", () => {
      dialog.remove();
      resolve(dialog.returnValue === "yes");
    });
  });
}
