//! A set of fields as people and sandboxes read it.

use serde_json::Value;

use super::{FieldPath, FieldSet};

impl FieldSet {
    /// `{"include": […], "exclude": […]}`. The longest path that leads to a field says whether it
    /// is in the set, and `*` leads to all.
    pub fn describe(&self) -> Value {
        let (mut include, mut exclude) =
            (Vec::from_iter(self.rest.then(|| "*".into())), Vec::new());
        self.list_exceptions("", &mut include, &mut exclude);
        Value::from_iter([("include", include), ("exclude", exclude)])
    }

    /// The inverse of [`Self::describe`].
    pub fn described(include: Vec<String>, exclude: Vec<String>) -> Option<Self> {
        let included = include.into_iter().map(|path| (path, true));
        let mut paths: Vec<_> = included
            .chain(exclude.into_iter().map(|path| (path, false)))
            .collect();
        paths.sort_by_key(|(path, _)| (path != "*", path.len()));
        paths
            .into_iter()
            .try_fold(Self::none(), |set, (path, is_included)| {
                let named = match path.as_str() {
                    "*" => Self::all(),
                    path => Self::only([FieldPath::parse(path).ok()?]),
                };
                Some(if is_included {
                    set.union(&named)
                } else {
                    set.minus(&named)
                })
            })
    }

    /// Such as `all`, `name, price` or `all but pin`.
    pub fn in_words(&self) -> String {
        let (mut include, mut exclude) = (Vec::new(), Vec::new());
        self.list_exceptions("", &mut include, &mut exclude);
        let (include, exclude) = (include.join(", "), exclude.join(", "));
        match (self.rest, include.is_empty(), exclude.is_empty()) {
            (true, _, true) => "all".to_owned(),
            (true, true, false) => format!("all but {exclude}"),
            (true, false, false) => format!("all but {exclude}, yet {include}"),
            (false, true, _) => "none".to_owned(),
            (false, false, true) => include,
            (false, false, false) => format!("{include}, but not {exclude}"),
        }
    }

    fn list_exceptions(&self, prefix: &str, include: &mut Vec<String>, exclude: &mut Vec<String>) {
        for (key, below) in self.exceptions() {
            let path = [prefix, key].concat();
            match (self.rest, below.rest) {
                (false, true) => include.push(path),
                (true, false) => exclude.push(path),
                _ => {}
            }
            if below.exceptions.is_some() {
                below.list_exceptions(&[prefix, key, "."].concat(), include, exclude);
            }
        }
    }
}
