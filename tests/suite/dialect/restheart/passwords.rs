//! RESTHeart hashes the passwords in `users` and serves none. The gateway must not get in its way.

use serde_json::{Value, json};

use crate::support::restheart::Account;
use crate::support::{Gateway, user};

const HASH: &str = "$2a$04$stored";

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_password_is_hashed_whenever_it_would_be_if_sent_directly() {
    let stamped = json!({"mergeRequest": {"by": "@user._id"}});
    let masked = json!({"projectResponse": {"pin": 0}});
    for more in [json!({}), stamped, masked] {
        let gateway = before(&Account::free(), more.clone());
        for (method, query, beside) in [
            ("PATCH", "", json!({})),
            ("PATCH", "", json!({"$currentDate": {"changed": true}})),
            (
                "PATCH",
                "",
                json!({"$set": {"name": "Anna"}, "$inc": {"visits": 1}}),
            ),
            ("PATCH", "?wm=upsert", json!({"$unset": {"name": true}})),
            ("PUT", "", json!({"name": "Anna"})),
            ("PUT", "", json!({"$currentDate": {"changed": true}})),
        ] {
            let account = Account::with_password("old");
            let mut body = beside;
            body["password"] = "Plain-2x".into();
            let write = gateway.request(method, format!("{}{query}", account.path));
            write
                .bearer(&token(&account))
                .json(&body)
                .send()
                .expect(200);
            assert_eq!(
                account.password().unwrap(),
                "hashed",
                "{more} {method} {body}"
            );
        }
    }
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn the_password_of_a_new_account_is_hashed() {
    let gateway = before(
        &Account::free(),
        json!({"mergeRequest": {"by": "@user._id"}}),
    );
    for method in ["POST", "PUT", "PATCH"] {
        let account = Account::free();
        let target = match method {
            "POST" => "/users".to_owned(),
            _ => format!("{}?wm=upsert", account.path),
        };
        let body = json!({"_id": account.id, "password": "Plain-2x"});
        let write = gateway.request(method, target).bearer(&token(&account));
        write.json(body).send().expect(201);
        assert_eq!(account.password().unwrap(), "hashed", "{method}");
    }
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn put_does_not_erase_a_masked_password() {
    let account = Account::with_password(HASH);
    let gateway = before(&account, json!({"projectResponse": {"password": 0}}));
    let write = |method, name| {
        let request = gateway
            .request(method, &account.path)
            .bearer(&token(&account));
        request.json(json!({"name": name})).send()
    };
    let put = write("PUT", "Anna");
    let name = match put.status {
        200 => "Anna",
        403 => "Ann",
        _ => panic!("{put:?}"),
    };
    assert_eq!(account.stored().get_str("name").unwrap(), name);
    assert_eq!(account.stored().get_str("password").ok(), Some(HASH));

    write("PATCH", "Annie").expect(200);
    assert_eq!(account.stored().get_str("name").unwrap(), "Annie");
    assert_eq!(account.stored().get_str("password").ok(), Some(HASH));
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_filter_on_the_password_is_still_forbidden() {
    let account = Account::with_password(HASH);
    let gateway = before(&account, json!({}));
    let list = |filter| {
        gateway
            .get("/users")
            .query("filter", filter)
            .bearer(&token(&account))
            .send()
    };
    let guess = json!({"password": {"$gt": "$2a$"}});
    list(json!({"$or": [guess]})).expect(403);
    list(guess).expect(403);
    assert_eq!(
        list(json!({"name": "Ann"})).expect(200).json()[0]["name"],
        "Ann"
    );
}

/// Users have their own account, within `more` too.
fn before(account: &Account, more: Value) -> Gateway {
    let own = json!({"_id": "@user._id"});
    let mongo = json!({"readFilter": own, "writeFilter": own, "allowWriteMode": true});
    let mongo = crate::support::shop::with(mongo, more);
    let acl = json!([{"roles": ["user"], "predicate": "path-prefix('/users')", "mongo": mongo}]);
    let url = account.direct.url();
    let upstream = format!("[[upstream]]\nurl = \"{url}\"\ndialect = \"restheart\"\n");
    Gateway::with_policy(&upstream, json!({"acl": acl}))
}

fn token(account: &Account) -> String {
    user(&account.id, &["user"])
}
