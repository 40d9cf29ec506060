//! The one way in which a call changes the policy, or previews the change.

use super::call::{AdminCall, etag};
use super::error::ApiError;
use super::preview;
use crate::gateway::refuse_revoked;
use crate::policy::{Catalog, Edit, RecordKind};
use crate::store::ChangeSet;

impl AdminCall {
    /// Returns once the change is durable and in force. `plan` may be asked more than once.
    /// In a preview it returns the same, and nothing has changed.
    pub async fn write<T>(
        &self,
        plan: impl Fn(&Catalog) -> Result<(Vec<Edit>, T), ApiError>,
    ) -> Result<T, ApiError> {
        self.write_plan(|catalog| plan(catalog).map(|(edits, outcome)| (edits.into(), outcome)))
            .await
    }

    pub async fn write_plan<T>(
        &self,
        plan: impl Fn(&Catalog) -> Result<(ChangeSet, T), ApiError>,
    ) -> Result<T, ApiError> {
        let checked = |catalog: &Catalog| {
            refuse_revoked(catalog.policy(), &self.identity, self.now)?;
            let (mut plan, outcome) = plan(catalog)?;
            keep_stored_revocations(catalog, &mut plan.edits);
            self.check_stays_root(&plan.edits)?;
            Ok((plan, outcome))
        };
        let Some(report) = &self.preview else {
            return self.admin.live.write(&self.actor(), checked).await;
        };
        let (preview, outcome) = self.admin.live.preview(checked).await?;
        report.get_or_init(|| preview::report(self, &preview));
        Ok(outcome)
    }
}

/// Gives another id to a revocation that would overwrite a stored one, which may cover more.
fn keep_stored_revocations(catalog: &Catalog, edits: &mut [Edit]) {
    for (key, body) in edits
        .iter_mut()
        .filter(|(key, _)| key.kind == RecordKind::Revocations)
    {
        let stored = (catalog.stored_body(key)).filter(|_| !catalog.broken().contains_key(key));
        if let Some((stored, body)) = stored.zip(body.as_mut())
            && stored != body
        {
            key.id = format!("{}-{}", key.id, etag(body).trim_matches('"'));
            if let Some(members) = body.as_object_mut() {
                members.insert("_id".to_owned(), key.id.as_str().into());
            }
        }
    }
}
