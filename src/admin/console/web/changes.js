// How a change to a record is shown, in the history and before it is made.

import { badge, el, jsonBlock, muted } from "./dom.js";
import { isObject, nameOf } from "./json.js";

/** @typedef {import("./json.js").Doc} Doc */

/** @type {Record<string, string>} */
export const NOUNS = {
  acl: "permission",
  lookups: "lookup",
  roles: "role",
  permissions: "collection permission",
  models: "CRUD groups",
  users: "user",
  tools: "tool",
  revocations: "revocation",
};
/** @type {Record<string, string>} What a revocation can name. */
export const SUBJECTS = { user: "user", jti: "token", sid: "session", sub: "subject" };
const TIMESTAMPS = ["createdAt", "updatedAt"];

/**
 * A collection permission's id says nothing, so it is named by what it grants.
 * @param {Doc} permission
 * @param {import("./app.js").Status} status
 */
export function permissionName({ role_Id, action, collection, tenant_Id }, status) {
  const tenant = status.caller.tenant === null && nameOf(tenant_Id);
  return [role_Id, action, collection, ...(tenant ? ["for", tenant] : [])].map(nameOf).join(" ");
}

/**
 * With several issuers, an id alone names nobody.
 * @param {unknown} id
 * @param {unknown} issuer
 * @param {import("./app.js").Status} status
 */
export function accountName(id, issuer, { issuers, caller }) {
  const isPlain = !issuer || (!issuers?.[1] && issuer === caller.issuer);
  return isPlain ? nameOf(id) : `${nameOf(id)} (${nameOf(issuer)})`;
}

/**
 * @param {Doc} change
 * @param {import("./app.js").Status} status
 */
export function recordName({ kind, id, issuer, before, after }, status) {
  const record = isObject(after ?? before) ? (after ?? before) : {};
  if (kind === "permissions" && record.role_Id) return permissionName(record, status);
  if (kind === "revocations") return revocationName(record) || id;
  const title = kind === "roles" && nameOf(record.title ?? record.name);
  return title && title !== id ? `${id} (${title})` : accountName(id, issuer, status);
}

/** @param {Doc} revocation */
export function revocationName(revocation) {
  const named = Object.entries(SUBJECTS).flatMap(([key, noun]) => (key in revocation ? [`${noun} ${nameOf(revocation[key])}`] : []));
  return named.join(", ") + (revocation.issuer ? ` (${nameOf(revocation.issuer)})` : "");
}

/** @param {Doc} change */
export function verbBadge({ before, after }) {
  return before === null ? badge("created", "good") : after === null ? badge("deleted", "bad") : badge("changed", "partial");
}

/**
 * The members that differ.
 * @param {Doc} change
 */
export function differences({ before, after }) {
  const members = (/** @type {unknown} */ side) =>
    new Map(Object.entries(isObject(side) ? side : side === null ? {} : { content: side }));
  const [old, now] = [members(before), members(after)];
  const keys = [...new Set([...old.keys(), ...now.keys()])];
  /** @type {(value: unknown, side: string) => HTMLElement} */
  const cell = (value, side) => el("td", { class: side }, value === undefined ? muted("absent") : jsonBlock(value));
  const rows = keys
    .filter((key) => !TIMESTAMPS.includes(key) && JSON.stringify(old.get(key)) !== JSON.stringify(now.get(key)))
    .map((key) => el("tr", {}, el("th", { scope: "row" }, key), cell(old.get(key), "before"), cell(now.get(key), "after")));
  const head = el("tr", {}, ["Field", "Before", "After"].map((title) => el("th", { scope: "col" }, title)));
  return el("table", { class: "differences", "aria-label": "Differences" }, el("thead", {}, head), el("tbody", {}, rows));
}
