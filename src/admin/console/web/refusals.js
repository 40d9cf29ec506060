// The page of the requests that this gateway has refused lately.

import { call } from "./api.js";
import { badge, button, el, empty, fill, loader, moment, muted, prose } from "./dom.js";
import { keptExplanation } from "./explanation.js";
import { form, group, text } from "./fields.js";
import { nameOf } from "./json.js";
import { PAGE_SIZE, expander, pager, table } from "./table.js";
import { tryOut } from "./try.js";

/** @typedef {import("./json.js").Doc} Doc */

/** @returns {import("./app.js").View} */
export function refusalsPage() {
  /** @type {Doc[] | null} Kept while paging, since new refusals would shift the pages. */
  let refusals = null;
  let page = 1;
  /** @type {Doc} */
  let query = {};
  const list = loader(async () => {
    const all = refusals ?? /** @type {Doc[]} */ ((await call("GET", "refusals", { query })).body);
    if (!all.length && query.search) {
      return empty("No such refusal", "Each replica keeps only its own latest refusals. The decision log has them all.");
    }
    if (!all.length) return empty("No refusals", "This gateway has refused nothing since it started.");
    const rows = all.slice((page - 1) * PAGE_SIZE, page * PAGE_SIZE).map(row);
    const turn = (/** @type {number} */ to) => (([refusals, page] = [all, to]), list.load());
    return [
      table("refusals", ["Request", "Caller", "Answer", "Time"], rows),
      pager({ page, shown: rows.length, total: all.length }, turn),
    ];
  });
  function refresh() {
    [refusals, page] = [null, 1];
    return list.load();
  }
  const criteria = group(undefined, { search: text("Request ID, caller, path, status or rule", "") });
  const search = form({ role: "search" }, criteria.node, el("button", {}, "Search"), () => {
    query = criteria.read() ?? {};
    return refresh();
  });
  refresh();
  return { action: button("Refresh", refresh), content: [search, list.node] };
}

/** @param {Doc} refused */
function row(refused) {
  const { request, caller, refusal, count } = refused;
  const line = `${request.method} ${request.path}`;
  return {
    cells: [
      el("code", {}, line),
      caller ? nameOf(caller.id ?? caller.actor) : muted(refused.identified ? "no token" : "unknown"),
      [badge(String(refusal.status), "bad"), " ", ...prose(refusal.message)],
      [moment(refused.time), count > 1 && el("small", {}, `${count} times`)],
    ],
    actions: expander("Explain", line, (panel) => fill(panel, why(refused))),
  };
}

/** @param {Doc} refused */
function why(refused) {
  const { caller, request, refusal, identified, had_body: lacksBody } = refused;
  const ids = [refused.request_id, ...refused.earlier_request_ids];
  const reference = el("small", {}, `${ids.length > 1 ? "Requests" : "Request"} ${ids.join(", ")}`);
  if (!identified) {
    const text = `It was refused before the caller was known, so no rule was asked: ${refusal.message}.`;
    return [el("p", {}, prose(text)), reference];
  }
  const change = button("Change and try again", () => tryOut({ caller, request }, { lacksBody }));
  return [keptExplanation(refused), el("div", { class: "buttons" }, change, reference)];
}
