//! Reads records one by one, and keeps what it takes to check them against each other later.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use super::builder::{METADATA_KEYS, PolicyBuilder};
use super::settings::RecordSettings;
use super::{accounts, acl, crud, permissions};
use crate::policy::{Account, Definitions, Record, RecordKey, RecordKind};
use crate::source::{Checked, Node, Source, all};

/// The names that a set of records defines and refers to.
#[derive(Debug, Default)]
pub struct RecordNames {
    pub unique: BTreeSet<UniqueName>,
    /// The `_id`s and titles of roles.
    pub declared: BTreeSet<String>,
    /// The roles that rules are written for.
    pub granted: BTreeSet<String>,
    pub permission_roles: BTreeSet<String>,
    pub assigned: BTreeSet<String>,
}

/// A name that only one record may have, as `(kind, "namespace\0name")`.
pub type UniqueName = (&'static str, String);

/// Compiles a record as if it were in a file, without the checks that involve other records.
pub fn compile(
    key: &RecordKey,
    body: &Value,
    settings: &RecordSettings,
) -> Result<(Definitions, RecordNames), Vec<String>> {
    let source = Source::from_value(&key.to_string(), body.clone());
    let deployment = settings.deployment();
    let mut builder = PolicyBuilder::new(&deployment, settings.semantics);
    let root = source.root();
    let read = builder.add_record(key.kind, &root, &mut acl::AclFile::new("", true));
    let read = read.and_then(|found| match found == *key {
        true => Ok(()),
        false => Err(root.fail("the record's id or issuer is not the one it is stored under")),
    });
    match source.problems().or_loaded(read) {
        Ok(()) => {
            let names = builder.names();
            Ok((builder.definitions, names))
        }
        Err(problems) => Err(problems.iter().map(ToString::to_string).collect()),
    }
}

impl<'a> PolicyBuilder<'a> {
    /// Reads whichever of a policy file's keys an object has. ACL rules with no `_id` are named after `label`.
    pub fn add_keys(&mut self, object: &Node<'a>, label: &str, is_collection: bool) -> Checked<()> {
        let mut file = acl::AclFile::new(label, is_collection);
        let results = RecordKind::ALL.map(|kind| match object.get(kind.name()) {
            None => Ok(()),
            Some(models) if kind == RecordKind::Models => self.add_models(&models),
            Some(records) => {
                let added = records.list(|record| {
                    let is_acl = kind == RecordKind::Permissions && acl::is_entry(record.value());
                    let kind = if is_acl { RecordKind::Acl } else { kind };
                    self.add_from_file(kind, &record, &mut file)
                });
                added.map(drop)
            }
        });
        all(results).map(drop)
    }

    /// Reads a list of ACL documents, or a lone one.
    pub fn add_acl_export(&mut self, records: &Node<'a>, label: &str) -> Checked<()> {
        // Every document of a collection has an `_id`.
        let value = records.value();
        let documents = value
            .as_array()
            .map_or(std::slice::from_ref(value), Vec::as_slice);
        let is_collection = documents.iter().all(|it| it.get("_id").is_some());
        let mut file = acl::AclFile::new(label, is_collection);
        records
            .one_or_list(|record| self.add_from_file(RecordKind::Acl, &record, &mut file))
            .map(drop)
    }

    /// Reads a record of a file, and keeps it as written.
    pub(super) fn add_from_file(
        &mut self,
        kind: RecordKind,
        node: &Node<'a>,
        file: &mut acl::AclFile,
    ) -> Checked<()> {
        let first_rule = self.definitions.rules.len();
        let key = self.add_record(kind, node, file)?;
        self.keep(key, node.value().clone(), node, first_rule);
        Ok(())
    }

    pub(super) fn add_models(&mut self, models: &Node<'a>) -> Checked<()> {
        let added = models.entries(|collection, groups| {
            let first_rule = self.definitions.rules.len();
            crud::add(self, collection, &groups)?;
            let body = json!({"_id": collection, "groups": groups.value()});
            self.keep(
                RecordKey::new(RecordKind::Models, collection),
                body,
                &groups,
                first_rule,
            );
            Ok(())
        });
        added.map(drop)
    }

    /// The records of the files that have been read.
    pub fn take_records(&mut self) -> Vec<Record> {
        std::mem::take(&mut self.records)
    }

    pub fn names(&self) -> RecordNames {
        let roles = |found: &[(String, Node)]| found.iter().map(|(name, _)| name.clone()).collect();
        let between_records = self
            .reserved
            .keys()
            .filter(|unique_name| unique_name.0 != "capability");
        RecordNames {
            unique: between_records.cloned().collect(),
            declared: self.declared_roles.clone(),
            granted: self.granted_roles.clone(),
            permission_roles: roles(&self.permission_roles),
            assigned: roles(&self.assigned_roles),
        }
    }

    fn add_record(
        &mut self,
        kind: RecordKind,
        node: &Node<'a>,
        file: &mut acl::AclFile,
    ) -> Checked<RecordKey> {
        let id = match kind {
            RecordKind::Acl => acl::add(self, node, file),
            RecordKind::Roles => accounts::add_role(self, node),
            RecordKind::Models => self.add_model(node),
            RecordKind::Permissions => permissions::add(self, node),
            RecordKind::Users => {
                return accounts::add_user(self, node).map(|user| self.key(kind, user));
            }
            RecordKind::Tools => {
                return accounts::add_tool(self, node).map(|tool| self.key(kind, tool));
            }
        };
        Ok(RecordKey::new(kind, id?))
    }

    fn add_model(&mut self, node: &Node<'a>) -> Checked<String> {
        let record = node.record(&["_id", "groups"], &METADATA_KEYS)?;
        let collection = record.required("_id", Node::name)?;
        record.required("groups", |groups| crud::add(self, &collection, groups))?;
        Ok(collection)
    }

    fn key(&self, kind: RecordKind, Account { id, issuer }: Account) -> RecordKey {
        let only_issuer = || Some((*self.deployment.issuers.as_ref()?.first()?).to_owned());
        let issuer = issuer.or_else(only_issuer).unwrap_or_default();
        RecordKey { kind, id, issuer }
    }

    fn keep(&mut self, key: RecordKey, body: Value, node: &Node, first_rule: usize) {
        for rule in self.definitions.rules.iter().skip(first_rule) {
            self.value_paths.insert(rule.id.clone(), node.value_path());
        }
        let file = Some(node.file().into());
        self.records.push(Record { key, body, file });
    }
}
