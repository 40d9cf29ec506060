// Tables whose rows open in place, and the buttons that page through them.

import { button, el, fill } from "./dom.js";

/** @typedef {import("./dom.js").Child} Child */

export const PAGE_SIZE = 20;

/**
 * On a narrow screen each row is a card, and `data-label` stands in for the headings.
 * @param {string} caption
 * @param {string[]} headings
 * @param {{cells: Child[], actions: Child}[]} rows
 */
export function table(caption, headings, rows) {
  const head = headings.map((heading) => el("th", { scope: "col" }, heading));
  head.push(el("th", { scope: "col" }, el("span", { class: "unseen" }, "Actions")));
  const body = rows.map(({ cells, actions }) =>
    el(
      "tr",
      {},
      cells.map((cell, index) => el("td", { "data-label": headings[index] }, el("div", {}, cell))),
      el("td", { class: "actions" }, actions),
    ),
  );
  const parts = [el("thead", {}, el("tr", {}, head)), el("tbody", {}, body)];
  return el("div", { class: "card" }, el("table", { class: "list", "aria-label": caption }, parts));
}

/**
 * A button that opens a panel under its row. The panel's content may close it.
 * @param {string} text
 * @param {string} subject Tells this row's button from the others.
 * @param {(panel: HTMLElement, close: () => void) => unknown} render
 */
export function expander(text, subject, render) {
  /** @type {HTMLElement | null} */
  let opened = null;
  function close() {
    opened?.remove();
    opened = null;
    toggle.setAttribute("aria-expanded", "false");
    toggle.focus();
  }
  function open() {
    const panel = panelBelow(toggle);
    opened = panel.parentElement;
    render(panel, close);
  }
  const attributes = { "aria-label": `${text} ${subject}`, "aria-expanded": "false", "data-focus": subject };
  const toggle = button(text, () => (opened ? close() : open()), { class: "quiet", ...attributes });
  return toggle;
}

/**
 * Adds an empty panel under the row of a button.
 * @param {Element} toggle
 */
export function panelBelow(toggle) {
  const row = /** @type {HTMLTableRowElement} */ (toggle.closest("tr"));
  const panel = el("td", { colspan: row.cells.length });
  row.after(el("tr", { class: "panel" }, panel));
  toggle.setAttribute("aria-expanded", "true");
  return panel;
}

/**
 * @param {{page: number, shown: number, total?: number, more?: boolean}} position
 * @param {(page: number) => unknown} go
 */
export function pager({ page, shown, total, more }, go) {
  const before = (page - 1) * PAGE_SIZE;
  const range = `${before + 1}–${before + shown}${total === undefined ? "" : ` of ${total}`}`;
  const hasNext = more ?? before + shown < (total ?? 0);
  const node = el("nav", { class: "pager", "aria-label": "Pages" });
  fill(node, shown > 0 && el("span", {}, range), (page > 1 || hasNext) && [
    el("button", { type: "button", click: () => go(page - 1), disabled: page === 1, "data-focus": "previous page" }, "Previous"),
    el("button", { type: "button", click: () => go(page + 1), disabled: !hasNext, "data-focus": "next page" }, "Next"),
  ]);
  return node;
}
