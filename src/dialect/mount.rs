//! Where a backend's collections sit in its URL space.

/// A template such as `/api/v1/{collection}` or `/{db}/{collection}`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mount {
    /// The segments before `{collection}`; `None` is `{db}`.
    parents: Vec<Option<String>>,
}

/// A path at or below a collection.
#[derive(Debug, PartialEq, Eq)]
pub struct Mounted<'a> {
    pub db: Option<&'a str>,
    pub collection: &'a str,
    pub below: &'a [&'a str],
}

impl Mount {
    pub fn parse(template: &str) -> Result<Self, String> {
        let parents = (template.strip_suffix("/{collection}"))
            .filter(|parents| parents.is_empty() || parents.starts_with('/'))
            .ok_or("it must start with `/` and end with `/{collection}`")?;
        let parents = parents.split('/').skip(1).map(|segment| match segment {
            "{db}" => Ok(None),
            "" => Err("it has an empty segment".to_owned()),
            _ if segment.contains(['{', '}', '%', '*']) => Err(format!(
                "`{segment}` is neither a plain segment nor `{{db}}`"
            )),
            _ => Ok(Some(segment.to_owned())),
        });
        Ok(Self {
            parents: parents.collect::<Result<_, _>>()?,
        })
    }

    /// Letter case is ignored, so that no spelling of a collection's path passes for another route.
    pub fn locate<'a>(&self, segments: &'a [&'a str]) -> Option<Mounted<'a>> {
        let (parents, rest) = segments.split_at_checked(self.parents.len())?;
        let (collection, below) = rest.split_first()?;
        let mut db = None;
        for (expected, segment) in self.parents.iter().zip(parents) {
            match expected {
                None => db = Some(*segment),
                Some(literal) if literal.eq_ignore_ascii_case(segment) => {}
                Some(_) => return None,
            }
        }
        Some(Mounted {
            db,
            collection,
            below,
        })
    }

    /// The path of a collection, in the database `db` if the template has one.
    pub fn path(&self, collection: &str, db: &str) -> String {
        let parents = (self.parents.iter()).map(|parent| parent.as_deref().unwrap_or(db));
        parents
            .chain([collection])
            .flat_map(|it| ["/", it])
            .collect()
    }

    /// The segments before a collection's name, with `None` for the database's.
    pub fn shape(&self) -> impl Iterator<Item = Option<&str>> {
        self.parents.iter().map(Option::as_deref)
    }

    pub fn has_db(&self) -> bool {
        self.parents.contains(&None)
    }

    /// The path under which every collection lies; empty for the root.
    pub fn root(&self) -> String {
        self.parents
            .iter()
            .map_while(Option::as_ref)
            .flat_map(|literal| ["/", literal])
            .collect()
    }
}
