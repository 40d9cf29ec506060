//! Where the documents and counts are in RESTHeart's answers, in every representation.

use crate::dialect::envelope::DOCUMENTS;
use crate::dialect::write_result::WriteResult;
use crate::document::Shape;

/// A bare array, or a HAL envelope less its links, which repeat the filter.
pub(super) static LIST: Shape = Shape::ByKind {
    array: &DOCUMENTS,
    object: &Shape::Object(
        &[
            (
                "_embedded",
                Shape::ByKind {
                    array: &DOCUMENTS,
                    object: &Shape::Object(
                        &[("rh:doc", DOCUMENTS), ("rh:file", DOCUMENTS)],
                        &Shape::Drop,
                    ),
                },
            ),
            ("_id", Shape::Keep),
            ("_returned", Shape::Keep),
            ("_size", Shape::Keep),
            ("_total_pages", Shape::Keep),
        ],
        &Shape::Drop,
    ),
};

pub(super) static SIZE: Shape = Shape::Object(&[("_size", Shape::Keep)], &Shape::Drop);

/// Their messages can quote stored values.
const ERRORS: Shape = Shape::Array(&Shape::Object(
    &[
        ("index", Shape::Keep),
        ("httpStatus", Shape::Keep),
        ("mongodbErrorCode", Shape::Keep),
    ],
    &Shape::Drop,
));

/// The answer to a bulk write, with this shape for `modified`. HAL wraps the same counts.
macro_rules! bulk_result {
    ($modified:expr) => {
        bulk_result!(
            $modified,
            (
                "_embedded",
                Shape::Object(
                    &[(
                        "rh:result",
                        Shape::Array(&bulk_result!($modified, ("_embedded", Shape::Drop)))
                    )],
                    &Shape::Drop,
                )
            )
        )
    };
    ($modified:expr, $embedded:expr) => {
        Shape::Object(
            &[
                ("modified", $modified),
                ("inserted", Shape::Keep),
                ("deleted", Shape::Keep),
                ("matched", Shape::Keep),
                ("links", Shape::Keep),
                (
                    "_links",
                    Shape::Object(&[("rh:newdoc", Shape::Keep)], &Shape::Drop),
                ),
                ("errors", ERRORS),
                $embedded,
            ],
            &Shape::Drop,
        )
    };
}

pub(super) static BULK_RESULT: Shape = bulk_result!(Shape::Keep);
pub(super) static BULK_RESULT_UNMODIFIED: Shape = bulk_result!(Shape::Drop);

/// Only the answer to a bulk write has a body.
pub(super) fn write_result(keys: &[&str]) -> Option<WriteResult> {
    const COUNTS: [&str; 4] = ["inserted", "matched", "modified", "deleted"];
    match keys
        .strip_prefix(&["_embedded", "rh:result"])
        .unwrap_or(keys)
    {
        ["links"] | ["_links", "rh:newdoc", "href"] => Some(WriteResult::Link),
        [key] => (COUNTS.into_iter().find(|it| it == key)).map(WriteResult::Count),
        _ => None,
    }
}

const ROWS: Shape = Shape::Array(&Shape::Keep);

/// Of an aggregation. The links of HAL repeat its variables.
pub(super) static RESULTS: Shape = Shape::ByKind {
    array: &ROWS,
    object: &Shape::Object(
        &[
            (
                "_embedded",
                Shape::ByKind {
                    array: &ROWS,
                    object: &Shape::Object(&[("rh:result", ROWS)], &Shape::Drop),
                },
            ),
            ("_returned", Shape::Keep),
            ("_size", Shape::Keep),
            ("_total_pages", Shape::Keep),
        ],
        &Shape::Drop,
    ),
};
