// The page that revokes a user's tokens, one token or a session, and lifts revocations.

import { call } from "./api.js";
import { SUBJECTS, revocationName } from "./changes.js";
import { usualCollection } from "./collections.js";
import { el, moment, muted } from "./dom.js";
import { choice, oneName, text } from "./fields.js";
import { nameOf } from "./json.js";

/** @typedef {import("./json.js").Doc} Doc */

/**
 * @param {import("./app.js").Status} status
 * @returns {import("./records.js").Kind}
 */
export function revocations(status) {
  const { issuers, caller } = status;
  const options = { filter: '{ "user": "ann" }', sortable: ["until", "user", "created_at"], defaultSort: "_id desc" };
  return {
    noun: "revocation",
    whenEmpty: "A revocation makes the gateway refuse tokens that have not expired yet.",
    whenDeleted: "Its tokens are accepted again at once, unless they have expired.",
    removal: { verb: "Lift", done: "Lifted" },
    whenCreated: ({ subject, name }) =>
      subject === "user" && name === caller.id
        ? "This revokes your own token too, so you will be signed out."
        : "The tokens get 401 from now on, and their open streams are closed.",
    collection: {
      ...usualCollection(status, "revocations", options),
      name: (record) => revocationName(record.subject ? { ...record, [record.subject]: record.name } : record),
      update: undefined,
      // Each is a new record, so one whose answer was lost is looked for before it is sent again.
      async isCreated({ subject, name, issuer = null, reason = null }, since) {
        const filter = JSON.stringify({ [subject]: name, issuer, reason, created_by: caller.id });
        const { body } = await call("GET", "revocations", { query: { filter } });
        const isNew = async (/** @type {Doc} */ { _id: id }) =>
          (await call("GET", "history", { query: { kind: "revocations", id, pagesize: 1 } })).body[0]?.revision > since;
        return (await Promise.all(body.map(isNew))).includes(true);
      },
      creator: () => ({ subject, name, ...rest }) => ({ method: "POST", path: "revocations", body: { [subject]: name, ...rest } }),
    },
    columns: {
      Subject: revocationName,
      Covers: ({ issued_until: issued, user, sub }) =>
        issued ? ["tokens issued until ", moment(issued)] : user || sub ? "all their tokens" : "any token that has this id",
      Ends: ({ until }) => (until ? moment(until) : muted("when lifted")),
      Reason: ({ reason, created_by: author }) => [nameOf(reason) || muted("none"), author && el("small", {}, `by ${nameOf(author)}`)],
    },
    fields: () => ({
      subject: choice("Revoke", "user", ["user", "jti", "sid"], {
        labels: { user: "the tokens of a user or tool", jti: `one ${SUBJECTS.jti}, by its jti`, sid: `one ${SUBJECTS.sid}, by its sid` },
      }),
      name: oneName("ID", "", { required: true, hint: "A user can sign in again, unless the provider disables them too." }),
      ...(issuers?.[1] && { issuer: choice("Issuer", "", ["", ...issuers]) }),
      for: text("Lasts", "", { example: "7d", hint: "Empty is until the tokens have surely expired, or it is lifted." }),
      reason: text("Reason", "", { wide: true, example: "laptop lost" }),
    }),
  };
}
