// The page of changes to the stored policy: who, when, before and after, and the way back.

import { call } from "./api.js";
import { NOUNS, accountName, differences, recordName, verbBadge } from "./changes.js";
import { button, el, empty, fill, loader, moment, muted, problem, toast } from "./dom.js";
import { choice, form, group, integer, text } from "./fields.js";
import { reviewed } from "./review.js";
import { PAGE_SIZE, expander, pager, table } from "./table.js";

/** @typedef {import("./json.js").Doc} Doc */

/**
 * @param {import("./app.js").Status} status
 * @returns {import("./app.js").View}
 */
export function historyPage(status) {
  /** @type {Doc} */
  let query = {};
  let page = 1;
  let isRestoring = false;
  const failure = el("div", { tabindex: -1 });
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

  /** @param {Doc} change */
  function row(change) {
    const { revision, time, actor, kind, id, issuer, before, after } = change;
    const name = recordName(change, status);
    const subject = `${name} at revision ${revision}`;
    const bringBack = (/** @type {string} */ version) => () =>
      restore(revision, { kind, id, issuer, version }, `Restore \`${name}\` as it was ${version} revision ${revision}?`, `Restored ${name}`);
    const undo = () => restore(revision, {}, `Undo all of revision ${revision}?`, `Undid revision ${revision}`);
    const buttons = () => [
      before !== null && button("Restore the version before", bringBack("before")),
      after !== null && button("Restore the version after", bringBack("after")),
      kind !== "revocations" && button(`Undo all of revision ${revision}`, undo),
    ];
    return {
      cells: [
        [el("strong", {}, name), el("small", {}, NOUNS[kind] ?? kind)],
        verbBadge(change),
        [accountName(actor.actor ?? actor.id, actor.issuer, status) || muted("unknown"), actor.reason && el("small", {}, actor.reason)],
        [moment(time), el("small", {}, `revision ${revision}`)],
      ],
      actions: [
        after === null && button("Restore", bringBack("before"), { class: "quiet", "aria-label": `Restore ${subject}` }),
        expander("Compare", subject, (panel) => fill(panel, differences(change), el("div", { class: "buttons" }, buttons()))),
      ],
    };
  }

  /**
   * @param {number} revision
   * @param {Doc} body
   * @param {string} question
   * @param {string} news
   */
  async function restore(revision, body, question, news) {
    if (isRestoring) return;
    isRestoring = true;
    fill(failure);
    try {
      const write = { method: "POST", path: `history/${revision}/restore`, query: { allow_unknown_roles: true }, body };
      const outcome = await reviewed(status, write, { question, verb: "Restore" });
      if (outcome === "declined") return;
      page = 1;
      await list.load();
      toast(outcome === "made" ? news : "It is already so. Nothing was changed.");
      document.querySelector("h1")?.focus();
    } catch (error) {
      fill(failure, problem(error));
      failure.focus();
    } finally {
      isRestoring = false;
    }
  }

  const criteria = group(undefined, {
    ...(status.caller.tenant === null && { kind: choice("Kind", "", ["", ...Object.keys(NOUNS)], { labels: NOUNS }) }),
    id: text("ID", ""),
    revision: integer("Revision", ""),
  });
  const search = form({ role: "search" }, criteria.node, el("button", {}, "Apply"), async () => {
    [query, page] = [criteria.read() ?? {}, 1];
    await list.load();
  });
  list.load();
  return { content: [search, failure, list.node] };
}
