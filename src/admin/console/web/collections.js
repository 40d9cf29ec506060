// How the admin API holds each kind of record: reading it, and the requests that would change it.

import { call, segment } from "./api.js";
import { accountName, permissionName } from "./changes.js";
import { el } from "./dom.js";
import { hasStatus } from "./editor.js";
import { labelled, names, text } from "./fields.js";
import { nameOf } from "./json.js";
import { PAGE_SIZE } from "./table.js";

/** @typedef {import("./json.js").Doc} Doc */
/** @typedef {import("./fields.js").Field} Field */
/** @typedef {import("./review.js").Write} Write */
/** @typedef {import("./app.js").Status} Status */

/**
 * @typedef {object} Collection
 * @property {() => Record<string, Field>} search
 * @property {(search: Doc, page: number) => Promise<{records: Doc[], total: number}>} list
 * @property {(record: Doc) => string} name
 * @property {(record: Doc) => string} key Tells apart records of one name.
 * @property {(record: Doc) => ReturnType<typeof call>} read
 * @property {() => (body: Doc) => Write} creator One for each form, however often it is saved.
 * @property {(body: Doc, since: number) => Promise<boolean>} [isCreated] Whether it was, after that revision.
 *   For a kind where a second attempt would make a second record.
 * @property {(record: Doc, changes: Doc, etag: string | null) => Write} [update] Without it, a record is never edited.
 * @property {(record: Doc, body: Doc, etag: string | null) => Write} [replace]
 * @property {(record: Doc, etag: string | null) => Write} remove
 */

/**
 * A kind with the usual routes, such as `/acl` or `/roles`.
 * @param {Status} status
 * @param {string} base
 * @param {{filter: string, sortable: string[], defaultSort?: string}} options `filter` is an example.
 * @returns {Collection}
 */
export function usualCollection(status, base, { filter, sortable, defaultSort }) {
  const place = (/** @type {Doc} */ record) => ({ path: `${base}/${segment(nameOf(record._id))}`, query: { issuer: record.issuer } });
  return {
    search: () => ({
      search: text("Search", "", { example: `any text, or ${filter}` }),
      sort: sortField(sortable),
    }),
    async list({ search = "", sort = defaultSort }, page) {
      const query = { [search.startsWith("{") ? "filter" : "search"]: search, sort, page, pagesize: PAGE_SIZE };
      const { body, headers } = await call("GET", base, { query });
      return { records: body, total: Number(headers.get("x-total-count")) };
    },
    name: (record) => accountName(record._id, record.issuer, status),
    key: (record) => JSON.stringify([record._id, record.issuer]),
    read: async (record) => call("GET", place(record).path, { query: place(record).query }),
    creator: () => (body) => ({ method: "POST", path: base, body }),
    update(record, changes, etag) {
      const cleared = Object.keys(changes).filter((key) => changes[key] === undefined);
      const $unset = cleared.length ? Object.fromEntries(cleared.map((key) => [key, 1])) : undefined;
      return { method: "PATCH", ...place(record), body: { ...changes, $unset }, etag };
    },
    replace: (record, body, etag) => ({ method: "PUT", ...place(record), body, etag }),
    remove: (record, etag) => ({ method: "DELETE", ...place(record), etag }),
  };
}

/**
 * @param {Status} status
 * @param {boolean} namesTenants
 * @returns {Collection}
 */
export function permissionCollection(status, namesTenants) {
  /** @type {(id: unknown, base?: string) => string} */
  const path = (id, base = "permissions") => `${base}/${segment(nameOf(id))}`;
  const name = (/** @type {Doc} */ record) => permissionName({ ...record, role_Id: [record.role_Id].flat().map(nameOf).join(", ") }, status);
  return {
    search: () => ({
      search: text("Search", "", { example: "any text" }),
      roles: names("Role", ""),
      collection: text("Collection", ""),
      ...(namesTenants && { tenant_Id: text("Tenant", "") }),
    }),
    async list({ search = "", roles, ...query }, page) {
      const lists = (roles?.map((/** @type {string} */ role) => path(role)) ?? ["permissions"]).map((/** @type {string} */ from) =>
        call("GET", from, { query }).then(
          ({ body }) => body.data,
          (error) => (hasStatus(error, 404) ? [] : Promise.reject(error)),
        ),
      );
      const all = new Map((await Promise.all(lists)).flat().map((record) => [JSON.stringify(record), record]));
      const words = search.toLowerCase().split(/\s+/);
      const found = [...all].filter(([json]) => words.every((/** @type {string} */ word) => json.toLowerCase().includes(word)));
      return { records: found.slice((page - 1) * PAGE_SIZE, page * PAGE_SIZE).map(([, record]) => record), total: found.length };
    },
    name,
    key: (record) => nameOf(record.id),
    read: async (record) => call("GET", path(record.id, "permissions/by-id")),
    // An import makes one permission for each role in one commit. It takes the form's own ids, so
    // a save that is repeated overwrites the first.
    creator() {
      /** @type {Doc[]} */
      const assigned = [];
      return ({ role_Id: roles, ...body }) => {
        const permissions = [...new Set(roles)].map((role_Id, index) => {
          const now = new Date().toISOString();
          assigned[index] ??= { id: newUuid(index), createdAt: now, updatedAt: now };
          return { role_Id, ...body, ...assigned[index] };
        });
        return { method: "POST", path: "import", query: { allow_unknown_roles: true }, body: { permissions } };
      };
    },
    update(record, changes, etag) {
      const body = Object.fromEntries(Object.entries(changes).map(([key, value]) => [key, value ?? null]));
      return { method: "PATCH", path: path(record.id), body, etag };
    },
    remove: (record, etag) => ({ method: "DELETE", path: path(record.id), etag }),
  };
}

/**
 * Takes columns as they are headed. A misspelt one is refused, as it would sort by nothing.
 * @param {string[]} sortable
 */
function sortField(sortable) {
  const known = ["id", ...sortable];
  return labelled("Sort", el("input"), { example: `${sortable[0] ?? "id"} desc` }, (typed) => {
    if (typed.startsWith("{")) return typed;
    const terms = typed.split(",").map((term) => {
      const [, minus, name, direction] = term.trim().toLowerCase().match(/^(-?)_?(\S+)(?:\s+(asc|desc)(?:ending)?)?$/) ?? [];
      if (!known.includes(name)) throw new Error(`Write one of ${known.join(", ")}, and then asc or desc.`);
      return `${name === "id" ? "_id" : name} ${direction ?? (minus ? "desc" : "asc")}`;
    });
    return terms.join(",");
  });
}

/**
 * Of version 7, so that records sort in the order in which they were made.
 * @param {number} sequence
 */
function newUuid(sequence) {
  /** @type {(number: number, digits: number) => string} */
  const hex = (number, digits) => number.toString(16).padStart(digits, "0").slice(-digits);
  const random = [...crypto.getRandomValues(new Uint8Array(8))].map((byte) => hex(byte, 2)).join("");
  return `${hex(Date.now(), 12)}7${hex(sequence, 3)}8${random.slice(1)}`.replace(/(.{8})(.{4})(.{4})(.{4})/, "$1-$2-$3-$4-");
}
