//! Loads the configuration again, so that a broken file holds up only what depends on it.
//!
//! The policy and the settings are replaced together. Keys and certificates are reloaded even if those
//! are broken, and the reverse. Apart from an issuer's keys, an edit of `gateway.toml` applies whole or not at all.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::values::PROCESS_ENVIRONMENT;
use super::{
    Config, GivenParts, ListenerTls, UpstreamConfig, directory_of, issuer, issuers, top_level,
    upstream,
};
use crate::auth::{Issuers, KeySource};
use crate::source::{Checked, Fields, FileFormat, Problem, Problems, Source, read_text};

/// The configuration that is in effect, less its policy, and the text that it was read from.
pub struct ConfigFiles {
    path: PathBuf,
    text: Arc<str>,
    /// The text that the issuers' keys were last read from. It may be newer than `text`.
    keys_text: Arc<str>,
    issuers: Arc<Issuers>,
    tls: ListenerTls,
    upstreams: Vec<UpstreamConfig>,
}

pub struct LoadedConfig {
    pub config: Config,
    /// What to load from next time, if `config` takes effect.
    pub files: ConfigFiles,
    /// Why some keys or certificates in `config` are still the old ones.
    pub problems: Problems,
}

impl ConfigFiles {
    /// The first load, in which every file must be good.
    pub fn load(path: &Path) -> Result<LoadedConfig, Problems> {
        let text = read(path)?;
        Self::load_with(GivenParts::default(), path, Arc::clone(&text), text)
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Reads everything. Where a table is unchanged and a key or certificate file that it names is
    /// broken, that part stays as it is.
    pub fn reload(&self) -> Result<LoadedConfig, Problems> {
        let (text, mut problems) = (read(&self.path)?, Problems::default());
        let (old, new) = (parse(&self.path, &self.text)?, parse(&self.path, &text)?);
        let mut keeps = |tables: &[&str], broken: Option<Problems>| {
            let is_same = |key: &&str| old.root().value().get(key) == new.root().value().get(key);
            let broken = broken.filter(|_| tables.iter().all(is_same));
            broken.map(|broken| problems.append(broken)).is_some()
        };
        let keeps_issuers = keeps(&["issuer"], self.read_part(&text, issuers).err());
        let keeps_tls = keeps(
            &["tls", "admin", "metrics"],
            self.read_part(&text, ListenerTls::read).err(),
        );
        let keeps_upstreams = keeps(&["upstream"], self.read_part(&text, upstream::list).err());
        let given = GivenParts {
            issuers: keeps_issuers
                .then(|| self.renew_keys(&text).unwrap_or(Arc::clone(&self.issuers))),
            tls: keeps_tls.then(|| self.tls.clone()),
            upstreams: keeps_upstreams.then(|| self.upstreams.clone()),
            policy: None,
        };
        let loaded = Self::load_with(given, &self.path, Arc::clone(&text), text)?;
        Ok(LoadedConfig { problems, ..loaded })
    }

    /// The settings that are in effect, with whichever keys and certificates load now. Its policy is
    /// empty, and must not be used.
    pub fn reload_keys_and_certificates(&self) -> Result<LoadedConfig, Problems> {
        let texts = read(&self.path)
            .into_iter()
            .chain([Arc::clone(&self.keys_text)]);
        let mut renewed = texts.filter_map(|text| Some((self.renew_keys(&text)?, text)));
        let (issuers, keys_text) = (renewed.next())
            .unwrap_or_else(|| (Arc::clone(&self.issuers), Arc::clone(&self.keys_text)));
        let tls = self.read_part(&self.text, ListenerTls::read);
        let upstreams = self.read_part(&self.text, upstream::list);
        let given = GivenParts {
            issuers: Some(issuers),
            tls: Some(tls.unwrap_or_else(|_| self.tls.clone())),
            upstreams: Some(upstreams.unwrap_or_else(|_| self.upstreams.clone())),
            policy: Some(Arc::default()),
        };
        Self::load_with(given, &self.path, Arc::clone(&self.text), keys_text)
    }

    /// The issuers in effect, with the keys that `text` gives them. One whose table or key file is
    /// broken keeps its keys. One that is gone has none, but keeps its `id_prefix` from the others.
    /// `None` if the text does not tell which issuers there are.
    fn renew_keys(&self, text: &str) -> Option<Arc<Issuers>> {
        let listed = self
            .read_part(text, |top, _| issuer::listed_names(top))
            .ok()?;
        Some(Arc::new(self.issuers.with_keys(|profile| {
            let Some(index) = listed.iter().position(|names| *names == profile.names) else {
                return Some(Arc::new(KeySource::Withdrawn));
            };
            let loaded = self.read_part(text, |top, folder| issuer::nth(top, index, folder));
            Some(loaded.ok()??.keys)
        })))
    }

    fn load_with(
        given: GivenParts,
        path: &Path,
        text: Arc<str>,
        keys_text: Arc<str>,
    ) -> Result<LoadedConfig, Problems> {
        let source = parse(path, &text)?;
        let config =
            Config::from_source_and(given, &source, directory_of(path), PROCESS_ENVIRONMENT)?;
        Ok(LoadedConfig {
            files: Self {
                path: path.to_owned(),
                text,
                keys_text,
                issuers: Arc::clone(&config.issuers),
                tls: config.tls.clone(),
                upstreams: config.upstreams.clone(),
            },
            config,
            problems: Problems::default(),
        })
    }

    fn read_part<T>(
        &self,
        text: &str,
        read: impl FnOnce(&Fields, &Path) -> Checked<T>,
    ) -> Result<T, Problems> {
        let source = parse(&self.path, text)?;
        let top = top_level(&source, PROCESS_ENVIRONMENT);
        let part = top.and_then(|top| read(&top, directory_of(&self.path)));
        source.problems().or_loaded(part)
    }
}

fn read(path: &Path) -> Result<Arc<str>, Problems> {
    let problem =
        |error: &dyn ToString| Problem::in_file(&path.display().to_string(), error.to_string());
    Ok(read_text(path).map_err(|error| problem(&error))?.into())
}

fn parse(path: &Path, text: &str) -> Result<Source, Problems> {
    Source::parse(&path.display().to_string(), text, FileFormat::Toml)
}
