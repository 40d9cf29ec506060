//! Which keys load, and which tokens each verifies.

use super::*;

#[test]
fn each_key_takes_its_own_algorithms_and_no_other() {
    let rsa = ["RS256", "RS384", "RS512", "PS256", "PS384", "PS512"];
    let mut cases = vec![(secret(), &["HS256", "HS384", "HS512"][..])];
    for algorithms in [
        &rsa[..],
        &["ES256"],
        &["ES384"],
        &["ES512"],
        &["EdDSA", "Ed25519"],
    ] {
        cases.push((KeySet::from_pem(&pem(algorithms[0])).unwrap(), algorithms));
        cases.push((
            key_set(json!([jwk(algorithms[0], json!({}))])).unwrap(),
            algorithms,
        ));
    }
    for (keys, served) in cases {
        let issuers = trusting(keys, TokenProfile::default());
        for (name, _) in ALGORITHMS {
            let good = token(json!({"alg": name}), json!({"sub": "ann"}));
            let (_, signature) = good.rsplit_once('.').unwrap();
            let other = token(json!({"alg": name}), json!({"sub": "root"}));
            let altered = format!("{}.{signature}", other.rsplit_once('.').unwrap().0);
            if served.contains(&name) {
                assert_eq!(
                    issuers.identify(&good, NOW).unwrap().id.as_deref(),
                    Some("ann"),
                    "{name}"
                );
                assert_eq!(
                    issuers.identify(&altered, NOW),
                    Err(AuthError::Signature),
                    "{name}"
                );
            } else {
                assert_eq!(
                    issuers.identify(&good, NOW),
                    Err(AuthError::Algorithm),
                    "{name}"
                );
            }
        }
    }
}

#[test]
fn a_public_key_is_never_an_hmac_secret() {
    let public = pem("RS256");
    let signed = format!(
        "{}.{}",
        encode(r#"{"alg":"HS256"}"#),
        encode(r#"{"exp":2000}"#)
    );
    let tag = hmac::sign(
        &hmac::Key::new(hmac::HMAC_SHA256, public.as_bytes()),
        signed.as_bytes(),
    );
    let issuers = trusting(KeySet::from_pem(&public).unwrap(), TokenProfile::default());
    assert_eq!(
        issuers.identify(&format!("{signed}.{}", encode(tag)), NOW),
        Err(AuthError::Algorithm)
    );
    assert_eq!(Secret::new(public).unwrap_err(), KeyError::PemAsSecret);
}

#[test]
fn a_key_set_honours_kid_alg_and_use() {
    let keys = key_set(json!([
        {"kty": "future"},
        jwk("ES384", json!({"kid": "sealing", "use": "enc"})),
        jwk("RS256", json!({"kid": "rsa", "alg": "PS256", "use": "sig"})),
        jwk("ES256", json!({"kid": "ec", "key_ops": ["verify"]})),
    ]));
    let issuers = trusting(keys.unwrap(), TokenProfile::default());
    for (header, expected) in [
        (json!({"alg": "PS256", "kid": "rsa"}), None),
        (json!({"alg": "ES256"}), None),
        (
            json!({"alg": "RS256", "kid": "rsa"}),
            Some(AuthError::Algorithm),
        ),
        (
            json!({"alg": "ES256", "kid": "rsa"}),
            Some(AuthError::Algorithm),
        ),
        (
            json!({"alg": "ES384", "kid": "sealing"}),
            Some(AuthError::UnknownKey),
        ),
    ] {
        assert_eq!(
            issuers.identify(&token(header, json!({})), NOW).err(),
            expected
        );
    }
}

#[test]
fn a_key_set_with_no_usable_key_says_why() {
    for (jwk, reason) in [
        (
            json!({"kty": "oct", "k": encode(SECRET)}),
            KeyError::Unsupported,
        ),
        (
            json!({"kty": "RSA", "n": encode([0xff; 128]), "e": "AQAB"}),
            KeyError::RsaSize,
        ),
        (json!({"kty": "RSA", "e": "AQAB"}), KeyError::Member("n")),
        (
            jwk("ES256", json!({"crv": "secp256k1"})),
            KeyError::Unsupported,
        ),
        (
            jwk("RS256", json!({"key_ops": ["encrypt"]})),
            KeyError::NotForSignatures,
        ),
        (
            jwk("RS256", json!({"alg": "RSA-OAEP"})),
            KeyError::WrongAlgorithm,
        ),
        (
            jwk("RS256", json!({"alg": "HS256"})),
            KeyError::WrongAlgorithm,
        ),
    ] {
        assert_eq!(
            key_set(json!([jwk])).unwrap_err().to_string(),
            format!("it has no usable key; key 1: {reason}")
        );
    }
}

#[test]
fn weak_private_and_ambiguous_keys_are_refused() {
    let private = armour("PRIVATE KEY", ED.to_pkcs8().unwrap().as_ref());
    assert_eq!(
        Secret::new(SECRET[1..].to_owned()).unwrap_err(),
        KeyError::ShortSecret
    );
    assert_eq!(KeySet::from_pem(&private).unwrap_err(), KeyError::Private);
    assert_eq!(
        key_set(json!([jwk("EdDSA", json!({"d": "AA"}))])).unwrap_err(),
        KeyError::Private
    );
    assert_eq!(
        KeySet::from_pem(&(pem("ES256") + &pem("EdDSA"))).unwrap_err(),
        KeyError::BlockCount
    );
    assert_eq!(
        KeySet::from_pem(&armour("PUBLIC KEY", b"junk")).unwrap_err(),
        KeyError::Unsupported
    );
}

#[test]
fn a_list_of_algorithms_narrows_and_never_widens() {
    assert_eq!(
        secret()
            .narrow(&[Algorithm::named("RS256").unwrap()])
            .unwrap_err(),
        KeyError::NoAlgorithmLeft
    );
    let issuers = trusting(
        secret()
            .narrow(&[
                Algorithm::named("HS512").unwrap(),
                Algorithm::named("RS256").unwrap(),
            ])
            .unwrap(),
        TokenProfile::default(),
    );
    let error = |name| {
        issuers
            .identify(&token(json!({"alg": name}), json!({})), NOW)
            .err()
    };
    assert_eq!(
        ["HS512", "HS256", "RS256"].map(error),
        [None, Some(AuthError::Algorithm), Some(AuthError::Algorithm)]
    );
}
