//! The URL of a collection that lies below another's document, as in `people/{contact_id}/invoices`.

use crate::document::FieldPath;

/// Each variable names a field. The backend selects by it, and sets it in what is stored.
#[derive(Clone, Debug)]
pub struct SubResource(Vec<SubResourceSegment>);

#[derive(Clone, Debug)]
enum SubResourceSegment {
    Literal(String),
    Field(FieldPath),
}

/// The fields that a path gives values to.
pub type PathValues = Vec<(FieldPath, String)>;

impl SubResource {
    /// `None` unless it has a variable, and starts and ends with a name.
    pub fn parse(template: &str) -> Option<Self> {
        let segments = template.trim_matches('/').split('/').map(|segment| {
            match segment
                .strip_prefix('{')
                .and_then(|it| it.strip_suffix('}'))
            {
                Some(field) if !field.contains('.') => {
                    FieldPath::parse(field).ok().map(SubResourceSegment::Field)
                }
                _ if segment.is_empty() || segment.contains(['{', '}', '<', '>']) => None,
                _ => Some(SubResourceSegment::Literal(segment.to_owned())),
            }
        });
        let segments: Vec<_> = segments.collect::<Option<_>>()?;
        let has_variable = segments
            .iter()
            .any(|it| matches!(it, SubResourceSegment::Field(_)));
        let is_framed = matches!(
            segments.as_slice(),
            [
                SubResourceSegment::Literal(_),
                ..,
                SubResourceSegment::Literal(_)
            ]
        );
        (has_variable && is_framed).then_some(Self(segments))
    }

    /// Its segments, with `None` for each variable.
    pub fn shape(&self) -> impl Iterator<Item = Option<&str>> {
        self.0.iter().map(|segment| match segment {
            SubResourceSegment::Literal(name) => Some(name.as_str()),
            SubResourceSegment::Field(_) => None,
        })
    }

    /// `None` if the path is another.
    pub fn values_in(&self, path: &[&str]) -> Option<PathValues> {
        let mut values = PathValues::new();
        for pair in self.0.iter().zip(path) {
            match pair {
                (SubResourceSegment::Literal(name), text) if name != text => return None,
                (SubResourceSegment::Literal(_), _) => {}
                (SubResourceSegment::Field(field), text) => {
                    values.push((field.clone(), (*text).to_owned()))
                }
            }
        }
        (path.len() == self.0.len()).then_some(values)
    }
}
