// Signing in and out, the demo, and what every page does when there is nothing or no answer.

import assert from "node:assert/strict";
import { readdirSync } from "node:fs";
import { test } from "node:test";

import { ROOT, confirm, editor, enter, field, focused, listed, open, press, run, scenario, shown, signIn, token, withTab } from "./support.js";

scenario("only a root's token signs in, and it stays in the tab", {}, async ({ page }) => {
  await focused(field(page, "Admin token"));
  for (const [bearer, reason] of [
    ["", "This is required."],
    ["tøken", "A token has no spaces or accents."],
    [token("rita", ["root"], { exp: 1 }), "the token has expired"],
    [token("ann", ["user"]), "this needs the root role"],
  ]) {
    await enter(page, { "Admin token": bearer });
    await press(page, "Sign in");
    await shown(page, reason);
  }
  const kept = () => page.evaluate(() => [Object.values(sessionStorage), localStorage.length, document.cookie]);
  assert.deepEqual(await kept(), [[], 0, ""]);

  await signIn(page, `Bearer ${ROOT}`);
  await page.reload();
  await focused(page.getByRole("heading", { name: "Permissions" }));
  assert.deepEqual(await kept(), [[ROOT], 0, ""]);

  await press(page, "Sign out");
  await focused(field(page, "Admin token"));
  assert.deepEqual(await kept(), [[], 0, ""]);

  await signIn(page, ROOT);
  const expired = token("rita", ["root"], { exp: 1 });
  await page.evaluate((bearer) => sessionStorage.setItem(sessionStorage.key(0), bearer), expired);
  await open(page, "Roles");
  await shown(page, "Your session has ended");
  assert.deepEqual(await kept(), [[], 0, ""]);
});

scenario("each page says when it is empty, and when the gateway is gone", { at: "acl" }, async ({ page, gateway }) => {
  const pages = {
    Lookups: "No lookups yet",
    Roles: "No roles yet",
    "Collection permissions": "No collection permissions yet",
    "CRUD groups": "No CRUD groups yet",
    Users: "No users yet",
    Tools: "No tools yet",
    Revocations: "No revocations yet",
    "Access matrix": "No rule names a collection",
    Refusals: "No refusals",
    History: "No changes",
    Permissions: "No permissions yet",
  };
  for (const [name, text] of Object.entries(pages)) {
    await open(page, name);
    await shown(page, text);
  }
  await press(page, "New permission");
  await enter(editor(page), { ID: "kept", Roles: "user", Predicate: "true" });
  await gateway.stop();
  await press(page, "Save");
  await shown(editor(page), "The gateway did not answer");
  assert.equal(await field(page, "ID").inputValue(), "kept");
  await press(page, "Cancel");
  await confirm(page, "Discard");
  for (const name of Object.keys(pages)) {
    await open(page, name);
    await page.getByRole("heading", { name, exact: true }).waitFor();
    await shown(page.getByRole("alert"), "The gateway did not answer");
  }
});

test("the demo's console opens with its token, fits a phone and leaves no file", async (t) => {
  const { output, folder } = await run(t, ["demo", "--listen", "127.0.0.1:0"], {}, /Ctrl-C/);
  const url = output.match(/The console is at (\S+)\. /)[1];
  await withTab(url, async (page) => {
    await page.setViewportSize({ width: 360, height: 740 });
    await page.goto(`${url}/`);
    await signIn(page, output.match(/^ADMIN=.*/m)[0]);
    await open(page, "Users");
    await listed(page, ["carla", "dev", "erin"]);
    for (const name of ["Permissions", "Roles", "Collection permissions", "Tools", "Access matrix", "History"]) {
      await open(page, name);
      await page.getByRole("heading", { name, exact: true }).waitFor();
      await page.getByRole("table").waitFor();
      if (!["Access matrix", "History"].includes(name)) {
        await page.getByRole("button", { name: /^Edit/ }).first().click();
        await editor(page).waitFor();
      }
      const layout = await page.evaluate(() => ({
        width: document.documentElement.scrollWidth,
        unlabelled: [...document.querySelectorAll("input, textarea, select")].filter(({ labels }) => !labels.length).length,
      }));
      assert.deepEqual(layout, { width: 360, unlabelled: 0 }, name);
    }
  });
  assert.deepEqual(readdirSync(folder), []);
});
