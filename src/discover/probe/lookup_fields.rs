//! Whether the fields by which a path finds a document are unique.

use super::report::{Level, ProbeReport};
use super::scratch::{Scratch, is_marked, made_up_like, marker, with};
use super::subject::ProbeSubject;
use crate::discover::quote::name;
use crate::discover::site::Asked;
use crate::document::Document;

/// `body` makes a document that the backend accepts.
pub async fn check(
    subject: &ProbeSubject<'_>,
    scratch: &mut Scratch<'_>,
    body: impl Fn() -> Document,
    report: &mut ProbeReport,
) -> Asked<()> {
    for field in subject.config().lookup_fields(&subject.remote.name) {
        let value = match subject.sample.first(field).map(|it| it.1) {
            Some(like) if like.is_number() => fastrand::u32(1_000_000_000..2_000_000_000).into(),
            like => like
                .and_then(made_up_like)
                .unwrap_or_else(|| marker().into()),
        };
        let mut made = Vec::new();
        for _ in 0..2 {
            // Another unique field must not be what rejects the second.
            let renewed = body().into_iter().map(|(key, it)| {
                (
                    key,
                    made_up_like(&it).filter(|_| is_marked(&it)).unwrap_or(it),
                )
            });
            made.extend(
                scratch
                    .create(with(renewed.collect(), field, &value))
                    .await?,
            );
        }
        if made.len() > 1 {
            report.add(
                Level::Problem,
                "unique",
                format!("two documents can have the same {}", name(field.as_str())),
                "give it a unique index, or a caller can have the gateway check one document and the backend change another",
            );
        }
        for id in &made {
            scratch.remove(id).await?;
        }
        if !made.is_empty() {
            report.ran("unique");
        }
    }
    Ok(())
}
