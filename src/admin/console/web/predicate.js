// The predicate field: checked by the gateway's own parser as one types, with patterns to insert.

import { call } from "./api.js";
import { button, el, fill, muted, prose } from "./dom.js";
import { labelled } from "./fields.js";
import { nameOf } from "./json.js";

const PAUSE_MS = 200;
const PATTERNS = [
  ["One path", "path('/orders')"],
  ["A path and all below it", "path-prefix('/orders')"],
  ["One document", "path-template('/orders/{id}')"],
  ["A path's ending", "path-suffix('/_size')"],
  ["A regular expression", "regex('^/orders/[0-9]+$')"],
  ["Reads", "method(GET)"],
  ["Either method", "(method(GET) or method(PATCH))"],
  ["All but deletes", "not method(DELETE)"],
  ["The caller's own document", "path-template('/users/{id}') and equals(${id}, @user._id)"],
  ["Only these fields in the body", "bson-request-whitelist(item, qty)"],
  ["Never this parameter", "qparams-blacklist(filter)"],
];

/**
 * @param {unknown} value
 * @returns {import("./fields.js").Field}
 */
export function predicateField(value) {
  const area = el("textarea", { rows: 2 }, nameOf(value));
  const options = { required: true, wide: true, code: true, example: "path-prefix('/orders') and method(GET)" };
  const field = labelled("Predicate", area, options, (typed) => typed);
  const verdict = el("div", { class: "verdict", role: "status" });
  let timer = 0;

  async function check() {
    const predicate = area.value;
    const answer = await call("POST", "check-predicate", { body: { predicate } }).catch(() => null);
    if (area.value !== predicate) return;
    if (!answer) return fill(verdict, muted("The predicate could not be checked."));
    const { error } = answer.body;
    area.setAttribute("aria-invalid", String(Boolean(error)));
    fill(verdict, error ? mistake(predicate, error) : el("span", { class: "valid" }, "The predicate is valid."));
  }
  area.addEventListener("input", () => {
    clearTimeout(timer);
    if (area.value.trim()) timer = setTimeout(check, PAUSE_MS);
    else fill(verdict);
  });

  field.node.append(verdict, helper(area));
  return field;
}

/**
 * @param {string} predicate
 * @param {{message: string, help: string | null, start: number, end: number}} error
 */
function mistake(predicate, { message, help, start, end }) {
  const characters = [...predicate];
  const part = (/** @type {number} */ from, to = Infinity) => characters.slice(from, to).join("");
  return [
    el("pre", {}, part(0, start), el("mark", {}, part(start, end) || " "), part(end)),
    el("p", { class: "fault" }, prose(help ? `${message}; ${help}` : message)),
  ];
}

/** @param {HTMLTextAreaElement} area */
function helper(area) {
  /** @param {string} pattern */
  function append(pattern) {
    area.value = extended(area.value.trimEnd(), pattern);
    area.focus();
    area.dispatchEvent(new Event("input"));
  }
  const patterns = PATTERNS.map(([goal, pattern]) =>
    button([el("span", {}, goal), el("code", {}, pattern)], () => append(pattern)),
  );
  return el("details", {}, el("summary", {}, "Predicate helper"), el("div", { class: "patterns" }, patterns));
}

/**
 * Adds a pattern so that it holds for all that stands before it: `and` binds tighter than `or`.
 * @param {string} before
 * @param {string} pattern
 */
function extended(before, pattern) {
  // Quoted values and comments are one token each, whatever they hold.
  const all = [...before.matchAll(/^[ \t]*#.*|'(?:\\'|[^'\n])*'|"(?:\\"|[^"\n])*"|[()[\]{},=]|[^\s()[\]{},='"]+/gm)];
  const isComment = (/** @type {RegExpMatchArray | undefined} */ token) => token?.[0].trimStart().startsWith("#");
  const tokens = all.filter((token) => !isComment(token));
  /** For each bracket that is still open, where its content starts and whether that has an `or`. */
  const levels = [{ start: tokens[0]?.index ?? 0, hasOr: false }];
  for (const { 0: text, index } of tokens) {
    if ("([{".includes(text)) levels.push({ start: index + 1, hasOr: false });
    else if (")]}".includes(text) && levels.length > 1) levels.pop();
    else if (text === "or") levels[levels.length - 1].hasOr = true;
  }
  const last = tokens.at(-1);
  const gap = isComment(all.at(-1)) ? "\n" : !last || last[0] === "(" ? "" : " ";
  if (!last || ["(", "or"].includes(last[0])) return before + gap + pattern;
  if (last[0] === "not") return before + gap + (/ and /.test(pattern) ? `(${pattern})` : pattern);
  const { start, hasOr } = levels[levels.length - 1];
  const isJoined = last[0] === "and";
  const final = tokens[tokens.length - (isJoined ? 2 : 1)] ?? last;
  const end = final.index + final[0].length;
  const whole = hasOr ? `${before.slice(0, start)}(${before.slice(start, end)})${before.slice(end)}` : before;
  return whole + gap + (isJoined ? "" : "and ") + pattern;
}
