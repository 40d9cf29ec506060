//! Writes a line of the log. It holds no token, of a body only what `audit` keeps, and of the query
//! only what `evidence` keeps.

use std::borrow::Cow;
use std::io::{self, Write};

use serde::Serializer as _;
use serde_json::{Value, json};
use time::OffsetDateTime;
use time::format_description::well_known::Rfc3339;

use super::entry::{LogEntry, LogFormat};
use crate::observe::audit::WriteSummary;
use crate::observe::event::Completion;
use crate::observe::redact::without_tokens;
use crate::policy::NearMiss;

pub const MAX_PATH_BYTES: usize = 1024;

/// The outcome in the line that is logged before a write is sent, where the log is required.
pub const PENDING: &str = "pending";

pub fn describe_miss(miss: &NearMiss) -> Value {
    let clause = without_tokens(&miss.clause, usize::MAX);
    json!({"rule": &*miss.rule, "clause": clause, "reason": miss.reason})
}

impl LogEntry {
    pub fn write(
        &self,
        format: LogFormat,
        outcome: Completion,
        write: Option<&WriteSummary>,
        line: &mut Vec<u8>,
    ) -> io::Result<()> {
        match format {
            LogFormat::Json => self.write_json(outcome, write, line),
            LogFormat::Text => self.write_text(outcome, write, line),
        }
    }

    fn write_json(
        &self,
        outcome: Completion,
        write: Option<&WriteSummary>,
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
        if let Some(write) = write {
            line.extend_from_slice(br#","write":"#);
            write.write_json(line)?;
        }
        if let Some(closest) = &self.closest {
            line.extend_from_slice(br#","closest":"#);
            serde_json::Serializer::new(&mut *line)
                .collect_seq(closest.iter().map(describe_miss))?;
        }
        line.extend_from_slice(br#","rules":"#);
        let rules = self.rules.iter().map(|rule| &**rule);
        serde_json::Serializer::new(&mut *line).collect_seq(rules)?;
        line.extend_from_slice(br#","status":"#);
        serde_json::to_writer(&mut *line, &outcome.status)?;
        line.extend_from_slice(br#","micros":"#);
        serde_json::to_writer(&mut *line, &outcome.elapsed.as_micros())?;
        line.write_all(b"}\n")
    }

    /// Control characters are escaped, so that no caller can write to the operator's terminal.
    fn write_text(
        &self,
        outcome: Completion,
        write: Option<&WriteSummary>,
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
        if let Some(write) = write {
            write!(line, "{write}")?;
        }
        if let Some(miss) = self.closest.iter().flatten().next() {
            let text = format!("{}: {} ({})", miss.rule, miss.clause, miss.reason);
            let text = without_tokens(&text, usize::MAX).replace(char::is_control, " ");
            write!(line, "  closest {text}")?;
        }
        if let Some(reason) = &self.reason {
            write!(line, "  ({reason})")?;
        }
        let millis = outcome.elapsed.as_secs_f64() * 1000.0;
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
    use std::time::{Duration, SystemTime};

    use super::*;
    use crate::observe::LogSettings;

    #[test]
    fn a_terminal_gets_one_readable_line_with_no_control_characters() {
        let request = http::Request::get("/orders?access_token=x").header("x-request-id", "id-1");
        let (head, ()) = request.body(()).unwrap().into_parts();
        let entry = LogEntry {
            time: SystemTime::UNIX_EPOCH + Duration::from_secs(3723),
            rules: vec!["own\n\u{1b}[2J".into(), "other".into()],
            ..LogEntry::new(&LogSettings::default(), &head, false, [10, 0, 0, 1].into())
        };
        let outcome = Completion {
            name: "allowed",
            status: 200,
            elapsed: Duration::from_micros(1300),
        };
        let mut line = Vec::new();
        entry.write_text(outcome, None, &mut line).unwrap();
        assert_eq!(
            String::from_utf8(line).unwrap(),
            "01:02:03  200 allowed    GET /orders  -  by own\\n\\u{1b}[2J, other  1.3 ms  id-1\n"
        );
    }
}
