// One tab at a URL, with its cache. Each line of input is a GET, `{path, headers, cookie}`, and
// each line of output its answer as the page sees it, `{status, body}`.

import { createInterface } from "node:readline";
import { launch } from "./chromium.js";

const browser = await launch();
try {
  const page = await browser.newPage();
  await page.goto(process.argv[2]);
  for await (const line of createInterface({ input: process.stdin })) {
    const answer = await page.evaluate(async ({ path, headers, cookie }) => {
      if (cookie) document.cookie = cookie;
      const response = await fetch(path, { headers });
      return { status: response.status, body: await response.json() };
    }, JSON.parse(line));
    console.log(JSON.stringify(answer));
  }
} finally {
  await browser.close();
}
