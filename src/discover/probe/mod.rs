//! Holds a configuration and its policy against the running backends.

mod address;
mod aliases;
mod by_hand;
mod carry;
mod description;
mod eve;
mod fields;
mod hidden_values;
mod joins;
mod lookup_fields;
mod media;
mod passwords;
mod places;
mod report;
mod restheart;
mod routes;
mod scratch;
mod search;
mod subject;
mod usage;
mod writes;

use std::pin::pin;
use std::time::Duration;

use futures_util::future::poll_immediate;

pub use report::{Level, ProbeReport};
pub use writes::WriteOptions;

use super::quote::name;
use super::remote::Remote;
use super::sample::looks_like;
use super::site::{Asked, Failure, Site};
use crate::config::UpstreamConfig;
use crate::policy::Policy;
use subject::ProbeSubject;
use usage::PolicyUsage;

pub struct ProbeSettings {
    /// Where there are any, only these are probed.
    pub collections: Vec<String>,
    /// For an upstream whose paths have a database.
    pub db: Option<String>,
    pub writes: WriteScope,
    pub write_options: WriteOptions,
    pub timeout: Duration,
}

#[derive(PartialEq)]
pub enum WriteScope {
    Nowhere,
    Scratch(String),
    Everywhere,
}

/// A report for each collection, and after them one for their upstream.
pub async fn run(
    policy: &Policy,
    upstreams: &[&UpstreamConfig],
    options: &ProbeSettings,
) -> Vec<ProbeReport> {
    let mut reports = Vec::new();
    let mut to_write = Vec::new();
    for upstream in upstreams {
        let site = Site::new((*upstream).clone(), options.timeout);
        let mut whole = ProbeReport {
            upstream: site.url(),
            ..ProbeReport::default()
        };
        let outcome = read_all(policy, upstreams, &site, options, &mut reports, &mut whole).await;
        match outcome {
            Ok(subjects) => to_write.extend(
                subjects
                    .into_iter()
                    .filter(|it| options.writes_to(&it.1.remote.name)),
            ),
            Err(failure) => add_failure(&failure, &mut whole),
        }
        reports.push(whole);
    }
    // From here on an interrupt waits until the probe's documents are gone.
    let mut interrupt = pin!(tokio::signal::ctrl_c());
    for (position, subject) in to_write {
        let Some(report) = reports.get_mut(position) else {
            continue;
        };
        if poll_immediate(&mut interrupt).await.is_some() {
            report.add(
                Level::Problem,
                "write",
                "interrupted before this collection",
                "run it again",
            );
            break;
        }
        if let Err(failure) = writes::check(&subject, &options.write_options, report).await {
            add_failure(&failure, report);
        }
    }
    summarise(reports)
}

fn summarise(mut reports: Vec<ProbeReport>) -> Vec<ProbeReport> {
    let has = |report: &ProbeReport, code| report.findings.iter().any(|it| it.code == code);
    let is_served = |report: &&ProbeReport| !has(report, "missing") && !has(report, "list");
    let served = Vec::from_iter(
        reports
            .iter()
            .filter(is_served)
            .filter_map(|it| it.collection.clone()),
    );
    // A rule names a collection without its upstream, and one of them is enough.
    reports.retain(|it| {
        !(has(it, "missing") && it.collection.as_ref().is_some_and(|it| served.contains(it)))
    });
    let has_failed = reports
        .iter()
        .flat_map(|it| &it.findings)
        .any(|it| it.level == Level::Problem);
    if let Some(last) = reports
        .last_mut()
        .filter(|_| served.is_empty() && !has_failed)
    {
        let help = "check the upstream's `url` and `collections`, or name one with --collection";
        last.add(
            Level::Problem,
            "collections",
            "no collection was found to probe",
            help,
        );
    }
    for report in &mut reports {
        report.findings.sort_by_key(|it| it.level);
    }
    reports
}

impl ProbeSettings {
    fn scratch(&self) -> Option<&String> {
        match &self.writes {
            WriteScope::Scratch(name) => Some(name),
            _ => None,
        }
    }

    fn writes_to(&self, collection: &str) -> bool {
        match &self.writes {
            WriteScope::Nowhere => false,
            WriteScope::Scratch(name) => name == collection,
            WriteScope::Everywhere => true,
        }
    }
}

/// Returns the collections that can be written to, each with the position of its report.
async fn read_all<'a>(
    policy: &'a Policy,
    all: &[&UpstreamConfig],
    site: &Site,
    options: &ProbeSettings,
    reports: &mut Vec<ProbeReport>,
    whole: &mut ProbeReport,
) -> Asked<Vec<(usize, ProbeSubject<'a>)>> {
    let (config, mut subjects) = (site.config(), Vec::<(usize, ProbeSubject)>::new());
    if config.dialect.filtering().is_none() {
        whole.add(
            Level::Note,
            "dialect",
            "the dialect `http` knows no collections",
            "there is nothing to probe",
        );
        return Ok(subjects);
    }
    let known = places::find(policy, all, site, options, whole).await?;
    let is_given =
        |name: &String| options.collections.contains(name) || options.scratch() == Some(name);
    for place in known
        .iter()
        .filter(|it| options.collections.is_empty() || is_given(&it.1))
    {
        let (remote, usage) = (
            Remote::new(site, &place.0, &place.1),
            PolicyUsage::of(policy, config, place),
        );
        let title = if place.0.is_empty() {
            place.1.clone()
        } else {
            format!("{}/{}", place.0, place.1)
        };
        let mut report = ProbeReport {
            upstream: site.url(),
            collection: Some(title),
            ..ProbeReport::default()
        };
        let is_required = is_given(&place.1) || usage.is_restricted();
        let sample = match description::sample(&remote, is_required, &mut report).await {
            Err(failure @ Failure::TooLarge(_)) => {
                add_failure(&failure, &mut report);
                None
            }
            sample => sample?,
        };
        if let Some(sample) = sample {
            let neighbours = known
                .iter()
                .filter(|it| it.0 == place.0)
                .map(|it| it.1.clone())
                .collect();
            let mut subject = ProbeSubject {
                remote,
                usage,
                sample,
                neighbours,
                computed: Vec::new(),
            };
            if let Err(failure) = read_one(&mut subject, &mut report).await {
                add_failure(&failure, &mut report);
            }
            second_name(&subject, subjects.iter().map(|it| &it.1), &mut report);
            // With a wrong layout or filter, the probe could not find its own documents again.
            if report.findings.iter().all(|it| {
                !matches!(it.code, "envelope" | "id" | "filter" | "request")
                    || it.level > Level::Problem
            }) {
                subjects.push((reports.len(), subject));
            } else if options.writes_to(&place.1) {
                report.add(
                    Level::Note,
                    "write",
                    "nothing was written",
                    "correct the problems first",
                );
            }
        }
        reports.push(report);
    }
    if config.dialect.name() == "eve" {
        let subjects = Vec::from_iter(subjects.iter().map(|it| &it.1));
        media::check(policy, site, &known, &subjects, whole).await?;
    }
    address::check(site, whole).await;
    by_hand::add(
        config.dialect,
        options.scratch().map(String::as_str),
        options.writes != WriteScope::Nowhere,
        whole,
    );
    Ok(subjects)
}

async fn read_one(subject: &mut ProbeSubject<'_>, report: &mut ProbeReport) -> Asked<()> {
    if subject.sample.documents.is_empty() {
        report.add(
            Level::Warning,
            "empty",
            "the collection is empty, which proves nothing",
            "add a document, and probe again",
        );
    }
    description::by_id(subject, report).await?;
    if description::filter(subject, report).await? {
        description::paging(subject, report).await?;
        fields::named(subject, report).await?;
        let joined = joins::check(subject, report).await?;
        subject.computed = fields::computed(subject, &joined, report).await?;
        subject.computed.extend(joined);
        fields::types(subject, report).await?;
        search::check(subject, report).await?;
    }
    match subject.remote.dialect.name() {
        "restheart" => restheart::check(subject, report).await,
        "eve" => eve::check(subject, report).await,
        _ if subject.remote.dialect.runs_app_code() => routes::check(subject, report).await,
        _ => Ok(()),
    }
}

/// A rule on one name does not cover the other.
fn second_name<'a>(
    subject: &ProbeSubject<'_>,
    earlier: impl Iterator<Item = &'a ProbeSubject<'a>>,
    report: &mut ProbeReport,
) {
    let Some(first) = subject
        .sample
        .documents
        .first()
        .filter(|it| looks_like(&it.0).is_some())
    else {
        return;
    };
    let is_same = |other: &&ProbeSubject| {
        let mut documents = other.sample.documents.iter().filter(|it| it.0 == first.0);
        documents.any(|it| {
            subject
                .sample
                .fields
                .iter()
                .all(|field| it.1.get(field.root()) == first.1.get(field.root()))
        })
    };
    for other in earlier.filter(is_same) {
        let message = format!("it serves a document of {}", name(&other.remote.name));
        report.add(
            Level::Warning,
            "second-name",
            message,
            "a rule on one name does not cover the other, so give both the same rules",
        );
    }
}

fn add_failure(failure: &Failure, report: &mut ProbeReport) {
    let text = failure.to_string();
    let (cause, remedy) = text.rsplit_once("; ").unwrap_or((&text, ""));
    report.add(Level::Problem, "request", cause, remedy);
}
