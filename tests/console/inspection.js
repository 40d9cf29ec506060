// The access matrix, trying a request, refusals and the history.

import assert from "node:assert/strict";

import { enter, eventually, field, open, press, rule, scenario, shown, token } from "./support.js";

const stored = {
  acl: [
    rule("staffDoAll", { roles: ["staff"] }),
    rule("usersReadOwn", {
      predicate: "path-prefix('/orders') and method(GET)",
      mongo: { readFilter: { owner: "@user._id" }, projectResponse: { notes: 0 } },
    }),
  ],
};
const explanation = (page) => page.locator(".explanation");

scenario("a cell of the matrix leads to its explanation", { stored, at: "access" }, async ({ page }) => {
  await page.getByRole("button", { name: "staff, delete /orders: no restriction" }).waitFor();
  await page.getByRole("button", { name: "No token, read /orders: refused" }).waitFor();
  await press(page, "user, read /orders: some documents or fields");
  await shown(explanation(page), "by usersReadOwn");
  assert.equal(await field(page, "Roles in the token").inputValue(), "user");
});

scenario("a tried request shows its rules, filter, fields and upstream request", { stored, at: "try" }, async ({ page, gateway }) => {
  await enter(page, { "Path and query": "/orders", "User ID": "ann", "Roles in the token": "user" });
  await press(page, "Explain");
  for (const text of ["Allowed", '{ "owner": "ann" }', "notes", /GET http:\S+\/orders\?filter=/]) {
    await shown(explanation(page), text);
  }
  await field(page, "Method").selectOption("DELETE");
  await press(page, "Explain");
  await shown(explanation(page), "Refused with 403");
  await shown(page.getByRole("listitem").filter({ hasText: "usersReadOwn" }), "method(GET)");

  await field(page, "Send no token").check();
  await press(page, "Explain");
  await shown(explanation(page), "Refused with 401");
  await enter(page, { "Path and query": "orders" });
  await press(page, "Explain");
  await shown(page.getByRole("alert"), "must start with /");
  assert.deepEqual(await gateway.admin("GET", "/refusals"), []);
});

scenario("a refusal is one click from its explanation", { stored, at: "refusals" }, async ({ page, gateway }) => {
  await shown(page, "No refusals");
  assert.equal(await gateway.status(token("ann", ["user"]), "/orders/1", "DELETE"), 403);
  assert.equal(await gateway.status(token("bob", ["user"], { exp: 1 }), "/orders"), 401);
  await press(page, "Refresh");
  await press(page, "Explain GET /orders");
  await shown(page, "so no rule was asked: the token has expired");
  await press(page, "Explain DELETE /orders/1");
  await shown(page.getByRole("listitem").filter({ hasText: "usersReadOwn" }), "method(GET)");

  await press(page, "Change and try again");
  await page.getByRole("heading", { name: "Try a request" }).waitFor();
  await shown(explanation(page), "Refused with 403");
  await enter(page, { "Roles in the token": "staff" });
  await press(page, "Explain");
  await shown(explanation(page), "by staffDoAll");
});

scenario("the history shows who changed what", { stored, at: "acl" }, async ({ page, gateway }) => {
  await gateway.admin("PATCH", "/acl/staffDoAll", { priority: 5 });
  await open(page, "History");
  await enter(page, { ID: "staffDoAll" });
  await press(page, "Apply");
  const column = (label) => page.locator(`td[data-label="${label}"]`).allTextContents();
  await eventually(() => column("Change"), ["changed", "created"]);
  assert.deepEqual(await column("By"), ["rita", "rita"]);
  await press(page, "Compare staffDoAll at revision 2");
  const cells = page.getByRole("table", { name: "Differences" }).locator("tbody").locator("th, td");
  assert.deepEqual(await cells.allTextContents(), ["priority", "100", "5"]);
});
