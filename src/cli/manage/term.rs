//! `--for`, `--until` and `--reason`. The admin API checks them.

use crate::document::Document;

#[derive(clap::Args)]
pub(in crate::cli) struct TermOptions {
    /// End it after this long, such as 90s, 15m, 2h or 7d
    #[arg(long = "for", value_name = "DURATION")]
    duration: Option<String>,
    /// End it at this time, such as 2030-01-31T17:00:00Z
    #[arg(long, value_name = "TIME", conflicts_with = "duration")]
    until: Option<String>,
    /// Why, for the history
    #[arg(long, value_name = "TEXT")]
    reason: Option<String>,
}

impl TermOptions {
    pub(super) fn members(&self) -> Document {
        given([
            ("for", &self.duration),
            ("until", &self.until),
            ("reason", &self.reason),
        ])
    }

    /// When it ends, in words.
    pub(super) fn end(&self) -> Option<String> {
        let after = self.duration.as_ref().map(|it| format!("in {it}"));
        after.or(self.until.as_ref().map(|it| format!("at {it}")))
    }
}

/// The options that have a value, as the members of a body.
pub(super) fn given<const N: usize>(options: [(&str, &Option<String>); N]) -> Document {
    let member = |(key, value): (&str, &Option<String>)| Some((key.into(), value.clone()?.into()));
    options.into_iter().filter_map(member).collect()
}
