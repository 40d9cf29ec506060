//! The records under `revocations`.

use super::builder::{METADATA_KEYS, PolicyBuilder};
use super::{names, times};
use crate::policy::{Revocation, SubjectClaim};
use crate::source::{Checked, Node, all};

const KEYS: [&str; 9] = [
    "_id",
    "user",
    "jti",
    "sid",
    "sub",
    "issuer",
    "issued_until",
    "until",
    "reason",
];

pub(super) fn add<'a>(builder: &mut PolicyBuilder<'a>, node: &Node<'a>) -> Checked<String> {
    let record = node.record(&KEYS, &[METADATA_KEYS.as_slice(), &["created_by"]].concat())?;
    let named = SubjectClaim::ALL.into_iter().filter_map(|subject| {
        let name = record.get(subject.key())?.name();
        Some(name.map(|name| (subject, name)))
    });
    let subjects = all(named).and_then(|subjects| match subjects.as_slice() {
        [] => Err(node.fail_with(
            "the revocation has no subject",
            "give `user`, `jti` or `sid`",
        )),
        [_] | [(SubjectClaim::Session, _), (SubjectClaim::Sub, _)] => Ok(subjects),
        _ => Err(node.fail_with(
            "the revocation has several subjects",
            "make one revocation for each",
        )),
    });
    let issuer = record.optional("issuer", Node::name);
    let issued_until = record.or("issued_until", i64::MAX, times::read);
    let until = record.optional("until", times::read);
    let reason = record.optional("reason", |node| node.text().map(drop));
    let id = match names::id_of(&record) {
        Some(node) => node.name(),
        None => (subjects.clone()).map(|subjects| {
            String::from_iter(
                subjects
                    .iter()
                    .map(|(it, name)| format!("{}:{name}", it.key())),
            )
        }),
    }?;
    builder.reserve("revocation", &id, node).and(reason)?;
    // An issuer that is not known may be a known one under its old name.
    let trusted = builder.deployment.issuers.as_deref();
    let is_known = |name: &String| trusted.is_some_and(|names| names.contains(&name.as_str()));
    builder.definitions.revocations.push(Revocation {
        id: id.clone(),
        subjects: subjects?,
        issuer: issuer?.filter(is_known),
        issued_until: issued_until?,
        until: until?,
    });
    Ok(id)
}
