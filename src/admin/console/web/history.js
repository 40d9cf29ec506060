// The page of changes to the stored policy: who, when, before and after.

import { call } from "./api.js";
import { badge, el, empty, fill, jsonBlock, loader, moment, muted } from "./dom.js";
import { choice, form, group, text } from "./fields.js";
import { isObject, nameOf } from "./json.js";
import { PAGE_SIZE, expander, pager, table } from "./table.js";

/** @typedef {import("./json.js").Doc} Doc */

const KINDS = ["", "acl", "lookups", "roles", "permissions", "users", "tools", "models"];

/** @returns {import("./app.js").View} */
export function historyPage() {
  /** @type {Doc} */
  let query = {};
  let page = 1;
  const list = loader(async () => {
    const { body } = await call("GET", "history", { query: { ...query, page, pagesize: PAGE_SIZE } });
    const turn = (/** @type {number} */ to) => ((page = to), list.load());
    return [
      body.length
        ? table("changes", ["Record", "Change", "By", "Time"], body.map(row))
        : empty(page > 1 ? "No earlier changes" : "No changes", "Every change to a stored record is listed here."),
      pager({ page, shown: body.length, more: body.length === PAGE_SIZE }, turn),
    ];
  });
  const criteria = group(undefined, { kind: choice("Kind", "", KINDS), id: text("ID", "") });
  const search = form({ role: "search" }, criteria.node, el("button", {}, "Apply"), async () => {
    [query, page] = [criteria.read() ?? {}, 1];
    await list.load();
  });
  list.load();
  return { content: [search, list.node] };
}

/** @param {Doc} change */
function row({ revision, time, actor, kind, id, before, after }) {
  const verb = before === null ? badge("created", "good") : after === null ? badge("deleted", "bad") : badge("changed", "partial");
  return {
    cells: [
      [muted(`${kind} / `), el("strong", {}, id)],
      verb,
      nameOf(actor.actor ?? actor.id) || muted("unknown"),
      moment(time),
    ],
    actions: expander("Compare", `${id} at revision ${revision}`, (panel) => fill(panel, differences(before, after))),
  };
}

/**
 * The members that differ.
 * @param {unknown} before
 * @param {unknown} after
 */
function differences(before, after) {
  const members = (/** @type {unknown} */ side) =>
    new Map(Object.entries(isObject(side) ? side : side === null ? {} : { content: side }));
  const [old, now] = [members(before), members(after)];
  const keys = [...new Set([...old.keys(), ...now.keys()])];
  /** @type {(value: unknown, side: string) => HTMLElement} */
  const cell = (value, side) => el("td", { class: side }, value === undefined ? muted("absent") : jsonBlock(value));
  const rows = keys
    .filter((key) => JSON.stringify(old.get(key)) !== JSON.stringify(now.get(key)))
    .map((key) => el("tr", {}, el("th", { scope: "row" }, key), cell(old.get(key), "before"), cell(now.get(key), "after")));
  const head = el("tr", {}, ["Field", "Before", "After"].map((title) => el("th", { scope: "col" }, title)));
  return el("table", { class: "differences", "aria-label": "Differences" }, el("thead", {}, head), el("tbody", {}, rows));
}
