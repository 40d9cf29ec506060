//! Reads records one by one, and keeps what it takes to check them against each other later.

use std::collections::BTreeSet;

use serde_json::{Value, json};
use smol_str::SmolStr;

use super::builder::{METADATA_KEYS, PolicyBuilder, UniqueName};
use super::settings::RecordSettings;
use super::{accounts, acl, crud, layout, lookups, permissions, revocations};
use crate::document::Packed;
use crate::policy::{Account, Definitions, Record, RecordKey, RecordKind};
use crate::source::{Checked, Node, Source, all};

/// The names that a set of records defines and refers to.
#[derive(Debug, Default)]
pub struct RecordNames {
    /// Sorted.
    pub unique: Box<[UniqueName]>,
    /// The `_id`s and titles of roles.
    pub declared: Box<[SmolStr]>,
    /// The roles that rules are written for.
    pub granted: Box<[SmolStr]>,
    pub permission_roles: Box<[SmolStr]>,
    pub assigned: Box<[SmolStr]>,
}

/// Compiles a record as if it were in a file, without the checks that involve other records.
pub fn compile(
    key: &RecordKey,
    body: Value,
    settings: &RecordSettings,
) -> Result<(Definitions, RecordNames), Vec<String>> {
    let source = Source::from_value(&key.to_string(), body);
    let mut builder = PolicyBuilder::new(settings.deployment(), settings.semantics);
    let root = source.root();
    let read = builder.add_record(key.kind, &root, &mut acl::AclFile::new("", true));
    let read = read.and_then(|found| match found == *key {
        true => Ok(()),
        false => Err(root.fail("the record's id or issuer is not the one it is stored under")),
    });
    match source.problems().or_loaded(read) {
        Ok(()) => {
            let names = builder.take_names();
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
            Some(rules) if kind == RecordKind::Acl => {
                rules.take_items(|rule| self.add_acl_rule(&rule, &mut file))
            }
            Some(records) => self.add_records(kind, &records, &mut file),
        });
        all(results).map(drop)
    }

    fn add_records(
        &mut self,
        kind: RecordKind,
        records: &Node<'a>,
        file: &mut acl::AclFile,
    ) -> Checked<()> {
        let added = records.list(|record| match kind {
            _ if layout::is_restheart_account(kind, record.value()) => Ok(()),
            RecordKind::Permissions if acl::is_entry(record.value()) => {
                self.add_from_file(RecordKind::Acl, &record, file)
            }
            _ => self.add_from_file(kind, &record, file),
        });
        added.map(drop)
    }

    /// Reads a file that is a list of records, or a lone ACL document.
    pub fn add_list(&mut self, kind: RecordKind, records: &Node<'a>, label: &str) -> Checked<()> {
        if kind != RecordKind::Acl {
            return self.add_records(kind, records, &mut acl::AclFile::new(label, false));
        }
        // Every document of a collection has an `_id`.
        let has_id = |rule: &Value| rule.get("_id").is_some();
        if !records.value().is_array() {
            let mut file = acl::AclFile::new(label, has_id(records.value()));
            return self.add_acl_rule(records, &mut file);
        }
        let mut file = acl::AclFile::new(label, records.all_items(has_id));
        records.take_items(|rule| self.add_acl_rule(&rule, &mut file))
    }

    /// Unlike other records, it leaves no node behind for a later check.
    fn add_acl_rule(&mut self, node: &Node, file: &mut acl::AclFile) -> Checked<()> {
        let first_rule = self.definitions.rules.len();
        let key = RecordKey::new(RecordKind::Acl, acl::add(self, node, file)?);
        self.keep(key, node.value(), node, first_rule)
    }

    /// Reads a record of a file, and keeps it as written.
    fn add_from_file(
        &mut self,
        kind: RecordKind,
        node: &Node<'a>,
        file: &mut acl::AclFile,
    ) -> Checked<()> {
        let first_rule = self.definitions.rules.len();
        let key = self.add_record(kind, node, file)?;
        self.keep(key, node.value(), node, first_rule)
    }

    fn add_models(&mut self, models: &Node<'a>) -> Checked<()> {
        let added = models.entries(|collection, groups| {
            let first_rule = self.definitions.rules.len();
            crud::add(self, collection, &groups)?;
            let body = json!({"_id": collection, "groups": groups.value()});
            self.keep(
                RecordKey::new(RecordKind::Models, collection),
                &body,
                &groups,
                first_rule,
            )
        });
        added.map(drop)
    }

    /// Once all records have been read.
    pub fn take_names(&mut self) -> RecordNames {
        let sorted = |names: &BTreeSet<String>| names.iter().map(SmolStr::from).collect();
        let roles = |found: &[(String, Node)]| {
            sorted(&found.iter().map(|(name, _)| name.clone()).collect())
        };
        let reserved = std::mem::take(&mut self.reserved).into_keys();
        let between_records = Vec::from_iter(reserved.filter(|name| name.0 != "capability"));
        RecordNames {
            // A copy, as shrinking in place may not give the spare room back.
            unique: between_records.as_slice().into(),
            declared: sorted(&self.declared_roles),
            granted: sorted(&self.granted_roles),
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
            RecordKind::Lookups => lookups::add(self, node),
            RecordKind::Acl => acl::add(self, node, file),
            RecordKind::Roles => accounts::add_role(self, node),
            RecordKind::Models => self.add_model(node),
            RecordKind::Permissions => permissions::add(self, node, None),
            RecordKind::Revocations => revocations::add(self, node),
            RecordKind::Users => {
                return accounts::add_user(self, node).map(|user| self.key(kind, &user));
            }
            RecordKind::Tools => {
                return accounts::add_tool(self, node).map(|tool| self.key(kind, &tool));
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

    fn key(&self, kind: RecordKind, account: &Account) -> RecordKey {
        let Account { id, issuer } = account.clone();
        let only_issuer = || Some((*self.deployment.issuers.as_ref()?.first()?).to_owned());
        let issuer = issuer.or_else(only_issuer).unwrap_or_default();
        RecordKey { kind, id, issuer }
    }

    fn keep(
        &mut self,
        key: RecordKey,
        body: &Value,
        node: &Node,
        first_rule: usize,
    ) -> Checked<()> {
        let path = node.value_path();
        let rules = self.definitions.rules.iter().skip(first_rule);
        (self.value_paths).extend(rules.map(|rule| (rule.id.clone(), path.clone())));
        let (body, file) = (Packed::of(body), Some(path.file));
        self.records.push(Record { key, body, file });
        let rules = self.definitions.rules.iter().skip(first_rule);
        lookups::require_known(self, node, rules.flat_map(|rule| rule.terms.lookups()))
    }
}
