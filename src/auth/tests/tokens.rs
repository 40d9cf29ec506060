//! The header, the claims and the cache.

use super::*;
use crate::document::Document;

#[test]
fn malformed_tokens_are_refused_with_their_cause() {
    use AuthError::{Algorithm, Critical, Malformed, Signature};
    let unsigned = |header: &str, claims: &str| format!("{}.{}.", encode(header), encode(claims));
    let issuers = trusting(secret(), TokenProfile::default());
    for (token, error) in [
        (unsigned(r#"{"alg":"none"}"#, "{}"), Algorithm),
        (unsigned("{}", "{}"), Algorithm),
        (unsigned(r#"{"alg":"HS256"}"#, r#"{"exp":2000}"#), Signature),
        (
            unsigned(r#"{"alg":"HS256"}"#, r#"{"sub":"a","sub":"b"}"#),
            Malformed("its claims cannot be read"),
        ),
        (
            unsigned(r#"{"alg":"HS256"}"#, &"[".repeat(9000)),
            Malformed("its claims cannot be read"),
        ),
        (unsigned("[]", "{}"), Malformed("its header cannot be read")),
        (
            token(json!({"alg": "HS256", "crit": ["b64"]}), json!({})),
            Critical,
        ),
        (
            token(json!({"alg": "HS256", "kid": 1}), json!({})),
            Malformed("its `kid` is not a string"),
        ),
        (
            hs256(json!({})) + ".x",
            Malformed("it must have three parts"),
        ),
        ("opaque".to_owned(), Malformed("it must have three parts")),
    ] {
        assert_eq!(issuers.identify(&token, NOW), Err(error));
    }
}

#[test]
fn only_a_request_with_no_authorization_header_is_anonymous() {
    let issuers = trusting(secret(), TokenProfile::default());
    let authenticate = |values: &[&str]| {
        let headers = values
            .iter()
            .map(|value| (AUTHORIZATION, value.as_bytes().try_into().unwrap()));
        issuers
            .authenticate(&Method::GET, &headers.collect())
            .now_or_never()
            .unwrap()
            .map(|identity| identity.is_some())
    };
    let good = format!("bEARER  {}", hs256(json!({"exp": now().as_secs() + 600})));
    assert_eq!(authenticate(&[]), Ok(false));
    assert_eq!(authenticate(&[&good]), Ok(true));
    assert_eq!(
        authenticate(&[&good, &good]),
        Err(AuthError::RepeatedHeader)
    );
    for value in ["", "Bearer", "Bearer ", "Basic YTpi", "Bearer é"] {
        assert_eq!(authenticate(&[value]), Err(AuthError::NotBearer), "{value}");
    }
}

#[test]
fn authenticate_bearer_is_blind_to_the_token_cookie() {
    let cookie = Some(TokenCookie {
        name: "session".to_owned(),
        origins: Vec::new(),
    });
    let issuers = trusting(
        secret(),
        TokenProfile {
            cookie,
            ..TokenProfile::default()
        },
    );
    let line = format!("session={}", hs256(json!({"exp": now().as_secs() + 600})));
    let headers = HeaderMap::from_iter([(http::header::COOKIE, line.parse().unwrap())]);
    let either = issuers.authenticate(&Method::GET, &headers).now_or_never();
    assert!(matches!(either, Some(Ok(Some(_)))));
    assert_eq!(
        issuers.authenticate_bearer(&headers).now_or_never(),
        Some(Ok(None))
    );
}

#[test]
fn a_token_is_good_only_in_its_lifetime_even_when_cached() {
    let leeway = Duration::from_secs(5);
    let issuers = trusting(
        secret(),
        TokenProfile {
            leeway,
            ..TokenProfile::default()
        },
    );
    let token = hs256(json!({"nbf": 100, "exp": 200.5}));
    let at = |seconds| issuers.identify(&token, Duration::from_secs_f64(seconds));
    assert_eq!(at(94.9), Err(AuthError::NotYetValid));
    assert!(Arc::ptr_eq(&at(95.0).unwrap(), &at(205.4).unwrap()));
    assert_eq!(at(205.5), Err(AuthError::Expired));
    let end = UNIX_EPOCH + Duration::from_secs_f64(205.5);
    assert_eq!(at(95.0).unwrap().expires, end);
}

#[test]
fn a_cached_signature_does_not_vouch_for_other_claims() {
    let issuers = trusting(secret(), TokenProfile::default());
    let (ann, bob) = (hs256(json!({"sub": "ann"})), hs256(json!({"sub": "bob"})));
    issuers.identify(&ann, NOW).unwrap();
    let (claims, signature) = (
        bob.rsplit_once('.').unwrap().0,
        ann.rsplit_once('.').unwrap().1,
    );
    assert_eq!(
        issuers.identify(&format!("{claims}.{signature}"), NOW),
        Err(AuthError::Signature)
    );
}

#[test]
fn a_far_expiry_is_capped() {
    let expires = identity(json!({"exp": 1e300})).unwrap().expires;
    assert_eq!(expires, UNIX_EPOCH + Duration::from_secs(253_402_300_799));
}

#[test]
fn times_must_be_there_and_be_numbers() {
    let not_seconds = |claim| {
        Err(AuthError::Claim {
            claim,
            expected: "a number of seconds",
        })
    };
    assert_eq!(identity(json!({"exp": null})), Err(AuthError::NoExpiry));
    assert_eq!(identity(json!({"exp": -1})), Err(AuthError::Expired));
    assert_eq!(identity(json!({"exp": "2000"})), not_seconds("`exp`"));
    assert_eq!(
        identity(serde_json::from_str(r#"{"exp":1e999}"#).unwrap()),
        not_seconds("`exp`")
    );
    assert_eq!(identity(json!({"nbf": "soon"})), not_seconds("`nbf`"));
}

#[test]
fn issuer_and_audience_are_required_once_configured() {
    let issuer = |keys, names: &[&str]| Issuer {
        profile: TokenProfile {
            names: strings(names),
            audiences: strings(&["api"]),
            ..TokenProfile::default()
        },
        keys: KeySource::Fixed(keys).into(),
    };
    let issuers = Issuers::new(vec![
        issuer(secret(), &["a", "a/"]),
        issuer(KeySet::from_pem(&pem("EdDSA")).unwrap(), &["b"]),
    ]);
    assert_eq!(issuers.names(), ["a", "b"]);
    for (algorithm, claims, expected) in [
        ("HS256", json!({"iss": "a/", "aud": "api"}), Ok("a")),
        ("EdDSA", json!({"iss": "b", "aud": ["web", "api"]}), Ok("b")),
        (
            "HS256",
            json!({"iss": "b", "aud": "api"}),
            Err(AuthError::Algorithm),
        ),
        (
            "HS256",
            json!({"iss": "A", "aud": "api"}),
            Err(AuthError::Issuer),
        ),
        (
            "HS256",
            json!({"iss": ["a"], "aud": "api"}),
            Err(AuthError::Issuer),
        ),
        ("HS256", json!({"aud": "api"}), Err(AuthError::Issuer)),
        ("HS256", json!({"iss": "a"}), Err(AuthError::Audience)),
        (
            "HS256",
            json!({"iss": "a", "aud": []}),
            Err(AuthError::Audience),
        ),
        (
            "HS256",
            json!({"iss": "a", "aud": "web"}),
            Err(AuthError::Audience),
        ),
    ] {
        let identity = issuers.identify(&token(json!({"alg": algorithm}), claims), NOW);
        assert_eq!(
            identity.map(|identity| identity.issuer.clone()),
            expected.map(String::from)
        );
    }
}

#[test]
fn claims_are_read_in_the_shapes_that_providers_use() {
    let read =
        identity(json!({"sub": 42, "roles": "a b, c", "org": 7, "act": {"sub": "job"}})).unwrap();
    assert_eq!(read.id.as_deref(), Some("42"));
    assert_eq!(read.roles, ["a", "b", "c"]);
    assert_eq!(read.tenant, Some(json!(7)));
    assert_eq!(read.actor.as_deref(), Some("job"));

    let read = identity(json!({"sub": "", "roles": ["Shop Owner", 3], "org": ""})).unwrap();
    assert_eq!((&read.id, &read.tenant, &read.actor), (&None, &None, &None));
    assert_eq!(read.roles, ["Shop Owner", "3"]);
}

#[test]
fn a_claim_of_the_wrong_type_is_an_error_and_not_absent() {
    for (claims, name) in [
        (json!({"sub": {"$ne": null}}), "id"),
        (json!({"sub": 1.5}), "id"),
        (json!({"roles": ["a", {"name": "banned"}]}), "roles"),
        (json!({"roles": {"roles": ["banned"]}}), "roles"),
        (json!({"org": {"$ne": null}}), "tenant"),
        (json!({"org": ["a", "b"]}), "tenant"),
        (json!({"act": "job"}), "`act`"),
        (json!({"act": {"sub": ""}}), "`act`"),
    ] {
        assert!(
            matches!(identity(claims), Err(AuthError::Claim { claim, .. }) if claim == name),
            "{name}"
        );
    }
}

#[test]
fn the_cache_is_bounded_and_debug_output_holds_no_credential() {
    let issuers = trusting(secret(), TokenProfile::default());
    let padding = "x".repeat(30_000);
    for sub in 0..600 {
        issuers
            .identify(&hs256(json!({"sub": sub, "padding": padding})), NOW)
            .unwrap();
    }
    assert!(
        (1..600).contains(&issuers.verified.len())
            && issuers.verified.weight() <= cache::CACHE_BYTES
    );
    let shown = format!("{issuers:?} {:?}", Secret::new(SECRET.to_owned()));
    assert!(
        !shown.contains("eyJ") && !shown.contains("0123") && !shown.contains("48, 49"),
        "{shown}"
    );
}

#[test]
fn a_signed_token_comes_back_with_what_went_in() {
    let claims = ClaimPaths {
        token_type: None,
        audience: strings(&["azp"]),
        id: strings(&["uid"]),
        roles: strings(&["realm", "roles"]),
        tenant: Some(strings(&["realm", "https://example.com/org"])),
    };
    let profile = TokenProfile {
        names: strings(&["a"]),
        audiences: strings(&["api"]),
        claims,
        ..TokenProfile::default()
    };
    let keys = secret()
        .narrow(&[Algorithm::named("HS384").unwrap()])
        .unwrap();
    let signer = Signer::new(
        profile.clone(),
        &keys,
        Secret::new(SECRET.to_owned()).unwrap(),
    );
    let extra = Document::from_iter([("level".to_owned(), json!(1.5))]);
    let ttl = Duration::from_secs(600);
    let token = signer
        .sign("ann", &strings(&["user"]), Some("acme"), extra, ttl)
        .unwrap();

    let issuers = trusting(keys, profile);
    let read = issuers.identify(&token, now()).unwrap();
    assert_eq!(
        read.claims["realm"],
        json!({"roles": ["user"], "https://example.com/org": "acme"})
    );
    assert_eq!(
        (read.id.as_deref(), &read.roles, &read.tenant),
        (Some("ann"), &strings(&["user"]), &Some(json!("acme")))
    );
    assert_eq!(read.claims["level"], json!(1.5));
    assert_eq!(
        issuers.identify(&token, now() + ttl),
        Err(AuthError::Expired)
    );
}

fn identity(claims: Value) -> Result<Arc<Identity>, AuthError> {
    let paths = ClaimPaths {
        tenant: Some(strings(&["org"])),
        ..ClaimPaths::default()
    };
    trusting(
        secret(),
        TokenProfile {
            claims: paths,
            ..TokenProfile::default()
        },
    )
    .identify(&hs256(claims), NOW)
}
