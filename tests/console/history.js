// The history, and restoring from it.

import assert from "node:assert/strict";

import { confirm, dialog, enter, eventually, focused, keys, listed, press, rule, scenario, shown, token } from "./support.js";

scenario("the history shows who changed what, and restores it", { stored: { acl: [rule("a"), rule("b")] }, at: "history" }, async ({ page, gateway }) => {
  await gateway.admin("PATCH", "/acl/a", { priority: 5 });
  await enter(page, { ID: "a" });
  await press(page, "Apply");
  const column = (label) => page.locator(`td[data-label="${label}"]`).allTextContents();
  await eventually(() => column("Change"), ["changed", "created"]);
  assert.deepEqual(await column("By"), ["rita", "rita"]);
  await press(page, "Compare a at revision 2");
  const cells = page.getByRole("table", { name: "Differences" }).locator("tbody").locator("th, td");
  assert.deepEqual(await cells.allTextContents(), ["priority", "100", "5"]);
  await press(page, "Restore the version before");
  await confirm(page, "Restore");
  await shown(page, "Restored a");
  assert.deepEqual(await gateway.admin("GET", "/acl/a"), rule("a"));
});

const stored = {
  roles: [{ _id: "r1", title: "Clerk" }],
  permissions: [{ role_Id: "r1", collection: "orders", action: "read" }],
  users: ["test", "other"].map((issuer) => ({ _id: "ann", issuer, roles: ["r1"] })),
};

scenario("a deleted role is recognised, and restored whole by keyboard", { twoIssuers: true, stored, at: "history" }, async ({ page, gateway }) => {
  const before = await gateway.admin("GET", "/export");
  await gateway.admin("DELETE", "/roles/r1");
  await enter(page, { Revision: "2" });
  await keys(page, "Enter");
  await listed(page, ["ann (test)", "ann (other)", "r1 read orders", "r1 (Clerk)"]);
  await keys(page, ...Array(6).fill("Tab"));
  await focused(page.getByRole("button", { name: "Restore r1 (Clerk) at revision 2" }));
  await keys(page, "Enter");
  await shown(dialog(page), "4 records");
  await keys(page, "Enter");
  await shown(page, "Restored r1 (Clerk)");
  assert.deepEqual(await gateway.admin("GET", "/export"), before);
  assert.equal((await gateway.admin("GET", "/status")).revision, 3);
  assert.equal(await gateway.status(token("ann", []), "/orders"), 200);
});
