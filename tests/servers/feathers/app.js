// Feathers: app.js PORT MONGODB_URL SCHEMA_FILE.
// The first path segment names the database, so that every test has its own. Words in that name
// choose the app:
//   _koa_        Koa instead of Express
//   _bare_       the adapter alone, without the query validator and the data resolver
//   _flat_       no pagination
//   _estimated_  useEstimatedDocumentCount
// A database whose name starts with `docgate_app_` describes its own services, as mongoose's models.
// A model may also have:
//   "queryable": ["owner"]                       the only fields in the query schema, beside the id
//   "resolvers": {"hint": ["pin"]}               answers have `hint`, a copy of `pin`
//   "resolvers": {"by": ["byId", "people"]}      answers have in `by` the person of `byId`, without the id
//   "resolvers": {"by": ["byId", "people", true]}   the same, with the id

import { readFileSync } from "node:fs";
import { createServer } from "node:http";
import process from "node:process";

import express from "@feathersjs/express";
import { feathers } from "@feathersjs/feathers";
import * as koa from "@feathersjs/koa";
import { keywordObjectId, MongoDBService } from "@feathersjs/mongodb";
import { Ajv, addFormats, getValidator, hooks, ObjectIdSchema, querySyntax, resolve } from "@feathersjs/schema";
import socketio from "@feathersjs/socketio";
import { MongoClient, ObjectId } from "mongodb";

/** @import { Server } from "node:http" */
/** @import { Application } from "@feathersjs/feathers" */

/** @typedef {{queryable?: string[], resolvers?: Record<string, [string, string?, boolean?]>}} Options */
/** @typedef {Options & {name: string, kinds: object}} Described */

const OPEN_DATABASES = 128;
const OWN_APP = "docgate_app_";
const METHODS = ["find", "get", "create", "update", "patch", "remove", "everything"];
/** @type {Record<string, object>} */
const TYPES = {
  objectid: ObjectIdSchema(),
  customer: ObjectIdSchema(),
  datetime: { type: "string", format: "date-time" },
  media: { type: "string" },
};

const [port, mongodbUrl, schemaFile] = process.argv.slice(2);
/** @type {Record<"collections" | "fields", Record<string, string>>} */
const { collections, fields } = JSON.parse(readFileSync(schemaFile, "utf8"));
const client = await MongoClient.connect(mongodbUrl);
const ajv = addFormats(new Ajv({ coerceTypes: true }), ["date-time"]).addKeyword(keywordObjectId);
/** @type {Map<string, ReturnType<typeof schemaHooks>>} By the JSON of their fields, as they are slow to compile. */
const compiled = new Map();
/** @type {Described[]} */
const shared = Object.entries(collections).map(([name, _id]) => ({ name, kinds: { _id, ...fields } }));
/** @type {Map<string, Promise<Server>>} By database, the least recently used first. */
const open = new Map();

class Service extends MongoDBService {
  async everything() {
    return (await this.getModel()).find().toArray();
  }
}

createServer(async (request, response) => {
  const [, database, rest] = /^\/([\w-]+)(\/.*)$/.exec(request.url ?? "") ?? [];
  if (!database) return void response.writeHead(404).end("the path must start with a database name\n");
  request.url = rest;
  (await use(database)).emit("request", request, response);
}).listen(Number(port), "127.0.0.1");

/**
 * Opens a database, and forgets the stalest one so that long runs do not fill the memory.
 * @param {string} database
 */
function use(database) {
  const server = open.get(database) ?? build(database);
  open.delete(database);
  open.set(database, server);
  const [stalest] = open.keys();
  if (open.size > OPEN_DATABASES) open.delete(stalest);
  return server;
}

/**
 * A database's app, on a server that is handed its requests and does not listen.
 * @param {string} database
 */
async function build(database) {
  const { app, server } = database.includes("_koa_") ? onKoa() : onExpress();
  app.configure(socketio({ transports: ["polling"] }));
  for (const { name, kinds, queryable, resolvers } of database.startsWith(OWN_APP) ? await ownServices(database) : shared) {
    const service = new Service({
      Model: client.db(database).collection(name),
      multi: true,
      paginate: database.includes("_flat_") ? false : { default: 25, max: 50 },
      useEstimatedDocumentCount: database.includes("_estimated_"),
    });
    app.use(name, service, { methods: METHODS });
    const key = JSON.stringify([kinds, queryable]);
    const validation = compiled.get(key) ?? schemaHooks(Object.entries(kinds), queryable);
    compiled.set(key, validation);
    if (!database.includes("_bare_")) app.service(name).hooks(validation);
    if (resolvers) app.service(name).hooks(resultHooks(database, resolvers));
  }
  await app.setup(server);
  return server;
}

/** @returns {{app: Application, server: Server}} */
function onKoa() {
  const app = koa.koa(feathers());
  app.use(koa.errorHandler());
  app.use(koa.bodyParser());
  app.configure(koa.rest());
  return { app, server: createServer(app.callback()) };
}

/** @returns {{app: Application, server: Server}} */
function onExpress() {
  const app = express.default(feathers());
  app.use(express.json(), express.urlencoded({ extended: true }));
  app.configure(express.rest());
  app.use(express.notFound());
  app.use(express.errorHandler({ logger: false }));
  // @ts-expect-error The types omit that an Express application is a function.
  return { app, server: createServer(app) };
}

/**
 * @param {string} database
 * @returns {Promise<Described[]>}
 */
async function ownServices(database) {
  const stored = await client.db(database).collection("_app").findOne();
  /** @type {[string, Options & {schema: object}][]} */
  const models = Object.entries(JSON.parse(stored?.json).models);
  return models.map(([name, model]) => ({ ...model, name, kinds: { _id: "objectid", ...kindOf(model.schema) } }));
}

/**
 * @param {string} database
 * @param {Record<string, [string, string?, boolean?]>} resolvers
 */
function resultHooks(database, resolvers) {
  /** @type {(source: string, collection?: string, hasId?: boolean) => (value: unknown, data: any) => Promise<unknown>} */
  const resolver = (source, collection, hasId) => async (_value, data) => {
    if (!collection || data[source] === undefined) return data[source];
    const others = client.db(database).collection(collection);
    const projection = hasId ? {} : { _id: 0 };
    /** @type {(id: any) => Promise<unknown>} */
    const find = (id) => (Array.isArray(id) ? Promise.all(id.map(find)) : others.findOne({ _id: id }, { projection }));
    return find(data[source]);
  };
  const properties = Object.entries(resolvers).map(([name, how]) => [name, resolver(...how)]);
  return { around: { all: [hooks.resolveResult(resolve(Object.fromEntries(properties)))] } };
}

/**
 * @param {any} definition One of mongoose's.
 * @returns {any} The same as a type in schema.json.
 */
function kindOf(definition) {
  if (typeof definition === "string") return definition === "Map" ? "object" : definition.toLowerCase();
  if (Array.isArray(definition)) return definition.map(kindOf);
  const inner = definition.type ?? definition.$schema;
  if (inner) return kindOf(inner);
  return Object.fromEntries(Object.entries(definition).map(([name, member]) => [name, kindOf(member)]));
}

/**
 * @param {[string, unknown][]} kinds Each field, with its type in schema.json.
 * @param {string[]} [names] Those that a query may use.
 */
function schemaHooks(kinds, names) {
  const listed = kinds.filter(([name]) => name === "_id" || (names?.includes(name) ?? true));
  const properties = Object.fromEntries(listed.flatMap(([name, kind]) => paths(name, kind)));
  /** @type {any} */
  const query = { type: "object", additionalProperties: false, properties: querySyntax(properties) };
  const data = resolve(Object.fromEntries(kinds.flatMap(([name, kind]) => converter(name, kind))));
  const write = [hooks.resolveData(data)];
  const dates = kinds.filter(([, kind]) => kind === "datetime").map(([name]) => name);
  /** @param {import("@feathersjs/feathers").HookContext} context */
  const readDates = async ({ params }) => void Object.assign(params.query ?? {}, dated(params.query, dates));
  const all = [hooks.validateQuery(getValidator(query, ajv)), readDates];
  return { before: { all, create: write, update: write, patch: write } };
}

/**
 * Turns the texts in a query's conditions on these fields into dates.
 * @param {any} query
 * @param {string[]} names
 * @returns {any}
 */
function dated(query, names, isDate = false) {
  if (Array.isArray(query)) return query.map((it) => dated(it, names, isDate));
  if (query?.constructor !== Object) return isDate && typeof query === "string" ? new Date(query) : query;
  const members = Object.entries(query).map(([key, it]) => [key, dated(it, names, isDate || names.includes(key))]);
  return Object.fromEntries(members);
}

/**
 * The dotted paths under a field, with their JSON schemas. An array is queried by its elements.
 * @param {string} path
 * @param {unknown} kind A type in schema.json.
 * @returns {[string, any][]}
 */
function paths(path, kind) {
  if (Array.isArray(kind)) return paths(path, kind[0]);
  if (typeof kind === "string") return [[path, TYPES[kind] ?? { type: kind }]];
  return Object.entries(Object(kind)).flatMap(([name, inner]) => paths(`${path}.${name}`, inner));
}

/**
 * @param {string} name
 * @param {unknown} kind
 * @returns {[string, (value: any) => Promise<unknown>][]}
 */
function converter(name, kind) {
  if (kind === "datetime") return [[name, async (value) => value && new Date(value)]];
  if (String(kind) !== "objectid" && kind !== "customer") return [];
  /** @param {string} text */
  const id = (text) => text && new ObjectId(text);
  return [[name, async (value) => (Array.isArray(value) ? value.map(id) : id(value))]];
}
