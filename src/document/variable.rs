//! The variables that rules may use, and the source of their values.

use std::borrow::Cow;

use serde_json::Value;
use smol_str::SmolStr;

use super::claim_path::BRACKETS;
use super::{Casts, ClaimPath, FieldPath, Types};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Variable {
    /// `@user._id`, `%USER`
    UserId,
    /// `@user.roles`, `%ROLES`
    UserRoles,
    /// `@user`, `@user.a.b`, `@user['a.b']`: the token's claims.
    User(Option<ClaimPath>),
    /// `$CURRENT_ROLE`, `$CURRENT_ROLE.name`: the role by which the caller holds the rule.
    RoleId,
    RoleName,
    /// The caller's tenant, in multi-tenant mode.
    Tenant,
    /// `@request`, `@request.method`
    Request(Option<RequestProperty>),
    /// `@request.body`, `@request.body.a.b`
    Body(Option<FieldPath>),
    /// `@qparams['name']`
    QueryParameter(String),
    /// `@filter`: the client's own filter.
    Filter,
    /// `@now`, `%NOW`, `$NOW-DAYS_14`: the time, and the milliseconds to add.
    Now(i64),
    /// `@rnd(bits)`
    Random(u16),
    /// `@mongoPermissions`, `@mongoPermissions.a.b`: the rule's own `mongo` object.
    MongoPermissions(Option<FieldPath>),
    /// `@lookup.NAME`: a list of values from another collection.
    Lookup(SmolStr),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RequestProperty {
    Method,
    Path,
    QueryString,
    Protocol,
    LocalIp,
    LocalPort,
    LocalServerName,
    RemoteIp,
    Db,
    Collection,
    Id,
    ResourceType,
    UserName,
    DateTime,
    EpochTimeStamp,
}

/// Gives variables their values for one request.
pub trait Variables {
    /// `None` is a missing variable, which is never the same as null.
    fn get(&self, variable: &Variable) -> Option<Cow<'_, Value>>;

    /// What is declared about the fields of the request's collection.
    fn types(&self) -> &Types {
        Types::none()
    }

    /// How the backend casts the request's body, if it does.
    fn casts(&self) -> Option<Casts> {
        None
    }
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("unknown variable `{name}`: {advice}")]
pub struct UnknownVariable {
    name: String,
    advice: String,
}

const MAX_RANDOM_BITS: u16 = 4096;

impl Variable {
    /// Reads the ACL spelling of a variable. Text that is not meant as one, such as `@home`, is
    /// `Ok(None)`; a near miss such as `@usr._id` is an error, as it would otherwise match nothing.
    pub fn parse(text: &str) -> Result<Option<Self>, UnknownVariable> {
        let unknown = |advice: String| UnknownVariable {
            name: text.to_owned(),
            advice,
        };
        let (head, rest) = text
            .split_at_checked(text.find(['.', '[', '(']).unwrap_or(text.len()))
            .unwrap_or((text, ""));
        let path = |rest: &str| match rest.strip_prefix('.') {
            None if rest.is_empty() => Ok(None),
            None => Err(unknown("write a dotted path after the name".to_owned())),
            Some(path) => FieldPath::parse(path)
                .map(Some)
                .map_err(|error| unknown(error.to_string())),
        };
        let variable = match (head, rest) {
            ("%USER", "") => Self::UserId,
            ("%ROLES", "") => Self::UserRoles,
            ("%NOW" | "@now", "") => Self::Now(0),
            ("@filter", "") => Self::Filter,
            ("@user", "") => Self::User(None),
            ("@user", _) => Self::of_user(rest).map_err(unknown)?,
            ("@mongoPermissions", _) => Self::MongoPermissions(path(rest)?),
            ("@lookup", _) => (rest.strip_prefix('.').filter(|name| is_lookup_name(name)))
                .map(|name| Self::Lookup(name.into()))
                .ok_or_else(|| {
                    unknown("write @lookup.NAME, with the `_id` of a lookup".to_owned())
                })?,
            ("@request", "") => Self::Request(None),
            ("@request", _) => match rest.strip_prefix(".body") {
                Some(below) => Self::Body(path(below)?),
                None => Self::Request(Some(RequestProperty::parse(rest).map_err(unknown)?)),
            },
            ("@qparams", _) => BRACKETS
                .iter()
                .find_map(|(open, close)| rest.strip_prefix(open)?.strip_suffix(close))
                .map(|name| Self::QueryParameter(name.to_owned()))
                .ok_or_else(|| unknown("write @qparams['name']".to_owned()))?,
            ("@rnd", _) => rest
                .strip_prefix('(')
                .and_then(|rest| rest.strip_suffix(')')?.parse().ok())
                .filter(|bits| (1..=MAX_RANDOM_BITS).contains(bits))
                .map(Self::Random)
                .ok_or_else(|| {
                    unknown(format!(
                        "write @rnd(bits), with 1 to {MAX_RANDOM_BITS} bits"
                    ))
                })?,
            _ => {
                let is_near = |name: &&str| {
                    strsim::damerau_levenshtein(&head.to_lowercase(), &name.to_lowercase()) <= 1
                };
                let names = [
                    "@user",
                    "@request",
                    "@qparams",
                    "@mongoPermissions",
                    "@lookup",
                ];
                let may_be_meant = head.starts_with('@') && !rest.is_empty();
                let near = names.into_iter().find(|name| may_be_meant && is_near(name));
                return near.map_or(Ok(None), |name| {
                    Err(unknown(format!("did you mean `{name}{rest}`?")))
                });
            }
        };
        Ok(Some(variable))
    }

    /// Reads the path that follows `@user`.
    pub fn of_user(path: &str) -> Result<Self, String> {
        let path = ClaimPath::parse(path)?;
        Ok(match path.names() {
            [name] if name == "_id" => Self::UserId,
            [name] if name == "roles" => Self::UserRoles,
            _ => Self::User(Some(path)),
        })
    }

    /// Whether the value identifies the caller, so that a filter on it expresses ownership.
    pub fn names_caller(&self) -> bool {
        matches!(
            self,
            Self::UserId
                | Self::UserRoles
                | Self::User(_)
                | Self::RoleId
                | Self::RoleName
                | Self::Tenant
                | Self::Lookup(_)
                | Self::Request(Some(RequestProperty::UserName))
        )
    }
}

pub fn is_lookup_name(name: &str) -> bool {
    !name.is_empty()
        && name
            .chars()
            .all(|it| it.is_alphanumeric() || matches!(it, '_' | '-'))
}

impl RequestProperty {
    pub const ALL: [(&str, Self); 16] = [
        ("method", Self::Method),
        ("path", Self::Path),
        ("remoteIp", Self::RemoteIp),
        ("db", Self::Db),
        ("collection", Self::Collection),
        ("_id", Self::Id),
        ("resourceType", Self::ResourceType),
        ("userName", Self::UserName),
        ("dateTime", Self::DateTime),
        ("epochTimeStamp", Self::EpochTimeStamp),
        ("relativePath", Self::Path),
        ("queryString", Self::QueryString),
        ("protocol", Self::Protocol),
        ("localIp", Self::LocalIp),
        ("localPort", Self::LocalPort),
        ("localServerName", Self::LocalServerName),
    ];

    fn parse(dotted: &str) -> Result<Self, String> {
        let name = dotted.strip_prefix('.').unwrap_or(dotted);
        let known = Self::ALL.iter().find(|(known, _)| *known == name);
        known.map(|(_, property)| *property).ok_or_else(|| {
            format!(
                "@request has body, {}",
                Self::ALL.map(|(name, _)| name).join(", ")
            )
        })
    }
}
