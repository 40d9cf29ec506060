// What is particular to each kind of record: its columns and its form.

import { call, segment } from "./api.js";
import { badge, chips, el, muted } from "./dom.js";
import { choice, flag, folded, group, integer, json, names, rows, tenant, text } from "./fields.js";
import { format, isObject, listOf, nameOf } from "./json.js";
import { predicateField } from "./predicate.js";
import { usualCollection } from "./records.js";
import { PAGE_SIZE } from "./table.js";

/** @typedef {import("./json.js").Doc} Doc */
/** @typedef {import("./records.js").Kind} Kind */
/** @typedef {import("./app.js").Status} Status */

const AT_ONCE = "This takes effect at once.";
const COMMAS = "Separate names with commas.";
const MONGO_DOCUMENTS = {
  readFilter: { hint: "Reads reach only the documents that match.", example: '{ "owner": "@user._id" }' },
  writeFilter: { hint: "Updates and deletes reach only those that match.", example: '{ "owner": "@user._id" }' },
  checkFilter: { hint: "A document must match once it is written.", example: '{ "status": "draft" }' },
  writableFields: { hint: "Other fields must stay as they are.", example: '["title"]' },
  mergeRequest: { hint: "Set on every write, whatever the client sends.", example: '{ "owner": "@user._id" }' },
  projectResponse: { hint: "The fields that responses hide (0) or show (1).", example: '{ "passwordHash": 0 }' },
};
const MONGO_FLAGS = ["allowBulkPatch", "allowBulkDelete", "allowWriteMode", "allowManagementRequests"];

/** @returns {Kind} */
export function acl() {
  return {
    noun: "permission",
    whenEmpty: "A permission opens the requests that match its predicate to some roles.",
    whenDeleted: `${AT_ONCE} Callers who rely on it are refused, or fall to a later rule, from their next request.`,
    collection: usualCollection("acl", { filter: '{ "roles": "user" }', sort: '{ "priority": -1 }', defaultSort: "priority" }),
    columns: {
      ID: (rule) => nameOf(rule._id),
      Roles: (rule) => chips(rule.roles ?? rule.role),
      Predicate: (rule) => {
        const options = Object.keys(isObject(rule.mongo) ? rule.mongo : {}).filter((key) => rule.mongo[key]);
        return [el("code", {}, nameOf(rule.predicate)), el("small", {}, options.join(" · "))];
      },
      Priority: (rule) => nameOf(rule.priority) || muted("last"),
    },
    fields(rule, isNew) {
      const roles = "role" in rule ? "role" : "roles";
      return {
        _id: idField(rule, isNew, "usersReadOwnOrders"),
        [roles]: names("Roles", rule[roles], { required: true, hint: `${COMMAS} \`$unauthenticated\` is callers with no token.` }),
        priority: integer("Priority", isNew ? 100 : rule.priority, { required: isNew, hint: "Lowest first, or highest if `acl_order` is descending or restheart." }),
        predicate: predicateField(rule.predicate),
        mongo: folded("MongoDB options", Boolean(rule.mongo), mongoField(rule.mongo)),
      };
    },
  };
}

/** @returns {Kind} */
export function lookups() {
  return {
    noun: "lookup",
    whenEmpty: "A lookup lets a filter follow a reference, as from a task to the caller's memberships.",
    whenDeleted: "It cannot be deleted while a rule or another lookup uses it.",
    collection: usualCollection("lookups", { filter: '{ "from": "memberships" }', sort: '{ "_id": -1 }' }),
    columns: {
      ID: (lookup) => nameOf(lookup._id),
      From: (lookup) => nameOf(lookup.from),
      Where: (lookup) => el("code", {}, format(lookup.where)),
      Select: (lookup) => nameOf(lookup.select ?? "_id"),
    },
    fields: (lookup, isNew) => ({
      _id: idField(lookup, isNew, "myProjects"),
      from: text("From", lookup.from, { required: true, example: "memberships", hint: "A collection, or its public path." }),
      where: json("Where", lookup.where, { wide: true, required: true, example: '{ "user": "@user._id" }' }),
      select: text("Select", lookup.select, { example: "project", hint: "Empty is `_id`." }),
      max_values: integer("Most values", lookup.max_values, { hint: "Empty is 1,000." }),
      cache_seconds: integer("Seconds cached", lookup.cache_seconds, { hint: "Empty is 5, and 0 is never." }),
    }),
  };
}

/** @returns {Kind} */
export function roles() {
  return {
    noun: "role",
    whenEmpty: "A role gathers permissions on routes and models, and capabilities.",
    whenDeleted: `${AT_ONCE} Its assignments and its collection permissions are deleted with it, and its denies are lifted.`,
    collection: usualCollection("roles", { filter: '{ "scope": "normal" }', sort: '{ "title": 1 }' }),
    columns: {
      ID: (role) => nameOf(role._id),
      Title: (role) => nameOf(role.title ?? role.name) || muted("none"),
      Scope: (role) => nameOf(role.scope ?? "normal"),
      Permissions: (role) =>
        lines(role.permissions, (item) => `${item.allow || item.collection ? "allow" : "deny"} ${nameOf(item.action)} ${nameOf(item.path ?? item.collection)}`),
      Capabilities: capabilityLines,
    },
    fields: (role, isNew) => ({
      _id: idField(role, isNew, "support"),
      title: text("Title", role.title, { hint: "A second name that the role answers to." }),
      scope: choice("Scope", role.scope, ["normal", "user-default", "anonymous", "runnable-default"], {
        hint: "Any but `normal` is held without being assigned.",
      }),
      permissions: rows("Permissions on routes and models", "permission", role.permissions, (item) => {
        const effect = choice("Effect", item.allow === false ? "deny" : "allow", ["allow", "deny"]);
        return {
          allow: { ...effect, read: () => effect.read() === "allow" },
          action: choice("Action", item.action, ["get", "post", "put", "patch", "delete", "read", "write", "*"]),
          path: text("Path", item.path, { required: true, code: true, example: "/routes/orders/*" }),
          filter: json("Filter", item.filter),
        };
      }),
      capabilities: capabilitiesField(role),
    }),
  };
}

/**
 * @param {Status} status
 * @returns {Kind}
 */
export function users(status) {
  return {
    noun: "user",
    whenEmpty: "Users come from the identity provider. Add a record to give one more than its token does.",
    whenDeleted: `${AT_ONCE} The user keeps the roles in their token.`,
    collection: usualCollection("users", { filter: '{ "roles": "support" }', sort: '{ "_id": -1 }' }),
    columns: {
      ...accountColumns(status),
      Roles: (user) => chips(user.roles),
      Groups: (user) => chips(user.groups),
      Capabilities: capabilityLines,
    },
    fields: (user, isNew) => ({
      ...accountFields(status, user, isNew),
      roles: names("Roles", user.roles, { hint: COMMAS }),
      groups: names("Groups", user.groups, { hint: COMMAS }),
      capabilities: capabilitiesField(user),
    }),
  };
}

/**
 * @param {Status} status
 * @returns {Kind}
 */
export function tools(status) {
  return {
    noun: "tool",
    whenEmpty: "A tool is a service account or a script with rights of its own.",
    whenDeleted: `${AT_ONCE} A token with this id then counts as a person's.`,
    collection: usualCollection("tools", { filter: '{ "runnable": true }', sort: '{ "_id": -1 }' }),
    columns: {
      ...accountColumns(status),
      Kind: (tool) => (tool.runnable ? "runnable" : "service account"),
      Roles: (tool) => chips(tool.roles),
      Capabilities: capabilityLines,
    },
    fields: (tool, isNew) => ({
      ...accountFields(status, tool, isNew),
      roles: names("Roles", tool.roles, { hint: "Only a runnable can hold roles." }),
      runnable: flag("Runnable", tool.runnable),
      capabilities: capabilitiesField(tool),
    }),
  };
}

/**
 * @param {Status} status
 * @returns {Kind}
 */
export function permissions(status) {
  const namesTenants = status.multi_tenant && status.caller.tenant === null;
  /** @type {(record: Doc, base?: string) => string} */
  const path = (record, base = "permissions") => `${base}/${segment(nameOf(record.id))}`;
  return {
    noun: "collection permission",
    whenEmpty: "Each lets a role take one action on a collection, restricted to some fields and documents.",
    whenDeleted: `${AT_ONCE} Callers who rely on it are refused from their next request.`,
    collection: {
      search: () => ({
        role: text("Role", ""),
        collection: text("Collection", ""),
        ...(namesTenants && { tenant_Id: text("Tenant", "") }),
      }),
      async list({ role, ...query }, page) {
        const { data } = (await call("GET", role ? path({ id: role }) : "permissions", { query })).body;
        return { records: data.slice((page - 1) * PAGE_SIZE, page * PAGE_SIZE), total: data.length };
      },
      name({ role_Id, action, collection, tenant_Id }) {
        return [role_Id, action, collection, ...(namesTenants ? ["for", tenant_Id] : [])].map(nameOf).join(" ");
      },
      read: (record) => call("GET", path(record, "permissions/by-id")),
      create: async (body) => (await call("POST", "permissions", { body })).body.data,
      update(record, changes, etag) {
        const body = Object.fromEntries(Object.entries(changes).map(([key, value]) => [key, value ?? null]));
        return call("PATCH", path(record), { body, etag });
      },
      remove: (record, etag) => call("DELETE", path(record), { etag }),
    },
    columns: {
      Role: (record) => nameOf(record.role_Id),
      ...(namesTenants && { Tenant: (record) => nameOf(record.tenant_Id) || muted("none") }),
      Collection: (record) => nameOf(record.collection),
      Action: (record) => badge(nameOf(record.action)),
      Fields: (record) => (record.fields ? chips(record.fields) : muted("all")),
      Conditions: (record) => (record.conditions ? el("code", {}, format(record.conditions)) : muted("every document")),
    },
    fields: (record, isNew) => ({
      role_Id: text("Role", record.role_Id, { required: true, fixed: !isNew }),
      collection: text("Collection", record.collection, { required: true, fixed: !isNew }),
      ...(namesTenants && { tenant_Id: tenant(record.tenant_Id, { required: !status.tenancy, fixed: !isNew }) }),
      action: choice("Action", record.action, ["read", "create", "update", "delete"]),
      fields: names("Fields", record.fields, { wide: true, showEmpty: true, hint: `${COMMAS} Empty is all fields; \`[]\` is only \`_id\`.` }),
      conditions: json("Conditions", record.conditions, {
        wide: true,
        hint: "Empty is every document.",
        example: '{ "created_by": "$CURRENT_USER" }',
      }),
    }),
  };
}

/**
 * @param {Doc} record
 * @param {boolean} isNew
 * @param {string} [example]
 */
function idField(record, isNew, example) {
  return text("ID", record._id, { required: true, fixed: !isNew, example, hint: "It cannot be changed later." });
}

/** @param {unknown} stored */
function mongoField(stored) {
  const mongo = isObject(stored) ? stored : {};
  const field = group(
    stored,
    Object.fromEntries([
      ...Object.entries(MONGO_DOCUMENTS).map(([key, options]) => [key, json(key, mongo[key], options)]),
      ...MONGO_FLAGS.map((key) => [key, flag(key, mongo[key])]),
    ]),
  );
  field.node.classList.add("pairs");
  return field;
}

/**
 * @param {Status} status
 * @returns {Kind["columns"]}
 */
function accountColumns({ issuers }) {
  return {
    ID: (account) => nameOf(account._id),
    ...(issuers?.[1] && { Issuer: (account) => nameOf(account.issuer) }),
  };
}

/**
 * @param {Status} status
 * @param {Doc} account
 * @param {boolean} isNew
 */
function accountFields({ issuers }, account, isNew) {
  const issuer = isNew ? choice("Issuer", "", issuers ?? []) : text("Issuer", account.issuer, { fixed: true });
  return { _id: idField(account, isNew), ...(issuers?.[1] && { issuer }) };
}

/** @param {Doc} holder */
function capabilitiesField(holder) {
  return rows("Capabilities", "capability", holder.capabilities, (item) => ({
    id: text("Name", item.id),
    op: choice("Operation", item.op, ["read", "create", "modify", "delete", "write"]),
    path: text("Path", item.path, { required: true, code: true, example: "topics/{any}" }),
    must_be_owner: flag("Own documents only", item.must_be_owner),
  }));
}

/** @param {Doc} holder */
function capabilityLines(holder) {
  return lines(holder.capabilities, (item) => `${nameOf(item.op)} ${nameOf(item.path)}${item.must_be_owner ? " (own only)" : ""}`);
}

/**
 * The first few items of a list, one to a line.
 * @param {unknown} items
 * @param {(item: Doc) => string} describe
 */
function lines(items, describe) {
  const SHOWN = 4;
  const all = listOf(items).filter(isObject);
  if (!all.length) return muted("none");
  const shown = all.slice(0, SHOWN).map((item) => el("code", { class: "line" }, describe(item)));
  return [...shown, all.length > SHOWN && el("small", {}, `and ${all.length - SHOWN} more`)];
}
