//! Where collections lie among the public paths, as real requests would find them.

use http::Method;

use super::route::Route;
use super::state::Gateway;
use super::target::Target;
use crate::dialect::Operation;

/// A collection's public path, decoded, and its name. A plain route has no name.
type PublicCollection = (String, Option<String>);

impl Gateway {
    /// The collection that a percent-encoded path lies in, or with dialect `http` the route itself.
    pub fn collection_at(&self, path: &str) -> Option<PublicCollection> {
        let snapshot = self.snapshot();
        let target = Target::parse(path, None, false).ok()?;
        let route = Route::find(&snapshot.upstreams, &Method::GET, &target).ok()?;
        match (route.endpoint.operation, route.endpoint.collection) {
            (Operation::Plain, _) => Some((route.path.to_owned(), None)),
            (Operation::Handler, _) | (_, None) => None,
            (_, name) => Some((route.collection_path.to_owned(), name)),
        }
    }

    /// The collection of this percent-encoded name on each upstream. `db` stands for any database.
    pub fn collections_named(&self, name: &str) -> Vec<PublicCollection> {
        let snapshot = self.snapshot();
        let places = snapshot.upstreams.iter().filter_map(|upstream| {
            let root = upstream.root.trim_end_matches('/');
            [format!("{root}/{name}"), format!("{root}/db/{name}")]
                .iter()
                .find_map(|path| self.collection_at(path))
        });
        places.filter(|(_, name)| name.is_some()).collect()
    }
}
