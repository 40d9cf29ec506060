//! A codec for each backend: it decodes HTTP into a [`DataRequest`], encodes one back, and says
//! where the documents are in an answer. Pure. No other folder but `discover` knows a backend's
//! spellings.
//!
//! A backend is one module that implements [`Dialect`], and a row in [`ALL`].

mod behaviour;
#[cfg(test)]
pub mod bracketed;
mod brackets;
mod codec;
mod custom;
mod description;
mod endpoint;
mod envelope;
mod eve;
mod feathers;
mod fields;
mod layouts;
mod mount;
mod params;
mod parse;
mod pipelines;
mod plain;
mod plain_json;
mod request;
mod restheart;
mod restify;
mod sub_resource;
mod write_result;

pub use behaviour::{
    FieldRules, Filtering, FindBy, History, LostTypes, Merge, Nesting, SchemaCast, Typing,
    UpdateRejection, UpdateStyle, Versions,
};
pub use brackets::{MAX_ITEMS, SOME_OBJECT};
pub use codec::Dialect;
pub use description::{
    Description, Envelope, FilterChannel, FilterSyntax, PARAMETER_KEYS, described,
};
pub use endpoint::{Endpoint, Existence, Operation, Reach, SpecialNames, StoredPipeline};
pub use envelope::{ONE_OR_MANY, documents_in, documents_in_mut, in_envelope};
pub use fields::SystemFields;
pub use mount::{Mount, Mounted};
pub use params::{Params, encode_segment, has_escape, parse_params, percent_decode, with_query};
pub use parse::{malformed, not_allowed, parameter};
pub use pipelines::{PipelineCall, Pipelines};
pub use request::{DataRequest, Direction, Encoded, Join, Part, Version};
pub use sub_resource::{PathValues, SubResource};
pub use write_result::WriteResult;

pub const ALL: [&dyn Dialect; 6] = [
    &restheart::Restheart,
    &eve::Eve(None),
    &restify::Restify(None),
    &feathers::Feathers(None),
    &custom::Custom(None),
    &plain::Plain,
];

/// Whether the log may show a parameter whole, as it holds no secret on any backend.
pub fn is_loggable(name: &str, value: Option<&str>) -> bool {
    // A longer number could be a secret that was sent under a paging parameter's name.
    let is_small = value.is_some_and(|it| it.len() <= 5 && it.bytes().all(|b| b.is_ascii_digit()));
    let is_paging = |part| matches!(part, Some(Part::Limit | Part::Page | Part::Skip));
    (ALL.iter()).any(|it| (is_small && is_paging(it.part_of(name))) || it.is_loggable(name, value))
}
