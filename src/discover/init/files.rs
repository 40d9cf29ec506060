//! The text of the three files.

use super::api::Api;
use super::survey::Survey;
use crate::dialect::encode_segment;
use crate::discover::quote::{declaration, name, names, quoted, setting, word};
use crate::document::FieldPath;

pub const POLICY: &str = "policy.yaml";
pub const CASES: &str = "cases.yaml";
/// The callers of the cases. They fit a field of ObjectIds as well as one of texts.
const ANN: &str = "aaaaaaaaaaaaaaaaaaaaaaaa";
const BOB: &str = "bbbbbbbbbbbbbbbbbbbbbbbb";

pub fn config(api: &Api, surveys: &[Survey]) -> String {
    let token = match api.token {
        Some(_) => {
            "service_token = \"${DOCGATE_BACKEND_TOKEN}\"   # for the gateway's own requests\n"
        }
        None => "",
    };
    let mut table = api.table();
    if api.dialect == "custom" {
        table += "# GUESS: a PUT replaces the document. `docgate probe --write` tests that, and finds `update`.\n";
    }
    let schemas = String::from_iter(surveys.iter().map(schema));
    format!(
        r#"# Written by `docgate init`. Review each GUESS here and in {POLICY}.

listen = "${{DOCGATE_LISTEN:-127.0.0.1:8080}}"
# Nothing is enforced yet: every request is forwarded, and its decision is logged.
mode = "shadow"

# GUESS: tokens are signed with a shared secret, are meant for "api", and have `sub` and `roles`.
[[issuer]]
audience = "api"
secret = "${{JWT_SECRET}}"

{head}{token}{table}{schemas}
[policy]
files = ["{POLICY}"]
acl_order = "ascending"

[log]
decisions = "decisions.log"
"#,
        head = api.head()
    )
}

fn schema(survey: &Survey) -> String {
    let table = |key: &str, lines: String| match lines.is_empty() {
        true => lines,
        false => format!("\n[upstream.schema.{}.{key}]\n{lines}", word(&survey.name)),
    };
    let types = survey.types.iter().map(|it| {
        let line = declaration(it.field.as_str(), it.kind, it.is_list);
        match it.is_confirmed {
            true => format!("{line}\n"),
            // The gateway trusts a declaration, so a guess is not in force.
            false if it.kind == "object" => {
                format!("# {line}   # GUESS: it is stored, not joined in; restricted callers need this line\n")
            }
            false => format!("# {line}   # GUESS: its values look so\n"),
        }
    });
    let references = survey.references.iter().map(|(field, home)| {
        format!(
            "{} = {}   # GUESS: a sampled id is there\n",
            word(field.as_str()),
            setting(home)
        )
    });
    table("types", types.collect()) + &table("references", references.collect())
}

/// Whether a predicate and a path can spell this name as it is.
pub fn can_name(collection: &str) -> bool {
    let is_plain =
        |it: char| it.is_alphanumeric() || (matches!(it, ' '..='~') && !"'\\/%;${}*?".contains(it));
    collection.len() <= 200
        && collection.chars().all(is_plain)
        && collection.trim() == collection
        && !collection.trim_matches('.').is_empty()
}

pub fn policy(api: &Api, surveys: &[Survey], left_out: &[String]) -> String {
    let mut text = "# Written by `docgate init`. Every rule is a GUESS from the names of fields, and so are the roles.
# What no rule allows is refused. The lowest priority that matches decides.
acl:
  - _id: admins-do-anything
    roles: [admin]
    predicate: path-prefix('/')
    priority: 0
"
    .to_owned();
    text.extend(surveys.iter().map(|it| rules(api, it)));
    text.extend(left_out.iter().map(|it| {
        format!(
            "\n  # There is no rule for {}, whose name a predicate cannot spell.\n",
            name(it)
        )
    }));
    text
}

fn rules(api: &Api, survey: &Survey) -> String {
    let path = format!("{}/{}", api.prefix, survey.name);
    let rule = |action: &str, predicate: String, mongo: &[Option<String>]| {
        let lines = String::from_iter(mongo.iter().flatten().map(|it| format!("      {it}\n")));
        let mongo = if lines.is_empty() {
            lines
        } else {
            format!("    mongo:\n{lines}")
        };
        let id = word(&format!("{action}-{}", survey.name));
        format!(
            "  - _id: {id}\n    roles: [user]\n    predicate: {}\n    priority: 100\n{mongo}",
            quoted(&predicate)
        )
    };
    let own = |key: &str| {
        (survey.owner.as_ref())
            .map(|it| format!("{key}: {{ {}: \"@user._id\" }}", word(it.as_str())))
    };
    let hidden = Vec::from_iter(
        survey
            .secrets
            .iter()
            .map(|it| format!("{}: 0", word(it.as_str()))),
    );
    let mask = (!hidden.is_empty()).then(|| {
        format!(
            "projectResponse: {{ {} }}   # GUESS: these are secret",
            hidden.join(", ")
        )
    });
    let ordinary = Vec::from_iter(survey.ordinary.iter().map(|it| word(it.as_str())));
    let writable = Some(format!(
        "writableFields: [{}]   # GUESS: the sampled fields, less secrets and rights",
        ordinary.join(", ")
    ));

    let guess = match &survey.owner {
        Some(owner) => format!(
            "{} holds the `sub` of the token of a document's owner",
            name(owner.as_str())
        ),
        None => "no field names an owner, so every user may read it, and none may write".to_owned(),
    };
    let mut text = format!(
        "\n  # {}, from {} sampled. GUESS: {guess}.\n",
        name(&survey.name),
        survey.sampled
    );
    if !survey.unnamable.is_empty() {
        text += &format!(
            "  # No rule can name {}. To hide them, list the fields to show.\n",
            names(&survey.unnamable)
        );
    }
    text += &rule(
        "read",
        format!("path-prefix('{path}') and method(GET)"),
        &[own("readFilter"), mask],
    );
    if survey.owner.is_none() {
        return text;
    }
    let stamp = own("mergeRequest").filter(|_| survey.owner.as_ref() != Some(&survey.id));
    let mut methods = "PUT, PATCH";
    if stamp.is_some() {
        text += &rule(
            "create",
            format!("path('{path}') and method(POST)"),
            &[stamp.clone(), writable.clone()],
        );
        methods = "PUT, PATCH, DELETE";
    }
    text + &rule(
        "change",
        format!("path-prefix('{path}') and method({methods})"),
        &[own("writeFilter"), stamp, writable],
    )
}

pub fn cases(api: &Api, surveys: &[Survey]) -> String {
    let documents = String::from_iter(surveys.iter().map(|it| documents(api, it)));
    let cases = String::from_iter(surveys.iter().map(|it| cases_of(api, it)));
    format!(
        "# Written by `docgate init`, with made-up documents. Run them with `docgate test {CASES}`.
callers:
  ann: {{ sub: {ANN}, roles: [user] }}
  admin: {{ sub: admin, roles: [admin] }}
documents:
{documents}cases:
{cases}"
    )
}

/// A user's id as the backend serves it in this field.
fn served(api: &Api, survey: &Survey, field: &FieldPath, id: &str) -> String {
    let is_typed = api.dialect == "restheart" && survey.types.iter().any(|it| it.field == *field);
    if is_typed {
        format!("{{ $oid: {id} }}")
    } else {
        id.to_owned()
    }
}

/// Of Ann's document, and of Bob's.
fn ids(api: &Api, survey: &Survey) -> [String; 2] {
    match survey.owner.as_ref() == Some(&survey.id) {
        true => [ANN, BOB].map(|it| served(api, survey, &survey.id, it)),
        false => ["first", "second"].map(str::to_owned),
    }
}

fn documents(api: &Api, survey: &Survey) -> String {
    let rows = ids(api, survey)
        .into_iter()
        .zip([ANN, BOB])
        .map(|(id, user)| {
            let owner = survey.owner.iter().filter(|it| **it != survey.id);
            let owner = owner
                .map(|it| format!(", {}: {}", word(it.as_str()), served(api, survey, it, user)));
            let secrets = survey.secrets.iter().filter(|it| it.parent().is_none());
            let secrets = secrets.map(|it| format!(", {}: made-up", word(it.as_str())));
            format!(
                "    - {{ {}: {id}{} }}\n",
                word(survey.id.as_str()),
                String::from_iter(owner.chain(secrets))
            )
        });
    format!("  {}:\n{}", word(&survey.name), String::from_iter(rows))
}

fn cases_of(api: &Api, survey: &Survey) -> String {
    let path = format!("{}/{}", api.prefix, encode_segment(&survey.name));
    let case = |what: &str, caller: &str, request: String, rest: &str| {
        let caller = if caller.is_empty() {
            String::new()
        } else {
            format!("    caller: {caller}\n")
        };
        let title = quoted(&format!("{}: {what}", survey.name));
        format!(
            "  - name: {title}\n{caller}    request: {}\n    {rest}\n",
            quoted(&request)
        )
    };
    let (list, [own, other]) = (|| format!("GET {path}"), ids(api, survey));
    let mut shown = vec![word(survey.id.as_str())];
    shown.extend(
        survey
            .owner
            .iter()
            .filter(|it| **it != survey.id)
            .map(|it| word(it.as_str())),
    );
    let (what, rows) = match survey.owner {
        Some(_) => ("a user sees only her own, without secrets", own.clone()),
        None => (
            "a user sees all, without secrets",
            format!("{own}, {other}"),
        ),
    };
    let mut text = case("a token is needed", "", list(), "expect: { status: 401 }");
    text += &case("an admin may read", "admin", list(), "expect: allowed");
    text += &case(
        what,
        "ann",
        list(),
        &format!(
            "expect: {{ rows: [{rows}], fields: [{}] }}",
            shown.join(", ")
        ),
    );
    if survey.owner.as_ref().is_some_and(|it| *it != survey.id) {
        text += &case(
            "a user may create",
            "ann",
            format!("POST {path}"),
            "body: {}\n    expect: allowed",
        );
        text += &case(
            "a user may delete her own",
            "ann",
            format!("DELETE {path}/{own}"),
            &format!("expect: {{ rows: [{own}] }}"),
        );
    } else {
        text += &case(
            "a user may not create",
            "ann",
            format!("POST {path}"),
            "body: {}\n    expect: { status: 403 }",
        );
    }
    text
}
