// The Permissions page.

import assert from "node:assert/strict";

import { confirm, dialog, editor, enter, eventually, field, focused, keys, listed, press, rule, save, scenario, shown, token } from "./support.js";

const ANN = token("ann", ["user"]);
const ids = (from, to) => Array.from({ length: to - from + 1 }, (_, index) => `r${from + index}`);
const many = ids(1, 21).map((id, index) => rule(id, { priority: index, roles: [index < 2 ? "staff" : "user"] }));

scenario("rules are paged, searched by filter and sorted", { stored: { acl: many }, at: "acl" }, async ({ page }) => {
  await listed(page, ids(1, 20));
  await press(page, "Next");
  await listed(page, ["r21"]);
  await shown(page, "21–21 of 21");

  for (const [Search, Sort, expected] of [
    ['{ "roles": "staff" }', "", ["r1", "r2"]],
    ['{ "priority": { "$lt": 3 } }', '{ "priority": -1 }', ["r3", "r2", "r1"]],
    ["R21", "", ["r21"]],
    ["staff", "Priority desc", ["r2", "r1"]],
    ["", "priorty", "Write one of id, priority, roles, predicate"],
    ['{ "roles": "nobody" }', "", "Nothing matches"],
    ["{ roles", "", "filter is not JSON"],
    ["", "", ids(1, 20)],
  ]) {
    await enter(page, { Search, Sort });
    await page.keyboard.press("Enter");
    await (Array.isArray(expected) ? listed(page, expected) : shown(page, expected));
  }

  // The last page goes with its last rule.
  await press(page, "Next");
  await press(page, "Delete r21");
  await confirm(page, "Delete");
  await listed(page, ids(1, 20));
});

const ranked = { acl: [rule("none", { priority: undefined }), rule("low", { priority: 1 }), rule("high", { priority: 2 })] };

scenario("rules are listed in the order in force", { stored: ranked, order: "descending", at: "acl" }, async ({ page }) => {
  await listed(page, ["high", "low", "none"]);
  await enter(page, { Sort: "priority" });
  await press(page, "Apply");
  await listed(page, ["low", "high", "none"]);
});

scenario("a new rule decides the next request, and a bad one says why", { at: "acl" }, async ({ page, gateway }) => {
  assert.equal(await gateway.status(ANN, "/orders"), 403);
  await press(page, "New permission");
  const form = editor(page);
  await form.getByText("MongoDB options").click();
  const good = { ID: "own", Roles: "user, staff", Priority: "7", Predicate: "path('/orders')", readFilter: '{"owner": "@user._id"}' };
  await enter(form, good);
  for (const [label, typed, reason] of [
    ["Roles", "", "This is required."],
    ["Priority", "1.5", "Write a whole number."],
    ["readFilter", "{owner", "This is not JSON"],
    ["readFilter", '{"a": 1, "a": 2}', "An object has the same key twice."],
    ["readFilter", '{"a": {"$nope": 1}}', "Invalid request"],
  ]) {
    await enter(form, { [label]: typed });
    await press(form, "Save");
    await shown(form, reason);
    await enter(form, { [label]: good[label] });
  }
  assert.deepEqual(await gateway.admin("GET", "/acl"), []);

  await enter(form, { writeFilter: '{"open": true}', mergeRequest: '{"by": "@user._id"}', projectResponse: '{"notes": 0}' });
  await field(form, "allowBulkPatch").check();
  await save(page, "Created own");
  await listed(page, ["own"]);
  const mongo = {
    readFilter: { owner: "@user._id" },
    writeFilter: { open: true },
    mergeRequest: { by: "@user._id" },
    projectResponse: { notes: 0 },
    allowBulkPatch: true,
  };
  const expected = { _id: "own", roles: ["user", "staff"], priority: 7, predicate: "path('/orders')", mongo };
  assert.deepEqual(await gateway.admin("GET", "/acl"), [expected]);
  assert.equal(await gateway.status(ANN, "/orders"), 200);
});

scenario("a predicate is checked as one types, and the helper adds to it", { at: "acl" }, async ({ page }) => {
  await press(page, "New permission");
  const predicate = field(page, "Predicate");
  await predicate.fill("path('/😀é') and path-pref");
  await predicate.pressSequentially("x('/a')");
  await shown(page, "did you mean path-prefix?");
  await eventually(() => page.locator("mark").textContent(), "path-prefx");
  assert.equal(await predicate.getAttribute("aria-invalid"), "true");

  const place = () => page.getByRole("button", { name: "Save" }).boundingBox();
  await predicate.fill("");
  const before = await place();
  await predicate.fill("true");
  await shown(page, "The predicate is valid.");
  assert.deepEqual(await place(), before);

  await predicate.fill("");
  await page.getByText("Predicate helper").click();
  await page.getByRole("button", { name: "A path and all below it" }).click();
  await page.getByRole("button", { name: "All but deletes" }).click();
  assert.equal(await predicate.inputValue(), "path-prefix('/orders') and not method(DELETE)");
  await shown(page, "The predicate is valid.");

  // What is added must hold for all that stands before it.
  for (const [typed, expected] of [
    ["path-prefix('/a') or path-prefix('/b')", "(path-prefix('/a') or path-prefix('/b')) and method(GET)"],
    ["true or false and", "(true or false) and method(GET)"],
    ["(true or false)", "(true or false) and method(GET)"],
    ["true and (true or false", "true and ((true or false) and method(GET)"],
    ["path('/(') or path('/b')\n# or", "(path('/(') or path('/b'))\n# or\nand method(GET)"],
    ["path('/a or b')", "path('/a or b') and method(GET)"],
    ["true or", "true or method(GET)"],
  ]) {
    await predicate.fill(typed);
    await page.getByRole("button", { name: "Reads method(GET)" }).click();
    assert.equal(await predicate.inputValue(), expected);
  }
  await predicate.fill("not");
  await page.getByRole("button", { name: "The caller's own document" }).click();
  assert.match(await predicate.inputValue(), /^not \(path-template.*\)\)$/);

  const patterns = await page.locator(".patterns code").allTextContents();
  await predicate.fill("(");
  await page.locator("mark").waitFor();
  await predicate.fill(patterns.join(" or "));
  await shown(page, "The predicate is valid.");
});

scenario("an edit fixes the id and keeps all that it does not touch", { at: "acl" }, async ({ page, gateway }) => {
  const stored = (owner) =>
    `{"_id":{"$oid":"65f000000000000000000001"},"description":"old","roles":"user","predicate":"true",` +
    `"mongo":{"readFilter":{"n":9007199254740993,"owner":"${owner}"},"writeFilter":null,"mergeRequest":{"v":1.0}}`;
  await gateway.admin("POST", "/acl", `${stored("ann")},"priority":{"$numberInt":"5"}}`);
  await page.reload();
  await press(page, "Edit 65f000000000000000000001");
  assert.equal(await field(page, "ID").isEditable(), false);
  assert.equal(await field(page, "Priority").inputValue(), "5");
  const readFilter = (await field(page, "readFilter").inputValue()).replace("ann", "bob");
  await enter(page, { readFilter, Priority: "" });
  await save(page, "Saved 65f");
  assert.equal(await gateway.text("GET", "/acl"), `[${stored("bob")}}]`);
});

scenario("an edit or delete that lost a race changes nothing", { stored: { acl: [rule("a")] }, at: "acl" }, async ({ page, gateway }) => {
  const priority = async () => (await gateway.admin("GET", "/acl/a")).priority;
  await press(page, "Edit a");
  await enter(editor(page), { Priority: "1" });
  await gateway.admin("PATCH", "/acl/a", { priority: 2 });
  await press(page, "Save");
  await shown(page, "Someone else has changed a in the meantime. Nothing was saved.");
  assert.equal(await priority(), 2);
  assert.equal(await field(page, "Priority").inputValue(), "1");

  await press(page, "Load their version");
  await eventually(() => field(page, "Priority").inputValue(), "2");
  await enter(page, { Priority: "3" });
  await save(page, "Saved a");

  await press(page, "Delete a");
  await page.getByRole("alertdialog").waitFor();
  await gateway.admin("PATCH", "/acl/a", { priority: 4 });
  await confirm(page, "Delete");
  await shown(page, "Nothing was deleted.");
  assert.equal(await priority(), 4);
});

scenario("a rule from a file can only be viewed", { files: { acl: [rule("fixed")] }, at: "acl" }, async ({ page }) => {
  await press(page, "View fixed");
  await shown(page, /policy\.json and is read-only here/);
  assert.deepEqual(await page.getByRole("table").getByRole("button").allTextContents(), ["View"]);
});

scenario("the keyboard alone creates, edits and deletes, after asking", { at: "acl" }, async ({ page, gateway }) => {
  async function agree() {
    await focused(dialog(page).getByRole("button", { name: "Save" }));
    await keys(page, "Enter");
  }
  const button = (name) => page.getByRole("button", { name, exact: true });
  await keys(page, "Tab", "Enter");
  await keys(page, "k", "Tab", ..."user", "Tab", "Tab", ..."true", "Shift+Tab", "Enter");
  await agree();
  await listed(page, ["k"]);
  await focused(button("New permission"));

  await keys(page, "Tab", "Tab", "Tab", "Tab", "Enter");
  await focused(field(page, "Roles"));
  await keys(page, "Escape");
  await focused(button("Edit k"));
  await keys(page, "Enter");
  await focused(field(page, "Roles"));
  await keys(page, "Tab", "5", "Enter");
  await agree();
  await shown(page, "Saved k");
  await focused(button("Edit k"));
  assert.equal((await gateway.admin("GET", "/acl/k")).priority, 5);

  for (const declining of ["Escape", "Enter"]) {
    await keys(page, ...(declining === "Escape" ? ["Tab", "Enter"] : ["Enter"]));
    await focused(button("Cancel"));
    await keys(page, declining);
    await focused(button("Delete k"));
    assert.equal(await gateway.status(ANN, "/orders"), 200);
  }
  await keys(page, "Enter");
  await focused(button("Cancel"));
  await keys(page, "Tab", "Enter");
  await shown(page, "No permissions yet");
  assert.equal(await gateway.status(ANN, "/orders"), 403);
});
