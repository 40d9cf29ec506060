//! Reads the claims of a token whose signature is good (RFC 7519 section 4.1).

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde_json::Value;

use super::AuthError;
use crate::document::{Document, Identity, is_object_id};

/// The keys that lead to a claim. A dot means nothing, as claims are often named by a URL.
pub type ClaimNames = Vec<String>;

const ROLE_SEPARATORS: [char; 2] = [' ', ','];

/// Where an issuer puts what the gateway needs to know.
#[derive(Clone, Debug)]
pub struct ClaimPaths {
    pub audience: ClaimNames,
    pub id: ClaimNames,
    pub roles: ClaimNames,
    pub tenant: Option<ClaimNames>,
    /// `None` is the header's `typ`.
    pub token_type: Option<ClaimNames>,
}

/// When a token is good, in seconds since 1970, with the leeway included.
#[derive(Clone, Copy)]
pub(super) struct Lifetime {
    from: f64,
    until: f64,
}

impl Default for ClaimPaths {
    fn default() -> Self {
        Self {
            audience: vec!["aud".to_owned()],
            id: vec!["sub".to_owned()],
            roles: vec!["roles".to_owned()],
            tenant: None,
            token_type: None,
        }
    }
}

impl ClaimPaths {
    pub(super) fn check_audience(
        &self,
        claims: &Document,
        accepted: &[String],
    ) -> Result<(), AuthError> {
        let is_accepted = |audience: &Value| accepted.iter().any(|name| audience == name);
        match find_claim(claims, &self.audience) {
            _ if accepted.is_empty() => Ok(()),
            Some(Value::Array(audiences)) if audiences.iter().any(is_accepted) => Ok(()),
            Some(audience) if is_accepted(audience) => Ok(()),
            _ => Err(AuthError::Audience),
        }
    }

    /// Whether the roles are one string that could be one name or several.
    pub(super) fn has_roles_to_split(&self, claims: &Document) -> bool {
        matches!(find(claims, &self.roles), Ok(Some(Value::String(text))) if text.contains(ROLE_SEPARATORS))
    }

    /// A claim of the wrong type is an error, never absent: a lost role could lose a deny.
    pub(super) fn identity(
        &self,
        issuer: &str,
        lifetime: Lifetime,
        claims: Document,
        splits_roles: bool,
    ) -> Result<Identity, AuthError> {
        const NAME: &str = "a string or a whole number";
        let malformed = |claim, expected| AuthError::Claim { claim, expected };
        let id = read(&claims, &self.id, name).map_err(|WrongType| malformed("id", NAME))?;
        let roles = read(&claims, &self.roles, |claim| roles(claim, splits_roles)).map_err(
            |WrongType| {
                malformed(
                    "roles",
                    "a string, a list of strings, or an object with a key for each role",
                )
            },
        )?;
        let as_tenant = |tenant: &Value| name(tenant).map(|_| tenant.clone());
        let tenant = read(
            &claims,
            self.tenant.as_deref().unwrap_or_default(),
            as_tenant,
        )
        .map_err(|WrongType| malformed("tenant", NAME))?;
        let actor = claims.get("act").map(|act| {
            (act.get("sub").and_then(name))
                .filter(|actor| !actor.is_empty())
                .ok_or(malformed("`act`", "an object with a `sub`"))
        });
        Ok(Identity {
            id,
            roles: roles.unwrap_or_default(),
            tenant,
            actor: actor.transpose()?,
            issuer: issuer.to_owned(),
            expires: lifetime.end(),
            claims,
        })
    }
}

impl Lifetime {
    pub const ENDLESS: Self = Self {
        from: f64::MIN,
        until: f64::MAX,
    };

    pub fn of(claims: &Document, leeway: Duration) -> Result<Self, AuthError> {
        let seconds = |key, claim| {
            let malformed = AuthError::Claim {
                claim,
                expected: "a number of seconds",
            };
            claims
                .get(key)
                .map(|time| time.as_f64().ok_or(malformed))
                .transpose()
        };
        Ok(Self {
            from: seconds("nbf", "`nbf`")?.unwrap_or(f64::MIN) - leeway.as_secs_f64(),
            until: seconds("exp", "`exp`")?.ok_or(AuthError::NoExpiry)? + leeway.as_secs_f64(),
        })
    }

    pub fn not_before(self, seconds: f64) -> Self {
        let from = self.from.max(seconds);
        Self { from, ..self }
    }

    pub fn check(self, now: Duration) -> Result<(), AuthError> {
        match now.as_secs_f64() {
            now if now >= self.until => Err(AuthError::Expired),
            now if now < self.from => Err(AuthError::NotYetValid),
            _ => Ok(()),
        }
    }

    fn end(self) -> SystemTime {
        const END_OF_9999: f64 = 253_402_300_799.0;
        UNIX_EPOCH + Duration::try_from_secs_f64(self.until.min(END_OF_9999)).unwrap_or_default()
    }
}

/// A claim, or one that should lead to it, has the wrong type.
struct WrongType;

fn read<T>(
    claims: &Document,
    path: &[String],
    parse: impl Fn(&Value) -> Option<T>,
) -> Result<Option<T>, WrongType> {
    (find(claims, path)?.map(|claim| parse(claim).ok_or(WrongType))).transpose()
}

pub(super) fn find_claim<'a>(claims: &'a Document, path: &[String]) -> Option<&'a Value> {
    find(claims, path).ok().flatten()
}

/// Sets a claim. The error is the name of one on the way that is not an object.
pub fn set_claim(claims: &mut Document, path: &[String], value: Value) -> Result<(), String> {
    match path {
        [] => {}
        [name] => drop(claims.insert(name.clone(), value)),
        [name, rest @ ..] => match claims.entry(name).or_insert_with(|| Document::new().into()) {
            Value::Object(inner) => set_claim(inner, rest, value)?,
            _ => return Err(name.clone()),
        },
    }
    Ok(())
}

/// Null and the empty string count as absent.
fn find<'a>(claims: &'a Document, path: &[String]) -> Result<Option<&'a Value>, WrongType> {
    let Some((key, rest)) = path.split_first() else {
        return Ok(None);
    };
    match (claims.get(key)).filter(|value| !value.is_null() && *value != "") {
        Some(parent) if !rest.is_empty() => find(parent.as_object().ok_or(WrongType)?, rest),
        found => Ok(found),
    }
}

/// A string, or the digits of a whole number or an ObjectId.
pub(super) fn name(value: &Value) -> Option<String> {
    let text = match value {
        Value::String(text) => text,
        Value::Number(number) if !number.as_str().contains(['.', 'e', 'E']) => number.as_str(),
        Value::Object(object) if object.len() == 1 => object
            .get("$oid")?
            .as_str()
            .filter(|hex| is_object_id(hex))?,
        _ => return None,
    };
    Some(text.to_owned())
}

fn roles(claim: &Value, splits: bool) -> Option<Vec<String>> {
    let mut roles: Vec<_> = match claim {
        Value::Array(items) => items.iter().map(held).collect::<Option<Vec<_>>>()?.concat(),
        _ if !splits || claim.is_object() => held(claim)?,
        _ => name(claim)?
            .split(ROLE_SEPARATORS)
            .map(str::to_owned)
            .collect(),
    };
    roles.retain(|role| !role.is_empty());
    Some(roles)
}

/// One role, or an object with a key for each: Zitadel's `{"admin": {"ORG_ID": "domain"}}`, or
/// `{"admin": true}`. Any other object, such as Keycloak's `{"roles": […]}`, is not one.
fn held(value: &Value) -> Option<Vec<String>> {
    if let Some(role) = name(value) {
        return Some(vec![role]);
    }
    let mut roles = Vec::new();
    for (role, grant) in value.as_object()? {
        match grant {
            Value::Bool(false) | Value::Null => {}
            Value::Bool(true) => roles.push(role.clone()),
            Value::Object(about) if about.values().all(Value::is_string) => {
                roles.push(role.clone());
            }
            _ => return None,
        }
    }
    Some(roles)
}
