// The page that shows what each role may do to each collection.

import { call } from "./api.js";
import { el, empty, fill, loader, muted, prose } from "./dom.js";
import { form, group, text } from "./fields.js";
import { PAGE_SIZE, pager } from "./table.js";
import { tryOut } from "./try.js";

/** @typedef {import("./json.js").Doc} Doc */

const ACTIONS = ["create", "read", "update", "delete"];
/** @type {Record<string, string>} */
const LEVELS = { all: "no restriction", some: "some documents or fields", depends: "depends", none: "refused" };

/**
 * @param {import("./app.js").Status} status
 * @returns {import("./app.js").View}
 */
export function matrixPage(status) {
  /** @type {Doc} */
  let query = {};
  let page = 1;
  const matrix = loader(async () => {
    const { body } = await call("GET", "access", { query: { ...query, page, pagesize: PAGE_SIZE } });
    if (!body.collections.length) return empty("No rule names a collection", "Give a collection's path above to see who reaches it.");
    const turn = (/** @type {number} */ to) => ((page = to), matrix.load());
    return [
      grid(body),
      legend(body.collections_left_out),
      pager({ page, shown: body.rows.length, total: body.total }, turn),
    ];
  });
  const criteria = group(undefined, {
    path: text("Collection path", "", { example: "/orders", code: true }),
    ...(status.multi_tenant && { tenant_Id: text("Tenant", "") }),
  });
  const search = form({ role: "search" }, criteria.node, el("button", {}, "Apply"), async () => {
    [query, page] = [criteria.read() ?? {}, 1];
    await matrix.load();
  });
  matrix.load();
  return { content: [search, matrix.node] };
}

/** @param {Doc} matrix */
function grid({ collections, rows }) {
  const head = collections.map((/** @type {string} */ path) => el("th", { scope: "col" }, el("code", {}, path)));
  const body = rows.map((/** @type {Doc} */ { role, caller, cells }) => {
    const name = role ?? (caller ? "Any token" : "No token");
    const marks = cells.map((/** @type {Doc} */ cell, /** @type {number} */ column) => {
      const buttons = ACTIONS.map((action) => {
        const { level, depends_on: causes, request, caller: sender } = cell[action];
        const label = `${name}, ${action} ${collections[column]}: ${LEVELS[level]}${causes.length ? ` on ${causes.join(", ")}` : ""}`;
        const attributes = { type: "button", class: `mark ${level}`, title: label, "aria-label": label, tabindex: -1 };
        const click = () => tryOut({ caller: sender ?? caller, request: request ?? { path: collections[column] } });
        return el("button", { ...attributes, click }, action[0].toUpperCase());
      });
      return el("td", {}, buttons);
    });
    return el("tr", {}, el("th", { scope: "row" }, role === null ? muted(name) : name), marks);
  });
  const parts = [el("thead", {}, el("tr", {}, el("th", { scope: "col" }, "Role"), head)), el("tbody", {}, body)];
  const table = el("table", { class: "matrix", "aria-label": "Access" }, parts);
  const caption = el("p", { class: "caption", "aria-hidden": "true" }, muted("Point at a letter, or move to it with the arrow keys, to read it in words."));
  for (const type of ["focusin", "mouseover"]) {
    table.addEventListener(type, ({ target }) => target instanceof HTMLButtonElement && fill(caption, prose(target.title)));
  }
  moveByArrows(table, collections.length * ACTIONS.length);
  return el("div", { class: "card" }, el("div", { class: "scrolls" }, table), caption);
}

/**
 * Makes the table one stop for Tab, as it can have thousands of letters.
 * @param {HTMLElement} table
 * @param {number} width The letters in a row.
 */
function moveByArrows(table, width) {
  const letters = [...table.querySelectorAll("button")];
  /** @type {Record<string, number>} */
  const steps = { ArrowLeft: -1, ArrowRight: 1, ArrowUp: -width, ArrowDown: width };
  letters[0]?.setAttribute("tabindex", "0");
  table.addEventListener("keydown", (event) => {
    const from = /** @type {HTMLButtonElement} */ (event.target);
    const to = letters[letters.indexOf(from) + steps[event.key]];
    if (!to || event.altKey) return;
    event.preventDefault();
    table.querySelector('[tabindex="0"]')?.setAttribute("tabindex", "-1");
    to.tabIndex = 0;
    to.focus();
  });
}

/** @param {number} leftOut */
function legend(leftOut) {
  const levels = Object.entries(LEVELS).map(([level, meaning]) =>
    el("span", {}, el("span", { class: `mark ${level}`, "aria-hidden": "true" }, "R"), meaning),
  );
  const method =
    "Create, read, update and delete, for every caller who holds only that role. Where a claim, a header, the body " +
    "or the like decides, the letter says so. Choose a letter to have one such request explained.";
  return el(
    "div",
    { class: "key" },
    el("p", { class: "legend" }, levels),
    el("p", { class: "muted" }, method, leftOut > 0 && ` ${leftOut} more collections are not shown; ask for one by its path.`),
  );
}
