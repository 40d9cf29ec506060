// The access matrix.

import assert from "node:assert/strict";

import { enter, field, focused, keys, press, rule, scenario, shown } from "./support.js";

const stored = {
  acl: [
    rule("staffDoAll", { roles: ["staff"] }),
    rule("atHome", { roles: ["team"], predicate: "path-prefix('/orders') and equals(@user.team, @user.homeTeam)" }),
    rule("usersReadOwn", { predicate: "path-prefix('/orders') and method(GET)", mongo: { readFilter: { owner: "@user._id" } } }),
  ],
};
const letter = (page, name) => page.getByRole("button", { name, exact: true });

scenario("the arrow keys read the matrix, and a cell leads to its explanation", { stored, at: "access" }, async ({ page }) => {
  await letter(page, "staff, delete /orders: no restriction").waitFor();
  await keys(page, "Tab", "Tab", "Tab", "ArrowRight");
  await focused(letter(page, "No token, read /orders: refused"));
  await keys(page, "ArrowDown", "ArrowDown", "ArrowDown");
  await shown(page.locator(".caption"), "team, read /orders: depends on the claim homeTeam, the claim team");
  await keys(page, "ArrowDown");
  await focused(letter(page, "user, read /orders: some documents or fields"));
  await keys(page, "Enter");
  await shown(page.locator(".explanation"), "by usersReadOwn");
  assert.equal(await field(page, "Roles in the token").inputValue(), "user");
});

const tenants = { tenants: true, stored: { permissions: [{ role_Id: "clerk", action: "read", collection: "orders", tenant_Id: "a" }] } };

scenario("a tenant's permission depends on the tenant until one is typed", { ...tenants, at: "access" }, async ({ page }) => {
  await letter(page, "clerk, read /orders: depends on the tenant").waitFor();
  await enter(page, { Tenant: "a" });
  await press(page, "Apply");
  await letter(page, "clerk, read /orders: some documents or fields").waitFor();
});
