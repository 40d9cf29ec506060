"""What a test's own Eve app can name in its settings. tests/suite/support/backend.rs lists it."""

from collections.abc import Callable
from typing import Any
from uuid import UUID

from eve import Eve
from eve.io.mongo import MongoJSONEncoder, Validator
from flask import abort, request

Document = dict[str, Any]

COERCERS: dict[str, Callable[[Any], object]] = {
    "int": int,
    "float": float,
    "str": str,
    "lower": str.lower,
    "strip": str.strip,
    "uuid": lambda value: UUID(str(value)),
}


def build(settings: Document, data: type) -> Eve:
    hooks, tokens = settings.pop("HOOKS", {}), settings.pop("TOKENS", None)
    app = Eve(
        settings=with_coercers(settings),
        data=data,
        validator=UuidValidator,
        json_encoder=UuidEncoder,
    )
    if tokens is not None:
        app.before_request(lambda: require_token(tokens))
    if "hash" in hooks:
        add_hashing(app, hooks.pop("hash"))
    if "computed" in hooks:
        add_computed_fields(app, hooks.pop("computed"))
    if hooks:
        raise ValueError(f"unknown hooks: {list(hooks)}")
    return app


def with_coercers(settings: Document) -> Document:
    def resolve(name: str, value: object) -> object:
        if name == "coerce" and isinstance(value, str):
            return COERCERS[value]
        return with_coercers(value) if isinstance(value, dict) else value

    return {name: resolve(name, value) for name, value in settings.items()}


def require_token(tokens: bool | list[str]) -> None:
    scheme, _, token = request.headers.get("Authorization", "").partition(" ")
    if scheme != "Bearer" or (isinstance(tokens, list) and token not in tokens):
        abort(401)


def add_hashing(app: Eve, path: str) -> None:
    def hash_in(document: Document) -> None:
        parent, name = parent_of(document, path)
        if isinstance(parent.get(name), str):
            parent[name] = f"hashed({parent[name]})"

    def hash_in_all(_resource: str, documents: list[Document]) -> None:
        for document in documents:
            hash_in(document)

    app.on_insert += hash_in_all
    app.on_update += lambda _resource, changes, _original: hash_in(changes)
    app.on_replace += lambda _resource, document, _original: hash_in(document)


def add_computed_fields(app: Eve, sources: dict[str, str]) -> None:
    def compute(resource: str, document: Document) -> None:
        for field, source in sources.items():
            parent, name = parent_of(document, source)
            if name in parent:
                document[field] = parent[name]

    def compute_all(resource: str, page: Document) -> None:
        for document in page[app.config["ITEMS"]]:
            compute(resource, document)

    app.on_fetched_item += compute
    app.on_fetched_resource += compute_all


def parent_of(document: Document, path: str) -> tuple[Document, str]:
    """The object that holds a dotted path's last member, or an empty one, and that name."""
    *parents, last = path.split(".")
    for name in parents:
        inner = document.get(name)
        document = inner if isinstance(inner, dict) else {}
    return document, last


class UuidValidator(Validator):  # type: ignore[misc]  # Eve has no type annotations.
    def _validate_type_uuid(self, value: object) -> bool:
        try:
            UUID(str(value))
        except ValueError:
            return False
        return True


class UuidEncoder(MongoJSONEncoder):  # type: ignore[misc]
    def default(self, obj: object) -> object:
        return str(obj) if isinstance(obj, UUID) else super().default(obj)
