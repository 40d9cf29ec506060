// Builds a test's own app from its description, which tests/suite/support/backend.rs documents.

import { createHash, randomUUID } from "node:crypto";

import express from "express";
import { serve } from "express-restify-mongoose";
import mongoose from "mongoose";

/**
 * @typedef {object} ModelDescription
 * @property {Record<string, unknown>} schema
 * @property {mongoose.SchemaOptions} [options]
 * @property {Record<string, string | string[] | mongoose.VirtualTypeOptions>} [virtuals]
 * @property {any} [populate]
 * @property {boolean} [sanitizeFilter]
 * @property {Record<string, any>} [serve]
 */

/** @type {Record<string, unknown>} */
const DEFAULTS = { $now: Date.now, $uuid: () => randomUUID(), $undefined: undefined };

/**
 * @param {mongoose.Connection} database
 * @param {{models: Record<string, ModelDescription>, tokens?: true | string[]}} description
 */
export function build(database, { models, tokens }) {
  const app = express.Router();
  if (tokens) app.use(requireToken(tokens));
  app.use(express.json(), express.urlencoded({ extended: true }));
  // The library keeps private and protected fields by the model's name, for the whole process.
  const kept = Object.entries(models).map(([name, { serve }]) => [name, serve?.private, serve?.protected]);
  const suffix = `_${createHash("sha256").update(JSON.stringify(kept)).digest("hex").slice(0, 8)}`;
  for (const [name, described] of Object.entries(models)) {
    const model = database.model(name + suffix, schema(described, suffix), name);
    // @ts-expect-error The types ask for an application, but a router is as good.
    serve(app, model, { name, ...serveOptions(described.serve ?? {}) });
  }
  return app;
}

/**
 * @param {true | string[]} tokens
 * @returns {express.RequestHandler}
 */
function requireToken(tokens) {
  return (request, response, next) => {
    const [scheme, token] = (request.headers.authorization ?? "").split(" ");
    if (scheme === "Bearer" && (tokens === true || tokens.includes(token))) next();
    else response.status(401).json({ message: "a token is required" });
  };
}

/**
 * @param {ModelDescription} described
 * @param {string} suffix
 * @returns {mongoose.Schema}
 */
function schema(described, suffix) {
  const options = { autoCreate: false, autoIndex: false, ...described.options };
  const built = new mongoose.Schema(definition(described.schema, suffix), options);
  for (const [name, path] of Object.entries(described.virtuals ?? {})) {
    if (typeof path === "string") {
      built
        .virtual(name)
        .get((_value, _virtual, document) => document.get(path))
        .set((value, _virtual, document) => document.set(path, value));
    } else if (Array.isArray(path)) {
      built.virtual(name).get((_value, _virtual, document) => {
        const parts = path.map((source) => document.get(source));
        return parts.includes(undefined) ? undefined : parts.join(" ");
      });
    } else {
      built.virtual(name, { ...path, ref: `${path.ref}${suffix}` });
    }
  }
  if (described.populate) {
    built.pre(["find", "findOne"], function () {
      this.populate(described.populate);
    });
  }
  if (described.sanitizeFilter) {
    built.pre(["find", "findOne", "countDocuments"], function () {
      this.setOptions({ sanitizeFilter: true });
    });
  }
  return built;
}

/**
 * Puts in what JSON cannot say.
 * @param {any} value
 * @param {string} suffix
 * @returns {any}
 */
function definition(value, suffix) {
  if (Array.isArray(value)) return value.map((element) => definition(element, suffix));
  if (value === null || typeof value !== "object") return value;
  if (value.$schema) return schema({ schema: value.$schema, options: value.$options }, suffix);
  const members = Object.entries(value).map(([key, inner]) => {
    if (key === "default" && Object.hasOwn(DEFAULTS, String(inner))) return [key, DEFAULTS[inner]];
    return [key, key === "ref" ? inner + suffix : definition(inner, suffix)];
  });
  return Object.fromEntries(members);
}

/** @param {Record<string, any>} described */
function serveOptions({ outputFn, preCreate, preUpdate, ...plain }) {
  return {
    totalCountHeader: true,
    ...plain,
    ...(outputFn && { outputFn: envelope(outputFn.envelope) }),
    ...(preCreate && { preCreate: hash(preCreate.hash) }),
    ...(preUpdate && { preUpdate: hash(preUpdate.hash) }),
  };
}

/**
 * @param {string} key
 * @returns {(request: any, response: express.Response) => void}
 */
function envelope(key) {
  return ({ erm }, response) => void response.status(erm.statusCode).json({ [key]: erm.result });
}

/**
 * @param {string} path
 * @returns {express.RequestHandler}
 */
function hash(path) {
  const parents = path.split(".");
  const last = String(parents.pop());
  return (request, _response, next) => {
    const parent = parents.reduce((object, name) => object?.[name], request.body);
    if (typeof parent?.[last] === "string") parent[last] = `hashed(${parent[last]})`;
    next();
  };
}
