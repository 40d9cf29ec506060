//! A collation finds a document under other spellings of its id. Rules on a path still hold.

use mongodb::bson::doc;
use serde_json::{Value, json};

use super::*;
use crate::support::on_every_backend;
use crate::support::refusal::not_found;

on_every_backend!(but Feathers:
    a_rule_on_a_path_is_not_passed_by_another_spelling,
    a_caller_whose_rules_name_no_id_keeps_every_spelling,
);

/// `items` has `root` and `zoë`, and ignores accents and case.
fn collated(kind: Kind, policy: Value) -> Stack {
    let text = json!({"type": "string"});
    let backend = match kind {
        Kind::Eve => eve(
            json!({"_id": text, "note": text}),
            json!({"item_url": "regex('[^/]+')"}),
        ),
        Kind::Restheart => Backend::fresh(kind),
        _ => {
            let schema = json!({"_id": "String", "note": "String"});
            Backend::app(kind, json!({"models": {"items": {"schema": schema}}}))
        }
    };
    let create = doc! {"create": "items", "collation": {"locale": "en", "strength": 1}};
    backend.database.run_command(create).run().unwrap();
    if kind == Kind::Restheart {
        backend.direct.put("/items").send();
    }
    backend.seed("items", json!([{"_id": "root"}, {"_id": "zoë"}]));
    stack(backend, policy)
}

fn a_rule_on_a_path_is_not_passed_by_another_spelling(backend: Backend) {
    let acl = |predicate| json!({"acl": [{"roles": ["user"], "predicate": predicate}]});
    let mut route_deny = acl("true");
    let deny = json!({"path": "/routes/items/root", "action": "*", "allow": false});
    route_deny["roles"] = json!([{"_id": "user", "permissions": [deny]}]);
    let own = "path-template('/items/{id}') and in(value=${id}, array=@user.names)";
    for policy in [route_deny, acl("not path('/items/root')"), acl(own)] {
        let stack = collated(backend.kind, policy);
        let names = ["röot", "zoë"];
        let caller = stack.claiming(json!({"sub": "ann", "roles": ["user"], "names": names}));
        let root = "items/r%C3%B6ot";
        for request in [
            caller.get(root),
            caller.patch(root, json!({"note": "n"})),
            caller.delete(root),
        ] {
            stack.refuses(request, not_found());
        }
        assert_eq!(caller.read("items/zo%C3%AB")["_id"], "zoë");
    }
}

fn a_caller_whose_rules_name_no_id_keeps_every_spelling(backend: Backend) {
    let stack = collated(backend.kind, under(json!({})));
    assert_eq!(ann(&stack).read("items/r%C3%B6ot")["_id"], "root");
}
