// Every change is previewed, shown with its warnings, and sent only once it is confirmed.

import { call } from "./api.js";
import { NOUNS, differences, recordName, verbBadge } from "./changes.js";
import { badge, confirmed, el, facts, jsonBlock, muted, prose } from "./dom.js";

/** @typedef {import("./json.js").Doc} Doc */
/** @typedef {import("./app.js").Status} Status */
/** @typedef {{method: string, path: string, query?: Doc, body?: unknown, etag?: string | null}} Write */
/** @typedef {{question: string, consequence?: string, verb: string, isDangerous?: boolean}} Wording */

/** @type {Record<string, [string, "bad" | "partial" | "plain"]>} */
const FINDINGS = { gain: ["gain", "bad"], cannot_tell: ["cannot tell", "partial"], loss: ["loss", "plain"] };
/** @type {Record<string, string>} */
const VERDICTS = { gain: "Someone gains access", cannot_tell: "A gain of access cannot be ruled out", no_gain: "Nobody gains access" };

/**
 * @param {Status} status
 * @param {Write} write
 * @param {Wording} wording
 * @param {(preview: Doc) => unknown} [onPreview]
 * @returns {Promise<"made" | "unchanged" | "declined">}
 */
export async function reviewed(status, { method, path, ...options }, wording, onPreview) {
  const { question, consequence = "It takes effect at once.", verb, isDangerous = false } = wording;
  const { body: preview } = await call(method, path, { ...options, query: { ...options.query, preview: true } });
  onPreview?.(preview);
  const isChange = preview.changes_total > 0;
  const details = [warnings(preview.warnings), access(preview.diff), changes(status, preview)];
  const isSafe = !isDangerous && !preview.warnings.length;
  if (isChange && !(await confirmed(question, consequence, verb, { details, isDangerous, isSafe }))) return "declined";
  // With nothing to change, this still waits until an earlier attempt is durable.
  await call(method, path, options);
  dispatchEvent(new Event("policychange"));
  return isChange ? "made" : "unchanged";
}

/** @param {Doc[]} all */
function warnings(all) {
  const items = all.map(({ code, message, advice, new: isNew }) =>
    el("li", {}, prose(message), el("small", {}, prose(`${advice} [${code}]${isNew ? "" : " It had this warning before."}`))),
  );
  const title = all.length === 1 ? "1 warning" : `${all.length} warnings`;
  return all.length > 0 && el("section", { class: "notice partial", "aria-label": "Warnings" }, el("h3", {}, title), el("ul", {}, items));
}

/** @param {Doc | null} diff */
function access(diff) {
  const { verdict = "cannot_tell", findings = [], gains = 0, cannot_tell: doubts = 0, losses = 0, complete = true } = diff ?? {};
  const items = findings.map((/** @type {Doc} */ finding) => {
    const { change, who, summary, requests, sample } = finding;
    const headline = [badge(...FINDINGS[change]), " ", el("strong", {}, who.text), " ", ...prose(summary)];
    const evidence = facts([
      ["Requests", requests.join(", ")],
      ["Sample", sample && jsonBlock(sample)],
      ["Before", finding.old?.text],
      ["After", finding.new?.text],
    ]);
    return evidence.hasChildNodes() ? el("details", {}, el("summary", {}, headline), evidence) : el("div", {}, headline);
  });
  const rest = gains + doubts + losses - findings.length;
  return el(
    "section",
    { "aria-label": "Access" },
    el("h3", {}, VERDICTS[verdict]),
    items,
    rest > 0 && muted(`and ${rest} more`),
    !complete && muted("The change is too large to be compared in full."),
  );
}

/**
 * @param {Status} status
 * @param {Doc} preview
 */
function changes(status, { changes: listed, changes_total: total }) {
  const items = listed.map((/** @type {Doc} */ change) => {
    const name = [muted(`${NOUNS[change.kind] ?? change.kind} `), el("strong", {}, recordName(change, status)), verbBadge(change)];
    const open = total === 1 && change.before !== null && change.after !== null;
    return el("details", { open }, el("summary", {}, name), differences(change));
  });
  const rest = total > listed.length && muted(`and ${total - listed.length} more`);
  return el("section", { "aria-label": "Records" }, el("h3", {}, total === 1 ? "1 record" : `${total} records`), items, rest);
}
