//! Gathers the policy from `gateway.toml` and the files that it names.

use std::path::Path;

use serde_json::{Value, json};

use super::formats::{
    ACL_SOURCE, CapabilityPaths, PolicyBuilder, RecordSettings, Semantics, TextOperators, layout,
    lookup_names_in, tenancy,
};
use super::{AclOrder, Deployment, LoadedFiles, Policy, RecordKind};
use crate::source::{Checked, FoundFile, Node, Problems, Source, all, find_files};

pub const TENANCY: &str = "tenancy";
const SETTINGS: [&str; 5] = [
    "files",
    "acl_order",
    "capability_paths",
    "roles_variable",
    "text_operators",
];
const ORDERS: [(&str, AclOrder); 3] = [
    ("ascending", AclOrder::Ascending),
    ("descending", AclOrder::Descending),
    ("restheart", AclOrder::Restheart),
];
const PATHS: [(&str, CapabilityPaths); 2] = [
    ("exact", CapabilityPaths::Exact),
    ("subtree", CapabilityPaths::Subtree),
];
const TEXT_OPERATORS: [(&str, TextOperators); 2] = [
    ("sql", TextOperators::Sql),
    ("baasix", TextOperators::Baasix),
];

/// Problems in `config` go to its own source, and those in other files to `in_files`.
pub fn load(
    config: &Node,
    base_dir: &Path,
    deployment: &Deployment,
    in_files: &mut Problems,
) -> Checked<Policy> {
    let table = config
        .get("policy")
        .map(|node| node.fields(&SETTINGS))
        .transpose()?;
    let setting = |key| table.as_ref().and_then(|table| table.get(key));
    let acl_order = (setting("acl_order").map(|node| node.choice("order", &ORDERS))).transpose();
    let has_tenancy = config.get(TENANCY).is_some();
    let semantics = semantics(setting).map(|it| Semantics { has_tenancy, ..it });
    let tenancy = config
        .get(TENANCY)
        .map(|node| tenancy::read(&node, deployment));

    let mut files = Vec::new();
    let found = setting("files").map_or(Ok(()), |node| find_files(&node, base_dir, &mut files));
    let mut sources = Vec::new();
    let parsed = all(files.iter().map(|file| {
        let source = read(file).map_err(|problems| in_files.take(problems))?;
        sources.push((file.label.as_str(), source));
        Ok(())
    }));

    let mut builder = PolicyBuilder::new(deployment.clone(), semantics.unwrap_or_default());
    let roots = sources.iter().map(|(_, source)| source.root().value());
    let names = roots.chain([config.value()]).flat_map(lookup_names_in);
    builder.lookup_names = (found.is_ok() && parsed.is_ok()).then(|| names.collect());
    // In a rule, `${name}` is a predicate's capture.
    let inline = builder.add_keys(&config.clone().with_environment(None), "config", false);
    let added = all(sources
        .iter()
        .map(|(label, source)| add_file(&mut builder, &source.root(), label)));
    let (names, mut records) = (builder.take_names(), std::mem::take(&mut builder.records));
    let mut value_paths = std::mem::take(&mut builder.value_paths);
    value_paths.sort_unstable_by(|a, b| a.0.cmp(&b.0));
    // While a file is unread, a role that seems unknown may well be in it.
    let definitions = found.and(parsed).and_then(|_| builder.finish());
    for (_, source) in &sources {
        in_files.append(source.problems());
    }
    // Free the parsed files first, to lower the peak memory.
    drop(sources);
    let mut definitions = inline.and(added).and(semantics).and(definitions)?;
    definitions.acl_order = acl_order?;
    records.sort_unstable_by(|a, b| a.key.cmp(&b.key));
    let issuers = deployment.issuers.iter().flatten();
    let settings = RecordSettings {
        issuers: issuers.map(|name| (*name).to_owned()).collect(),
        multi_tenant: deployment.multi_tenant.unwrap_or_default(),
        needs_matcher: deployment.needs_matcher,
        semantics: semantics?,
    };
    Ok(Policy {
        loaded: LoadedFiles {
            settings,
            names,
            records,
            value_paths,
        }
        .into(),
        tenancy: tenancy.transpose()?.map(Into::into),
        ..Policy::new(definitions)
    })
}

impl Policy {
    /// The policy of these files alone, under the settings that this one was loaded with.
    pub fn load_instead(&self, files: &[String]) -> Result<Self, Problems> {
        let settings = &self.loaded.settings;
        let (deployment, semantics) = (settings.deployment(), settings.semantics);
        let table = json!({"policy": {
            "files": files,
            "acl_order": name_of(self.acl_order, &ORDERS),
            "capability_paths": name_of(Some(semantics.capability_paths), &PATHS),
            "roles_variable": semantics.roles_variable,
            "text_operators": name_of(semantics.text_operators, &TEXT_OPERATORS),
        }, TENANCY: self.tenancy().map(|it| json!({"field": it.field.as_str()}))});
        let (source, mut in_files) = (Source::from_value("--policy", table), Problems::default());
        let policy = load(&source.root(), Path::new(""), &deployment, &mut in_files);
        let mut problems = source.problems();
        problems.append(in_files);
        let tenancy = self.tenancy.clone();
        (problems.or_loaded(policy)).map(|policy| Self { tenancy, ..policy })
    }
}

fn semantics<'a>(setting: impl Fn(&'static str) -> Option<Node<'a>>) -> Checked<Semantics> {
    let paths = setting("capability_paths").map(|node| node.choice("mode", &PATHS));
    let roles = setting("roles_variable").map(|node| node.boolean());
    let text = setting("text_operators").map(|node| node.choice("meaning", &TEXT_OPERATORS));
    Ok(Semantics {
        capability_paths: paths.transpose()?.unwrap_or_default(),
        roles_variable: roles.transpose()?,
        text_operators: text.transpose()?,
        has_tenancy: false,
    })
}

fn name_of<T: PartialEq>(value: Option<T>, names: &[(&'static str, T)]) -> Option<&'static str> {
    let value = value?;
    names.iter().find(|it| it.1 == value).map(|it| it.0)
}

/// ACL rules, which may be very many, are kept packed. Other records must stay in the tree, for the
/// checks across records.
fn read(file: &FoundFile) -> Result<Source, Problems> {
    let source = file.read(Some(RecordKind::Acl.name()))?;
    match source
        .root()
        .first_item()
        .map(|first| layout::kind_of(&first))
    {
        None | Some(RecordKind::Acl) => Ok(source),
        Some(_) => file.read(None),
    }
}

fn add_file<'a>(builder: &mut PolicyBuilder<'a>, root: &Node<'a>, label: &str) -> Checked<()> {
    let value = root.value();
    if value.is_null() || value.as_object().is_some_and(|keys| keys.is_empty()) {
        // A file that is being rewritten is empty for a moment, and its denies would be lost.
        Err(root.fail_with(
            "the file is empty",
            "if that is meant, give it an empty `acl` list",
        ))
    } else if let Some(list) = (layout::record_list(value, root.first_item().as_ref()))
        .map_err(|(message, advice)| root.fail_with(message, advice))?
    {
        let records = (list.path.iter()).try_fold(root.clone(), |node, key| node.get(key));
        records.map_or(Ok(()), |records| {
            builder.add_list(list.kind, &records, label)
        })
    } else {
        let keys = [RecordKind::names().as_slice(), &[ACL_SOURCE]].concat();
        let file = root.record(&keys, &layout::FILE_METADATA)?;
        let is_collection = file.or(ACL_SOURCE, false, |node| {
            node.choice("source", &[("file", false), ("collection", true)])
        });
        // Elsewhere null counts as absent. Here the default would reverse the order of the rules.
        let is_collection = match value.get(ACL_SOURCE) {
            Some(Value::Null) => {
                Err(root.fail_with("`acl_source` is empty", "write `file` or `collection`"))
            }
            _ => is_collection,
        };
        let added = builder.add_keys(root, label, is_collection.unwrap_or_default());
        is_collection.and(added)
    }
}
