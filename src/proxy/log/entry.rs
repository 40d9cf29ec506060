//! One line of the decision log. It holds no token or body, and of the query what `evidence` keeps.

use std::borrow::Cow;
use std::io::{self, IsTerminal, Write};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use http::request::Parts;
use http::{HeaderValue, Method, Uri};
use time::OffsetDateTime;
use time::format_description::well_known::Rfc3339;

use crate::config::DecisionLog;
use crate::document::Identity;
use crate::policy::{Restrictions, RuleId};
use crate::proxy::redact::without_tokens;
use crate::proxy::report::Outcome;

/// What the pipeline learned about a request.
pub(in crate::proxy) struct Entry {
    time: SystemTime,
    request_id: HeaderValue,
    traceparent: Option<HeaderValue>,
    method: Method,
    pub(super) uri: Uri,
    pub client: IpAddr,
    pub identity: Option<Arc<Identity>>,
    pub rules: Vec<RuleId>,
    pub reason: Option<String>,
    pub has_body: bool,
    pub is_websocket: bool,
    /// Set if the policy allowed the request.
    pub(super) limits: Option<Restrictions>,
    /// The claims whose values are kept, if any are.
    pub(super) claims: Option<Arc<[String]>>,
    pub(super) is_shadow: bool,
    /// In shadow mode, the outcome that enforcement would have had.
    pub would: Option<&'static str>,
    pub forged_identity: bool,
}

#[derive(Clone, Copy)]
pub(in crate::proxy) enum Format {
    Json,
    Text,
}

pub const MAX_PATH_BYTES: usize = 1024;

impl Format {
    /// `None` if the log is off.
    pub(in crate::proxy) fn of(destination: &DecisionLog) -> Option<Self> {
        match destination {
            DecisionLog::Off => None,
            DecisionLog::Stdout if io::stdout().is_terminal() => Some(Self::Text),
            DecisionLog::Stdout | DecisionLog::File(_) => Some(Self::Json),
        }
    }
}

impl Entry {
    pub(in crate::proxy) fn new(
        head: &Parts,
        request_id: &HeaderValue,
        client: IpAddr,
        time: SystemTime,
    ) -> Self {
        Self {
            time,
            request_id: request_id.clone(),
            traceparent: head.headers.get("traceparent").cloned(),
            method: head.method.clone(),
            uri: head.uri.clone(),
            client,
            identity: None,
            rules: Vec::new(),
            reason: None,
            has_body: false,
            is_websocket: false,
            limits: None,
            claims: None,
            is_shadow: false,
            would: None,
            forged_identity: false,
        }
    }

    pub(in crate::proxy) fn write(
        &self,
        format: Format,
        outcome: Outcome,
        elapsed: Duration,
        line: &mut Vec<u8>,
    ) -> io::Result<()> {
        match format {
            Format::Json => self.write_json(outcome, elapsed, line),
            Format::Text => self.write_text(outcome, elapsed, line),
        }
    }

    fn write_json(
        &self,
        outcome: Outcome,
        elapsed: Duration,
        line: &mut Vec<u8>,
    ) -> io::Result<()> {
        line.extend_from_slice(br#"{"time":""#);
        OffsetDateTime::from(self.time)
            .format_into(line, &Rfc3339)
            .map_err(io::Error::other)?;
        write!(line, r#"","client":"{}""#, self.client)?;
        let identity = self.identity.as_deref();
        let (request_id, method, path) = self.as_sent();
        let always = [
            ("request_id", Some(&*request_id)),
            ("method", Some(&method)),
            ("path", Some(&path)),
            ("caller", self.caller()),
            ("outcome", Some(outcome.name)),
        ];
        let when_known = [
            ("issuer", identity.map(|identity| identity.issuer.as_str())),
            (
                "actor",
                identity.and_then(|identity| identity.actor.as_deref()),
            ),
            ("mode", self.is_shadow.then_some("shadow")),
            ("would", self.would),
            ("trace_id", self.trace_id()),
            ("reason", self.reason.as_deref()),
        ];
        for (key, text) in always
            .into_iter()
            .chain(when_known.into_iter().filter(|(_, text)| text.is_some()))
        {
            for part in [",\"", key, "\":"] {
                line.extend_from_slice(part.as_bytes());
            }
            serde_json::to_writer(&mut *line, &text)?;
        }
        self.write_evidence(line)?;
        line.extend_from_slice(br#","rules":["#);
        for (position, rule) in self.rules.iter().enumerate() {
            line.extend((position > 0).then_some(b','));
            serde_json::to_writer(&mut *line, &**rule)?;
        }
        line.extend_from_slice(br#"],"status":"#);
        serde_json::to_writer(&mut *line, &outcome.status)?;
        line.extend_from_slice(br#","micros":"#);
        serde_json::to_writer(&mut *line, &elapsed.as_micros())?;
        line.write_all(b"}\n")
    }

    /// Control characters are escaped, so that no caller can write to the operator's terminal.
    fn write_text(
        &self,
        outcome: Outcome,
        elapsed: Duration,
        line: &mut Vec<u8>,
    ) -> io::Result<()> {
        let (hour, minute, second) = OffsetDateTime::from(self.time).to_hms();
        let (request_id, method, path) = self.as_sent();
        write!(
            line,
            "{hour:02}:{minute:02}:{second:02}  {} {:<9}  {} {}  {}",
            outcome.status,
            outcome.name,
            method,
            path.escape_debug(),
            self.caller().unwrap_or("-").escape_debug(),
        )?;
        if let Some(would) = self.would {
            write!(line, "  would be {would}")?;
        }
        if self.forged_identity {
            write!(line, "  forged X-Docgate header removed")?;
        }
        if !self.rules.is_empty() {
            write!(line, "  by {}", self.rules.join(", ").escape_debug())?;
        }
        if let Some(reason) = &self.reason {
            write!(line, "  ({reason})")?;
        }
        let millis = elapsed.as_secs_f64() * 1000.0;
        writeln!(line, "  {millis:.1} ms  {request_id}")
    }

    /// The request's id, method and path, in all of which a client can put a token.
    fn as_sent(&self) -> (Cow<'_, str>, Cow<'_, str>, Cow<'_, str>) {
        let kept = |text| without_tokens(text, MAX_PATH_BYTES);
        let request_id = self.request_id.to_str().unwrap_or_default();
        (
            kept(request_id),
            kept(self.method.as_str()),
            kept(self.uri.path()),
        )
    }

    fn caller(&self) -> Option<&str> {
        self.identity.as_ref()?.id.as_deref()
    }

    /// The second field of a W3C `traceparent`.
    fn trace_id(&self) -> Option<&str> {
        let id = self
            .traceparent
            .as_ref()?
            .to_str()
            .ok()?
            .split('-')
            .nth(1)?;
        (id.len() == 32 && id.bytes().all(|byte| byte.is_ascii_hexdigit())).then_some(id)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_terminal_gets_one_readable_line_with_no_control_characters() {
        let (head, ()) = http::Request::get("/orders?access_token=x")
            .body(())
            .unwrap()
            .into_parts();
        let time = SystemTime::UNIX_EPOCH + Duration::from_secs(3723);
        let mut entry = Entry::new(
            &head,
            &HeaderValue::from_static("id-1"),
            [10, 0, 0, 1].into(),
            time,
        );
        entry.rules = vec!["own\n\u{1b}[2J".into(), "other".into()];
        let (outcome, mut line) = (
            Outcome {
                name: "allowed",
                status: 200,
            },
            Vec::new(),
        );
        entry
            .write(
                Format::Text,
                outcome,
                Duration::from_micros(1300),
                &mut line,
            )
            .unwrap();
        assert_eq!(
            String::from_utf8(line).unwrap(),
            "01:02:03  200 allowed    GET /orders  -  by own\\n\\u{1b}[2J, other  1.3 ms  id-1\n"
        );
    }
}
