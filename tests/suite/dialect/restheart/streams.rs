//! Change streams for a restricted caller, on both transports.

use std::io::Write;

use mongodb::bson::{Document, doc};
use serde_json::{Value, json};
use tokio_tungstenite::tungstenite::{self, Message};

use crate::support::board::{Board, STREAM, define};
use crate::support::operator::{listener, metric, patient, read_head, set_rules, watch};
use crate::support::policies::rule;
use crate::support::refusal::{Refusal, unenforceable};
use crate::support::restheart::Transport;
use crate::support::stack::Stack;
use crate::support::subscriber::Subscriber;
use crate::support::teams::{self, ann};
use crate::support::tracker::{self, APOLLO, DOCK, GEMINI, LAUNCH, hex, id, path, seed};
use crate::support::{Kind, Setup, eventually, token};

macro_rules! on_both_transports {
    ($($name:ident),+ $(,)?) => {$(
        mod $name {
            on_both_transports!(@test $name: events Events, websocket WebSocket);
        }
    )+};
    (@test $name:ident: $($test:ident $transport:ident),+) => {$(
        #[test]
        #[ignore = "needs the servers that scripts/test starts"]
        fn $test() {
            super::$name(super::Transport::$transport);
        }
    )+};
}

on_both_transports!(
    a_board_learns_of_its_own_documents_and_of_no_others,
    a_write_that_changes_nothing_visible_has_no_event,
    an_event_tells_nothing_of_a_time_when_the_document_was_hidden,
    a_membership_takes_effect_on_an_open_stream,
    a_changed_policy_takes_effect_on_an_open_stream,
    a_stream_ends_with_its_token,
    a_stream_that_could_show_hidden_data_is_refused,
    a_streams_own_selection_still_applies,
    a_hidden_write_does_not_bring_the_changes_that_were_not_selected,
    a_type_is_tested_as_in_a_list,
    an_event_that_the_upstream_cannot_print_does_not_end_the_stream,
    every_document_is_known_however_many_and_whatever_their_ids,
    a_view_that_is_too_large_to_remember_is_refused_unless_only_inserts_are_selected,
    a_collation_shows_no_more_than_in_a_list,
    a_subscriber_that_falls_behind_is_closed_and_holds_up_no_other,
    hidden_writes_do_not_keep_a_stream_open,
    what_is_no_event_closes_the_stream,
);

const OWN: u32 = 1;
const FOREIGN: u32 = 2;

fn own_org() -> Value {
    rule(
        "true",
        json!({"readFilter": {"org": "@user.org"}, "projectResponse": {"secret": 0, "o.pin": 0}}),
    )
}

fn open_with(adjust: impl FnOnce(Setup) -> Setup) -> Stack {
    let backend = teams::app(Kind::Restheart, json!({}));
    let task = |n, org| json!({"_id": id(n), "org": org, "title": "a", "secret": "a", "o": {"s": 1, "pin": 1}});
    seed(
        &backend,
        "tasks",
        [task(OWN, "acme"), task(FOREIGN, "globex")],
    );
    define(&backend, "streams", json!([]));
    Stack::from_setup(
        backend,
        adjust(watch(teams::setup(json!({"acl": [own_org()]})))),
    )
}

fn open() -> Stack {
    open_with(|setup| setup)
}

fn follow(stack: &Stack, transport: Transport) -> Board<'_> {
    Board::open(
        stack,
        ann(stack).get(STREAM),
        transport,
        json!({"org": "acme"}),
    )
}

/// Past the gateway, but through RESTHeart, which gives the task a new `_etag`.
fn write(stack: &Stack, method: &str, number: u32, body: Value) {
    let answer = stack
        .direct
        .request(method, format!("/{}", path("tasks", number)))
        .json(body)
        .send();
    assert!(answer.status < 300, "{answer:?}");
}

fn summary<const N: usize>(events: [(&str, u32); N]) -> Vec<(String, String)> {
    events
        .map(|(kind, number)| (kind.to_owned(), hex(number)))
        .into()
}

fn a_board_learns_of_its_own_documents_and_of_no_others(transport: Transport) {
    let stack = open();
    let mut board = follow(&stack, transport);
    seed(
        &stack,
        "tasks",
        [
            json!({"_id": id(3), "secret": "a"}),
            json!({"_id": id(4), "org": "globex"}),
        ],
    );
    let key = |number| json!({"_id": hex(number)});
    assert_eq!(
        board.events(),
        [
            json!({"operationType": "insert", "documentKey": key(3), "fullDocument": {"_id": hex(3), "org": "acme"}})
        ]
    );

    write(
        &stack,
        "PATCH",
        OWN,
        json!({"$set": {"o.s": 2, "o.pin": 2, "secret": "b"}, "$unset": {"title": 1}}),
    );
    let updated = json!({
        "operationType": "update", "documentKey": key(OWN), "fullDocument": {"_id": hex(OWN), "org": "acme", "o": {"s": 2}},
        "updateDescription": {"updatedFields": {"o.s": 2}, "removedFields": ["title"]},
    });
    assert_eq!(board.events(), [updated]);
    write(&stack, "PUT", 3, json!({"org": "acme", "title": "b"}));
    assert_eq!(board.summary(), summary([("replace", 3)]));

    write(
        &stack,
        "PATCH",
        OWN,
        json!({"org": "globex", "title": "theirs"}),
    );
    assert_eq!(
        board.events(),
        [json!({"operationType": "delete", "documentKey": key(OWN)})]
    );
    write(&stack, "PATCH", FOREIGN, json!({"org": "acme"}));
    assert_eq!(board.summary(), summary([("insert", FOREIGN)]));
    for number in [OWN, FOREIGN, 3, 4] {
        write(&stack, "DELETE", number, json!({}));
    }
    assert_eq!(
        board.summary(),
        summary([("delete", FOREIGN), ("delete", 3)])
    );
}

fn a_write_that_changes_nothing_visible_has_no_event(transport: Transport) {
    let stack = open();
    let mut board = follow(&stack, transport);
    write(&stack, "PATCH", OWN, json!({"secret": "b", "o.pin": 2}));
    write(&stack, "PATCH", OWN, json!({"o": {"pin": 3, "s": 1}}));
    write(&stack, "PATCH", OWN, json!({"$unset": {"secret": 1}}));
    write(
        &stack,
        "PUT",
        OWN,
        json!({"title": "a", "org": "acme", "secret": "c", "o": {"s": 1}, "password": "p"}),
    );
    write(&stack, "PATCH", FOREIGN, json!({"title": "b"}));
    assert_eq!(board.summary(), []);
}

fn an_event_tells_nothing_of_a_time_when_the_document_was_hidden(transport: Transport) {
    let stack = open();
    let mut board = follow(&stack, transport);
    // In one transaction, so that each update comes with the document as the last one leaves it.
    let mut session = crate::support::mongo().start_session().run().unwrap();
    session.start_transaction().run().unwrap();
    for update in [
        doc! {"$set": {"org": "globex", "title": "their plan", "their field": 1}},
        doc! {"$unset": {"their field": 1}},
        doc! {"$set": {"org": "acme", "title": "b"}},
    ] {
        let tasks = stack.database.collection::<Document>("tasks");
        tasks
            .update_many(doc! {}, update)
            .session(&mut session)
            .run()
            .unwrap();
    }
    session.commit_transaction().run().unwrap();
    let events = Value::from(board.events());
    assert_eq!(events.as_array().unwrap().len(), 2);
    assert!(
        !events.to_string().contains("their") && !events.to_string().contains("globex"),
        "{events}"
    );
}

fn a_membership_takes_effect_on_an_open_stream(transport: Transport) {
    let stack = tracker::open(Kind::Restheart);
    define(&stack, "streams", json!([]));
    let (ann, cat) = (
        tracker::member(&stack, "ann"),
        tracker::member(&stack, "cat"),
    );
    let mut board = Board::open(
        &stack,
        ann.get(STREAM),
        transport,
        json!({"org": "acme", "project": id(APOLLO)}),
    );
    seed(
        &stack,
        "tasks",
        [json!({"_id": id(13), "project": id(APOLLO), "org": "globex"})],
    );
    write(&stack, "PATCH", DOCK, json!({"status": "open"}));
    assert_eq!(board.summary(), []);

    let membership = cat.create(
        "memberships",
        json!({"project": id(GEMINI), "user": "ann", "role": "member"}),
    );
    assert_eq!(board.summary(), summary([("insert", DOCK)]));
    cat.delete(&membership).send().expect(204);
    write(&stack, "PATCH", DOCK, json!({"status": "done"}));
    write(&stack, "PATCH", LAUNCH, json!({"status": "done"}));
    assert_eq!(
        board.summary(),
        summary([("delete", DOCK), ("update", LAUNCH)])
    );

    // Also on a stream that has no other events.
    cat.create(
        "memberships",
        json!({"project": id(GEMINI), "user": "ann", "role": "member"}),
    );
    assert_eq!(
        board.subscriber.next().unwrap()["fullDocument"]["status"],
        "done"
    );
}

fn a_changed_policy_takes_effect_on_an_open_stream(transport: Transport) {
    let stack = open();
    let mut board = follow(&stack, transport);
    set_rules(
        &stack.gateway,
        &[rule(
            "true",
            json!({"projectResponse": {"title": 0, "o": 0}}),
        )],
    );
    let events = board.events();
    let update = events
        .iter()
        .find(|it| it["operationType"] == "update")
        .unwrap();
    assert_eq!(
        update["updateDescription"],
        json!({"updatedFields": {"secret": "a"}, "removedFields": ["title", "o"]})
    );
    assert_eq!(events.len(), 2);

    set_rules(&stack.gateway, &[rule("method(POST)", json!({}))]);
    write(&stack, "PATCH", OWN, json!({"status": "done"}));
    assert_eq!(
        board.subscriber.ends_with("1008 forbidden"),
        Vec::<Value>::new()
    );
}

fn a_stream_ends_with_its_token(transport: Transport) {
    let stack = open();
    let expires = jsonwebtoken::get_current_timestamp() + 3;
    let caller =
        stack.claiming(json!({"sub": "ann", "roles": ["user"], "org": "acme", "exp": expires}));
    Subscriber::open(&stack.gateway, caller.get(STREAM), transport).ends_with("1008 bad_token");
    assert_eq!(
        metric(&stack.gateway, "closed_streams_total{reason=\"bad_token\"}"),
        1
    );
}

fn a_stream_that_could_show_hidden_data_is_refused(transport: Transport) {
    let stack = open();
    let reshapes = unenforceable(
        "a change stream cannot be used when a filter or mask applies, unless it has only `$match` stages, with no \
         variable that starts with `@`; remove the others, and let the policy hide fields",
    );
    let hidden = unenforceable(
        "this change stream selects by something that the caller may not read; its `$match` may use only `operationType` and visible fields",
    );
    let opaque = unenforceable(
        "the gateway cannot tell which fields this change stream selects by (`$expr`); use plain conditions in its `$match`",
    );
    for (stage, refusal) in [
        (
            json!({"$set": {"fullDocument.title": "$fullDocument.secret"}}),
            &reshapes,
        ),
        (
            json!({"$ifvar": ["f", {"$unset": "fullDocument.org"}]}),
            &reshapes,
        ),
        (json!({"$match": {"fullDocument.secret": "a"}}), &hidden),
        (json!({"$match": {"fullDocument::password": "a"}}), &hidden),
        (
            json!({"$match": {"updateDescription.updatedFields.o": {"$exists": true}}}),
            &hidden,
        ),
        (json!({"$match": {"$var": "f"}}), &hidden),
        (
            json!({"$match": {"$expr": {"$eq": ["$fullDocument.secret", "a"]}}}),
            &opaque,
        ),
    ] {
        define(&stack, "streams", json!([stage]));
        let request = ann(&stack)
            .get(STREAM)
            .query("avars", json!({"f": {"fullDocument.secret": "a"}}));
        stack.refuses(transport.ask(request), refusal.clone());
    }
    define(&stack, "streams", json!([]));
    stack.refuses(
        ann(&stack).get(STREAM),
        Refusal::new(
            400,
            "bad_request",
            "a change stream needs a WebSocket, or `Accept: text/event-stream`",
        ),
    );
}

fn a_streams_own_selection_still_applies(transport: Transport) {
    let stack = open();
    let selected = json!([{"operationType": "delete"}, {"fullDocument.title": {"$var": "title"}}]);
    define(&stack, "streams", json!([{"$match": {"$or": selected}}]));
    let request = ann(&stack)
        .get(STREAM)
        .query("avars", json!({"title": "a"}))
        .header("Last-Event-ID", "{\"_data\": \"00\"}");
    let mut board = Board::open(
        &stack,
        request,
        transport,
        json!({"org": "acme", "title": "a"}),
    );
    write(&stack, "PATCH", OWN, json!({"title": "b"}));
    assert_eq!(board.summary(), []);
    write(&stack, "PATCH", OWN, json!({"title": "a"}));
    assert_eq!(
        board.events()[0]["updateDescription"]["updatedFields"],
        json!({"title": "a"})
    );

    seed(
        &stack,
        "tasks",
        [json!({"_id": id(3), "org": "globex", "title": "b"})],
    );
    set_rules(
        &stack.gateway,
        &[rule(
            "true",
            json!({"projectResponse": {"secret": 0, "o.pin": 0}}),
        )],
    );
    assert_eq!(board.summary(), summary([("insert", FOREIGN)]));
    set_rules(
        &stack.gateway,
        &[rule("true", json!({"projectResponse": {"title": 0}}))],
    );
    board.subscriber.ends_with("1008 unenforceable");
}

fn a_hidden_write_does_not_bring_the_changes_that_were_not_selected(transport: Transport) {
    let stack = open();
    let selected = json!({"$in": ["insert", "update"]});
    define(
        &stack,
        "streams",
        json!([{"$match": {"operationType": selected}}]),
    );
    let mut board = follow(&stack, transport);
    write(
        &stack,
        "PUT",
        OWN,
        json!({"org": "acme", "title": "b", "o": {"pin": 1}}),
    );
    write(&stack, "PATCH", OWN, json!({"secret": "b", "o.pin": 2}));
    assert_eq!(board.summary(), []);
    write(&stack, "PATCH", OWN, json!({"$unset": {"title": 1}}));
    assert_eq!(board.summary(), summary([("update", OWN)]));
}

fn a_type_is_tested_as_in_a_list(transport: Transport) {
    let stack = open();
    let longs = json!({"readFilter": {"$or": [{"title": "a"}, {"v": {"$type": "long"}}]}});
    set_rules(&stack.gateway, &[rule("true", longs)]);
    let mut board = Board::open(
        &stack,
        ann(&stack).get(STREAM),
        transport,
        json!({"title": "a"}),
    );
    let task = |n, v: Value| json!({"_id": id(n), "v": v});
    seed(
        &stack,
        "tasks",
        [
            task(3, json!({"$numberInt": "5"})),
            task(4, json!({"$numberLong": "5"})),
        ],
    );
    assert_eq!(board.summary(), summary([("insert", 4)]));
}

fn an_event_that_the_upstream_cannot_print_does_not_end_the_stream(transport: Transport) {
    let stack = open();
    let mut board = follow(&stack, transport);
    write(
        &stack,
        "PATCH",
        FOREIGN,
        json!({"r": {"$ref": "users", "$id": 1}}),
    );
    write(&stack, "PATCH", OWN, json!({"title": "b"}));
    assert_eq!(board.summary(), summary([("update", OWN)]));
}

fn every_document_is_known_however_many_and_whatever_their_ids(transport: Transport) {
    let stack = open();
    let ids = (0..1100).flat_map(|n| [json!(n), json!(format!("t{n}")), id(n + 100)]);
    seed(
        &stack,
        "tasks",
        ids.map(|id| json!({"_id": id, "status": "old"})),
    );
    let mut board = follow(&stack, transport);
    let tasks = stack.database.collection::<Document>("tasks");
    tasks.delete_many(doc! {"status": "old"}).run().unwrap();
    for _ in 0..3300 {
        assert_eq!(board.subscriber.next().unwrap()["operationType"], "delete");
    }
    assert_eq!(board.summary(), []);
}

fn a_view_that_is_too_large_to_remember_is_refused_unless_only_inserts_are_selected(
    transport: Transport,
) {
    let stack = open_with(|setup| setup.set("limits.stream_bytes", 8192));
    let board = follow(&stack, transport);
    seed(&stack, "tasks", [json!({"title": "a".repeat(8192)})]);
    board.subscriber.ends_with("1008 unenforceable");
    let refusal = Refusal::of(&transport.ask(ann(&stack).get(STREAM)).send().expect(403));
    assert!(refusal.message.contains("raise `limits.stream_bytes`"));

    define(
        &stack,
        "streams",
        json!([{"$match": {"operationType": "insert"}}]),
    );
    let mut board = follow(&stack, transport);
    seed(
        &stack,
        "tasks",
        [json!({"_id": id(3), "title": "a".repeat(8192)})],
    );
    assert_eq!(board.summary(), summary([("insert", 3)]));
}

fn a_collation_shows_no_more_than_in_a_list(transport: Transport) {
    let stack = open();
    stack
        .database
        .collection::<Document>("tasks")
        .drop()
        .run()
        .unwrap();
    let command = doc! {"create": "tasks", "collation": {"locale": "en", "strength": 2}};
    stack.database.run_command(command).run().unwrap();
    seed(&stack, "tasks", [json!({"_id": id(OWN), "title": "a"})]);
    set_rules(
        &stack.gateway,
        &[rule("true", json!({"readFilter": {"title": {"$lt": "m"}}}))],
    );
    let mut board = Board::open(
        &stack,
        ann(&stack).get(STREAM),
        transport,
        json!({"title": "a"}),
    );
    // By bytes, both come before `m`.
    seed(
        &stack,
        "tasks",
        [
            json!({"_id": id(3), "title": "Z"}),
            json!({"_id": id(4), "title": "B"}),
        ],
    );
    assert_eq!(board.summary(), summary([("insert", 4)]));
}

fn a_subscriber_that_falls_behind_is_closed_and_holds_up_no_other(transport: Transport) {
    let stack = open();
    define(
        &stack,
        "streams",
        json!([{"$match": {"operationType": "insert"}}]),
    );
    let (slow, mut quick) = (follow(&stack, transport), follow(&stack, transport));
    for number in 10..50 {
        seed(
            &stack,
            "tasks",
            [json!({"_id": id(number), "name": "a".repeat(1 << 20)})],
        );
        assert_eq!(
            quick.subscriber.next().unwrap()["documentKey"]["_id"],
            id(number)
        );
    }
    assert!(slow.subscriber.ends_with("1013 slow").len() < 30);
    eventually(|| metric(&stack.gateway, "closed_streams_total{reason=\"slow\"}") == 1);
}

fn hidden_writes_do_not_keep_a_stream_open(transport: Transport) {
    let stack = open_with(|setup| setup.set("upstream.stream_idle_timeout_ms", 300));
    let subscriber = Subscriber::open(&stack.gateway, ann(&stack).get(STREAM), transport);
    subscriber.await_cursor(|| write(&stack, "PATCH", FOREIGN, json!({"$inc": {"n": 1}})));
    assert_eq!(subscriber.ends_with("1001 idle"), Vec::<Value>::new());
}

fn what_is_no_event_closes_the_stream(transport: Transport) {
    let (upstream, url) = listener();
    let masked = json!({"acl": [rule("true", json!({"projectResponse": {"secret": 0}}))]});
    let gateway = Setup::usual(
        &format!("[[upstream]]\nurl = '{url}'\ndialect = 'restheart'"),
        masked,
    )
    .start();
    let serve = move || {
        let properties =
            json!({"streams": [{"uri": "a", "stages": [{"$match": {"operationType": "insert"}}]}]})
                .to_string();
        let describe = || {
            let mut socket = patient(upstream.accept().unwrap().0);
            assert!(read_head(&mut socket).contains("meta"));
            let length = properties.len();
            write!(socket, "HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: {length}\r\n\r\n{properties}").unwrap();
        };
        describe();
        let mut socket = tungstenite::accept(patient(upstream.accept().unwrap().0)).unwrap();
        describe();
        let event = r#"{"operationType": "insert", "documentKey": {"_id": 1}, "fullDocument": {"_id": 1, "secret": "a"}}"#;
        for text in [event, &event[..event.len() - 1], event] {
            socket.send(Message::text(text)).ok();
        }
        socket
    };
    let upstream = std::thread::spawn(serve);
    let request = gateway
        .get(format!("/{STREAM}"))
        .bearer(&crate::support::ann());
    let events = Subscriber::open(&gateway, request, transport).ends_with("1011 unmaskable");
    assert_eq!(
        Vec::from_iter(events.iter().map(|it| &it["fullDocument"])),
        [&json!({"_id": 1})]
    );
    upstream.join().unwrap();
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_browser_can_offer_its_token_as_a_subprotocol() {
    let stack = open();
    let own = token(json!({"sub": "ann", "roles": ["user"], "org": "acme"}));
    let offering = |token: &str| {
        (stack.anonymous().get(STREAM)).header(
            "Sec-WebSocket-Protocol",
            &format!("docgate, docgate.bearer.{token}"),
        )
    };
    for rules in [own_org(), rule("true", json!({}))] {
        let board = Board::open(
            &stack,
            offering(&own),
            Transport::WebSocket,
            json!({"org": "acme"}),
        );
        let head = board.subscriber.head.to_lowercase();
        assert!(
            head.contains("sec-websocket-protocol: docgate\r\n"),
            "{head}"
        );
        set_rules(&stack.gateway, &[rules, rule("method(HEAD)", json!({}))]);
    }
    let unrestricted = Subscriber::open(&stack.gateway, offering(&own), Transport::WebSocket);
    assert!(!unrestricted.head.contains(&own));
    for refused in [offering(&own[1..]), offering(&own).bearer(&own)] {
        assert!(matches!(
            Transport::WebSocket.ask(refused).send().status,
            400 | 401
        ));
    }
    let logs = stack.gateway.stdout().wait_for("bad_token")
        + &stack.gateway.stdout().text()
        + &stack.gateway.stderr().text();
    assert!(!logs.contains(own.rsplit('.').next().unwrap()));
}
