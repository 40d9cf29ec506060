// Asks why a request is allowed or refused, and shows the answer.

import { call } from "./api.js";
import { badge, chips, el, facts, jsonBlock, muted, prose } from "./dom.js";
import { nameOf } from "./json.js";

/** @typedef {import("./json.js").Doc} Doc */
/** @typedef {import("./dom.js").Child} Child */
/** @typedef {{caller: Doc | null, request: Doc, stored?: unknown, documents?: unknown}} Question */

/** @type {Record<string, [string, "good" | "partial" | "plain"]>} */
const VERDICTS = {
  applies: ["applies", "good"],
  no_match: ["no match", "plain"],
  outranked: ["outranked", "plain"],
  gives_nothing: ["gives nothing", "partial"],
};

/**
 * A tenant's root may not see the rules, so it gets the decision alone.
 * @param {import("./app.js").Status} status
 * @param {Question} question
 */
export async function explanation(status, question) {
  const isRoot = status.caller.tenant === null;
  const { body } = await call("POST", isRoot ? "explain" : "decide", { body: isRoot ? { ...question, fetch: true } : question });
  return el("div", { class: "explanation" }, isRoot ? explained(body) : decided(body));
}

/** @param {Doc} answer */
function explained(answer) {
  const { caller, access, lookups, upstream, shown } = answer;
  const actions = Object.entries(access ?? {});
  return [
    answer.example ? refusedExample(answer.example) : outcome(answer.outcome, answer.refusal, answer.decided_by, answer.doubt),
    facts([
      ["Caller", caller ? nameOf(caller.id) || muted("no id") : muted("no token")],
      ["Roles held", caller && chips(caller.roles)],
      ["Tenant", nameOf(caller?.tenant)],
    ]),
    section("Rules considered", rules(answer)),
    ...actions.map(([action, terms]) => section(`What it may ${action}`, restrictions(terms))),
    ...answer.policy_lookups.map(lookedUp),
    lookups.length > 0 && section("Looked up first", lookups.map(sent)),
    upstream && section("Sent to the upstream", sent(upstream)),
    shown && section("What the caller would see", jsonBlock(shown)),
  ];
}

/**
 * A refusal as it was given, whatever the policy says now.
 * @param {Doc} refused
 */
export function keptExplanation({ refusal, closest }) {
  const items = (closest ?? []).map((/** @type {Doc} */ { rule, clause, reason }) =>
    el("li", {}, badge("failed", "bad"), el("div", {}, el("strong", {}, rule), el("p", {}, el("code", {}, clause), ": ", ...prose(reason)))),
  );
  const rules = items.length > 0 && section("Closest rules at the time", el("ol", { class: "rules" }, items));
  return el("div", { class: "explanation" }, outcome("refused", refusal, []), rules);
}

/**
 * `allowed` is also true of a request that is allowed only as far as can be told.
 * @param {Doc} decision
 */
function decided({ needs, refusal, example, filter, fields }) {
  if (needs === "body") return outcome("refused", { status: 400, message: "this request needs a body" }, []);
  if (!fields) return outcome("preflight", refusal, []);
  const except = fields.exclude.length ? ` except ${fields.exclude.join(", ")}` : "";
  return [
    example ? refusedExample(example) : outcome(needs ? `needs_${needs}` : "allowed", refusal, []),
    restrictions({ filter, fields: `${fields.include.join(", ").replace("*", "all")}${except}` }),
  ];
}

/**
 * What a write gets on a made-up document, where none was given.
 * @param {Doc} example
 */
function refusedExample({ stored, refusal }) {
  const note = "That is for this made-up document. To be sure of another, give it as the stored document.";
  return el("div", {}, outcome("refused", refusal, []), el("p", {}, note), jsonBlock(stored));
}

/**
 * @param {string} name
 * @param {Doc | null} refusal
 * @param {string[]} deciding
 * @param {string | null} [doubt]
 */
function outcome(name, refusal, deciding, doubt) {
  /** @type {(tone: string, title: string, text: string) => HTMLElement} */
  const banner = (tone, title, text) =>
    el("div", { class: `notice outcome ${tone}` }, el("strong", {}, title), text && el("p", {}, prose(text)));
  if (refusal) return banner("bad", `Refused with ${refusal.status}`, refusal.message);
  if (doubt) return banner("partial", "It cannot be predicted", doubt);
  if (name === "preflight") return banner("good", "A CORS preflight", "It is answered without asking any rule.");
  if (name === "needs_lookup") {
    return banner("partial", "It depends on a lookup", "The gateway would read another collection first. Give its documents for lookups.");
  }
  if (name === "needs_stored") {
    return banner("partial", "It depends on the stored document", "The gateway would look it up first. Give it as the stored document.");
  }
  return banner("good", "Allowed", deciding.length ? `by ${deciding.map((id) => `\`${id}\``).join(", ")}` : "");
}

/** @param {Doc} answer */
function rules({ rules, rules_for_others: others }) {
  const items = rules.map((/** @type {Doc} */ rule) => {
    const [verdict, tone] = VERDICTS[rule.verdict] ?? [rule.verdict, "plain"];
    const denies = rule.effect === "deny" && rule.verdict === "applies";
    const priority = rule.priority !== null && muted(` priority ${nameOf(rule.priority)}`);
    const reason = rule.clause && rule.reason.startsWith(rule.clause)
      ? [el("code", {}, rule.clause), rule.reason.slice(rule.clause.length)]
      : prose(rule.reason ?? "");
    return el(
      "li",
      {},
      denies ? badge("denies", "bad") : badge(verdict, tone),
      el("div", {}, el("strong", {}, rule.id), priority, el("p", {}, reason)),
    );
  });
  return [
    items.length ? el("ol", { class: "rules" }, items) : el("p", {}, "No rule was tried for this caller."),
    others > 0 && el("small", {}, `${others} more ${others === 1 ? "is" : "are"} for other callers.`),
  ];
}

/** @param {Doc} terms */
function restrictions({ filter, fields, fields_in_some: inSome, stamps, check }) {
  return facts([
    ["Documents", filter ? jsonBlock(filter) : "all"],
    ["Fields", prose(fields)],
    ["In some documents", inSome && prose(inSome)],
    ["Afterwards", check && jsonBlock(check)],
    ["Always set", Object.keys(stamps ?? {}).length > 0 && jsonBlock(stamps)],
  ]);
}

/** @param {Doc} lookup */
function lookedUp({ name, request, values, error }) {
  return section(`Lookup ${name}`, [sent(request), facts([["Result", values ? jsonBlock(values) : prose(error)]])]);
}

/** @param {Doc} request */
function sent({ method, url, query, headers, body }) {
  /** @type {(pairs: string[][], joint: string) => Child} */
  const list = (pairs, joint) => pairs.length > 0 && el("pre", {}, pairs.map((pair) => pair.join(joint)).join("\n"));
  return facts([
    ["Request", el("pre", {}, `${method} ${url}`)],
    ["Query", list(query, " = ")],
    ["Headers", list(headers, ": ")],
    ["Body", body && el("pre", {}, body)],
  ]);
}

/**
 * @param {string} title
 * @param {Child} content
 */
function section(title, content) {
  return el("section", {}, el("h2", {}, title), content);
}
