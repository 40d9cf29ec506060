//! The settings of Eve that the gateway cannot make up for, as far as reading shows them.

use serde_json::json;

use super::report::{Level, ProbeReport, in_api};
use super::subject::ProbeSubject;
use crate::dialect::{DataRequest, Part};
use crate::discover::dates;
use crate::discover::quote::{name, setting};
use crate::discover::remote::{Remote, page};
use crate::discover::site::Asked;
use crate::document::Document;

const JOINS: [&str; 7] = [
    "embedded", "embed", "populate", "include", "expand", "join", "with",
];

pub async fn check(subject: &ProbeSubject<'_>, report: &mut ProbeReport) -> Asked<()> {
    let ProbeSubject {
        remote,
        usage,
        sample,
        ..
    } = subject;
    joins(remote, report).await?;
    let is_oplog =
        |document: &Document| ["r", "o", "i"].iter().all(|it| document.contains_key(*it));
    if usage.is_restricted() && sample.documents.first().is_some_and(|it| is_oplog(&it.1)) {
        let help = "allow it only to callers who may see every collection, with no restriction";
        report.add(
            Level::Problem,
            "endpoint",
            "this is Eve's oplog, which holds changes to other collections",
            help,
        );
    }
    let Some((id, document)) = sample.documents.first() else {
        return Ok(());
    };
    if let Some(served) = dates::misfit(remote.dialect, document) {
        report.add_with(
            Level::Problem,
            "dates",
            "`DATE_FORMAT` is not as described, so a rule that compares or stamps a date is refused",
            "copy it to `api.date_format`",
            dates::line_for(served).map(in_api).unwrap_or_default(),
        );
    }
    report.ran("dates");
    if !document.contains_key("_etag") {
        let message =
            "documents have no `_etag`, so a write cannot be tied to the version that was checked";
        report.add(Level::Problem, "if-match", message, "turn `IF_MATCH` on");
    }
    for field in subject
        .protected_fields()
        .into_iter()
        .filter(|it| !sample.serves(it))
    {
        let shown = name(field.as_str());
        match remote.holds(id, field, json!({"$exists": true})).await? {
            None => {
                let message = format!(
                    "the protected {shown} is not served, and Eve rejects questions about it, so a PUT can erase it"
                );
                report.add(
                    Level::Problem,
                    "kept-back",
                    message,
                    "add it to `allowed_filters` and the schema, or serve it",
                );
            }
            Some(true)
                if field.parent().is_none()
                    && subject.config().defaults(&remote.name).is_none() =>
            {
                let message = format!("the protected {shown} is stored and not served");
                report.add(
                    Level::Note,
                    "kept-back",
                    message,
                    "if it has a default, list it in `defaults`; --write finds out",
                );
            }
            Some(_) => {}
        }
    }
    report.ran("kept-back");
    Ok(())
}

/// Eve rejects a join that is no JSON, and ignores a parameter that it does not know.
async fn joins(remote: &Remote, report: &mut ProbeReport) -> Asked<()> {
    let configured = remote.dialect.name_of(Part::Joins);
    let mut actual = None;
    for parameter in [configured].into_iter().chain(JOINS) {
        let other = vec![(parameter.to_owned(), "{".to_owned())];
        if remote
            .list(DataRequest {
                other,
                ..page(None, 1)
            })
            .await?
            .is_none()
        {
            actual = Some(parameter);
            break;
        }
    }
    if actual != Some(configured) {
        let message = format!(
            "`QUERY_EMBEDDED` is not {}, so the gateway does not notice a join",
            name(configured)
        );
        let lines = actual.map(|it| in_api(format!("joins = {}", setting(it))));
        report.add_with(
            Level::Problem,
            "embedded",
            message,
            "give its name in `api.joins`",
            lines.unwrap_or_default(),
        );
    }
    report.ran("embedded");
    Ok(())
}
