// The page that shows what each role may do to each collection.

import { call } from "./api.js";
import { el, empty, loader, muted } from "./dom.js";
import { form, group, text } from "./fields.js";
import { PAGE_SIZE, pager } from "./table.js";
import { tryOut } from "./try.js";

/** @typedef {import("./json.js").Doc} Doc */

const ACTIONS = ["create", "read", "update", "delete"];
/** @type {Record<string, string>} */
const LEVELS = { all: "no restriction", some: "some documents or fields", none: "refused" };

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
        const { level, request } = cell[action];
        const label = `${name}, ${action} ${collections[column]}: ${LEVELS[level]}`;
        const attributes = { type: "button", class: `mark ${level}`, title: label, "aria-label": label };
        return el("button", { ...attributes, click: () => tryOut({ caller, request }) }, action[0].toUpperCase());
      });
      return el("td", {}, buttons);
    });
    return el("tr", {}, el("th", { scope: "row" }, role === null ? muted(name) : name), marks);
  });
  const parts = [el("thead", {}, el("tr", {}, el("th", { scope: "col" }, "Role"), head)), el("tbody", {}, body)];
  return el("div", { class: "card scrolls" }, el("table", { class: "matrix", "aria-label": "Access" }, parts));
}

/** @param {number} leftOut */
function legend(leftOut) {
  const levels = Object.entries(LEVELS).map(([level, meaning]) =>
    el("span", {}, el("span", { class: `mark ${level}`, "aria-hidden": "true" }, "R"), meaning),
  );
  const method =
    "Create, read, update and delete, decided for sample requests by someone who holds only that role. " +
    "A rule that needs a particular id, claim, header or body may allow more. Choose a letter for its explanation.";
  return el(
    "div",
    { class: "key" },
    el("p", { class: "legend" }, levels),
    el("p", { class: "muted" }, method, leftOut > 0 && ` ${leftOut} more collections are not shown; ask for one by its path.`),
  );
}
