//! RESTHeart 9.5.2's answer to each endpoint in each representation, as a complete server gave it.

use mongodb::bson::{DateTime, Document, doc, oid::ObjectId};
use serde_json::{Value, json};

use crate::support::restheart::upload;
use crate::support::shop::with;
use crate::support::stack::on_backend;
use crate::support::{Backend, Request, Response};

on_backend!(restheart, Restheart:
    a_list_is_an_array_or_one_of_two_envelopes,
    an_empty_page_has_no_group_in_hal,
    a_size_and_meta_have_one_form,
    a_document_is_bare_in_every_representation,
    json_mode_changes_how_ids_and_counts_are_written,
    files_are_listed_in_a_group_of_their_own,
    an_aggregation_is_an_array_or_a_result_group,
    a_database_answers_like_a_collection_and_ignores_the_filter,
    a_write_to_one_document_has_no_body,
    a_bulk_write_has_counts_that_hal_wraps,
    an_error_has_one_form_in_every_representation,
);

const JSON: &str = "application/json; charset=UTF-8";
const HAL: &str = "application/hal+json";
const STANDARD: [&str; 5] = ["", "rep=s", "rep=STANDARD", "np", "hal=f"];
const WRAPPED: [&str; 5] = ["rep=hal", "rep=hal&np", "rep=shal", "rep=pj", "rep=shal&np"];
const ETAG: &str = "650000000000000000000000";

fn a_list_is_an_array_or_one_of_two_envelopes(backend: Backend) {
    let it = Pinned::new(backend);
    let bots = json!([bot()]);
    for query in STANDARD.into_iter().chain(["count"]) {
        it.serves("/bots", query, JSON, bots.clone());
    }
    let head = json!({"_id": "bots", "_etag": etag(), "_returned": 1});
    let hal = with(head.clone(), json!({"_embedded": {"rh:doc": bots}}));
    let simple = with(head.clone(), json!({"_embedded": bots}));
    let counts = json!({"_size": 1, "_total_pages": 1});
    let full = |embedded| {
        with(
            head.clone(),
            json!({"_type": "COLLECTION", "_embedded": embedded}),
        )
    };
    let links = json!({"_links": {
        "self": to("/db/bots?hal=f&rep=hal"),
        "first": to("/db/bots?pagesize=100&hal=f&rep=hal"),
        "next": to("/db/bots?page=2&pagesize=100&hal=f&rep=hal"),
        "rh:db": to("/db"),
        "rh:indexes": to("/db/bots/_indexes"),
        "rh:coll": template("/db/{collname}"),
        "rh:document": template("/db/bots/{docid}{?id_type}"),
        "rh:filter": template("/db/bots{?filter}"),
        "rh:sort": template("/db/bots{?sort_by}"),
        "rh:paging": template("/db/bots{?page}{&pagesize}"),
    }});
    for (query, expected) in [
        ("rep=hal", hal.clone()),
        ("rep=hal&count", with(hal, counts.clone())),
        (
            "rep=hal&np",
            json!({"_returned": 1, "_embedded": {"rh:doc": bots}}),
        ),
        (
            "rep=hal&hal=f",
            with(full(json!({"rh:doc": [full_bot()]})), links),
        ),
        ("rep=shal", simple.clone()),
        ("rep=pj", simple.clone()),
        ("rep=shal&count", with(simple, counts)),
        ("rep=shal&hal=f", full(json!([full_bot()]))),
        ("rep=shal&np&count", bots),
    ] {
        it.serves("/bots", query, HAL, expected);
    }
}

fn an_empty_page_has_no_group_in_hal(backend: Backend) {
    let it = Pinned::new(backend);
    it.serves("/bots", "page=2", JSON, json!([]));
    it.serves("/bots", "pagesize=0&count", JSON, Value::Null);
    let head = json!({"_id": "bots", "_etag": etag(), "_returned": 0});
    for (query, more) in [
        ("rep=hal&page=2", json!({})),
        ("rep=shal&page=2", json!({"_embedded": []})),
        ("rep=hal&pagesize=0&count", json!({"_size": 1})),
    ] {
        it.serves("/bots", query, HAL, with(head.clone(), more));
    }
}

fn a_size_and_meta_have_one_form(backend: Backend) {
    let it = Pinned::new(backend);
    let meta = json!({"_id": "_meta", "_etag": etag()});
    for query in STANDARD.into_iter().chain(WRAPPED) {
        for collection in ["/bots", "/scans.files"] {
            it.serves(
                &format!("{collection}/_size"),
                query,
                JSON,
                json!({"_size": 1}),
            );
            it.serves(&format!("{collection}/_meta"), query, JSON, meta.clone());
        }
        it.serves("/_meta", query, JSON, meta.clone());
    }
    for (query, strategy, size) in [
        ("", "exact", 1),
        ("count=estimated", "estimated", 1),
        ("count=estimated&filter=%7Bqty:9%7D", "exact", 0),
    ] {
        let response = it.serves("/bots/_size", query, JSON, json!({"_size": size}));
        assert_eq!(response.header("x-count-strategy"), Some(strategy));
    }
}

fn a_document_is_bare_in_every_representation(backend: Backend) {
    let it = Pinned::new(backend);
    for (queries, kind) in [(STANDARD, JSON), (WRAPPED, HAL)] {
        for query in queries {
            assert_eq!(
                it.serves("/bots/a", query, kind, bot()).header("etag"),
                Some(ETAG)
            );
        }
    }
    let mut full = full_bot();
    full["_links"]["rh:coll"] = to("/db/bots");
    full["_links"]["rh:document"] = template("/db/bots/{docid}{?id_type}");
    for query in ["rep=hal&hal=f", "rep=shal&hal=f"] {
        it.serves("/bots/a", query, HAL, full.clone());
    }
    it.serves("/bots/a", "keys=%7B_id:0,qty:1%7D", JSON, json!({"qty": 1}));
}

fn json_mode_changes_how_ids_and_counts_are_written(backend: Backend) {
    let it = Pinned::new(backend);
    let (int, long) = (
        |n: &str| json!({"$numberInt": n}),
        |n: &str| json!({"$numberLong": n}),
    );
    let (decimal, millis) = (json!({"$numberDecimal": "4"}), json!({"$date": 1000}));
    let double = json!({"$numberDouble": "3.0"});
    let (date, iso) = (
        json!({"$date": long("1000")}),
        json!({"$date": "1970-01-01T00:00:01Z"}),
    );
    // In the default mode, and in `strict`, `relaxed` and `extended`, which is also how it is seeded.
    for (path, spellings) in [
        (ETAG, [etag(), etag(), etag(), etag()]),
        ("1?id_type=number", [json!(1), json!(1), json!(1), int("1")]),
        (
            "2?id_type=number",
            [json!(2), long("2"), json!(2), long("2")],
        ),
        (
            "3?id_type=number",
            [json!(3.0), json!(3.0), json!(3.0), double],
        ),
        (
            "4?id_type=number",
            [decimal.clone(), decimal.clone(), decimal.clone(), decimal],
        ),
        ("1000?id_type=date", [millis.clone(), millis, iso, date]),
    ] {
        it.backend.seed("things", json!([{"_id": spellings[3]}]));
        for (mode, id) in [None, Some("strict"), Some("relaxed"), Some("extended")]
            .into_iter()
            .zip(spellings)
        {
            let read = it.backend.direct.get(format!("/things/{path}"));
            let read = read.params(mode.map(|mode| ("jsonMode", mode.to_owned())));
            assert_eq!(read.send().json()["_id"], id, "{path} in {mode:?}");
        }
    }
    it.serves(
        "/bots/_size",
        "jsonMode=extended",
        JSON,
        json!({"_size": long("1")}),
    );
    let counts = json!({"_returned": int("0"), "_size": int("1"), "_total_pages": int("1")});
    it.serves(
        "/bots",
        "jsonMode=extended&rep=hal&np&count&page=2",
        HAL,
        counts,
    );
    let missing = it.request("GET", "/bots/z", "jsonMode=extended").send();
    assert_eq!(missing.json()["http status code"], int("404"));
}

fn files_are_listed_in_a_group_of_their_own(backend: Backend) {
    let it = Pinned::new(backend);
    let file = json!({
        "_id": "f", "length": 0, "chunkSize": 1024, "filename": "f.txt",
        "uploadDate": {"$date": 1000}, "metadata": {"_etag": etag()},
    });
    let linked = with(
        file.clone(),
        json!({"_links": {"rh:data": to("/db/scans.files/f/binary")}}),
    );
    it.serves("/scans.files", "", JSON, json!([file]));
    it.serves("/scans.files", "rep=shal&np", HAL, json!([linked]));
    it.serves(
        "/scans.files",
        "rep=hal&np",
        HAL,
        json!({"_returned": 1, "_embedded": {"rh:file": [linked]}}),
    );
    assert_eq!(
        it.serves("/scans.files/f", "", JSON, file).header("etag"),
        Some(ETAG)
    );
    it.serves("/scans.files/f", "rep=hal", HAL, linked);
    for query in STANDARD.into_iter().chain(WRAPPED) {
        it.serves(
            "/scans.files/f/binary",
            query,
            "application/octet-stream",
            Value::Null,
        );
        let created = upload(it.request("POST", "/scans.files", query), json!({}), b"abc").send();
        assert_eq!(outline(&created), (201, false, true, true), "{query}");
    }
}

fn an_aggregation_is_an_array_or_a_result_group(backend: Backend) {
    let it = Pinned::new(backend);
    let definitions = json!([{"uri": "a", "stages": [{"$match": {"qty": {"$var": ["qty", 1]}}}]}]);
    it.request("PUT", "/bots", "")
        .json(json!({"aggrs": definitions}))
        .send()
        .expect(200);
    let (path, bots) = ("/bots/_aggrs/a", json!([bot()]));
    for query in STANDARD
        .into_iter()
        .chain(["count", "pagesize=0", "keys=%7Bqty:0%7D"])
    {
        it.serves(path, query, JSON, bots.clone());
    }
    let hal = json!({"_returned": 1, "_embedded": {"rh:result": bots}});
    let links =
        json!({"self": to("/db/bots/_aggrs/a?hal=f&rep=hal"), "rh:collection": to("/db/bots")});
    for (query, expected) in [
        ("rep=hal&count", hal.clone()),
        ("rep=hal&hal=f", with(hal, json!({"_links": links}))),
        (
            "rep=hal&avars=%7Bqty:9%7D",
            json!({"_returned": 0, "_size": 0}),
        ),
        ("rep=shal", json!({"_returned": 1, "_embedded": bots})),
        ("rep=shal&np", bots),
    ] {
        it.serves(path, query, HAL, expected);
    }
    assert_eq!(
        it.request("GET", "/bots/_meta", "").send().json()["aggrs"],
        definitions
    );
    let list = it.body(&it.request("GET", "/bots", "rep=hal").send());
    assert_eq!(list["_links"], json!({"a": to("/db/bots/_aggrs/a")}));
}

fn a_database_answers_like_a_collection_and_ignores_the_filter(backend: Backend) {
    let it = Pinned::new(backend);
    let [bots, scans] = ["bots", "scans.files"].map(|name| json!({"_id": name, "_etag": etag()}));
    let head = json!({"_id": "db", "_etag": etag(), "_returned": 2, "_size": 2, "_total_pages": 1});
    let groups = json!({"rh:coll": [bots], "rh:bucket": [scans]});
    for (path, query, kind, expected) in [
        ("", "rep=s", JSON, json!(["bots", "scans.files"])),
        (
            "",
            "rep=hal",
            HAL,
            with(head.clone(), json!({"_embedded": groups})),
        ),
        (
            "",
            "rep=shal",
            HAL,
            with(head, json!({"_embedded": [scans, bots]})),
        ),
        ("", "rep=shal&np", HAL, json!([scans, bots])),
        ("/_size", "rep=s", JSON, json!({"_size": 2})),
        ("/_size", "rep=hal", JSON, json!({"_size": 2})),
    ] {
        let response = it.serves(path, &format!("{query}&filter=%7Bqty:9%7D"), kind, expected);
        assert_eq!(response.header("x-count-strategy"), None);
    }
}

fn a_write_to_one_document_has_no_body(backend: Backend) {
    let it = Pinned::new(backend);
    for query in STANDARD.into_iter().chain(WRAPPED) {
        for (method, path, expected) in [
            ("POST", "/bots", (201, true, true, true)),
            ("PUT", "/bots/b", (200, true, false, true)),
            ("PATCH", "/bots/b", (200, true, false, true)),
            ("DELETE", "/bots/b", (204, false, false, true)),
            ("PUT", "/bots/b", (404, true, false, true)),
            ("PATCH", "/bots/b", (404, true, false, true)),
            ("DELETE", "/bots/b", (404, false, false, true)),
        ] {
            let response = it
                .request(method, path, query)
                .json(json!({"_id": "b"}))
                .send();
            assert_eq!(outline(&response), expected, "{method} {path}?{query}");
        }
    }
    let warned = it
        .request("PATCH", "/bots/a", "rep=other")
        .json(json!({"qty": 2}))
        .send();
    assert!(warned.expect(200).json()["_warnings"][0].is_string());
}

fn a_bulk_write_has_counts_that_hal_wraps(backend: Backend) {
    let it = Pinned::new(backend);
    let counts = |changes| {
        with(
            json!({"inserted": 0, "deleted": 0, "modified": 0, "matched": 0}),
            changes,
        )
    };
    for query in ["rep=s", "rep=shal", "rep=hal"] {
        let expected = |changes, links: &[&str]| {
            let mut counts = counts(changes);
            match (query, links) {
                ("rep=s", _) => counts["links"] = json!(links),
                (_, [link]) => counts["_links"] = json!({"rh:newdoc": [to(link)]}),
                _ => {}
            }
            match query {
                "rep=hal" => json!({"_embedded": {"rh:result": [counts]}}),
                _ => counts,
            }
        };
        let post = it
            .request("POST", "/bots", query)
            .json(json!([{"_id": "b"}]));
        let many = |method| {
            it.request(method, "/bots/*", query)
                .query("filter", "{_id: 'b'}")
        };
        let clash = json!({"links": [], "errors": [{"index": 0, "httpStatus": 409}]});
        for (request, status, expected) in [
            (
                post.clone(),
                200,
                expected(json!({"inserted": 1}), &["/db/bots/b"]),
            ),
            (post, 207, counts(clash)),
            (
                many("PATCH").json(json!({"qty": 2})),
                200,
                expected(json!({"matched": 1, "modified": 1}), &[]),
            ),
            (many("DELETE"), 200, expected(json!({"deleted": 1}), &[])),
        ] {
            assert_eq!(it.body(&request.send().expect(status)), expected, "{query}");
        }
    }
    let full = it
        .request("DELETE", "/bots/*", "rep=hal&hal=f&filter=%7Bqty:9%7D")
        .send()
        .json();
    assert_eq!(
        full["_links"],
        json!({"self": to("null?filter={qty:9}&hal=f&rep=hal")})
    );
}

fn an_error_has_one_form_in_every_representation(backend: Backend) {
    let it = Pinned::new(backend);
    for query in STANDARD.into_iter().chain(WRAPPED) {
        let get = |path| it.request("GET", path, query);
        for (request, status, description) in [
            (get("/bots/z"), 404, "Not Found"),
            (get("/nothing"), 404, "Not Found"),
            (get("/nothing/_size"), 404, "Not Found"),
            (get("/bots/_aggrs/nothing"), 404, "Not Found"),
            (get("/scans.chunks"), 403, "Forbidden"),
            (
                get("/bots").query("filter", "{$nothing: 1}"),
                400,
                "Bad Request",
            ),
            (
                it.request("POST", "/bots/a", query).json("{}"),
                405,
                "Method Not Allowed",
            ),
            (
                it.request("POST", "/bots", query).json("{_id: 'a'}"),
                409,
                "Conflict",
            ),
        ] {
            let sent = format!("{request:?}");
            let response = request.send().expect(status);
            assert_eq!(response.header("content-type"), Some(JSON), "{sent}");
            let error = response.json();
            let message = error["message"].as_str().expect("a message");
            let expected = json!({"http status code": status, "http status description": description, "message": message});
            assert_eq!(error, expected, "{sent}");
        }
    }
}

/// A database, called `db` in what is compared, with the bot `a` and the empty file `f`.
struct Pinned {
    backend: Backend,
}

impl Pinned {
    fn new(backend: Backend) -> Self {
        let etag = ObjectId::parse_str(ETAG).unwrap();
        let collection = |name| backend.database.collection::<Document>(name);
        let properties = collection("_properties");
        properties
            .insert_one(doc! {"_id": "_properties.scans.files"})
            .run()
            .unwrap();
        properties
            .update_many(doc! {}, doc! {"$set": {"_etag": etag}})
            .run()
            .unwrap();
        let file = doc! {
            "_id": "f", "length": 0_i64, "chunkSize": 1024, "filename": "f.txt",
            "uploadDate": DateTime::from_millis(1000), "metadata": {"_etag": etag},
        };
        collection("scans.files").insert_one(file).run().unwrap();
        backend.seed("bots", json!([bot()]));
        Self { backend }
    }

    fn request(&self, method: &str, path: &str, query: &str) -> Request<'_> {
        self.backend
            .direct
            .request(method, format!("{path}?{query}"))
    }

    /// Null stands for an empty body.
    #[track_caller]
    fn serves(&self, path: &str, query: &str, content_type: &str, expected: Value) -> Response {
        let response = self.request("GET", path, query).send().expect(200);
        assert_eq!(self.body(&response), expected, "{path}?{query}");
        assert_eq!(
            response.header("content-type"),
            Some(content_type),
            "{path}?{query}"
        );
        response
    }

    fn body(&self, response: &Response) -> Value {
        match response.text().replace(self.backend.database.name(), "db") {
            text if text.is_empty() => Value::Null,
            text => serde_json::from_str(&text).unwrap(),
        }
    }
}

/// The status, and whether there is an `ETag`, a `Location` and an empty body.
fn outline(response: &Response) -> (u16, bool, bool, bool) {
    let has = |name| response.headers.has(name);
    (
        response.status,
        has("etag"),
        has("location"),
        response.bytes.is_empty(),
    )
}

fn etag() -> Value {
    json!({"$oid": ETAG})
}

fn bot() -> Value {
    json!({"_id": "a", "qty": 1, "_etag": etag()})
}

fn full_bot() -> Value {
    let added = json!({"_type": "DOCUMENT", "_lastupdated_on": "2023-09-12T06:06:56Z", "_links": {"self": to("/db/bots/a")}});
    with(bot(), added)
}

fn to(href: &str) -> Value {
    json!({"href": href})
}

fn template(href: &str) -> Value {
    json!({"href": href, "templated": true})
}
