//! What is known of a backend so far, as the lines of its `[[upstream]]`.

use std::path::Path;
use std::time::Duration;

use http::HeaderValue;

use crate::config::Config;
use crate::discover::layout::Layout;
use crate::discover::quote::setting;
use crate::discover::site::{Asked, Failure, Site};

#[derive(Clone)]
pub struct Api {
    pub url: String,
    pub token: Option<HeaderValue>,
    pub timeout: Duration,
    pub dialect: &'static str,
    /// The path between the URL and a collection's name. Empty, or with no trailing slash.
    pub prefix: String,
    /// The lines of `[upstream.api]`, but for the envelope.
    pub lines: Vec<String>,
    pub layout: Option<Layout>,
}

impl Api {
    pub fn head(&self) -> String {
        let mount = setting(&format!("{}/{{collection}}", self.prefix));
        format!(
            "[[upstream]]\nurl = {}\ndialect = \"{}\"\ncollections = {mount}\n",
            setting(&self.url),
            self.dialect
        )
    }

    /// Empty if the dialect's defaults hold.
    pub fn table(&self) -> String {
        let envelope = self.layout.as_ref().and_then(Layout::line);
        let lines = String::from_iter(
            self.lines
                .iter()
                .chain(&envelope)
                .map(|it| format!("{it}\n")),
        );
        if lines.is_empty() {
            lines
        } else {
            format!("\n[upstream.api]\n{lines}")
        }
    }

    pub fn with_line(&self, line: String) -> Self {
        let mut api = self.clone();
        api.lines.push(line);
        api
    }

    /// Loads the very lines that will be written, so that what is tried is what the gateway will do.
    pub fn site(&self) -> Asked<Site> {
        let config = Config::from_text(
            "gateway.toml",
            &(self.head() + &self.table()),
            Path::new(""),
        );
        let mut config = config.map_err(|problems| {
            let problems = problems.iter().map(|it| {
                format!(
                    "{}; {}",
                    it.message,
                    it.advice.as_deref().unwrap_or("check --url")
                )
            });
            Failure::Other(Vec::from_iter(problems).join("\n"))
        })?;
        let mut upstream = config
            .upstreams
            .pop()
            .ok_or_else(|| Failure::Other("there is no upstream".to_owned()))?;
        upstream.service_token.clone_from(&self.token);
        Ok(Site::new(upstream, self.timeout))
    }
}
