//! The names and formats that an Eve app can change.

use super::dates::DateFormat;
use crate::dialect::behaviour::{History, Profile};
use crate::dialect::description::{Description, DescriptionError, FilterSyntax, leaked};
use crate::dialect::envelope::DOCUMENTS;
use crate::document::Shape;

#[derive(Debug)]
pub(in crate::dialect) struct Settings {
    pub(super) profile: Profile,
    /// `ITEMS` and `META`.
    pub(super) items: &'static str,
    pub(super) meta: &'static str,
    pub(super) list: &'static Shape,
    pub(super) inserted: Shape,
    pub(super) history: History,
    pub(super) dates: DateFormat,
}

pub(super) const LINK: Shape = Shape::Object(
    &[("href", Shape::Link), ("title", Shape::Keep)],
    &Shape::Drop,
);

const KEYS: [&str; 9] = [
    "id",
    "filter",
    "envelope",
    "date_format",
    "sort",
    "select",
    "limit",
    "page",
    "joins",
];
const ITEMS: &str = "_items";
const META: &str = "_meta";

impl Settings {
    pub(super) fn usual(profile: Profile) -> Self {
        Self::new(profile, ITEMS, META, DateFormat::USUAL)
    }

    /// `None` if the description says nothing.
    pub(super) fn described(
        usual: &Profile,
        description: &Description,
    ) -> Result<Option<Self>, DescriptionError> {
        if !description.limited_to(&KEYS, usual.name)? {
            return Ok(None);
        }
        if description
            .filter
            .as_ref()
            .is_some_and(|it| it.is_header || it.syntax != FilterSyntax::Json)
        {
            return Err(DescriptionError::of(
                "filter",
                "can only give the `name` of Eve's `QUERY_WHERE`",
            ));
        }
        let envelope = description.envelope.clone().unwrap_or_default();
        let items = envelope.list.as_ref().map_or(ITEMS, |it| it.as_str());
        let meta =
            (envelope.total.as_ref()).map_or(Some(META), |it| it.as_str().strip_suffix(".total"));
        let is_eves = |meta: &&str| {
            !(meta.contains('.') || items.contains('.'))
                && envelope.one.is_none()
                && envelope.keep.is_empty()
        };
        let meta = meta.filter(is_eves).ok_or_else(|| {
            DescriptionError::of("envelope", "can only give Eve's `ITEMS` as `list`, and its `META` as in `total = \"_meta.total\"`")
        })?;
        let dates =
            (description.date_format.as_deref()).map_or(Some(DateFormat::USUAL), DateFormat::parse);
        let dates = dates.ok_or_else(|| {
            DescriptionError::of(
                "date_format",
                "may have only %Y %y %m %d %H %M %S %f %a %A %b %B and %z",
            )
        })?;
        Ok(Some(Self::new(
            description.applied_to(usual),
            leaked(items),
            leaked(meta),
            dates,
        )))
    }

    fn new(profile: Profile, items: &'static str, meta: &'static str, dates: DateFormat) -> Self {
        let documents = || (items, Shape::Required(&DOCUMENTS));
        let members = vec![
            documents(),
            (meta, Shape::Keep),
            ("_links", Shape::Object(&[], &LINK)),
        ];
        let list = &*Box::leak(Box::new(Shape::Object(members.leak(), &Shape::Drop)));
        Self {
            profile,
            items,
            meta,
            list,
            inserted: Shape::Object(
                vec![documents(), ("_status", Shape::Keep)].leak(),
                &Shape::Drop,
            ),
            history: History {
                number: "_version",
                latest: "_latest_version",
                // Without `HATEOAS`, the versions are a bare list.
                shape: Box::leak(Box::new(Shape::ByKind {
                    array: &DOCUMENTS,
                    object: list,
                })),
            },
            dates,
        }
    }
}
