//! `/revocations`: refuses a user's tokens, one token or a session. A revocation is never edited.

use axum::response::IntoResponse;
use http::{StatusCode, header};
use serde_json::{Value, json};

use super::access::Root;
use super::call::{check_not_in_file, reject_unknown};
use super::error::{ApiError, ApiResult, ok};
use super::records::{new_id, not_found, ok_with_etag};
use super::term::{self, Term};
use crate::auth::TokenProfile;
use crate::clock::{format_time, millis};
use crate::document::Document;
use crate::policy::{Record, RecordKey, RecordKind, SubjectClaim, name_in};

const KIND: RecordKind = RecordKind::Revocations;
const SUBJECTS: [SubjectClaim; 3] = [
    SubjectClaim::User,
    SubjectClaim::Token,
    SubjectClaim::Session,
];

/// Whom or what a request names.
struct Revoked<'a> {
    subject: SubjectClaim,
    name: &'a str,
    /// `None` is every issuer.
    issuer: Option<&'a str>,
}

pub(super) async fn create(Root(mut call): Root) -> ApiResult {
    call.only_params(&[])?;
    let body = call.object()?;
    let (target, term) = (
        Revoked::read(&body, &term::KEYS)?,
        Term::read(&body, call.now)?,
    );
    let issuers = call.admin.gateway.issuers();
    let is_meant = |it: &&TokenProfile| target.issuer.is_none_or(|name| name == it.name());
    let profiles = Vec::from_iter(issuers.profiles().filter(is_meant));
    // A provider whose clock is ahead has dated a token later than now.
    let leeway = profiles.iter().map(|it| it.leeway).max().ok_or_else(|| {
        ApiError::invalid(
            "unknown issuer (write the first name in the `issuer` key of an `[[issuer]]`)",
        )
    })?;
    let issued_until = call.now + millis(leeway);
    let expiries = profiles.iter().map(|it| it.latest_expiry(issued_until));
    let tokens_expire = (expiries.collect::<Option<Vec<_>>>()).and_then(|it| it.into_iter().max());
    // The provider may go on renewing the tokens of a session that only the gateway has revoked.
    let until = (term.until).or(tokens_expire.filter(|_| target.subject != SubjectClaim::Session));

    let key = RecordKey::new(KIND, new_id());
    let record = without_nulls(json!({
        "_id": key.id,
        target.subject.key(): target.name,
        "issuer": target.issuer,
        "issued_until": (target.subject == SubjectClaim::User).then(|| format_time(issued_until)),
        "until": until.map(format_time),
        "reason": term.reason,
        "created_at": format_time(call.now),
        "created_by": call.identity.id,
    }));
    call.reason = term.reason;
    (call.write(|_| Ok((vec![(key.clone(), Some(record.clone()))], ())))).await?;
    let location = [(header::LOCATION, format!("/{key}"))];
    let answer = ok_with_etag(&record, Some(&record));
    Ok((StatusCode::CREATED, location, answer).into_response())
}

/// Lifts every revocation of the subject that the query or the body names.
pub(super) async fn delete_all(Root(call): Root) -> ApiResult {
    let mut named = match call.body.is_empty() {
        true => Document::new(),
        false => call.object()?,
    };
    for (key, value) in &call.query {
        if named.insert(key.clone(), value.as_str().into()).is_some() {
            return Err(ApiError::invalid(format!("`{key}` is given twice")));
        }
    }
    let target = Revoked::read(&named, &[])?;
    let write = call.write(|catalog| {
        let (mut edits, records) = (Vec::new(), catalog.records(KIND));
        for record in records.filter(|record| target.is_subject_of(record)) {
            check_not_in_file(catalog, &record.key)?;
            edits.push((record.key.clone(), None));
        }
        match edits.len() {
            0 => Err(not_found(KIND)),
            count => Ok((edits, count)),
        }
    });
    ok(json!({"deleted": write.await?}))
}

pub(super) fn without_nulls(mut record: Value) -> Value {
    if let Some(members) = record.as_object_mut() {
        members.retain(|_, value| !value.is_null());
    }
    record
}

impl<'a> Revoked<'a> {
    fn read(body: &'a Document, other_keys: &[&str]) -> ApiResult<Self> {
        let known = [
            &SUBJECTS.map(SubjectClaim::key)[..],
            &["issuer"],
            other_keys,
        ]
        .concat();
        reject_unknown("key", body.keys(), &known)?;
        let text =
            |key: &str| {
                let value = body.get(key).filter(|it| !it.is_null())?;
                let name = name_in(value).filter(|name| !name.is_empty());
                Some(name.ok_or_else(|| {
                    ApiError::invalid(format!("`{key}` must be text, and not empty"))
                }))
            };
        let mut given = (SUBJECTS.into_iter()).filter_map(|it| Some((it, text(it.key())?)));
        match (given.next(), given.next()) {
            (Some((subject, name)), None) => Ok(Self {
                subject,
                name: name?,
                issuer: text("issuer").transpose()?,
            }),
            _ => Err(ApiError::invalid(
                "give exactly one of `user`, `jti` and `sid`",
            )),
        }
    }

    fn is_subject_of(&self, record: &Record) -> bool {
        let body = record.body.unpack();
        let text = |key| body.get(key).and_then(name_in);
        text(self.subject.key()) == Some(self.name)
            && (self.issuer.is_none() || text("issuer") == self.issuer)
    }
}
