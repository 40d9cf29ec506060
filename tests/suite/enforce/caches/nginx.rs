//! A shared cache stands before the gateway.

use serde_json::json;

use super::{Shop, each_gets_their_own_view, item, view};
use crate::support::ann;
use crate::support::nginx::Nginx;
use crate::support::policies::rule;
use crate::support::{Recorder, Reply, Setup, plain, user};

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn nginx_serves_each_caller_their_own_view() {
    let shop = Shop::open("max-age=20");
    for (header, start) in [("Authorization", "Bearer "), ("Cookie", "session=")] {
        let nginx = Nginx::before(&shop.gateway);
        each_gets_their_own_view(|path, token| {
            let credentials = token.map(|token| (header, format!("{start}{token}")));
            let response = nginx.client.get(path).headers(credentials).send();
            (response.status, response.json())
        });
    }
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn nginx_keeps_a_public_answer_for_callers_with_no_token_alone() {
    let shop = Shop::open("max-age=20");
    let nginx = Nginx::before(&shop.gateway);
    let get = || nginx.client.get(item("news"));
    assert_eq!(get().send().header("x-cache"), Some("MISS"));
    assert_eq!(get().send().header("x-cache"), Some("HIT"));

    let clerk = user("cat", &["clerk"]);
    let cookie = format!("session={clerk}");
    for request in [get().bearer(&clerk), get().header("Cookie", &cookie)] {
        assert_eq!(plain(&request.send().expect(200).json()), view(false));
    }
    let again = get().send().expect(200);
    assert_eq!(again.header("x-cache"), Some("HIT"));
    assert_eq!(plain(&again.json()), view(true));
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn nginx_stores_no_answer_to_a_token_however_the_upstream_asks_it_to() {
    let upstream = Recorder::start(|request| {
        Reply::json(request.path()[1..].parse().unwrap(), "{}")
            .header("X-Accel-Expires", "60")
            .header("Cache-Control", "public, s-maxage=60")
            .header("Expires", "Fri, 01 Jan 2100 00:00:00 GMT")
    });
    for mongo in [json!({}), json!({"projectResponse": {"pin": 0}})] {
        let setup = Setup::usual(
            &upstream.upstream("http"),
            json!({"acl": [rule("true", mongo)]}),
        );
        let gateway = setup.start();
        let nginx = Nginx::before(&gateway);
        for status in [200, 301, 404, 500] {
            let get = || nginx.client.get(format!("/{status}"));
            for _ in 0..2 {
                let response = get().bearer(&ann()).send().expect(status);
                assert_eq!(response.header("x-cache"), Some("MISS"));
            }
            get().send().expect(401);
        }
    }
}
