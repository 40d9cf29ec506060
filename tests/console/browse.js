// One tab at a URL, with its cache. Each line of input is a command, and each line of output its answer:
//
//   {path, headers, cookie}  A GET. Answers `{status, body}`, as the page sees them.
//   {fill, press}            Fills in fields by their labels, and presses a button. Answers null.
//   {evaluate}               Answers the value of an expression in the page.
//   {messages: true}         Answers what the page's WebSockets have received since it was last asked.

import { createInterface } from "node:readline";
import { launch } from "./chromium.js";

const browser = await launch();
try {
  const page = await browser.newPage();
  const messages = [];
  page.on("websocket", (socket) => socket.on("framereceived", ({ payload }) => messages.push(payload)));
  await page.goto(process.argv[2]);
  for await (const line of createInterface({ input: process.stdin })) {
    const command = JSON.parse(line);
    console.log(JSON.stringify(command.messages ? messages.splice(0) : await run(page, command)));
  }
} finally {
  await browser.close();
}

async function run(page, command) {
  if (command.evaluate) return page.evaluate(command.evaluate);
  if (command.fill) {
    for (const [label, text] of Object.entries(command.fill)) await page.getByLabel(label).fill(text);
    await page.getByRole("button", { name: command.press }).click();
    return null;
  }
  return page.evaluate(async ({ path, headers, cookie }) => {
    if (cookie) document.cookie = cookie;
    const response = await fetch(path, { headers });
    return { status: response.status, body: await response.json() };
  }, command);
}
