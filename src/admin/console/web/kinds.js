// What is particular to each kind of record: its columns and its form.

import { permissionCollection, usualCollection } from "./collections.js";
import { badge, chips, el, moment, muted, prose } from "./dom.js";
import { choice, deadline, flag, folded, group, integer, json, names, oneName, rows, tenant, text } from "./fields.js";
import { format, isObject, listOf, nameOf } from "./json.js";
import { predicateField } from "./predicate.js";

/** @typedef {import("./json.js").Doc} Doc */
/** @typedef {import("./records.js").Kind} Kind */
/** @typedef {import("./app.js").Status} Status */

const AT_ONCE = "This takes effect at once.";
const COMMAS = "Separate names with commas.";
/** @type {Record<string, string>} */
const PRIORITIES = {
  ascending: "The lowest is tried first, and a rule with none last.",
  descending: "The highest is tried first, and a rule with none last.",
  restheart: "Within one role, the highest is tried first, after the rules of an `acl.yml`.",
};
/** @type {Record<string, string>} */
const LETTERS = { c: "Create", r: "Read", u: "Update", d: "Delete" };
const MONGO_DOCUMENTS = {
  readFilter: { hint: "Reads reach only the documents that match.", example: '{ "owner": "@user._id" }' },
  writeFilter: { hint: "Updates and deletes reach only those that match.", example: '{ "owner": "@user._id" }' },
  checkFilter: { hint: "A document must match once it is written.", example: '{ "status": "draft" }' },
  writableFields: { hint: "Other fields must stay as they are.", example: '["title"]' },
  mergeRequest: { hint: "Set on every write, whatever the client sends.", example: '{ "owner": "@user._id" }' },
  projectResponse: { hint: "The fields that responses hide (0) or show (1).", example: '{ "passwordHash": 0 }' },
};
const MONGO_FLAGS = ["allowBulkPatch", "allowBulkDelete", "allowWriteMode", "allowManagementRequests"];

/**
 * @param {Status} status
 * @returns {Kind}
 */
export function acl(status) {
  return {
    noun: "permission",
    whenEmpty: "A permission opens the requests that match its predicate to some roles.",
    whenDeleted: `${AT_ONCE} Callers who rely on it are refused, or fall to a later rule, from their next request.`,
    collection: usualCollection(status, "acl", { filter: '{ "roles": "user" }', sortable: ["priority", "roles", "predicate"], defaultSort: "$order" }),
    columns: {
      ID: (rule) => nameOf(rule._id),
      Roles: (rule) => chips(rule.roles ?? rule.role),
      Predicate: (rule) => {
        const options = Object.keys(isObject(rule.mongo) ? rule.mongo : {}).filter((key) => rule.mongo[key]);
        return [el("code", {}, nameOf(rule.predicate)), el("small", {}, options.join(" · "))];
      },
      Priority: (rule) => nameOf(rule.priority) || muted("none"),
    },
    fields(rule, isNew) {
      const roles = "role" in rule ? "role" : "roles";
      return {
        _id: idField(rule, isNew, "usersReadOwnOrders"),
        [roles]: names("Roles", rule[roles], { required: true, hint: `${COMMAS} \`$unauthenticated\` is callers with no token.` }),
        priority: integer("Priority", isNew ? 100 : rule.priority, { required: isNew, hint: PRIORITIES[status.acl_order ?? "ascending"] }),
        predicate: predicateField(rule.predicate),
        mongo: folded("MongoDB options", Boolean(rule.mongo), mongoField(rule.mongo)),
      };
    },
  };
}

/**
 * @param {Status} status
 * @returns {Kind}
 */
export function lookups(status) {
  return {
    noun: "lookup",
    whenEmpty: "A lookup lets a filter follow a reference, as from a task to the caller's memberships.",
    whenDeleted: "It cannot be deleted while a rule or another lookup uses it.",
    collection: usualCollection(status, "lookups", { filter: '{ "from": "memberships" }', sortable: ["from", "select"] }),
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

/**
 * @param {Status} status
 * @returns {Kind}
 */
export function roles(status) {
  return {
    noun: "role",
    whenEmpty: "A role gathers permissions on routes and models, and capabilities.",
    whenDeleted: `${AT_ONCE} Its assignments and its collection permissions are deleted with it, and its denies are lifted.`,
    collection: usualCollection(status, "roles", { filter: '{ "scope": "normal" }', sortable: ["title", "scope"] }),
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
    collection: usualCollection(status, "users", { filter: '{ "roles": "support" }', sortable: ["roles", "groups", "issuer"] }),
    columns: {
      ...accountColumns(status),
      Roles: heldRoles,
      Groups: (user) => chips(user.groups),
      Capabilities: capabilityLines,
    },
    fields: (user, isNew) => ({
      ...accountFields(status, user, isNew),
      roles: names("Roles", user.roles, { hint: COMMAS }),
      groups: names("Groups", user.groups, { hint: COMMAS }),
      temporary_roles: temporaryRolesField(user),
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
    collection: usualCollection(status, "tools", { filter: '{ "runnable": true }', sortable: ["roles", "runnable", "issuer"] }),
    columns: {
      ...accountColumns(status),
      Kind: (tool) => (tool.runnable ? "runnable" : "service account"),
      Roles: heldRoles,
      Capabilities: capabilityLines,
    },
    fields: (tool, isNew) => ({
      ...accountFields(status, tool, isNew),
      roles: names("Roles", tool.roles, { hint: "Only a runnable can hold roles." }),
      runnable: flag("Runnable", tool.runnable),
      temporary_roles: temporaryRolesField(tool),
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
  return {
    noun: "collection permission",
    whenEmpty: "Each lets a role take one action on a collection, restricted to some fields and documents.",
    whenDeleted: `${AT_ONCE} Callers who rely on it are refused from their next request.`,
    collection: permissionCollection(status, namesTenants),
    columns: {
      Role: (record) => nameOf(record.role_Id),
      ...(namesTenants && { Tenant: (record) => nameOf(record.tenant_Id) || muted("none") }),
      Collection: (record) => nameOf(record.collection),
      Action: (record) => badge(nameOf(record.action)),
      Fields: (record) => (record.fields ? chips(record.fields) : muted("all")),
      Conditions: (record) => (record.conditions ? el("code", {}, format(record.conditions)) : muted("every document")),
    },
    fields: (record, isNew) => ({
      role_Id: isNew
        ? names("Role", "", { required: true, hint: `${COMMAS} Each gets a permission of its own.` })
        : text("Role", record.role_Id, { fixed: true }),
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
 * @param {Status} status
 * @returns {Kind}
 */
export function models(status) {
  return {
    noun: "model",
    plural: "CRUD groups",
    whenEmpty: "For a collection, say which groups may create, read, update and delete.",
    whenDeleted: `${AT_ONCE} Its groups lose these rights. No document is deleted.`,
    collection: usualCollection(status, "models", { filter: '{ "groups.all": "r" }', sortable: [] }),
    columns: {
      Collection: (model) => nameOf(model._id),
      ...Object.fromEntries(
        Object.entries(LETTERS).map(([letter, action]) => [
          action,
          (/** @type {Doc} */ model) => chips(groupsOf(model).flatMap((item) => (item[letter] ? [item.name] : []))),
        ]),
      ),
    },
    fields: (model, isNew) => ({
      _id: oneName("Collection", model._id, { required: true, fixed: !isNew, example: "topics" }),
      groups: groupsField(model, isNew),
    }),
  };
}

/**
 * Each group with a flag for each letter. A JXP model has them under `perms` or `_perms`.
 * @param {Doc} model
 * @returns {Doc[]}
 */
function groupsOf({ groups }) {
  const members = [groups?.perms, groups?._perms, groups].find(isObject) ?? {};
  return Object.entries(members).map(([name, letters]) => ({
    name,
    ...Object.fromEntries([...nameOf(letters).toLowerCase()].map((letter) => [letter, true])),
  }));
}

/**
 * @param {Doc} model
 * @param {boolean} isNew
 */
function groupsField(model, isNew) {
  const field = rows("Groups", "group", isNew ? [undefined] : groupsOf(model), (item) => ({
    name: oneName("Group", item.name, { required: true, example: "owner" }),
    ...Object.fromEntries(Object.entries(LETTERS).map(([letter, action]) => [letter, flag(action, item[letter])])),
  }));
  const hint = "`all` is everyone, `user` everyone with a token, and `owner` whoever created the document. Any other name is a group or role.";
  field.node.classList.add("letters");
  field.node.append(el("div", { class: "hint" }, prose(hint)));
  function read() {
    const items = listOf(field.read());
    // A group that is listed twice gets the letters of both rows.
    const letters = (/** @type {string} */ name) =>
      Object.keys(LETTERS).filter((letter) => items.some((item) => item.name === name && item[letter]));
    return Object.fromEntries(items.map(({ name }) => [name, letters(name).join("")]));
  }
  return { ...field, read };
}

/**
 * @param {Doc} record
 * @param {boolean} isNew
 * @param {string} [example]
 */
function idField(record, isNew, example) {
  return oneName("ID", record._id, { required: true, fixed: !isNew, example, hint: "It cannot be changed later." });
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

/** @param {Doc} account */
function heldRoles(account) {
  const temporary = listOf(account.temporary_roles).filter(isObject);
  const lines = temporary.map(({ role, until, reason }) =>
    el("div", { class: "temporary" }, chips(role), el("small", {}, "until ", moment(until), reason && ` · ${nameOf(reason)}`)),
  );
  return [(listOf(account.roles).length > 0 || !lines.length) && chips(account.roles), ...lines];
}

/** @param {Doc} account */
function temporaryRolesField(account) {
  const field = rows("Roles for a time", "temporary role", account.temporary_roles, (item) => ({
    role: oneName("Role", item.role, { required: true }),
    until: deadline("Ends", item.until, { required: true, example: "2h" }),
    reason: text("Reason", item.reason),
  }));
  field.node.classList.add("terms");
  return field;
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
