// Stored text is text on every page.

import assert from "node:assert/strict";

import { editor, enter, field, listed, open, press, rule, scenario, shown, token } from "./support.js";

const MARKUP = '</textarea>"><img data-planted src=x onerror=alert(1)><script data-planted>alert(2)</script>';
const ID = `../a?b#c%2F&amp; ${MARKUP}`;
const predicate = `path-prefix('/orders') and equals(%{i,X}, '${MARKUP}')`;
const stored = {
  acl: [rule(ID, { roles: [MARKUP], predicate, mongo: { readFilter: { note: MARKUP } } })],
  roles: [{ _id: MARKUP, title: `${MARKUP} title` }],
  permissions: [{ role_Id: MARKUP, collection: "bills", action: "read", conditions: { note: MARKUP } }],
  models: { topics: { [MARKUP]: "r" } },
  revocations: [{ jti: MARKUP, reason: MARKUP }],
  users: [{ _id: ID, roles: [MARKUP], groups: [MARKUP] }],
  tools: [{ _id: MARKUP, capabilities: [{ id: MARKUP, op: "read", path: "a" }] }],
};

scenario("hostile ids and predicates stay text", { stored, as: token(ID, ["root"]), at: "acl" }, async ({ page, gateway }) => {
  async function isText(scope) {
    await shown(scope, MARKUP);
    assert.equal(await page.locator("[data-planted]").count(), 0);
  }
  await listed(page, [ID]);
  await press(page, `Edit ${ID}`);
  assert.equal(await field(page, "Predicate").inputValue(), predicate);
  await enter(page, { Predicate: MARKUP });
  await isText(page.locator(".verdict"));
  await enter(page, { Predicate: predicate, Priority: "1" });
  await shown(page, "The predicate is valid.");
  await press(page, "Save");
  await isText(page.getByRole("alertdialog"));
  await press(page.getByRole("alertdialog"), "Save");
  await isText(page.locator("#toast"));
  assert.deepEqual(await gateway.admin("GET", "/acl"), [{ ...stored.acl[0], priority: 1 }]);

  await gateway.status(token(ID, []), "/orders");
  for (const [name, action] of [
    ["Roles", "Edit"],
    ["Collection permissions", "Edit"],
    ["CRUD groups", "Edit"],
    ["Users", "Edit"],
    ["Tools", "Edit"],
    ["Revocations"],
    ["Access matrix"],
    ["History", "Compare"],
    ["Refusals", "Explain"],
  ]) {
    await open(page, name);
    await page.getByRole("heading", { name, exact: true }).waitFor();
    if (action) await page.getByRole("button", { name: action }).first().click();
    if (action === "Edit") await editor(page).waitFor();
    await isText(page.getByRole("table"));
  }
  await isText(page.locator(".rules"));

  await open(page, "Permissions");
  await press(page, `Delete ${ID}`);
  await isText(page.getByRole("alertdialog"));
  await press(page.getByRole("alertdialog"), "Delete");
  await shown(page, "No permissions yet");
});
