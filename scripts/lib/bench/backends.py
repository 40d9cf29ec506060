"""The real backends, and how each spells things."""

import os
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime

from bson import ObjectId

from .data import Document

# Two complete RESTHearts, which only the user can start.
OPEN = "DOCGATE_BENCH_RESTHEART_OPEN"
ENFORCING = "DOCGATE_BENCH_RESTHEART_ENFORCING"


@dataclass(frozen=True)
class Backend:
    name: str
    dialect: str
    variable: str
    # What comes before a collection's name in a path.
    prefix: str = ""
    # Where it takes a filter as JSON. With neither, the filter's fields are the parameters.
    filter_parameter: str | None = None
    filter_header: str | None = None
    # The keys of `[upstream.api]`.
    api: str = ""
    # The member of a list that holds the documents.
    items: str | None = None
    # The fields that it would have added to a document of its own.
    bookkeeping: Document = field(default_factory=dict, compare=False)
    needs_if_match: bool = False
    filters_writes: bool = False
    # Its warm-up, as a multiple of a round.
    warm_up: float = 0.5


ETAG, SEEDED = ObjectId(b"seeded etag!"), datetime(2024, 1, 1, tzinfo=UTC)

STAND_IN = Backend(
    "the RESTHeart stand-in",
    "restheart",
    "DOCGATE_TEST_RESTHEART",
    filter_parameter="filter",
    bookkeeping={"_etag": ETAG},
    filters_writes=True,
)
# The JVM goes on compiling for a long time.
RESTHEART = replace(STAND_IN, name="RESTHeart", variable=OPEN, warm_up=4)
HAS_RESTHEART = bool(os.environ.get(OPEN))

BACKENDS = {
    "restheart": RESTHEART if HAS_RESTHEART else STAND_IN,
    "eve": Backend(
        "Eve",
        "eve",
        "DOCGATE_TEST_EVE",
        filter_parameter="where",
        items="_items",
        bookkeeping={"_etag": str(ETAG), "_created": SEEDED, "_updated": SEEDED},
        needs_if_match=True,
    ),
    "restify": Backend(
        "restify",
        "restify",
        "DOCGATE_TEST_RESTIFY",
        prefix="/api/v1",
        filter_parameter="query",
        bookkeeping={"__v": 0},
    ),
    "feathers": Backend("Feathers", "feathers", "DOCGATE_TEST_FEATHERS", items="data"),
    "express": Backend(
        "Express",
        "custom",
        "DOCGATE_TEST_EXPRESS",
        prefix="/api",
        filter_parameter="filter",
        api="""
            filter = { name = "filter" }
            sort = "sort"
            select = "fields"
            limit = "limit"
            skip = "skip"
            envelope = { list = "data", total = "total", keep = ["success"] }
        """,
        items="data",
        bookkeeping={"__v": 0},
    ),
    "fastapi": Backend(
        "FastAPI",
        "custom",
        "DOCGATE_TEST_FASTAPI",
        prefix="/v1",
        filter_header="X-Filter",
        api="""
            filter = { in = "header", name = "X-Filter", syntax = "ejson" }
            sort = "sort"
            limit = "limit"
            skip = "skip"
        """,
    ),
}
