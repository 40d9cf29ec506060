// A hand-written Express and mongoose API: app.js PORT MONGODB_URL SCHEMA_FILE.
// The first path segment names the database, so that every test has its own. Words in that name
// choose the app:
//   _brackets_  `filter[qty][$gt]=4` goes straight into `find`, instead of api-query-params
//   _alltotal_  `total` counts the whole collection
//   _deep_      PATCH merges nested objects
//   _plain_     one document is served without the envelope
//   _assign_    PATCH is `Object.assign` and `save`
//   _populate_  every route joins `customer` and `buyers`
//   _noid_      that join leaves out `_id`
//   _renamed_   `_id` is served as `id`
//   _putonly_   there is no PATCH, and PUT updates
//   _nopatch_   there is no PATCH, and PUT replaces
//   _upsert_    a PUT that replaces also creates
//   _tied_      a validator keeps `item` from equalling `pin`; only `save` runs it
//   _extra_     `/all` serves every document, and `/ID/customer` a document's customer
// A database whose name starts with `docgate_app_` describes its own models, by `schema`, `options`,
// `populate` and the `virtuals` to populate.

import { readFileSync } from "node:fs";
import process from "node:process";

import aqp from "api-query-params";
import express from "express";
import mongoose from "mongoose";

const OPEN_DATABASES = 128;
const OWN_APP = "docgate_app_";
const OPTIONS = { autoCreate: false, autoIndex: false };
const LOGIN_PAGE = `<!doctype html>
<title>Log in</title>
<form method="post"><input name="username"><input name="password" type="password"><button>Log in</button></form>
`;

const [port, mongodbUrl, schemaFile] = process.argv.slice(2);
/** @type {Record<"collections" | "fields", Record<string, string>>} */
const { collections, fields } = JSON.parse(readFileSync(schemaFile, "utf8"));
const shared = Object.fromEntries(Object.entries(collections).map(([name, idType]) => [name, schema(idType)]));
const connection = await mongoose.createConnection(mongodbUrl).asPromise();
/** @type {Map<string, Promise<express.Express>>} By database, the least recently used first. */
const open = new Map();

express()
  .use("/:database", async (request, response, next) => {
    if (!/^[\w-]+$/.test(request.params.database)) return next();
    (await use(request.params.database))(request, response, next);
  })
  .listen(Number(port), "127.0.0.1");

/**
 * Opens a database, and forgets the stalest one so that long runs do not fill the memory.
 * @param {string} name
 */
function use(name) {
  const app = open.get(name) ?? build(name);
  open.delete(name);
  open.set(name, app);
  if (open.size > OPEN_DATABASES) {
    const [stalest] = open.keys();
    open.delete(stalest);
    // @ts-expect-error Documented, but missing from the types.
    connection.removeDb(stalest);
  }
  return app;
}

/** @param {string} name */
async function build(name) {
  const database = connection.useDb(name, { useCache: true });
  const schemas = name.startsWith(OWN_APP) ? await ownSchemas(database) : shared;
  const app = express();
  if (name.includes("_brackets_")) app.set("query parser", "extended");
  app.use(express.json());
  app.get("/login", (_request, response) => void response.send(LOGIN_PAGE));
  app.get("/api/stats/all", async (_request, response) => {
    answer(response, await database.collection("orders").find().toArray());
  });
  for (const [collection, described] of Object.entries(schemas)) {
    app.use(`/api/${collection}`, routes(database.model(collection, varied(described, name), collection), name));
  }
  return app.use(failed);
}

/**
 * @param {mongoose.Schema} usual
 * @param {string} variant The database's name.
 */
function varied(usual, variant) {
  if (!/_populate_|_renamed_|_tied_/.test(variant)) return usual;
  const own = usual.clone();
  if (variant.includes("_tied_")) {
    return own.pre("validate", function () {
      if (this.pin !== undefined && this.item === this.pin) this.invalidate("item", "must not be the pin");
    });
  }
  if (variant.includes("_renamed_")) {
    return own.set("toJSON", { transform: (_document, { _id, ...others }) => ({ id: _id, ...others }) });
  }
  own.add({ buyers: { type: [mongoose.Schema.Types.ObjectId], ref: "customers", default: undefined } });
  const joins = { path: "customer buyers", select: variant.includes("_noid_") ? "-_id" : "" };
  return populating(own, joins);
}

/**
 * @param {mongoose.Schema} own
 * @param {mongoose.PopulateOptions} joins
 */
function populating(own, joins) {
  own.pre(/^find/, function () {
    if (this instanceof mongoose.Query) this.populate({ ...joins });
  });
  return own.post("save", async (document) => void (await document.populate({ ...joins })));
}

/**
 * @param {mongoose.Model<any>} Model
 * @param {string} variant The database's name.
 */
function routes(Model, variant) {
  const router = express.Router();
  router.get("/", async (request, response) => {
    /** @type {any} */
    const query = request.query;
    const { filter, sort, skip, limit, projection, population } = variant.includes("_brackets_")
      ? { filter: query.filter, sort: query.sort, skip: query.skip, limit: query.limit }
      : aqp(query);
    const found = Model.find(filter).sort(sort).skip(skip).limit(limit).select(projection ?? {});
    const data = await found.populate(population ?? []);
    const total = await Model.countDocuments(variant.includes("_alltotal_") ? {} : filter);
    response.json({ success: true, data, total });
  });
  router.post("/", async (request, response) => {
    answer(response.status(201), await Model.create(request.body));
  });
  if (variant.includes("_extra_")) {
    router.get("/all", async (_request, response) => answer(response, await Model.find()));
    router.get("/:id/customer", async (request, response) => {
      answer(response, (await Model.findById(request.params.id).populate("customer"))?.customer);
    });
  }
  router.get("/:id", async (request, response) => {
    answer(response, await Model.findById(request.params.id));
  });
  router.delete("/:id", async (request, response) => {
    answer(response, await Model.findByIdAndDelete(request.params.id));
  });

  /** @type {(request: express.Request, response: express.Response) => Promise<void>} */
  const update = async (request, response) => {
    if (variant.includes("_assign_")) {
      return answer(response, await Object.assign(await Model.findById(request.params.id), request.body).save());
    }
    const changes = variant.includes("_deep_") ? Object.fromEntries(dotted(request.body)) : request.body;
    answer(response, await Model.findByIdAndUpdate(request.params.id, changes, { new: true }));
  };
  if (variant.includes("_putonly_")) return router.put("/:id", update);
  if (!variant.includes("_nopatch_")) router.patch("/:id", update);
  return router.put("/:id", async (request, response) => {
    const options = { new: true, upsert: variant.includes("_upsert_") };
    answer(response, await Model.findOneAndReplace({ _id: request.params.id }, request.body, options));
  });
}

/**
 * @param {express.Response} response
 * @param {unknown} data
 */
function answer(response, data) {
  if (data) response.json(response.req.originalUrl.split("/")[1].includes("_plain_") ? data : { success: true, data });
  else response.status(404).json({ success: false });
}

/** @type {express.ErrorRequestHandler} */
function failed(error, _request, response, next) {
  if (response.headersSent) return next(error);
  response.status(error.name === "ValidationError" ? 400 : 500).json({ success: false, error: error.message });
}

/**
 * The leaves of nested objects, by their dotted paths.
 * @param {object} object
 * @returns {[string, unknown][]}
 */
function dotted(object, prefix = "") {
  return Object.entries(object).flatMap(([key, value]) =>
    value?.constructor === Object ? dotted(value, `${prefix}${key}.`) : [[prefix + key, value]],
  );
}

/**
 * Mongoose reads types by name, `ref`, `default`, `alias` and `select` as JSON gives them.
 * @param {mongoose.Connection} database
 * @returns {Promise<Record<string, mongoose.Schema>>}
 */
async function ownSchemas(database) {
  const stored = await database.collection("_app").findOne();
  const models = Object.entries(JSON.parse(stored?.json).models);
  const built = models.map(([name, model]) => {
    const own = new mongoose.Schema(revived(model.schema), { ...OPTIONS, ...model.options });
    for (const [virtual, options] of Object.entries(model.virtuals ?? {})) own.virtual(virtual, options);
    return [name, model.populate ? populating(own, model.populate) : own];
  });
  return Object.fromEntries(built);
}

/**
 * Puts in what JSON cannot say: `"$undefined"`, and `{"$schema": …, "$options": …}` for a subdocument.
 * @param {any} json
 * @returns {any}
 */
function revived(json) {
  if (json === "$undefined") return undefined;
  if (Array.isArray(json)) return json.map(revived);
  if (json?.constructor !== Object) return json;
  if (json.$schema) return new mongoose.Schema(revived(json.$schema), json.$options);
  return Object.fromEntries(Object.entries(json).map(([key, value]) => [key, revived(value)]));
}

/**
 * @param {string} idType
 * @returns {mongoose.Schema}
 */
function schema(idType) {
  const stringId = { type: String, default: () => `id-${new mongoose.Types.ObjectId()}` };
  return new mongoose.Schema({ ...(idType === "string" && { _id: stringId }), ...definition(fields) }, OPTIONS);
}

/**
 * @param {unknown} kind A type in schema.json.
 * @returns {any}
 */
function definition(kind) {
  if (Array.isArray(kind)) {
    // Left to itself, Mongoose adds empty arrays, and ids to their elements.
    const type = definition(kind[0]);
    return { type: [typeof type === "object" ? { _id: false, ...type } : type], default: undefined };
  }
  if (typeof kind === "object") {
    const stored = Object.entries({ ...kind }).filter(([, inner]) => inner !== "media");
    return Object.fromEntries(stored.map(([name, inner]) => [name, definition(inner)]));
  }
  if (kind === "customer") return { type: mongoose.Schema.Types.ObjectId, ref: "customers" };
  return { string: String, number: Number, boolean: Boolean, datetime: Date }[String(kind)];
}
