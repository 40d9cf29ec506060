use std::env::VarError;
use std::fs;
use std::time::Duration;

use futures_util::FutureExt;
use http::header::AUTHORIZATION;
use tempfile::TempDir;

use super::*;
use crate::document::Document;
use crate::source::Problem;

const SECRET: &str = "hunter2-hunter2-hunter2-hunter2-";
const UPSTREAM: &str = "[[upstream]]\nurl = 'http://localhost:9000'\ndialect = 'restheart'\n";

#[test]
fn an_upstream_is_enough_and_the_rest_has_defaults() {
    let config = load(UPSTREAM).unwrap();
    assert_eq!(config.listen.to_string(), "127.0.0.1:8080");
    assert_eq!(config.log.decisions, DecisionLog::Stdout);
    let Limits {
        body_bytes,
        nesting,
        url_bytes,
        header_bytes,
        ..
    } = config.limits;
    assert_eq!(
        [body_bytes, nesting, url_bytes, header_bytes],
        [16 << 20, 100, 16 << 10, 64 << 10]
    );
    let upstream = &config.upstreams[0];
    assert_eq!(upstream.prefix, "/");
    assert!(upstream.forward_token && !upstream.strip_prefix && !config.allow_encoded_slashes);
    assert_eq!(
        [upstream.connect_timeout, upstream.response_timeout],
        [5, 60].map(Duration::from_secs)
    );
}

#[test]
fn the_shipped_file_needs_only_its_secret() {
    let text = include_str!("../../gateway.toml");
    assert_eq!(load(text).unwrap().policy.rules().len(), 3);
    let source = Source::parse("gateway.toml", text, FileFormat::Toml).unwrap();
    let problems =
        Config::from_source(&source, Path::new(""), &|_| Err(VarError::NotPresent)).unwrap_err();
    assert_eq!(
        messages(&problems),
        ["the environment variable JWT_SECRET is not set"]
    );
}

#[test]
fn variables_expand_in_settings_and_not_in_rules() {
    let config = load(
        r#"
        workers = "${WORKERS}"
        allow_encoded_slashes = "${SLASHES:-true}"
        log.decisions = "logs/${WORKERS}.log"
        [[upstream]]
        prefix = "/shop/"
        url = ["http://${HOST:-[::1]}:80/base/"]
        dialect = "Eve"
        handlers = [{ path = "/shop/users/*/login/", collection = "users" }]
        [[acl]]
        roles = "user"
        predicate = "path-template('/u/{WORKERS}') and equals(${WORKERS}, %u)"
        "#,
    )
    .unwrap();
    assert_eq!((config.workers, config.allow_encoded_slashes), (3, true));
    assert_eq!(
        config.log.decisions,
        DecisionLog::File("/nowhere/logs/3.log".into())
    );
    let upstream = &config.upstreams[0];
    assert_eq!(
        (upstream.prefix.as_str(), upstream.dialect.name()),
        ("/shop", "eve")
    );
    assert_eq!(upstream.urls, ["http://[::1]:80/base"]);
    assert_eq!(upstream.handlers[0].path, "/shop/users/*/login");
    assert!(format!("{:?}", config.policy).contains("WORKERS"));
}

#[test]
fn a_bad_setting_is_refused_with_its_cause() {
    for (text, expected) in [
        ("lisen = 1", "unknown key `lisen`"),
        (
            "listen = 'localhost:80'",
            "`listen` must be an IP address and a port",
        ),
        ("workers = 0", "`workers` must be from 1 to 1024"),
        (
            "limits.url_bytes = 65535",
            "`url_bytes` must be from 64 to 65534",
        ),
        ("limits.nesting = 201", "`nesting` must be from 4 to 200"),
        (
            "limits.body_bytes = '1 MiB'",
            "`body_bytes` must be a whole number, in plain digits",
        ),
        (
            "log.decisions = 'stderr'",
            "`decisions` must be `stdout`, `off` or a path",
        ),
        ("policy.acl_order = 'asc'", "unknown order `asc`"),
        ("[store]\nurl = 'mongodb://db'", "`url` names no database"),
    ] {
        assert_eq!(refusal(&format!("{text}\n{UPSTREAM}")), [expected]);
    }
    assert_eq!(
        refusal(""),
        ["there is no `[[upstream]]` to forward requests to"]
    );
}

#[test]
fn a_bad_upstream_is_refused_with_its_cause() {
    for (url, expected) in [
        (
            "['http://a/v1', 'http://b/v2']",
            "replicas must have the same scheme and base path",
        ),
        ("['http://a', 'http://A/']", "a replica is listed twice"),
        ("'api:9000'", "the URL must start with http:// or https://"),
        (
            "'http://me:pw@api'",
            "the URL must not hold a user or a password",
        ),
        (
            "'http://api/?a'",
            "the URL must not have a query or a fragment",
        ),
        (
            "'http://api#a'",
            "the URL must not have a query or a fragment",
        ),
        ("'http://api:99999'", "the URL has no valid host and port"),
        ("'http://api/a/../b'", "the URL has an empty or dot segment"),
    ] {
        assert_eq!(
            refusal(&format!("[[upstream]]\ndialect = 'http'\nurl = {url}")),
            [expected]
        );
    }
    let not_plain = "the path has an empty or dot segment, or one of `; \\ % ? # * { }`";
    for (text, expected) in [
        ("prefix = 'api'", "the path must start with `/`"),
        ("prefix = '/api/*'", not_plain),
        ("prefix = '//'", not_plain),
        (
            "collections = '/api'",
            "`collections` is not a path template: it must start with `/` and end with `/{collection}`",
        ),
        (
            "prefix = '/a'\nhandlers = [{path = '/ab', collection = 'c'}]",
            "the handler is outside its upstream's `prefix`",
        ),
        (
            "lookup_fields.users = 'name'",
            "`lookup_fields` has no effect with the dialect `restheart`",
        ),
        (
            "forward_claims = ['https://a/b']",
            "the claim `https://a/b` does not fit in a header name",
        ),
        (
            "forward_claims = ['a_b', 'A-B']",
            "`A-B` makes the same header as an earlier claim",
        ),
        (
            &format!("prefix = '/a'\n{UPSTREAM}prefix = '/A/'"),
            "an earlier upstream has the same `prefix`",
        ),
    ] {
        assert_eq!(refusal(&format!("{UPSTREAM}{text}")), [expected]);
    }
}

#[test]
fn a_bad_issuer_is_refused_with_its_cause() {
    let secret = "secret = '${JWT_SECRET}'";
    for (text, expected) in [
        ("secret = ''", "the secret is shorter than 32 bytes"),
        (
            "jwks_url = 'https://id/keys'",
            "`issuer` is missing; a key set may sign for others too",
        ),
        (
            "issuer = 'a'",
            "the issuer has no key, and `issuer` cannot be used for discovery: it is not an http or https URL; set `secret`, `public_key_file`, `jwks_file` or `jwks_url`",
        ),
        (
            &format!("{secret}\npublic_key_file = 'k'"),
            "the issuer has both `secret` and `public_key_file`",
        ),
        (
            &format!("{secret}\nalgorithms = ['none']"),
            "unknown algorithm `none`",
        ),
        (
            &format!("{secret}\nalgorithms = ['RS256']"),
            "the issuer's keys serve none of these algorithms",
        ),
        (&format!("{secret}\naudience = []"), "the list is empty"),
        (
            &format!("{secret}\naudience = '${{UNSET:-}}'"),
            "`audience` is empty",
        ),
        (
            &format!("{secret}\nroles_claim = 'realm.roles'"),
            "`realm.roles` could be one claim or a path",
        ),
        (
            &format!("{secret}\n[[issuer]]\n{secret}\nissuer = 'b'"),
            "`issuer` is missing; with several issuers, it tells their tokens apart",
        ),
        (
            &format!("{secret}\nissuer = 'a'\n[[issuer]]\n{secret}\nissuer = ['b', 'a']"),
            "the issuer `a` is listed twice",
        ),
    ] {
        assert_eq!(
            refusal(&format!("{UPSTREAM}[[issuer]]\n{text}")),
            [expected]
        );
    }
}

#[test]
fn no_problem_shows_a_secret() {
    let every_key = |table: &str, keys: &str| {
        let lines = keys
            .split(' ')
            .map(|key| format!("{key} = '${{JWT_SECRET}}'\n"));
        format!("{table}\n{}", lines.collect::<String>())
    };
    for text in [
        "[[issuer]]\nsecret = 'hunter2'".to_owned(),
        "[[issuer]]\nsecret = '${UNSET:-hunter2}'".to_owned(),
        "[[issuer]]\nsecret = hunter2".to_owned(),
        "[[issuer]]\nsecret 'hunter2'".to_owned(),
        "[[issuer]]\nsecret = \"\"\"\nhunter2\\q\n\"\"\"".to_owned(),
        "[[issuer]]\nsecret = [\n'hunter2']".to_owned(),
        "[[issuer]]\nsecrte = 'hunter2'".to_owned(),
        "[[issuer]]\nsecrte = hunter2".to_owned(),
        "[[issuer]]\naudience = true\nsecret = 'hunter2'\nleeway = 1".to_owned(),
        "issuer = [{ key = 'hunter2', audience = true }]".to_owned(),
        "[[upstream]]\n\"Secret\" = 'hunter2'\nurl = 'http://me:hunter2@api'".to_owned(),
        "store.url = 'mongodb://me:hunter2@db'".to_owned(),
        every_key(
            "",
            "listen workers allow_encoded_slashes policy.files policy.acl_order limits.nesting log.decisions",
        ),
        every_key("[[issuer]]", "public_key_file algorithms leeway_seconds"),
        every_key("[[upstream]]", "prefix url dialect")
            + "collections = '/{${JWT_SECRET}}/{collection}'",
    ] {
        let problems = load(&text).unwrap_err();
        let shown = format!("{problems} {problems:?}");
        assert!(
            !shown.contains("hunter2") && shown.contains("gateway.toml:"),
            "{shown}"
        );
    }
}

#[test]
fn a_line_that_only_names_a_variable_is_quoted() {
    let shown = load("[[issuer]]\nsecret = \"${UNSET}\"")
        .unwrap_err()
        .to_string();
    assert!(shown.contains("2 │ secret = \"${UNSET}\""), "{shown}");
}

#[test]
fn policy_files_load_in_every_form_and_only_once() {
    let rule = |id: &str| format!(r#"{{"_id": "{id}", "roles": "a", "predicate": "true"}}"#);
    let config = format!("policy.files = ['p/*', 'p/../p/list.json']\n{UPSTREAM}");
    let folder = folder(&[
        ("gateway.toml", &config),
        (
            "p/keys.JSON",
            &format!("\u{feff}{{\"acl\": [{}]}}\r\n", rule("keys")),
        ),
        ("p/list.json", &format!("[{}]", rule("list"))),
        (
            "p/lines.json",
            &format!("{}\n\n{}\n", rule("line1"), rule("line2")),
        ),
        ("p/one.jsonl", &rule("one")),
        (
            "p/acl.yml",
            "permissions:\n- {role: a, predicate: 'true'}\n- {role: a, predicate: 'false'}",
        ),
        (
            "p/more.toml",
            "[[acl]]\n_id = 'toml'\nroles = ['a']\npredicate = 'true'",
        ),
        ("p/.list.json.swp", "junk"),
        ("p/below/other.json", "junk"),
    ]);
    let config = Config::load(&folder.path().join("gateway.toml")).unwrap();
    let ids: Vec<_> = config.policy.rules().iter().map(|rule| &*rule.id).collect();
    assert_eq!(
        ids,
        [
            "keys",
            "line1",
            "line2",
            "list",
            "one",
            "p/acl.yml#000001",
            "p/acl.yml#000002",
            "toml"
        ]
    );
}

#[test]
fn problems_of_all_files_come_together() {
    let config =
        format!("workers = 0\npolicy.files = ['*.json', 'gone.yaml', 'notes.txt']\n{UPSTREAM}");
    let folder = folder(&[
        ("gateway.toml", &config),
        ("a.json", r#"{"roles": [{"_id": "editor"},]}"#),
        (
            "b.json",
            "{\"users\": [{\"_id\": \"ann\", \"roles\": [\"editor\"]}],\n \"modles\": {}}",
        ),
        ("c.json", "\n"),
        ("notes.txt", ""),
    ]);
    let problems = Config::load(&folder.path().join("gateway.toml")).unwrap_err();
    let root = format!("{}/", folder.path().display());
    let lines: Vec<_> = problems
        .iter()
        .map(|problem| problem.to_string().replace(&root, ""))
        .collect();
    let expected = [
        "gateway.toml:1:11: `workers` must be from 1 to 1024",
        "gateway.toml:2:27: `gone.yaml` matches no file (paths are relative to this file; for a directory, write a pattern such as `policy/*.yaml`)",
        "gateway.toml:2:40: the name `notes.txt` does not tell the file's format (end it in .json, .jsonl, .ndjson, .yaml, .yml or .toml)",
        "a.json:1:30: expected a value; JSON takes no comma before a closing bracket",
        "b.json:2:2: unknown key `modles` (did you mean `models`?)",
        "c.json: the file is empty (if that is meant, give it an empty `acl` list)",
    ];
    assert_eq!(lines, expected);
}

#[test]
fn the_signer_is_the_first_issuer_with_a_secret_and_its_tokens_are_accepted() {
    let keys = format!(
        r#"{{"keys": [{{"kty": "OKP", "crv": "Ed25519", "x": "{}"}}]}}"#,
        "A".repeat(43)
    );
    let public = format!("{UPSTREAM}[[issuer]]\nissuer = 'a'\njwks_file = 'keys.json'\n");
    let both = format!(
        "{public}[[issuer]]\nissuer = 'b'\naudience = 'api'\nsecret = '{SECRET}'\nroles_claim = ['x', 'y']"
    );
    let folder = folder(&[
        ("keys.json", &keys),
        ("public.toml", &public),
        ("both.toml", &both),
    ]);
    let problems = Config::load_signer(&folder.path().join("public.toml")).unwrap_err();
    assert_eq!(
        messages(&problems),
        ["no `[[issuer]]` has a `secret` to sign with"]
    );

    let path = folder.path().join("both.toml");
    let signer = Config::load_signer(&path).unwrap();
    let token = signer
        .sign(
            "ann",
            &["user".to_owned()],
            None,
            Document::new(),
            Duration::from_secs(600),
        )
        .unwrap();
    let headers = [(AUTHORIZATION, format!("Bearer {token}").parse().unwrap())]
        .into_iter()
        .collect();
    let identity = Config::load(&path)
        .unwrap()
        .issuers
        .authenticate_bearer(&headers)
        .now_or_never()
        .unwrap()
        .unwrap()
        .unwrap();
    assert_eq!(
        (identity.issuer.as_str(), identity.roles.as_slice()),
        ("b", &["user".to_owned()][..])
    );
}

fn load(text: &str) -> Result<Config, Problems> {
    let environment = |name: &str| match name {
        "JWT_SECRET" => Ok(SECRET.to_owned()),
        "WORKERS" => Ok("3".to_owned()),
        _ => Err(VarError::NotPresent),
    };
    Config::from_source(
        &Source::parse("gateway.toml", text, FileFormat::Toml)?,
        Path::new("/nowhere"),
        &environment,
    )
}

fn refusal(text: &str) -> Vec<String> {
    messages(&load(text).unwrap_err())
}

fn messages(problems: &Problems) -> Vec<String> {
    problems
        .iter()
        .map(|Problem { message, .. }| message.clone())
        .collect()
}

/// Its name has characters that mean something in a pattern.
fn folder(files: &[(&str, &str)]) -> TempDir {
    let folder = TempDir::with_prefix("[a]").unwrap();
    for (name, text) in files {
        let path = folder.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, text).unwrap();
    }
    folder
}
