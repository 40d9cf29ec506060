//! JXP's permissions as its models have them, and its documents of users' groups.

use serde_json::json;

use super::listed_and_imported;
use crate::support::Kind;
use crate::support::refusal::no_rule;

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn models_and_an_export_of_groups_keep_their_meaning() {
    let models = json!({
        "models": {"notes": {"perms": {"admin": "crud", "owner": "", "user": "", "all": "", "editors": "r"}}},
        "users": [{"_id": "eve", "admin": true}, {"_id": "bob", "admin": false}],
    });
    let groups = json!([{"_id": {"$oid": "64b000000000000000000001"}, "user_id": {"$oid": "64b0000000000000000000aa"}, "groups": ["editors"], "__v": 0}]);
    let files = [
        ("models.json", &*models.to_string()),
        ("usergroups.json", &*groups.to_string()),
    ];
    for stack in listed_and_imported(Kind::Restify, &files) {
        stack
            .user("eve", &[])
            .create("notes", json!({"title": "a"}));
        assert_eq!(
            stack.user("64b0000000000000000000aa", &[]).count("notes"),
            1
        );
        for other in ["bob", "64b000000000000000000001"] {
            stack.refuses(stack.user(other, &[]).get("notes"), no_rule());
        }
    }
}
