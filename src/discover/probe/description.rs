//! Whether a collection's list, ids, filter and paging are as the configuration says.

use http::{HeaderMap, StatusCode};
use serde_json::json;

use super::report::{Level, ProbeReport, in_api};
use super::subject::ProbeSubject;
use crate::dialect::{DataRequest, Part};
use crate::discover::layout::{Layout, id_key};
use crate::discover::quote::{name, setting};
use crate::discover::remote::{Remote, SAMPLE_SIZE, page};
use crate::discover::sample::{Sample, is_object, looks_like};
use crate::discover::site::{Asked, Failure};
use crate::document::Document;
use crate::enforce::ProbeResult;

/// `None` if there is no list to go on with. A path that no rule restricts need not be a collection.
pub async fn sample(
    remote: &Remote,
    is_required: bool,
    report: &mut ProbeReport,
) -> Asked<Option<Sample>> {
    let check = remote
        .dialect
        .filtering()
        .map_or("", |it| it.advice.wrong_layout);
    let Some(answer) = remote
        .send(page(None, SAMPLE_SIZE), HeaderMap::new())
        .await?
    else {
        return Ok(None);
    };
    let get = format!("GET {}", remote.path);
    let level = if is_required {
        Level::Problem
    } else {
        Level::Warning
    };
    if let Some(obstacle) = answer.obstacle("the upstream's `service_token`") {
        let (cause, remedy) = obstacle.split_once("; ").unwrap_or((&obstacle, ""));
        report.add(level, "list", format!("{get} {cause}"), remedy);
        return Ok(None);
    }
    let Some(listed) = remote.listed(&answer) else {
        match answer.ok().and_then(Layout::of_list) {
            Some((mut layout, documents)) => {
                layout.one = place_of_one(remote, &documents).await?;
                let lines = layout.line().map(in_api).unwrap_or_default();
                let help = if lines.is_empty() {
                    "remove `api.envelope`".to_owned()
                } else {
                    format!("check {check}")
                };
                report.add_with(
                    Level::Problem,
                    "envelope",
                    format!("{get} has its documents in another place"),
                    help,
                    lines,
                );
            }
            None if answer.status == StatusCode::OK => {
                report.add(
                    level,
                    "list",
                    format!("{get} answers with no list of documents"),
                    format!("check {check}"),
                );
            }
            None => report.add(
                level,
                if answer.status == StatusCode::NOT_FOUND {
                    "missing"
                } else {
                    "list"
                },
                format!("{get} answers {}", answer.status),
                format!("if the name is right, check {check}"),
            ),
        }
        return Ok(None);
    };
    if listed.documents.is_empty()
        && let Some(all) = remote
            .list(DataRequest {
                limit: None,
                ..page(None, 0)
            })
            .await?
        && !all.documents.is_empty()
    {
        let limit = name(remote.dialect.name_of(Part::Limit));
        report.add(
            Level::Problem,
            "paging",
            format!("the list is empty when it is given {limit}"),
            "correct `api.limit`",
        );
        return Ok(None);
    }
    if listed.documents.iter().any(|it| remote.id_of(it).is_none()) {
        let lines = id_key(&listed.documents).map(|key| in_api(format!("id = {}", setting(key))));
        let message = format!(
            "documents are served without {}",
            name(remote.id_field().as_str())
        );
        let help = "name their id in `api.id`; if this is an aggregation, allow it only with no restriction";
        report.add_with(level, "id", message, help, lines.unwrap_or_default());
        return Ok(None);
    }
    if (remote.dialect.is_described() || remote.dialect.name() == "eve")
        && answer
            .ok()
            .and_then(|it| remote.dialect.total(it))
            .is_none()
        && let Some((mut layout, documents)) = answer.ok().and_then(Layout::of_list)
        && let Some(total) = layout.total.clone()
    {
        layout.one = place_of_one(remote, &documents).await?;
        if remote.dialect.name() == "eve" {
            layout.keep.clear();
        }
        let message = format!(
            "restricted callers will not get {}, which looks like the total",
            name(total)
        );
        report.add_with(
            Level::Warning,
            "envelope",
            message,
            "describe it",
            layout.line().map(in_api).unwrap_or_default(),
        );
    }
    Ok(Some(Sample::new(remote, listed.documents)))
}

async fn place_of_one(remote: &Remote, documents: &[Document]) -> Asked<Option<String>> {
    let first = id_key(documents).and_then(|key| Some((key, documents.first()?.get(key)?)));
    let Some((key, id)) = first else {
        return Ok(None);
    };
    Ok(remote
        .get(id)
        .await?
        .and_then(|it| Layout::place_of(it.ok()?, key, id)))
}

pub async fn by_id(subject: &ProbeSubject<'_>, report: &mut ProbeReport) -> Asked<()> {
    let remote = &subject.remote;
    let Some((id, document)) = subject.sample.documents.first() else {
        return Ok(());
    };
    if remote.read(id).await?.is_none() {
        let (answer, key) = (
            remote.get(id).await?,
            remote.dialect.fields().id_key(document),
        );
        let one = answer
            .as_ref()
            .and_then(|it| Layout::place_of(it.ok()?, key?, id));
        let is_served = answer.is_some_and(|it| it.ok().is_some());
        if is_served {
            let list = remote.send(page(None, 1), HeaderMap::new()).await?;
            let layout = list
                .and_then(|it| Layout::of_list(it.ok()?))
                .unwrap_or_default()
                .0;
            let lines = Layout { one, ..layout }
                .line()
                .map(in_api)
                .unwrap_or_default();
            let message = "the answer for one document does not have it where it is expected";
            report.add_with(
                Level::Problem,
                "envelope",
                message,
                "correct `one` in `api.envelope`, or `api.id`",
                lines,
            );
        } else if subject.config().lookup_fields(&remote.name).is_empty() {
            let is_usual = ["_id", "id"].contains(&remote.id_field().as_str());
            let level = if is_usual {
                Level::Warning
            } else {
                Level::Problem
            };
            let message = format!(
                "a listed document is not served at its {}",
                name(remote.id_field().as_str())
            );
            report.add(
                level,
                "id",
                message,
                "correct `api.id`, or name the field that finds it in `lookup_fields`",
            );
        }
    }
    report.ran("envelope");
    report.ran("id");
    Ok(())
}

/// Whether filters work well enough for the other checks to ask with them.
pub async fn filter(subject: &ProbeSubject<'_>, report: &mut ProbeReport) -> Asked<bool> {
    let (remote, site) = (&subject.remote, &subject.remote.site);
    let (Some((id, _)), Some(filtering)) =
        (subject.sample.documents.first(), remote.dialect.filtering())
    else {
        return Ok(false);
    };
    let advice = &filtering.advice;
    let level = if subject.usage.is_restricted() {
        Level::Problem
    } else {
        Level::Warning
    };
    let none = remote
        .list(page(Some(Remote::nothing(remote.id_field())), 1))
        .await?;
    let fault = match &none {
        None => Some(("rejects a filter on the id", advice.rejected_filter)),
        Some(none) if !none.documents.is_empty() => {
            Some(("ignores the filter", advice.ignored_filter))
        }
        Some(_) if remote.finds(remote.with_id(id)).await? != Some(true) => Some((
            "finds nothing with a filter on a document's own id",
            if filtering.is_described {
                "the `name` and `syntax` in `api.filter`, and `api.id`"
            } else {
                advice.rejected_filter
            },
        )),
        Some(_) => None,
    };
    if let Some((fault, check)) = fault {
        report.add(
            level,
            "filter",
            format!("the list {fault}"),
            format!("check {check}"),
        );
        return Ok(false);
    }
    if none.and_then(|it| it.total).is_some_and(|it| it > 0) {
        report.add(
            level,
            "filter",
            "the list's total ignores the filter",
            format!("check {}", advice.ignored_filter),
        );
        return Ok(true);
    }
    let gateway = site.gateway_client(&remote.db, &remote.name)?;
    for field in &subject.usage.filtered {
        let shown = name(field.as_str());
        if site.in_time(gateway.applies_filter_on(field)).await? == ProbeResult::No {
            report.add(
                Level::Problem,
                "filter",
                format!("a filter on {shown} is ignored"),
                format!("check {}", advice.ignored_filter),
            );
            continue;
        }
        let served = subject.sample.first(field).filter(|it| !is_object(it.1));
        let Some((id, value)) = served else {
            continue;
        };
        let condition = json!({"$in": [value]});
        let is_found = match field == remote.id_field() {
            true => Some(true),
            false => remote.holds(id, field, condition.clone()).await?,
        };
        let (message, check) = match is_found {
            None => (format!("a filter on {shown} is rejected"), advice.rejected_filter.to_owned()),
            // A date may be served without its milliseconds.
            Some(false) if looks_like(value) != Some("date") => (
                format!("a filter on {shown} does not find a document by the value that it is served with"),
                "that the field is served as it is stored, and that the API casts a filter's values".to_owned(),
            ),
            Some(_) => match site.in_time(gateway.pushed_down(&json!({field.as_str(): condition}))).await? {
                Ok(_) => continue,
                Err(refusal) => {
                    let (fault, check) = refusal.message.split_once("; check ").unwrap_or((&refusal.message, "the rule"));
                    (format!("the gateway would refuse a filter on {shown}: {fault}"), check.to_owned())
                }
            },
        };
        report.add(Level::Problem, "filter", message, format!("check {check}"));
    }
    report.ran("filter");
    Ok(true)
}

pub async fn paging(subject: &ProbeSubject<'_>, report: &mut ProbeReport) -> Asked<()> {
    let (remote, sample) = (&subject.remote, &subject.sample);
    let has = |part| !remote.dialect.name_of(part).is_empty();
    if sample.documents.len() < 2 || !has(Part::Limit) {
        return Ok(());
    }
    let first = remote
        .list(page(None, 1))
        .await?
        .map(|it| it.documents)
        .unwrap_or_default();
    let mut ignored = Vec::from_iter((first.len() != 1).then_some((Part::Limit, "limit")));
    let seconds = [
        (
            Part::Skip,
            "skip",
            DataRequest {
                skip: Some(1),
                ..page(None, 1)
            },
        ),
        (
            Part::Page,
            "page",
            DataRequest {
                page: Some(2),
                ..page(None, 1)
            },
        ),
    ];
    for (part, key, request) in seconds
        .into_iter()
        .filter(|it| first.len() == 1 && has(it.0))
    {
        let second = remote.list(request).await?;
        ignored.extend(
            second
                .is_none_or(|it| it.documents.is_empty() || it.documents == first)
                .then_some((part, key)),
        );
    }
    for (part, key) in ignored {
        let message = format!(
            "{} does not page the list",
            name(remote.dialect.name_of(part))
        );
        report.add(
            Level::Warning,
            "paging",
            message,
            format!("correct `api.{key}`, or turn the backend's paging on"),
        );
    }
    if remote.dialect.is_described() && report.findings.iter().all(|it| it.level != Level::Problem)
    {
        let gateway = remote.site.gateway_client(&remote.db, &remote.name)?;
        let described = async { Ok(gateway.require_as_described().await) };
        if let Err(refusal) = remote.site.in_time(described).await? {
            return Err(Failure::Other(refusal.message));
        }
    }
    report.ran("paging");
    Ok(())
}
