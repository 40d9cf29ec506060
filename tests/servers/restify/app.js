// express-restify-mongoose: app.js PORT MONGODB_URL SCHEMA_FILE.
// The first path segment names the database, so that every test has its own. It is served with the
// default options and the shared schema, unless its name starts with `docgate_app_`. Then it holds
// the description of an app of its own.

import { readFileSync } from "node:fs";
import process from "node:process";

import express from "express";
import { serve } from "express-restify-mongoose";
import mongoose from "mongoose";

import { build } from "./custom.js";

const OPEN_DATABASES = 128;
const OWN_APP = "docgate_app_";

const [port, mongodbUrl, schemaFile] = process.argv.slice(2);
/** @type {Record<"collections" | "found_by" | "fields", Record<string, string>>} */
const { collections, found_by, fields } = JSON.parse(readFileSync(schemaFile, "utf8"));
const schemas = Object.fromEntries(
  Object.entries(collections).map(([name, idType]) => [name, schema(idType)]),
);
const connection = await mongoose.createConnection(mongodbUrl).asPromise();
/** @type {Set<string>} Database names, the least recently used first. */
const open = new Set();
/** @type {WeakMap<mongoose.Connection, Promise<express.Router>>} */
const ownApps = new WeakMap();

const api = express.Router();
api.use(express.json(), express.urlencoded({ extended: true }));
api.post("/api/v1/users/login", login);
for (const name of Object.keys(collections)) {
  // @ts-expect-error The types ask for an application, but a router is as good.
  serve(api, mongoose.model(name, schemas[name], name), {
    totalCountHeader: true,
    idProperty: found_by[name] ?? "_id",
    modelFactory: { getModel: (/** @type {express.Request} */ request) => model(request, name) },
  });
}
express().use("/:database([\\w-]+)", dispatch).listen(Number(port), "127.0.0.1");

/** @type {express.RequestHandler} */
function dispatch(request, response, next) {
  const name = request.params.database;
  if (!name.startsWith(OWN_APP)) return api(request, response, next);
  const database = use(name);
  const app = ownApps.get(database) ?? ownApp(database);
  ownApps.set(database, app);
  app.then((router) => router(request, response, next), next);
}

/** @param {mongoose.Connection} database */
async function ownApp(database) {
  const stored = await database.collection("_app").findOne();
  return build(database, JSON.parse(stored?.json));
}

/**
 * A custom handler that gives away the whole stored user.
 * @param {express.Request} request
 * @param {express.Response} response
 * @param {express.NextFunction} next
 */
async function login(request, response, next) {
  try {
    const username = String(request.body.username);
    const user = await model(request, "users").findOne({ username }).lean();
    response.status(user ? 200 : 401).json(user ?? { message: "no such user" });
  } catch (error) {
    next(error);
  }
}

/**
 * The model of a collection in the request's database.
 * @param {express.Request} request
 * @param {string} name
 * @returns {mongoose.Model<any>}
 */
function model(request, name) {
  const database = use(request.baseUrl.slice(1));
  // `populate` looks for customers among the models of the same database.
  for (const needed of [name, "customers"]) {
    if (!database.models[needed]) database.model(needed, schemas[needed], needed);
  }
  return database.models[name];
}

/**
 * Opens a database, and forgets the stalest one so that long runs do not fill the memory.
 * @param {string} name
 */
function use(name) {
  open.delete(name);
  open.add(name);
  if (open.size > OPEN_DATABASES) {
    const [stalest] = open;
    open.delete(stalest);
    // @ts-expect-error Documented, but missing from the types.
    connection.removeDb(stalest);
  }
  return connection.useDb(name, { useCache: true });
}

/** @param {string} idType */
function schema(idType) {
  const stringId = { type: String, default: () => `id-${new mongoose.Types.ObjectId()}` };
  return new mongoose.Schema(
    { ...(idType === "string" && { _id: stringId }), ...definitions(fields) },
    { autoCreate: false, autoIndex: false },
  );
}

/**
 * @param {Record<string, unknown>} kinds
 * @returns {Record<string, any>}
 */
function definitions(kinds) {
  const stored = Object.entries(kinds).filter(([, kind]) => kind !== "media");
  return Object.fromEntries(stored.map(([name, kind]) => [name, definition(kind)]));
}

/**
 * @param {unknown} kind A type in schema.json.
 * @returns {unknown}
 */
function definition(kind) {
  if (Array.isArray(kind)) {
    const [element] = kind;
    // Left to itself, Mongoose adds empty arrays, and ids to their elements.
    const type = definition(element);
    return { type: [typeof type === "object" ? { _id: false, ...type } : type], default: undefined };
  }
  if (typeof kind === "object") return definitions({ ...kind });
  if (kind === "customer") return { type: mongoose.Schema.Types.ObjectId, ref: "customers" };
  return { string: String, number: Number, boolean: Boolean, datetime: Date }[String(kind)];
}
