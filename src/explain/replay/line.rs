//! Reads back what `observe::log` wrote about one request.

use std::sync::Arc;
use std::time::SystemTime;

use http::Method;
use http::header::{CONNECTION, HeaderValue, UPGRADE};
use serde::Deserialize;
use serde_json::Value;

use crate::clock::parse_time;
use crate::dialect::{Dialect, Part, parse_params};
use crate::document::{Document, Identity, Syntax, parse_json};
use crate::explain::DescribedRequest;
use crate::observe::{MAX_LOGGED_PATH, REDACTED};
use crate::policy::Restrictions;
use crate::predicate::RuleInput;

pub(super) struct LogLine {
    /// With an empty value for each query parameter whose value was not kept.
    pub described: DescribedRequest,
    pub request_id: String,
    pub now: i64,
    pub is_shadow: bool,
    /// In shadow mode, the outcome that enforcement would have had.
    pub outcome: String,
    pub rules: Vec<String>,
    /// Set if the policy allowed the request.
    pub restrictions: Option<Restrictions>,
    /// Those that the log keeps, whether or not the token had them.
    pub claims: Vec<String>,
    /// The parameters whose values are not known.
    pub parameters: Vec<String>,
    pub has_unnamed_parameter: bool,
    pub has_body: bool,
    pub is_preflight: bool,
    pub is_path_cut: bool,
}

const MAX_NESTING: usize = 256;

impl LogLine {
    /// `None` if this is no line of the decision log.
    pub(super) fn parse(text: &[u8]) -> Option<Self> {
        let json = parse_json(text, Syntax::Strict, MAX_NESTING).ok()?;
        let member = |key| json.get(key).filter(|value: &&Value| !value.is_null());
        let text = |key| member(key)?.as_str();
        let names = |list| Vec::<String>::deserialize(list).ok();
        let logged =
            member("claims").map_or(Some(Document::new()), |it| it.as_object().cloned())?;
        let identity = match text("issuer") {
            None => None,
            Some(issuer) => Some(Arc::new(Identity {
                id: text("caller").map(str::to_owned),
                roles: names(member("roles")?)?,
                tenant: member("tenant").cloned(),
                actor: text("actor").map(str::to_owned),
                issuer: issuer.to_owned(),
                expires: SystemTime::UNIX_EPOCH,
                claims: (logged.clone().into_iter().filter(|(_, it)| !it.is_null())).collect(),
            })),
        };

        let mut query = member("query").map_or(Some(Vec::new()), names)?;
        let has_unnamed_parameter = query.iter().any(|pair| pair == "?");
        query.retain(|pair| pair != "?");
        let bare = query.iter().filter(|pair| !pair.contains('='));
        let parameters = bare.flat_map(|name| parse_params(name.as_bytes()).unwrap_or_default());
        let path = text("path")?;
        let target = match query.is_empty() {
            true => path.to_owned(),
            false => format!("{path}?{}", query.join("&")),
        };
        let method = Method::from_bytes(text("method")?.as_bytes()).ok()?;
        let is_shadow = text("mode") == Some("shadow");
        let handshake = [(CONNECTION, "upgrade"), (UPGRADE, "websocket")]
            .map(|(name, value)| (name, HeaderValue::from_static(value)));
        Some(Self {
            described: DescribedRequest {
                headers: (member("websocket").map(|_| handshake).into_iter().flatten()).collect(),
                client: text("client")?.parse().ok()?,
                ..DescribedRequest::new(identity, method, target.parse().unwrap_or_default())
            },
            request_id: text("request_id").unwrap_or_default().to_owned(),
            now: parse_time(text("time")?)?,
            is_shadow,
            outcome: text("would").or(text("outcome"))?.to_owned(),
            rules: names(member("rules")?)?,
            restrictions: member("limits")
                .map_or(Some(None), |it| Restrictions::from_json(it).map(Some))?,
            claims: logged.keys().cloned().collect(),
            parameters: parameters.map(|(name, _)| name).collect(),
            has_unnamed_parameter,
            has_body: member("body").is_some(),
            is_preflight: member("preflight").is_some(),
            // It is cut between characters, so up to three bytes early.
            is_path_cut: path.len() + 3 >= MAX_LOGGED_PATH || path.contains(REDACTED),
        })
    }

    /// Whether the request may have had a value here that the log does not hold.
    pub(super) fn withholds(&self, input: &RuleInput, dialect: &dyn Dialect) -> bool {
        let has_token = self.described.identity.is_some();
        let is_withheld =
            |name: &str| self.has_unnamed_parameter || self.parameters.iter().any(|it| it == name);
        match input {
            RuleInput::Caller | RuleInput::Circumstance => false,
            RuleInput::Claim(Some(name)) => has_token && !self.claims.contains(name),
            RuleInput::Claim(None) => has_token,
            RuleInput::Header(_) | RuleInput::Cookie(_) | RuleInput::Lookup(_) => true,
            RuleInput::ParameterNames => self.has_unnamed_parameter,
            RuleInput::Parameter(Some(name)) => is_withheld(name),
            RuleInput::Parameter(None) => self.has_unnamed_parameter || !self.parameters.is_empty(),
            RuleInput::ClientFilter => {
                let is_filter = |name: &String| dialect.part_of(name) == Some(Part::Filter);
                (self.has_unnamed_parameter && dialect.filtering().is_some())
                    || self.parameters.iter().any(is_filter)
            }
            RuleInput::Body => self.has_body,
        }
    }

    /// The inputs that enforcement would check under a restriction, but that the log does not hold.
    pub(super) fn unchecked(&self) -> Vec<String> {
        let values = (self.parameters.iter().cloned().map(Some))
            .chain(self.has_unnamed_parameter.then_some(None));
        let inputs = values
            .map(RuleInput::Parameter)
            .chain(self.has_body.then_some(RuleInput::Body));
        inputs.map(|input| input.to_string()).collect()
    }

    pub(super) fn caller(&self) -> String {
        let Some(identity) = &self.described.identity else {
            return "(no token)".to_owned();
        };
        let id = identity.id.as_deref().unwrap_or("(no id)");
        match &identity.actor {
            Some(actor) => format!("{actor} for {id}"),
            None => id.to_owned(),
        }
    }
}

/// Why a line could not be read.
pub(super) fn fault(text: &[u8]) -> &'static str {
    match (
        str::from_utf8(text),
        parse_json(text, Syntax::Strict, MAX_NESTING),
    ) {
        (Err(_), _) => "is not UTF-8",
        (_, Err(_)) => "is not one whole JSON value",
        _ => "is not a decision as the gateway writes it",
    }
}
