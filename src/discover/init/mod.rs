//! Makes a first configuration, policy and test cases from a running backend. It sends only GET.

mod api;
mod files;
mod locate;
mod recognise;
mod survey;

use std::time::Duration;

use http::HeaderValue;

pub use files::{CASES, POLICY};

use super::quote::{name, names};
use super::remote::Remote;
use super::site::{Asked, Failure};
use api::Api;
use survey::Survey;

pub struct InitSettings {
    pub url: String,
    /// The `Authorization` of every request.
    pub token: Option<HeaderValue>,
    pub timeout: Duration,
    pub prefix: Option<String>,
    pub collections: Vec<String>,
    /// A name under which the API may take a filter, and whether that is a header's.
    pub filter: Option<(String, bool)>,
}

pub struct DraftFiles {
    pub config: String,
    pub policy: String,
    pub cases: String,
    /// What was found, a line for each.
    pub summary: Vec<String>,
}

/// `ask` gives the collections if neither the options nor the backend do.
pub async fn draft(options: InitSettings, ask: impl FnOnce() -> Vec<String>) -> Asked<DraftFiles> {
    let InitSettings {
        url,
        token,
        timeout,
        mut prefix,
        mut collections,
        filter,
    } = options;
    if let Some(prefix) = prefix.as_ref().filter(|it| !is_plain_path(it)) {
        return Err(Failure::Other(format!(
            "{} is not a plain path; write --prefix as /api/v1",
            name(prefix)
        )));
    }
    let url = url.trim_end_matches('/').to_owned();
    let mut api = Api {
        url,
        token,
        timeout,
        dialect: "restheart",
        prefix: String::new(),
        lines: Vec::new(),
        layout: None,
    };
    let (site, are_given) = (api.site()?, !collections.is_empty());
    if !are_given {
        match locate::listed(&api, prefix.as_deref())
            .await?
            .filter(|it| is_plain_path(&it.0))
        {
            Some(listed) => (prefix, collections) = (Some(listed.0), listed.1),
            None => collections = ask(),
        }
    }
    if collections.is_empty() {
        let unlisted = format!(
            "{} does not list its collections; name each with --collection",
            site.url()
        );
        return Err(match locate::obstacle(&site).await? {
            Some(obstacle) => Failure::Other(format!(
                "{obstacle}. If the API lies below it, name each collection with --collection"
            )),
            None => Failure::Other(unlisted),
        });
    }
    collections.sort();
    collections.dedup();
    let (collections, left_out): (Vec<_>, Vec<_>) =
        collections.into_iter().partition(|it| files::can_name(it));
    if collections.is_empty() {
        return Err(Failure::Other(format!(
            "no rule can spell {}; name another collection",
            names(&left_out)
        )));
    }
    let (prefix, listings) = locate::listings(&site, prefix.as_deref(), &collections).await?;
    let (found, missing): (Vec<_>, Vec<_>) = collections
        .into_iter()
        .partition(|name| listings.iter().any(|it| it.name == *name));
    if are_given && !missing.is_empty() {
        return Err(Failure::Other(format!(
            "{}{prefix} has no list of documents named {}; check the name",
            site.url(),
            names(missing)
        )));
    }
    api.prefix = prefix;
    let api = recognise::recognise(
        api,
        &listings,
        filter.as_ref().map(|it| (it.0.as_str(), it.1)),
    )
    .await?;
    let (site, mut surveys) = (api.site()?, Vec::new());
    for collection in &found {
        surveys.push(Survey::of(&Remote::new(&site, "", collection), &found).await?);
    }
    let mut summary = vec![format!(
        "Dialect `{}`, with collections at {}/{{collection}}",
        api.dialect, api.prefix
    )];
    summary.extend(surveys.iter().map(guesses));
    summary.extend(
        missing
            .iter()
            .chain(&left_out)
            .map(|it| format!("  {}: left out", name(it))),
    );
    Ok(DraftFiles {
        config: files::config(&api, &surveys),
        policy: files::policy(&api, &surveys, &left_out),
        cases: files::cases(&api, &surveys),
        summary,
    })
}

fn is_plain_path(path: &str) -> bool {
    let is_plain = |it: char| it.is_ascii_alphanumeric() || "/-_.~".contains(it);
    path.is_empty() || (path.starts_with('/') && !path.ends_with('/') && path.chars().all(is_plain))
}

fn guesses(survey: &Survey) -> String {
    let owner = survey.owner.as_ref().map_or("no owner".to_owned(), |it| {
        format!("owner {}", name(it.as_str()))
    });
    let secrets = match survey.secrets.is_empty() {
        true => "no secret".to_owned(),
        false => format!(
            "secret {}",
            names(survey.secrets.iter().map(|it| it.as_str()))
        ),
    };
    format!(
        "  {}: {} sampled; guessed {owner}, {secrets}",
        name(&survey.name),
        survey.sampled
    )
}
