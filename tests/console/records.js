// The pages of lookups, roles, collection permissions, CRUD groups, users and tools.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";

import { confirm, dialog, editor, enter, eventually, field, keys, listed, open, press, rule, save, scenario, shown, token } from "./support.js";

const lastRow = (page, name) => page.getByRole("group", { name, exact: true }).last();

async function refused(page, reason) {
  await press(page, "Save");
  await shown(page, reason);
}

async function remove(page, name) {
  await press(page, `Delete ${name}`);
  await press(page.getByRole("alertdialog"), "Delete");
  await shown(page, `Deleted ${name}`);
}

scenario("a role is made, given to a user, narrowed and deleted", { at: "roles" }, async ({ page, gateway }) => {
  const read = (path) => gateway.status(token("ann", []), path);
  await press(page, "New role");
  await enter(editor(page), { ID: "clerk", Title: "Clerk" });
  await press(page, "Add capability");
  await enter(lastRow(page, "capability"), { Name: "browse", Path: "{...}" });
  await save(page, "Created clerk");

  await open(page, "Users");
  await press(page, "New user");
  await enter(editor(page), { ID: "ann", Roles: "clrek", Groups: "night" });
  await refused(page, "did you mean clerk?");
  await enter(editor(page), { Roles: "clerk" });
  await save(page, "Created ann");
  assert.deepEqual([await read("/orders"), await read("/wages")], [200, 200]);

  await open(page, "Roles");
  await press(page, "Edit clerk");
  await press(page, "Add permission");
  await field(page, "Effect").selectOption("deny");
  await enter(lastRow(page, "permission"), { Path: "/routes/wages" });
  await save(page, "Saved clerk");
  assert.deepEqual(await gateway.admin("GET", "/roles/clerk"), {
    _id: "clerk",
    title: "Clerk",
    scope: "normal",
    capabilities: [{ id: "browse", op: "read", path: "{...}" }],
    permissions: [{ allow: false, action: "get", path: "/routes/wages" }],
  });
  assert.deepEqual([await read("/orders"), await read("/wages")], [200, 403]);

  await remove(page, "clerk");
  assert.equal(await read("/orders"), 403);
});

const ann = { _id: "ann", issuer: "test", groups: ["ours"] };

scenario("equal ids from two issuers are edited apart", { twoIssuers: true, stored: { users: [ann] }, at: "users" }, async ({ page, gateway }) => {
  await press(page, "New user");
  await enter(editor(page), { ID: "ann" });
  await field(page, "Issuer").selectOption("other");
  await save(page, "Created ann");
  await press(page, "Edit ann (other)");
  await enter(editor(page), { Groups: "theirs" });
  await save(page, "Saved ann");
  assert.deepEqual(await gateway.admin("GET", "/users"), [{ _id: "ann", issuer: "other", groups: ["theirs"] }, ann]);
});

const tool = { _id: "bot", capabilities: ["a", "b"].map((id) => ({ id, op: "read", path: id, comment: "kept" })) };

scenario("tools are edited, created and deleted", { stored: { tools: [tool] }, at: "tools" }, async ({ page, gateway }) => {
  await press(page, "Edit bot");
  await page.getByRole("button", { name: "Remove capability" }).first().click();
  await field(page, "Operation").selectOption("write");
  await save(page, "Saved bot");
  assert.deepEqual((await gateway.admin("GET", "/tools/bot")).capabilities, [{ id: "b", op: "write", path: "b", comment: "kept" }]);

  await press(page, "New tool");
  await enter(editor(page), { ID: "job" });
  await field(page, "Runnable").check();
  await save(page, "Created job");
  await remove(page, "bot");
  assert.deepEqual(await gateway.admin("GET", "/tools"), [{ _id: "job", runnable: true, issuer: "test" }]);
});

const teamRule = { _id: "team", roles: ["user"], predicate: "true", mongo: { readFilter: { team: { $in: "@lookup.teams" } } } };

scenario("a lookup is created and edited, and an explanation shows its request", { at: "lookups" }, async ({ page, gateway }) => {
  await press(page, "New lookup");
  await enter(editor(page), { ID: "teams", From: "members", Where: '{ "user": "@user._id" }' });
  await save(page, "Created teams");
  await press(page, "Edit teams");
  await enter(editor(page), { Select: "team", "Seconds cached": "0" });
  await save(page, "Saved teams");
  const lookup = { _id: "teams", from: "members", where: { user: "@user._id" }, select: "team", cache_seconds: 0 };
  assert.deepEqual(await gateway.admin("GET", "/lookups"), [lookup]);

  await gateway.admin("POST", "/acl", teamRule);
  await page.getByRole("link", { name: "Try a request" }).click();
  await enter(page, { "User ID": "ann", "Roles in the token": "user", "Path and query": "/tasks" });
  await press(page, "Explain");
  await page.getByRole("heading", { name: "Lookup teams" }).waitFor();
  await page.getByText('{"user":"ann"}').waitFor();
});

const clerk = { roles: [{ _id: "clerk" }] };

scenario("a collection permission is created, guarded, edited and deleted", { files: clerk, at: "permissions" }, async ({ page, gateway }) => {
  const stored = async () => (await gateway.admin("GET", "/permissions")).data[0];
  await press(page, "New collection permission");
  await enter(editor(page), { Role: "clerk", Collection: "orders", Fields: "item, qty", Conditions: '{"by": "$CURRENT_USER"}' });
  await save(page, "Created clerk read orders");
  const { id, fields, conditions } = await stored();
  assert.deepEqual([fields, conditions], [["item", "qty"], { by: "$CURRENT_USER" }]);

  await press(page, "Edit clerk read orders");
  await enter(editor(page), { Fields: "item" });
  await gateway.admin("PATCH", `/permissions/${id}`, { fields: [] });
  await refused(page, "Nothing was saved.");
  await press(page, "Load their version");
  // No fields must not look like all fields.
  await eventually(() => field(page, "Fields").inputValue(), "[]");
  await enter(editor(page), { Conditions: "" });
  await save(page, "Saved clerk read orders");
  const saved = await stored();
  assert.deepEqual([saved.fields, saved.conditions], [[], null]);

  await remove(page, "clerk read orders");
  assert.equal(await stored(), undefined);
});

scenario("roles from tokens get a permission each, also once a role is declared", { at: "permissions" }, async ({ page, gateway }) => {
  await press(page, "New collection permission");
  await enter(editor(page), { Role: "seller, buyer", Collection: "orders" });
  await save(page, "Created seller, buyer read orders");
  await listed(page, ["seller", "buyer"]);

  await open(page, "Roles");
  await press(page, "New role");
  await enter(editor(page), { ID: "seller, buyer" });
  await refused(page, "This takes one name.");
  await enter(editor(page), { ID: "support" });
  await save(page, "Created support");

  await open(page, "Collection permissions");
  await press(page, "New collection permission");
  await enter(editor(page), { Role: "seller, courier", Collection: "bills" });
  await press(page, "Save");
  await shown(dialog(page), "1 warning");
  await shown(dialog(page), "the role courier is not declared");
  await confirm(page, "Save");
  await shown(page, "Created seller, courier read bills");
  for (const [role, path] of [["buyer", "/orders"], ["seller", "/bills"], ["courier", "/bills"]]) {
    assert.equal(await gateway.status(token("ann", [role]), path), 200);
  }
  await enter(page.getByRole("search"), { Role: "buyer, courier, nobody" });
  await press(page, "Apply");
  await listed(page, ["buyer", "courier"]);
});

scenario("CRUD groups are created by keyboard, edited and deleted", { at: "models" }, async ({ page, gateway }) => {
  await keys(page, "Tab", "Enter", ..."topics", "Tab", ..."all", "Tab", "Tab", "Space", "Enter");
  await confirm(page, "Save");
  await listed(page, ["topics"]);
  assert.equal(await gateway.status(null, "/topics"), 200);

  await press(page, "Edit topics");
  await press(page, "Remove group");
  await press(page, "Add group");
  await enter(editor(page), { Group: "a.b" });
  for (const action of ["Read", "Delete"]) await field(editor(page), action).check();
  await save(page, "Saved topics");
  assert.deepEqual(await gateway.admin("GET", "/models"), [{ _id: "topics", groups: { "a.b": "rd" } }]);
  assert.deepEqual([await gateway.status(null, "/topics"), await gateway.status(token("ann", ["a.b"]), "/topics")], [401, 200]);
  await remove(page, "topics");
  await shown(page, "No CRUD groups yet");
});

const permission = (tenant_Id, collection) => ({ role_Id: "clerk", action: "read", collection, tenant_Id });
const twoTenants = { files: clerk, tenants: true, stored: { permissions: [permission("a", "orders"), permission("b", "secrets")] } };

scenario("a tenant's root sees and changes only its tenant", { ...twoTenants, as: token("al", ["root"], { org: "a" }), at: "acl" }, async ({ page, gateway }) => {
  assert.deepEqual(await page.getByRole("link").allTextContents(), ["Collection permissions", "Try a request", "Refusals", "History"]);
  await press(page, "New collection permission");
  await enter(editor(page), { Role: "clerk", Collection: "bills" });
  await save(page, "Created clerk read bills");
  await listed(page, ["clerk", "clerk"]);
  assert.equal((await gateway.admin("GET", "/permissions?tenant_Id=a")).data.length, 2);

  await gateway.status(token("cy", ["clerk"], { org: "a" }), "/wages");
  await gateway.status(token("di", ["clerk"], { org: "b" }), "/theirs");
  await open(page, "Refusals");
  await press(page, "Explain GET /wages");
  await shown(page, "Refused with 403");
  assert.equal(await page.getByText("/theirs").count(), 0);
  await press(page, "Change and try again");
  await enter(page, { "Path and query": "/orders" });
  await press(page, "Explain");
  await shown(page, '{ "tenant_Id": "a" }');
});

scenario("a root gives a permission a tenant of the right type", { ...twoTenants, at: "permissions" }, async ({ page, gateway }) => {
  await press(page, "New collection permission");
  await enter(editor(page), { Role: "clerk", Collection: "bills", Tenant: "7" });
  await save(page, "Created clerk read bills");
  const bills = (org) => gateway.status(token("cy", ["clerk"], { org }), "/bills");
  assert.deepEqual([await bills(7), await bills("7")], [200, 403]);
  await enter(page.getByRole("search"), { Tenant: "b" });
  await press(page, "Apply");
  await listed(page, ["clerk"]);
  await shown(page, "secrets");
});

scenario("a record broken behind the gateway's back is flagged and can be mended", { stored: { acl: [rule("a")] }, at: "acl" }, async ({ page, gateway }) => {
  const update = "import sqlite3, sys; sqlite3.connect('docgate.db', isolation_level=None).execute('UPDATE records SET body = ?', sys.argv[1:])";
  execFileSync("python3", ["-c", update, JSON.stringify(rule("a", { mongo: { readFiltr: {} } }))], { cwd: gateway.folder });
  const broken = async () => (await gateway.admin("GET", "/status")).broken.length;
  await eventually(broken, 1);
  await page.reload();
  await shown(page, "Some stored records do not load");
  await press(page, "Edit a");
  await enter(page, { Record: (await field(page, "Record").inputValue()).replace("readFiltr", "readFilter") });
  await save(page, "Saved a");
  assert.equal(await broken(), 0);
  await page.getByText("Some stored records do not load").waitFor({ state: "detached" });
});
