// What stands between typing and the store: the review, unsaved typing, double clicks and lost answers.

import assert from "node:assert/strict";

import { ROOT, confirm, dialog, editor, enter, field, focused, keys, listed, open, press, rule, save, scenario, shown, signIn, token } from "./support.js";

const stored = { acl: [rule("a"), rule("b", { predicate: "path-prefix('/bills')" })] };
const form = (page, name) => page.getByRole("form", { name, exact: true });
const button = (page, name) => page.getByRole("button", { name, exact: true });

scenario("saving shows the warnings and the diff first", { stored, at: "acl" }, async ({ page, gateway }) => {
  await press(page, "New permission");
  await enter(editor(page), { ID: "0", Roles: "user", Predicate: "path('/orders/1')" });
  await press(page, "Save");
  await shown(dialog(page), "priority-tie");
  // With a warning, Enter goes back.
  await focused(button(page, "Cancel").last());
  await keys(page, "Enter");
  await dialog(page).waitFor({ state: "detached" });
  await enter(editor(page), { Priority: "200" });
  await press(page, "Save");
  await shown(dialog(page), "rule 0 can never win");
  await shown(dialog(page), "Nobody gains access");
  await confirm(page, "Cancel");
  await enter(editor(page), { Roles: "guest" });
  await press(page, "Save");
  await shown(dialog(page), "Someone gains access");
  await dialog(page).getByText("role guest can now read /orders").click();
  await shown(dialog(page), '"request": "GET /orders/1"');
  assert.equal((await gateway.admin("GET", "/status")).revision, 1);
  await confirm(page, "Save");
  await listed(page, ["a", "b", "0"]);
});

scenario("typing is kept, or goes only after asking", { stored, at: "acl" }, async ({ page, gateway }) => {
  const isKept = async () => assert.equal(await field(form(page, "Edit b"), "Priority").inputValue(), "7");
  for (const [id, Priority] of [["a", "5"], ["b", "7"]]) {
    await press(page, `Edit ${id}`);
    await enter(form(page, `Edit ${id}`), { Priority });
  }
  await press(form(page, "Edit a"), "Save");
  await confirm(page, "Save");
  await shown(page, "Saved a");
  await isKept();
  await enter(page, { Search: "orders" });
  await press(page, "Apply");
  await listed(page, ["a"]);
  await isKept();

  for (const leave of [
    () => field(page, "Priority").press("Escape"),
    () => press(page, "Cancel"),
    () => open(page, "Roles"),
    () => press(page, "Sign out"),
  ]) {
    await leave();
    await confirm(page, "Keep editing");
    await isKept();
    assert.match(page.url(), /#\/acl$/);
  }
  const asked = page.waitForEvent("dialog");
  await page.close({ runBeforeUnload: true });
  await (await asked).dismiss();

  await page.evaluate((bearer) => sessionStorage.setItem(sessionStorage.key(0), bearer), token("rita", ["root"], { exp: 1 }));
  await press(page, "Save");
  await shown(page, "what you have typed is still there");
  assert.equal(await form(page, "Edit b").count(), 0);
  await enter(page, { "Admin token": token("rolf", ["root"]) });
  await keys(page, "Enter");
  await confirm(page, "Keep editing");
  await signIn(page, ROOT);
  await isKept();
  await save(page, "Saved b");
  assert.equal((await gateway.admin("GET", "/acl/b")).priority, 7);

  await press(page, "New permission");
  await enter(editor(page), { ID: "draft" });
  await open(page, "Roles");
  await confirm(page, "Discard");
  await shown(page, "No roles yet");
  assert.match(page.url(), /#\/roles$/);
});

scenario("a double click counts once", { stored, at: "acl" }, async ({ page, gateway }) => {
  await button(page, "Edit b").dblclick();
  await enter(editor(page), { Priority: "7" });
  await button(page, "Save").dblclick();
  await button(dialog(page), "Save").dblclick();
  await shown(page, "Saved b");
  await button(page, "Delete b").dblclick();
  await button(dialog(page), "Delete").dblclick();
  await listed(page, ["a"]);
  assert.deepEqual([await dialog(page).count(), await page.getByRole("alert").count()], [0, 0]);
  assert.equal((await gateway.admin("GET", "/status")).revision, 3);
});

scenario("a change whose answer was lost is made once", { stored, at: "permissions" }, async ({ page, gateway }) => {
  async function losingAnswer(verb) {
    const isChange = (url) => /^\/(acl|import)/.test(url.pathname) && !/preview|page/.test(url.search);
    await dialog(page).waitFor();
    await page.route(isChange, async (route) => (await route.fetch(), route.abort()), { times: 1 });
    await confirm(page, verb);
  }
  async function saveTwice(news) {
    await press(page, "Save");
    await losingAnswer("Save");
    await shown(page, "it may or may not have been made");
    await press(page, "Save");
    await shown(page, news);
  }
  await press(page, "New collection permission");
  await enter(editor(page), { Role: "seller", Collection: "orders" });
  await saveTwice("Created seller read orders");
  await listed(page, ["seller"]);

  await open(page, "Permissions");
  await press(page, "New permission");
  await enter(editor(page), { ID: "c", Roles: "user", Predicate: "path('/c')" });
  await saveTwice("Created c");
  await press(page, "Edit c");
  await enter(editor(page), { Priority: "1" });
  await saveTwice("Saved c");
  await press(page, "Delete c");
  await losingAnswer("Delete");
  await shown(page, "c is deleted");
  assert.equal((await gateway.admin("GET", "/status")).revision, 5);
});
