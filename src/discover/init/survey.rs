//! What a collection's sample suggests: types, references, an owner and secrets. It keeps no value.

use serde_json::Value;

use crate::discover::remote::{Remote, SAMPLE_SIZE, page};
use crate::discover::sample::{Sample, collection_holding, folded, is_object};
use crate::discover::site::Asked;
use crate::document::FieldPath;

/// Folded, the likeliest first.
const OWNERS: [&str; 12] = [
    "owner",
    "ownerid",
    "userid",
    "user",
    "createdby",
    "author",
    "authorid",
    "creator",
    "creatorid",
    "accountid",
    "customerid",
    "customer",
];
const ACCOUNTS: [&str; 4] = ["users", "accounts", "members", "customers"];
const SECRET_PARTS: [&str; 10] = [
    "password",
    "passwd",
    "secret",
    "token",
    "apikey",
    "privatekey",
    "cardnumber",
    "creditcard",
    "internal",
    "recoverycode",
];
const SECRET_NAMES: [&str; 9] = [
    "pin", "pwd", "hash", "salt", "ssn", "cvv", "iban", "otp", "salary",
];
const RIGHTS: [&str; 7] = [
    "role",
    "roles",
    "admin",
    "isadmin",
    "permissions",
    "scopes",
    "groups",
];

pub struct Survey {
    pub name: String,
    pub sampled: usize,
    pub id: FieldPath,
    pub types: Vec<GuessedType>,
    pub references: Vec<(FieldPath, String)>,
    pub owner: Option<FieldPath>,
    pub secrets: Vec<FieldPath>,
    /// The top-level fields that are no secret, hold none, and give no rights.
    pub ordinary: Vec<FieldPath>,
    pub unnamable: Vec<String>,
}

pub struct GuessedType {
    pub field: FieldPath,
    pub kind: &'static str,
    pub is_list: bool,
    /// Whether the backend has said so. Otherwise the values only look so.
    pub is_confirmed: bool,
}

impl Survey {
    pub async fn of(remote: &Remote, collections: &[String]) -> Asked<Self> {
        let listed = remote.list(page(None, SAMPLE_SIZE)).await?;
        let sample = Sample::new(remote, listed.map(|it| it.documents).unwrap_or_default());
        let (mut types, mut references, mut joined) =
            (Vec::new(), Vec::new(), Vec::<&FieldPath>::new());
        let is_in_list = |field: &FieldPath| field.ancestors().any(|it| sample.is_list(&it));
        let unstored = sample.unstored(remote).await?;
        for field in &sample.fields {
            if joined.iter().any(|it| field.starts_with(it)) {
                continue;
            }
            let mut id = sample
                .joined_id(remote, field, &unstored, collections)
                .await?;
            joined.extend(id.as_ref().map(|_| field));
            if let Some((kind, is_confirmed)) = sample.hidden_type(remote, field).await? {
                id = sample
                    .first(field)
                    .filter(|_| kind == "objectId")
                    .map(|it| it.1.clone());
                let is_list = sample.is_list(field);
                types.extend((!is_in_list(field)).then(|| GuessedType {
                    field: field.clone(),
                    kind,
                    is_list,
                    is_confirmed,
                }));
            }
            if let Some(id) = id {
                references.extend(
                    collection_holding(remote, &id, collections)
                        .await?
                        .map(|it| (field.clone(), it)),
                );
            }
        }
        let mut unsettled = unstored.unsettled;
        unsettled.retain(|field| !joined.iter().any(|it| field.starts_with(it)));
        let is_outermost = |field: &&FieldPath| {
            !unsettled
                .iter()
                .any(|it| it != *field && field.starts_with(it))
        };
        let objects = unsettled.iter().filter(is_outermost);
        types.extend(
            objects
                .filter(|it| !is_in_list(it))
                .map(|field| GuessedType {
                    field: field.clone(),
                    kind: "object",
                    is_list: sample.is_list(field),
                    is_confirmed: false,
                }),
        );
        let own = Vec::from_iter(
            sample
                .fields
                .iter()
                .filter(|field| !joined.iter().any(|it| it != field && field.starts_with(it))),
        );
        let top = || own.iter().copied().filter(|it| it.parent().is_none());
        let can_be_caller = |field: &&FieldPath| {
            let is_id = |value: &Value| {
                value.is_string()
                    || value.get("$oid").is_some()
                    || (is_object(value) && joined.contains(field))
            };
            !sample.is_list(field) && sample.first(field).is_some_and(|it| is_id(it.1))
        };
        let mut owner = (OWNERS.iter()).find_map(|name| {
            top()
                .filter(can_be_caller)
                .find(|it| folded(it.as_str()) == *name)
        });
        if ACCOUNTS.contains(&folded(&remote.name).as_str()) && owner.is_none() {
            owner = Some(remote.id_field());
            if let Some((kind, is_confirmed)) =
                sample.hidden_type(remote, remote.id_field()).await?
            {
                types.push(GuessedType {
                    field: remote.id_field().clone(),
                    kind,
                    is_list: false,
                    is_confirmed,
                });
            }
        }
        let mut secrets: Vec<FieldPath> = Vec::new();
        // RESTHeart does not serve it, and yet sorts by it.
        let unserved = FieldPath::parse("password")
            .ok()
            .filter(|_| remote.dialect.name() == "restheart" && remote.name == "users");
        for field in own.iter().copied().chain(&unserved) {
            if is_secret(field.segments().next_back().unwrap_or_default())
                && !secrets.iter().any(|it| field.starts_with(it))
            {
                secrets.push(field.clone());
            }
        }
        let is_ordinary = |field: &&FieldPath| {
            !secrets.iter().any(|it| it.starts_with(field))
                && !RIGHTS.contains(&folded(field.as_str()).as_str())
        };
        Ok(Self {
            name: remote.name.clone(),
            sampled: sample.documents.len(),
            id: remote.id_field().clone(),
            owner: owner.cloned(),
            ordinary: top().filter(is_ordinary).cloned().collect(),
            unnamable: sample.unnamable.clone(),
            types,
            references,
            secrets,
        })
    }
}

fn is_secret(key: &str) -> bool {
    let key = folded(key);
    SECRET_NAMES.contains(&key.as_str()) || SECRET_PARTS.iter().any(|it| key.contains(it))
}
