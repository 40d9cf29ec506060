//! Eve's media endpoint, which serves the files of every collection by their ids.

use std::collections::BTreeSet;

use http::{HeaderMap, Method, StatusCode};

use super::report::{Level, ProbeReport};
use super::subject::ProbeSubject;
use super::usage::{Place, PolicyUsage, restricts};
use crate::discover::quote::{name, names};
use crate::discover::remote::Remote;
use crate::discover::site::{Asked, Site};
use crate::document::is_object_id;
use crate::policy::{Actions, Policy, Rule};

const MAX_LINKED: usize = 8;

/// Eve does not list it. It has its default name, one that the policy names, or one that a document links to.
pub async fn check(
    policy: &Policy,
    site: &Site,
    known: &BTreeSet<Place>,
    subjects: &[&ProbeSubject<'_>],
    report: &mut ProbeReport,
) -> Asked<()> {
    let named = known.iter().map(|it| it.1.as_str());
    let unlisted = named.filter(|name| subjects.iter().all(|it| it.remote.name != *name));
    let linked = subjects
        .iter()
        .flat_map(|it| links(it).into_iter().take(MAX_LINKED));
    for endpoint in BTreeSet::from_iter(unlisted.chain(linked).chain(["media"])) {
        if !serves_files(site, endpoint).await? {
            continue;
        }
        let linking = Vec::from_iter(subjects.iter().filter(|it| links(it).contains(endpoint)));
        let (level, holders) = match linking.is_empty() {
            true => (Level::Warning, Vec::from_iter(subjects)),
            false => (Level::Problem, linking),
        };
        let usage = PolicyUsage::of(policy, site.config(), &(String::new(), endpoint.to_owned()));
        for holder in holders.into_iter().filter(|it| it.usage.is_restricted()) {
            let reads_all =
                |principal| open_reads(&holder.usage).any(|it| it.principals.contains(principal));
            let wider = open_reads(&usage).filter(|it| !it.principals.iter().all(reads_all));
            let wider = Vec::from_iter(wider.map(|it| it.id.as_str()));
            if !wider.is_empty() {
                let message = format!(
                    "under {} callers get any file of {} from Eve's media endpoint {}",
                    names(wider),
                    name(&holder.remote.name),
                    name(endpoint)
                );
                let help = "allow it only to callers who may see every file, or turn `RETURN_MEDIA_AS_URL` off";
                report.add(level, "media", message, help);
            }
        }
    }
    report.ran("media");
    Ok(())
}

fn open_reads<'a>(usage: &PolicyUsage<'a>) -> impl Iterator<Item = &'a Rule> {
    usage.allows(Actions::READ).filter(|it| !restricts(it))
}

/// The names in sampled texts that end in `/NAME/ID`.
fn links<'a>(subject: &'a ProbeSubject<'_>) -> BTreeSet<&'a str> {
    let values = (subject.sample.fields.iter()).flat_map(|it| subject.sample.values(it));
    let endpoint = |text: &'a str| {
        let (before, id) = text.rsplit_once('/')?;
        Some(before.rsplit_once('/')?.1).filter(|it| is_object_id(id) && !it.is_empty())
    };
    values.filter_map(|it| endpoint(it.1.as_str()?)).collect()
}

/// It has a route for an id, and none for a list. Only a method that no route takes shows that:
/// a missing file is 404 too, and Eve answers OPTIONS at any path.
async fn serves_files(site: &Site, endpoint: &str) -> Asked<bool> {
    let path = Remote::new(site, "", endpoint).path;
    let status = async |target: &str| {
        let answer = site.request(Method::TRACE, target, HeaderMap::new(), None);
        Asked::Ok(answer.await?.status)
    };
    Ok(
        status(&format!("{path}/{:024}", 0)).await? == StatusCode::METHOD_NOT_ALLOWED
            && status(&path).await? == StatusCode::NOT_FOUND,
    )
}
