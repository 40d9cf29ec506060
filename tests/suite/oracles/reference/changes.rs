//! Random changes to a generated policy. Each gives `None` if the policy has no place for it.

use fastrand::Rng;
use serde_json::{Value, json};

type Edit = fn(&mut Rng, &mut Value) -> Option<()>;

/// Takes away a grant, or adds a restriction. Some widen all the same, as when a later rule then
/// matches.
pub fn narrow(rng: &mut Rng, policy: &mut Value) -> Option<()> {
    const EDITS: [Edit; 12] = [
        |rng, policy| {
            let filter = rng.choice(["readFilter", "writeFilter"])?;
            add_clause(&mut one(rng, &mut policy["acl"])?["mongo"][filter], "$and")
        },
        |rng, policy| {
            let projection = &mut one(rng, &mut policy["acl"])?["mongo"]["projectResponse"];
            let lists = projection
                .as_object()
                .is_some_and(|it| it.values().any(|it| it == 1));
            (!lists).then(|| projection["team"] = 0.into())
        },
        |rng, policy| {
            let flag = rng.choice(["allowBulkPatch", "allowBulkDelete"])?;
            let flag = &mut one(rng, &mut policy["acl"])?["mongo"][flag];
            (*flag == true).then(|| *flag = false.into())
        },
        |rng, policy| remove(rng, &mut policy["acl"], |_| true),
        |rng, policy| remove(rng, &mut policy["permissions"], |_| true),
        |rng, policy| {
            let conditions = &mut one(rng, &mut policy["permissions"])?["conditions"];
            conditions
                .get("status")
                .is_none()
                .then(|| conditions["status"] = "draft".into())
        },
        |rng, policy| {
            let fields = &mut one(rng, &mut policy["permissions"])?["fields"];
            (fields.is_null() || *fields == json!(["*"]))
                .then(|| *fields = json!(["status", "team"]))
        },
        |rng, policy| {
            let role = one(rng, &mut policy["roles"])?;
            remove(rng, &mut role["permissions"], |it| it["allow"] == true)
        },
        |rng, policy| {
            let role = one(rng, &mut policy["roles"])?;
            let permission = one(rng, &mut role["permissions"])?;
            (permission["allow"] == true).then(|| permission["allow"] = false.into())
        },
        |rng, policy| {
            let path = rng.choice([
                "/models/orders/pin",
                "/models/*/*",
                "/routes/notes/*",
                "/routes/orders/ann",
            ])?;
            let permissions = one(rng, &mut policy["roles"])?["permissions"].as_array_mut()?;
            permissions.push(json!({"path": path, "action": "*", "allow": false}));
            Some(())
        },
        |rng, policy| {
            let holders = rng.choice(["roles", "users", "tools"])?;
            let holder = one(rng, &mut policy[holders])?;
            remove(rng, holder.get_mut("capabilities")?, |_| true)
        },
        |rng, policy| {
            let letters = member(rng, &mut policy["models"]).and_then(|it| member(rng, it))?;
            *letters = letters.as_str()?.get(1..)?.into();
            Some(())
        },
    ];
    rng.choice(EDITS)?(rng, policy)
}

/// Shuffles lists, or changes priorities. Whether that changes anything is for the evaluator to say.
pub fn reorder(rng: &mut Rng, policy: &mut Value) -> Option<()> {
    const EDITS: [Edit; 3] = [
        |rng, policy| {
            for key in ["acl", "permissions", "roles"] {
                rng.shuffle(policy[key].as_array_mut()?);
            }
            let role = one(rng, &mut policy["roles"])?;
            rng.shuffle(role["permissions"].as_array_mut()?);
            Some(())
        },
        |rng, policy| {
            let priority = rng.i64(-2..4);
            one(rng, &mut policy["acl"])?["priority"] = priority.into();
            Some(())
        },
        |rng, policy| {
            let rules = policy["acl"].as_array_mut().filter(|it| it.len() > 1)?;
            let [a, b] = [(); 2].map(|()| rng.usize(..rules.len()));
            for key in ["priority", "_id"] {
                let own = rules[a][key].clone();
                rules[a][key] = std::mem::replace(&mut rules[b][key], own);
            }
            Some(())
        },
    ];
    rng.choice(EDITS)?(rng, policy)
}

/// Removes some part of the policy, or puts the same part of `other` in its place.
pub fn mix(rng: &mut Rng, policy: &mut Value, other: &Value) -> Option<()> {
    let key = rng.choice([
        "acl",
        "acl",
        "acl",
        "roles",
        "roles",
        "roles",
        "models",
        "permissions",
        "users",
        "tools",
    ])?;
    let (mut own, mut other) = (&mut policy[key], &other[key]);
    // Down to a record, to one of its members, or to a part of that.
    for _ in 0..rng.usize(1..=3) {
        match (own, other) {
            (Value::Array(items), Value::Array(others)) => {
                let is_record = items.first().is_some_and(|it| it.get("_id").is_some());
                let at = rng.choice(0..items.len());
                match (at, rng.usize(..4)) {
                    (Some(at), 0) if key == "acl" || !is_record => {
                        items.remove(at);
                        return Some(());
                    }
                    (None, _) | (_, 1) if key == "acl" || !is_record => {
                        let mut added = rng.choice(others)?.clone();
                        if let Some(id) = added.get_mut("_id") {
                            *id = format!("added-{}", rng.u16(..)).into();
                        }
                        items.push(added);
                        return Some(());
                    }
                    _ => (own, other) = (&mut items[at?], others.get(at?)?),
                }
            }
            (Value::Object(members), Value::Object(others)) => {
                let (name, value) = rng.choice(others)?;
                (own, other) = (members.entry(name).or_insert(value.clone()), value);
            }
            _ => return None,
        }
    }
    let id = own
        .get("_id")
        .filter(|_| own.get("predicate").is_some())
        .cloned();
    *own = other.clone();
    if let Some(id) = id {
        own["_id"] = id;
    }
    Some(())
}

fn one<'a>(rng: &mut Rng, list: &'a mut Value) -> Option<&'a mut Value> {
    rng.choice(list.as_array_mut()?)
}

fn member<'a>(rng: &mut Rng, object: &'a mut Value) -> Option<&'a mut Value> {
    rng.choice(object.as_object_mut()?.values_mut())
}

fn remove(rng: &mut Rng, list: &mut Value, may_go: fn(&Value) -> bool) -> Option<()> {
    let items = list.as_array_mut()?;
    let at = rng
        .choice(0..items.len())
        .filter(|at| may_go(&items[*at]))?;
    items.remove(at);
    Some(())
}

fn add_clause(filter: &mut Value, and: &str) -> Option<()> {
    let clause = json!({"status": "draft"});
    *filter = if filter.is_null() {
        clause
    } else {
        json!({and: [filter, clause]})
    };
    Some(())
}
