"""A hand-written FastAPI and pymongo API: app.py PORT MONGODB_URL SCHEMA_FILE.

The first path segment names the database, so that every test has its own. Any field is stored.
A list takes its filter from the header `X-Filter`, and the routes by id ignore it.
A database whose name starts with `docgate_app_` describes its collections as mongoose's models.
Words in that name change PATCH: with `_literal_` it stores a dotted key as it is, and with
`_nodots_` it rejects one. With `_joining_`, a document that has `by` is served with that person
as its `author`, without the id.
"""

import json
import sys
from datetime import datetime
from functools import lru_cache
from pathlib import Path
from typing import Annotated, Any

import uvicorn
from bson import ObjectId, json_util
from fastapi import Body, Depends, FastAPI, Header, HTTPException, Query, Request, Response
from fastapi.encoders import jsonable_encoder
from fastapi.responses import JSONResponse
from pydantic import TypeAdapter, ValidationError
from pymongo import MongoClient, ReturnDocument
from pymongo.collection import Collection
from pymongo.errors import PyMongoError

Document = dict[str, Any]
LIST = "/{database}/v1/{collection}"
ITEM = LIST + "/{item_id}"
DATETIME = TypeAdapter(datetime)

port, mongodb_url, schema_file = sys.argv[1:]
schema = json.loads(Path(schema_file).read_text())
client: MongoClient[Document] = MongoClient(mongodb_url, tz_aware=True)
app = FastAPI()


@app.exception_handler(PyMongoError)
def failed(_request: Request, error: PyMongoError) -> JSONResponse:
    return JSONResponse({"detail": str(error)}, 500)


@lru_cache
def models(database: str) -> dict[str, Document]:
    """The fields of each collection, with their types."""
    if not database.startswith("docgate_app_"):
        return dict.fromkeys(schema["collections"], schema["fields"])
    stored = client[database]["_app"].find_one() or {}
    return {name: model["schema"] for name, model in json.loads(stored["json"])["models"].items()}


def open_collection(database: str, collection: str) -> Collection[Document]:
    if collection not in models(database):
        raise HTTPException(404)
    return client[database][collection]


def parse_id(value: object) -> object:
    return ObjectId(value) if isinstance(value, str) and ObjectId.is_valid(value) else value


def parse_body(database: str, collection: str, body: Annotated[Document, Body()]) -> Document:
    kinds = models(database).get(collection, {})
    return {name: parse_field(name, kinds.get(name), value) for name, value in body.items()}


def parse_field(name: str, kind: object, value: object) -> object:
    is_reference = kind in ("customer", "ObjectId") or (isinstance(kind, dict) and "ref" in kind)
    if value is None:
        return None
    if isinstance(kind, list) and isinstance(value, list):
        return [parse_field(name, kind[0], item) for item in value]
    if kind == "datetime":
        try:
            return DATETIME.validate_python(value)
        except ValidationError as error:
            raise HTTPException(422, f"{name} is not a date") from error
    if is_reference and not isinstance(parse_id(value), ObjectId):
        raise HTTPException(422, f"{name} is not an ObjectId")
    return parse_id(value) if name == "_id" or is_reference else value


def served(store: Collection[Document], document: Document | None) -> Document:
    if document is None:
        raise HTTPException(404)
    if "_joining_" in store.database.name and document.get("by"):
        document["author"] = store.database["people"].find_one({"_id": document["by"]}, {"_id": 0})
    return dict(jsonable_encoder(document, custom_encoder={ObjectId: str}))


Store = Annotated[Collection[Document], Depends(open_collection)]
Fields = Annotated[Document, Depends(parse_body)]


@app.get(LIST)
def find(
    store: Store,
    response: Response,
    limit: Annotated[int, Query(ge=1, le=100)] = 100,
    skip: Annotated[int, Query(ge=0)] = 0,
    sort: str = "",
    x_filter: Annotated[str, Header()] = "{}",
) -> list[Document]:
    query: Document = {}
    query = {"$and": [query, json_util.loads(x_filter)]}
    order = [(key.removeprefix("-"), -1 if key[0] == "-" else 1) for key in sort.split(",") if key]
    response.headers["X-Total-Count"] = str(store.count_documents(query))
    return [served(store, it) for it in store.find(query, sort=order, skip=skip, limit=limit)]


@app.post(LIST, status_code=201)
def create(store: Store, fields: Fields) -> Document:
    return served(store, store.find_one({"_id": store.insert_one(fields).inserted_id}))


@app.get(ITEM)
def read(store: Store, item_id: str) -> Document:
    return served(store, store.find_one({"_id": parse_id(item_id)}))


@app.put(ITEM)
def replace(store: Store, item_id: str, fields: Fields) -> Document:
    by_id = {"_id": parse_id(item_id)}
    found = store.find_one_and_replace(by_id, fields, return_document=ReturnDocument.AFTER)
    return served(store, found)


@app.patch(ITEM)
def update(store: Store, database: str, item_id: str, fields: Fields) -> Document:
    if "_nodots_" in database and any("." in name for name in fields):
        raise HTTPException(422, "unknown field")
    if "_literal_" in database:
        return replace(store, item_id, (store.find_one({"_id": parse_id(item_id)}) or {}) | fields)
    by_id, changes = {"_id": parse_id(item_id)}, {"$set": fields}
    found = store.find_one_and_update(by_id, changes, return_document=ReturnDocument.AFTER)
    return served(store, found)


@app.delete(ITEM, status_code=204)
def delete(store: Store, item_id: str) -> None:
    if not store.delete_one({"_id": parse_id(item_id)}).deleted_count:
        raise HTTPException(404)


if __name__ == "__main__":
    uvicorn.run(app, host="127.0.0.1", port=int(port), access_log=False)
