//! What a line of the log holds so that `docgate replay` can decide its request again.

use std::io::{self, Write};

use serde_json::Value;

use super::entry::LogEntry;
use crate::dialect::is_loggable;

const MAX_PARAMETERS: usize = 32;
const MAX_NAME_BYTES: usize = 40;
/// Stands for parameters that are left out, or whose name could itself be a secret.
const UNNAMED: &str = "?";

impl LogEntry {
    pub(super) fn write_evidence(&self, line: &mut Vec<u8>) -> io::Result<()> {
        if let Some(identity) = &self.identity {
            line.extend_from_slice(br#","roles":"#);
            serde_json::to_writer(&mut *line, &identity.roles)?;
            if let Some(tenant) = &identity.tenant {
                write!(line, r#","tenant":{tenant}"#)?;
            }
            if let Some(names) = &self.claims {
                let claims = names.iter().map(|name| {
                    let value = identity.claims.get(name).cloned();
                    (name.as_str(), value.unwrap_or_default())
                });
                write!(line, r#","claims":{}"#, claims.collect::<Value>())?;
            }
        }
        if let Some(query) = self.uri.query().filter(|query| !query.is_empty()) {
            line.extend_from_slice(br#","query":"#);
            serde_json::to_writer(&mut *line, &parameters(query))?;
        }
        let flags = [
            ("body", self.has_body),
            ("preflight", self.is_preflight),
            ("websocket", self.is_websocket),
            ("forged_identity", self.forged_identity),
        ];
        for (key, _) in flags.into_iter().filter(|(_, is_set)| *is_set) {
            write!(line, r#","{key}":true"#)?;
        }
        if let Some(granted) = &self.granted {
            line.extend_from_slice(br#","limits":"#);
            granted.write_json(line)?;
        }
        Ok(())
    }
}

/// Each parameter's name as it was sent, with its value only where that cannot be a secret.
fn parameters(query: &str) -> Vec<&str> {
    let mut pairs = query.split('&').filter(|pair| !pair.is_empty());
    let kept = (pairs.by_ref().take(MAX_PARAMETERS)).map(|pair| match pair.split_once('=') {
        Some((name, value)) if is_loggable(name, Some(value)) => pair,
        Some((name, _)) if name.len() <= MAX_NAME_BYTES => name,
        // A lone word that is not a backend's flag may be a key.
        None if is_loggable(pair, None) => pair,
        _ => UNNAMED,
    });
    let mut kept: Vec<_> = kept.collect();
    kept.extend(pairs.next().map(|_| UNNAMED));
    kept
}
