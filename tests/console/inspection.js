// Trying a request, and refusals.

import assert from "node:assert/strict";

import { enter, eventually, field, focused, press, rule, scenario, shown, token } from "./support.js";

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

/** The status of a request with a body and an id of its own. */
async function send(gateway, bearer, id, method, path, body) {
  const headers = { authorization: `Bearer ${bearer}`, "content-type": "application/json", "x-request-id": id };
  const response = await fetch(gateway.data + path, { method, headers, body: JSON.stringify(body) });
  await response.text();
  return response.status;
}

const qtyOnly = { acl: [rule("qtyOnly", { predicate: "path-prefix('/orders') and method(PATCH) and bson-request-whitelist(qty)" })] };

scenario("a refusal is found by keyboard, with the clause that failed at the time", { stored: qtyOnly, at: "refusals" }, async ({ page, gateway }) => {
  const ann = token("ann", ["user"]);
  assert.equal(await send(gateway, ann, "ticket-7", "PATCH", "/orders/2", { item: "x" }), 403);
  assert.equal(await gateway.status(ann, "/wages"), 403);
  await gateway.admin("PATCH", "/acl/qtyOnly", { predicate: "path-prefix('/orders')" });

  await field(page, "Request ID, caller, path, status or rule").focus();
  await page.keyboard.type("ticket-8");
  await page.keyboard.press("Enter");
  await shown(page, "No such refusal");
  for (const key of ["Backspace", "7", "Enter"]) await page.keyboard.press(key);
  await eventually(() => page.locator('td[data-label="Request"]').allTextContents(), ["PATCH /orders/2"]);
  for (const key of ["Tab", "Tab", "Enter"]) await page.keyboard.press(key);
  await shown(explanation(page), "Refused with 403");
  await shown(page.getByRole("listitem").filter({ hasText: "qtyOnly" }), "bson-request-whitelist(qty): it is false");

  await page.keyboard.press("Tab");
  await focused(page.getByRole("button", { name: "Change and try again" }));
  await page.keyboard.press("Enter");
  await shown(page, "The body was not kept");
  await enter(page, { Body: '{"item": "x"}' });
  await field(page, "Path and query").press("Enter");
  await shown(explanation(page), "by qtyOnly");
});

const redTeam = { acl: [rule("redTeam", { predicate: "path-prefix('/orders') and equals(@user.team, 'red')" })] };

scenario("one user's claims are shown, and do not pass to another", { stored: redTeam, at: "refusals" }, async ({ page, gateway }) => {
  assert.equal(await gateway.status(token("ann", ["user"], { team: "red" }), "/wages"), 403);
  await press(page, "Refresh");
  await press(page, "Explain GET /wages");
  await press(page, "Change and try again");
  await shown(explanation(page), "Refused with 403");
  assert.ok(await field(page, "Claims").isVisible());
  for (const [id, answer, claims] of [["ann", "by redTeam", /red/], ["bob", "Refused with 403", /^$/], ["ann", "by redTeam", /red/]]) {
    await enter(page, { "Path and query": "/orders", "User ID": id });
    await page.keyboard.press("Enter");
    await shown(explanation(page), answer);
    assert.match(await field(page, "Claims").inputValue(), claims);
    assert.equal(await page.getByText("The claims of ann have been cleared.").count(), id === "bob" ? 1 : 0);
  }
});

const products = (action, fields) => ({ role_Id: "clerk", collection: "products", action, fields, tenant_Id: "a" });
const tenantsRoot = {
  files: { roles: [{ _id: "clerk" }] },
  tenants: true,
  stored: { permissions: [products("read", ["name", "price"]), products("update", ["name"])] },
  as: token("al", ["root"], { org: "a" }),
};

scenario("a tenant's root is told what the request would get", { ...tenantsRoot, at: "try" }, async ({ page }) => {
  async function tried(values, answer) {
    await enter(page, values);
    await field(page, "Path and query").press("Enter");
    await shown(explanation(page), answer);
  }
  await tried({ "Path and query": "/products?sort=secret", "User ID": "cy", "Roles in the token": "clerk" }, "may not use the field secret");
  await field(page, "Method").selectOption("PATCH");
  await tried({ "Path and query": "/products/1" }, "Refused with 400");
  await tried({ Body: '{"price": 2}' }, "the field price may not be written");
  await page.getByText("Claims, headers and more").press("Enter");
  await tried({ "Stored document": '{"_id": "1", "tenant_Id": "a", "price": 2}' }, "Allowed");
  await tried({ Body: '{"price": 3}' }, "the field price may not be written");
  await tried({ Body: '{"name": "tea"}' }, "Allowed");
  await tried({ "Stored document": '{"_id": "1", "tenant_Id": "b"}' }, "Refused with 404");
});
