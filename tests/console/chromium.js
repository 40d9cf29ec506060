import { createRequire } from "node:module";

// `require` looks in NODE_PATH, and `import` does not.
const { chromium } = createRequire(import.meta.url)("playwright-core");

export function launch() {
  return chromium.launch({
    executablePath: process.env.DOCGATE_TEST_CHROMIUM,
    args: ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--no-proxy-server"],
  });
}
