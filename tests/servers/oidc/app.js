// oidc-provider, issuing JWT access tokens for client credentials: app.js PORT.
// The first path segment names the issuer, so that every test has its own.
// POST /NAME/rotate makes it sign with a new key, and POST /NAME/retire withdraws the older ones.
// POST /NAME/clients?logout_port=PORT adds the client `web`, whose users sign in with any name, and whose
// logouts go to /backchannel-logout on that port of this machine.

import { generateKeyPairSync, randomUUID } from "node:crypto";
import { createServer } from "node:http";
import process from "node:process";

import Provider from "oidc-provider";

/** @typedef {import("oidc-provider").JWK} Key */
/** @typedef {{ keys: Key[], handle: ReturnType<Provider["callback"]> }} Realm */

const port = Number(process.argv[2]);
// Published beside the signing keys, as Keycloak does.
const encryptionKey = newKey("enc");
/** @type {Map<string, Realm>} */
const realms = new Map();

createServer((request, response) => {
  const [, name, rest] = /^\/([\w-]+)(\/.*)$/.exec(request.url ?? "") ?? [];
  if (!name) return response.writeHead(404).end();
  const { keys, handle } = realms.get(name) ?? open(name, [newKey("sig")]);
  if (request.method === "POST" && (rest === "/rotate" || rest === "/retire")) {
    open(name, rest === "/rotate" ? [newKey("sig"), ...keys] : keys.slice(0, 1));
    return response.writeHead(204).end();
  }
  const logoutPort = /^\/clients\?logout_port=(\d+)$/.exec(rest)?.[1];
  if (request.method === "POST" && logoutPort) {
    open(name, keys, `http://127.0.0.1:${logoutPort}/backchannel-logout`);
    return response.writeHead(204).end();
  }
  // The provider finds where it is mounted from the difference between the two.
  return handle(Object.assign(request, { originalUrl: request.url, url: rest }), response);
}).listen(port, "127.0.0.1");

/**
 * A provider's keys are fixed, so a change of keys takes a new one, as a restart would make.
 * @param {string} name
 * @param {Key[]} keys The first one signs.
 * @param {string} [logoutUrl]
 * @returns {Realm}
 */
function open(name, keys, logoutUrl) {
  /** @type {import("oidc-provider").ClientMetadata} */
  const web = {
    client_id: "web",
    client_secret: "web-secret",
    token_endpoint_auth_method: "client_secret_post",
    redirect_uris: ["https://web.test/back"],
    backchannel_logout_uri: logoutUrl,
    backchannel_logout_session_required: true,
  };
  const provider = new Provider(`http://127.0.0.1:${port}/${name}`, {
    jwks: { keys: [...keys, encryptionKey] },
    clients: [
      {
        client_id: "shop",
        client_secret: "shop-secret",
        token_endpoint_auth_method: "client_secret_post",
        grant_types: ["client_credentials"],
        response_types: [],
        redirect_uris: [],
      },
      ...(logoutUrl ? [web] : []),
    ],
    features: {
      backchannelLogout: { enabled: true },
      clientCredentials: { enabled: true },
      devInteractions: { enabled: Boolean(logoutUrl) },
      encryption: { enabled: true },
      resourceIndicators: {
        getResourceServerInfo: (_context, audience) => ({
          audience,
          scope: "api",
          accessTokenFormat: "jwt",
        }),
      },
    },
    // Some providers name the session in an access token, and by default this one does not.
    extraTokenClaims: (_context, token) => ({
      roles: ["user"],
      sid: "sid" in token && token.aud === "https://sessions.test/" ? token.sid : undefined,
    }),
    // By default it calls no loopback address, which is where the test's gateway is.
    fetch: (url, options) =>
      url === logoutUrl
        ? globalThis.fetch(url, { method: options?.method, headers: options?.headers, body: options?.body })
        : Promise.reject(new Error("this provider calls only the logout address")),
    ttl: { AccessToken: 600, ClientCredentials: 600 },
  });
  const realm = { keys, handle: provider.callback() };
  realms.set(name, realm);
  return realm;
}

/**
 * @param {"sig" | "enc"} use
 * @returns {Key}
 */
function newKey(use) {
  const { privateKey } = generateKeyPairSync("rsa", { modulusLength: 2048 });
  return { ...privateKey.export({ format: "jwk" }), use, kid: randomUUID() };
}
