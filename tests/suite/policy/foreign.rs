//! Files as other systems write them, each with that system's meaning.

mod baasix;
mod jxp;
mod reeeductio;
mod restheart;

use serde_json::json;

use crate::support::admin::{admin_of, root, with_admin};
use crate::support::stack::{ANY_UPSTREAM, Stack};
use crate::support::{Backend, Kind, Setup};

/// The extension of a file's name gives its format.
type File<'a> = (&'a str, &'a str);

fn listing(files: &[File<'_>]) -> Setup {
    let names = Vec::from_iter(files.iter().map(|(name, _)| *name));
    let setup = Setup::usual(ANY_UPSTREAM, json!({"acl": []})).set("policy.files", names);
    (files.iter()).fold(setup, |setup, (name, text)| setup.file(name, text))
}

fn serving(kind: Kind, files: &[File<'_>]) -> Stack {
    Stack::from_setup(Backend::fresh(kind), listing(files))
}

/// Once with the files listed, and once with each imported into a store.
fn listed_and_imported(kind: Kind, files: &[File<'_>]) -> [Stack; 2] {
    let setup = with_admin(Setup::usual(ANY_UPSTREAM, json!({"acl": []})));
    let stored = Stack::from_setup(Backend::fresh(kind), setup);
    let admin = admin_of(&stored.gateway).url();
    for (name, _) in files {
        let importer = listing(files)
            .env("DOCGATE_ADMIN_URL", &admin)
            .env("DOCGATE_ADMIN_TOKEN", &root());
        let imported = importer.run(&["import", name]);
        assert_eq!(imported.code, 0, "{imported:?}");
    }
    [serving(kind, files), stored]
}

#[track_caller]
fn assert_load_error(file: File<'_>, message: &str) {
    let upstream = [
        ("upstream.url", "http://127.0.0.1:9"),
        ("upstream.dialect", "restheart"),
    ];
    let setup = (upstream.into_iter()).fold(listing(&[file]), |setup, (key, value)| {
        setup.set(key, value)
    });
    let checked = setup.run(&["check", "--json"]);
    assert_ne!(checked.code, 0, "{checked:?}");
    assert!(checked.stdout.contains(message), "{message}: {checked:?}");
}
