// Revocations, and roles that are held for a time.

import assert from "node:assert/strict";

import { confirm, dialog, editor, enter, field, focused, keys, listed, press, rule, save, scenario, shown, token } from "./support.js";

scenario("a user is revoked by keyboard, and a token is revoked once and lifted", { stored: { acl: [rule("a")] }, at: "revocations" }, async ({ page, gateway }) => {
  const reads = () => Promise.all(["ann", "bob"].map((id) => gateway.status(token(id, ["user"], { jti: `${id}-1` }), "/orders")));
  await keys(page, "Tab", "Enter", "Tab", ..."ann", "Tab", ..."soon", "Enter");
  await shown(page.getByRole("alert"), "Invalid request");
  await field(page, "Lasts").fill("2h");
  await keys(page, "Tab", ..."lost", "Enter");
  await focused(dialog(page).getByRole("button", { name: "Save" }));
  assert.deepEqual(await reads(), [200, 200]);
  await keys(page, "Enter");
  await listed(page, ["user ann"]);
  await shown(page.getByRole("table"), "lost");

  await press(page, "New revocation");
  await field(page, "Revoke").selectOption("jti");
  await enter(editor(page), { ID: "bob-1" });
  await page.route((url) => url.href.endsWith("/revocations"), async (route) => (await route.fetch(), route.abort()), { times: 1 });
  await save(page, "it may or may not have been made");
  await press(page, "Save");
  await listed(page, ["token bob-1", "user ann"]);
  assert.deepEqual(await reads(), [401, 401]);

  await press(page, "Lift token bob-1");
  await confirm(page, "Lift");
  await listed(page, ["user ann"]);
  assert.deepEqual(await reads(), [401, 200]);

  await press(page, "New revocation");
  await enter(editor(page), { ID: "rita" });
  await press(page, "Save");
  await shown(dialog(page), "This revokes your own token too");
  await confirm(page, "Save");
  await shown(page, "Your session has ended");
});

const audit = { role: "auditor", until: "2999-01-01T00:00:00Z", reason: "year end" };
const stored = { acl: [rule("a")], roles: [{ _id: "auditor" }], users: [{ _id: "sue", temporary_roles: [audit] }] };

scenario("a role is given for a time, and other edits keep its end and reason", { stored, at: "users" }, async ({ page, gateway }) => {
  const held = async () => (await gateway.admin("GET", "/users/sue")).temporary_roles;
  await shown(page.getByRole("table"), /until .*(2998|2999).* · year end/);
  await press(page, "Edit sue");
  await enter(editor(page), { Groups: "night" });
  await save(page, "Saved sue");
  assert.deepEqual(await held(), [audit]);

  await press(page, "Edit sue");
  await press(page, "Add temporary role");
  const row = page.getByRole("group", { name: "temporary role", exact: true }).last();
  for (const [Ends, reason] of [["soon", "Write a duration"], ["2001-01-01T00:00:00Z", "not a time to come"]]) {
    await enter(row, { Role: "user", Ends, Reason: "ticket 7" });
    await press(page, "Save");
    await shown(row, reason);
  }
  await enter(row, { Ends: "2h" });
  await press(page, "Save");
  await confirm(page, "Save");
  await shown(page.getByRole("table"), "ticket 7");
  const [kept, { until, ...added }] = await held();
  assert.deepEqual([kept, added], [audit, { role: "user", reason: "ticket 7" }]);
  assert.equal(Math.round((Date.parse(until) - Date.now()) / 3_600_000), 2);
  assert.equal(await gateway.status(token("sue", []), "/orders"), 200);
});
