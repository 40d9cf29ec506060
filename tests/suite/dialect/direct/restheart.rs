//! RESTHeart's own behaviour, on the stand-in unless `DOCGATE_TEST_RESTHEART` names a real one.

mod answers;
mod features;

use serde_json::json;

use super::{anns, bobs, seed, seeded};
use crate::support::{Backend, Kind, oid, plain};

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_path_has_many_spellings() {
    let (restheart, path) = seeded(Kind::Restheart);
    for path in [
        format!("{path}/surplus"),
        format!("{path};x=1"),
        format!("{path}/"),
    ] {
        let document = restheart.direct.get(path).send().expect(200).json();
        assert_eq!(plain(&document), bobs(&restheart));
    }
    assert_eq!(
        restheart.total(&restheart.direct.get("/orders/_SIZE").send()),
        2
    );
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn id_type_changes_which_document_a_path_names() {
    let (restheart, path) = seeded(Kind::Restheart);
    restheart
        .direct
        .get(path)
        .query("id_type", "string")
        .send()
        .expect(404);
    restheart.seed("things", json!([{"_id": 7}, {"_id": null}]));
    for (path, id) in [
        ("/things/7?id_type=number", json!(7)),
        ("/things/_NULL", json!(null)),
    ] {
        assert_eq!(
            restheart.direct.get(path).send().expect(200).json()["_id"],
            id
        );
    }
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn head_is_not_allowed() {
    let (restheart, path) = seeded(Kind::Restheart);
    restheart.direct.head(path).send().expect(405);
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn json_is_read_leniently() {
    let (restheart, path) = seeded(Kind::Restheart);
    let patch = restheart.direct.patch(path);
    patch
        .json("{qty: 1 'qty': 2} and the rest")
        .send()
        .expect(200);
    let list = restheart
        .direct
        .get("/orders")
        .query("filter", "{'qty':2, pin:/A/i}");
    assert_eq!(restheart.ids(&list.send()), [oid(2)]);
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn form_values_are_read_as_json() {
    let (restheart, path) = seeded(Kind::Restheart);
    let form = [("pin", "007"), ("$set", "{owner: 'cy'}")];
    restheart.direct.patch(path).form(&form).send().expect(200);
    let expected = json!({"_id": oid(2), "owner": "cy", "item": "tea", "pin": 7});
    assert_eq!(bobs(&restheart), expected);
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_filter_may_not_be_empty_and_a_bulk_write_needs_one() {
    let (restheart, _) = seeded(Kind::Restheart);
    restheart
        .direct
        .get("/orders")
        .query("filter", "{}")
        .send()
        .expect(400);
    restheart.direct.delete("/orders/*").send().expect(400);
    assert_eq!(restheart.stored("orders").len(), 2);
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn keys_can_copy_a_field_under_another_name() {
    let (restheart, path) = seeded(Kind::Restheart);
    let copy = restheart
        .direct
        .get(path)
        .query("keys", json!({"name": "$pin"}));
    assert_eq!(
        plain(&copy.send().json()),
        json!({"_id": oid(2), "name": "a"})
    );
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn sort_by_beats_sort_and_shardkey_is_another_filter() {
    let (restheart, path) = seeded(Kind::Restheart);
    let list = restheart.direct.get("/orders?sort=pin&sort_by=-pin").send();
    assert_eq!(restheart.documents(&list)[0]["pin"], "z");
    for (pin, status) in [("a", 200), ("b", 404)] {
        let probe = restheart
            .direct
            .get(&path)
            .query("shardkey", json!({"pin": pin}));
        probe.send().expect(status);
    }
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn rep_changes_the_envelope_and_full_hal_repeats_the_filter() {
    let (restheart, _) = seeded(Kind::Restheart);
    let anns_order = json!([restheart.stored("orders")[0]]);
    let list = |query| {
        let request = restheart.direct.get(format!("/orders?count&{query}"));
        request.params(anns(&restheart)).send().expect(200).json()
    };
    for (query, pointer) in [
        ("rep=s", ""),
        ("rep=hal", "/_embedded/rh:doc"),
        ("rep=shal", "/_embedded"),
        ("rep=pj&np", ""),
    ] {
        assert_eq!(plain(list(query).pointer(pointer).unwrap()), anns_order);
    }
    let full = list("rep=hal&hal=f");
    assert_eq!(full["_size"], 1);
    let link = full["_links"]["self"]["href"].as_str().unwrap();
    assert!(link.contains(r#"filter={"owner":"ann"}"#), "{link}");
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn shell_mode_is_not_json() {
    let (restheart, path) = seeded(Kind::Restheart);
    let text = restheart
        .direct
        .get(path)
        .query("jsonMode", "shell")
        .send()
        .text();
    assert!(
        text.contains(&format!("ObjectId(\"{}\")", oid(2))),
        "{text}"
    );
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn etags_are_unquoted_and_a_wrong_one_undoes_the_write() {
    let (restheart, path) = seeded(Kind::Restheart);
    let before = restheart.snapshot();
    let read = restheart.direct.get(&path).send();
    let etag = read.header("etag").unwrap();
    assert_eq!(read.json()["_etag"], json!({"$oid": etag}));
    restheart
        .direct
        .get(&path)
        .header("If-None-Match", etag)
        .send()
        .expect(304);
    let write = |method| {
        restheart
            .direct
            .request(method, &path)
            .json(json!({"qty": 1}))
    };
    for method in ["PATCH", "PUT", "DELETE"] {
        write(method)
            .header("If-Match", &format!("\"{etag}\""))
            .send()
            .expect(412);
    }
    assert_eq!(restheart.snapshot(), before);
    let written = write("PATCH").header("If-Match", etag).send().expect(200);
    assert_eq!(written.text(), "");
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_bulk_patch_applies_the_filter_and_keeps_the_etag() {
    let (restheart, _) = seeded(Kind::Restheart);
    let mut expected = restheart.snapshot();
    expected["orders"][0]["qty"] = 1.into();
    let patch = restheart.direct.patch("/orders/*").params(anns(&restheart));
    assert_eq!(
        patch.json(json!({"qty": 1})).send().json(),
        json!({"inserted": 0, "links": [], "deleted": 0, "modified": 1, "matched": 1})
    );
    assert_eq!(restheart.snapshot(), expected);
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_bulk_post_goes_on_after_a_clash() {
    let restheart = Backend::fresh(Kind::Restheart);
    let users = json!([{"_id": "ann"}, {"_id": "ann"}, {"_id": "bob"}]);
    let response = restheart
        .direct
        .post("/users")
        .json(users)
        .send()
        .expect(207);
    assert_eq!(response.json()["errors"][0]["index"], 1);
    assert_eq!(
        restheart.stored("users"),
        [json!({"_id": "ann"}), json!({"_id": "bob"})]
    );
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_write_mode_turns_post_into_a_replace() {
    let (restheart, _) = seeded(Kind::Restheart);
    let post = |target| {
        restheart
            .direct
            .post(target)
            .json(json!({"_id": {"$oid": oid(2)}}))
    };
    post("/orders?wm=unknown").send().expect(409);
    post("/orders?wm=update")
        .params(anns(&restheart))
        .send()
        .expect(404);
    post("/orders?wm=upsert")
        .params(anns(&restheart))
        .send()
        .expect(409);
    assert_eq!(bobs(&restheart)["owner"], "bob");
    post("/orders?wm=insert&writeMode=UPDATE")
        .send()
        .expect(200);
    assert_eq!(bobs(&restheart), json!({"_id": oid(2)}));
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn an_upsert_creates_whatever_the_filter() {
    let restheart = Backend::fresh(Kind::Restheart);
    for (method, id) in [("PATCH", "a"), ("PUT", "b")] {
        let request = restheart
            .direct
            .request(method, format!("/bots/{id}?wm=upsert"));
        request
            .params(anns(&restheart))
            .json(json!({"qty": 1}))
            .send()
            .expect(201);
    }
    // MongoDB copies the filter's equalities into a patched document, but not into a replaced one.
    let expected = [
        json!({"_id": "a", "owner": "ann", "qty": 1}),
        json!({"_id": "b", "qty": 1}),
    ];
    assert_eq!(restheart.stored("bots"), expected);
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_plain_key_beats_set_and_an_array_is_a_pipeline() {
    let (restheart, path) = seeded(Kind::Restheart);
    let patch = |body| restheart.direct.patch(&path).json(body).send().expect(200);
    patch(json!({"owner": "cy", "$set": {"owner": "di"}}));
    assert_eq!(bobs(&restheart)["owner"], "cy");
    patch(json!([{"$set": {"item": "$pin"}}]));
    assert_eq!(bobs(&restheart)["item"], "a");
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn dotted_keys_and_current_date_overwrite_plain_keys() {
    let (restheart, path) = seeded(Kind::Restheart);
    let put = |body| restheart.direct.put(&path).json(body).send().expect(200);
    put(json!({"owner.": "cy", "owner": "bob"}));
    assert_eq!(bobs(&restheart)["owner"], "cy");
    put(json!({"$currentDate": {"owner": true}, "owner": "bob"}));
    assert!(bobs(&restheart)["owner"]["$date"].is_string());
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn errors_repeat_what_mongodb_says_of_a_stored_document() {
    let (restheart, path) = seeded(Kind::Restheart);
    let patch = restheart
        .direct
        .patch(path)
        .json(json!({"$set": {"pin.x": 1}}));
    let message = patch.send().expect(500).json()["message"].to_string();
    assert!(message.contains("{pin: 'a'}"), "{message}");
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn an_aggregation_ignores_the_filter_and_believes_flat_user_variables() {
    let restheart = Backend::fresh(Kind::Restheart);
    let stages = json!([{"$match": {"owner": {"$var": "@user._id"}}}]);
    let metadata = json!({"aggrs": [{"uri": "mine", "stages": stages}]});
    restheart
        .direct
        .put("/orders")
        .json(metadata)
        .send()
        .expect(200);
    seed(&restheart);
    let run = |variables| {
        let request = restheart.direct.get("/orders/_aggrs/mine");
        request
            .params(anns(&restheart))
            .query("avars", variables)
            .send()
    };
    assert_eq!(restheart.ids(&run(json!({"@user._id": "bob"}))), [oid(2)]);
    run(json!({"@user": {"_id": "bob"}})).expect(400);
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_filter_hides_a_files_metadata_but_not_its_content() {
    let restheart = Backend::fresh(Kind::Restheart);
    let direct = &restheart.direct;
    direct.put("/scans.files").send().expect(201);
    let metadata = [("metadata", r#"{"_id": "f", "owner": "bob"}"#)];
    let upload = direct
        .post("/scans.files")
        .multipart(&metadata, &[("file", b"abc")]);
    assert_eq!(restheart.created_id(&upload.send()), "f");
    let get = |path, owner| {
        direct
            .get(path)
            .query("filter", json!({"metadata.owner": owner}))
            .send()
    };
    get("/scans.files/f", "bob").expect(200);
    get("/scans.files/f", "ann").expect(404);
    assert_eq!(get("/scans.files/f/BINARY", "ann").text(), "abc");
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn deleting_a_collection_ignores_the_filter() {
    let (restheart, _) = seeded(Kind::Restheart);
    let delete = restheart.direct.delete("/orders").params(anns(&restheart));
    let refused = delete.clone().send().expect(409);
    delete
        .header("If-Match", refused.header("etag").unwrap())
        .send()
        .expect(204);
    assert_eq!(restheart.snapshot().get("orders"), None);
    restheart.direct.get("/orders").send().expect(404);
}
