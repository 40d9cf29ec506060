//! Mongo-flavoured JSON: field paths, filters, updates and masks. Pure.

mod change_event;
mod claim_path;
mod fields;
mod filter;
mod identity;
mod json;
mod keys;
mod list_index;
mod mask;
mod number;
mod path;
mod path_id;
mod reference;
mod schema;
mod simd;
mod spelling;
mod template;
#[cfg(test)]
mod testing;
mod update;
mod value;
mod variable;
mod verdict;
mod weight;

pub use change_event::{ChangeEvent, ChangeKind, Difference, DocumentChange, OPERATION_TYPE};
pub use claim_path::ClaimPath;
pub use fields::FieldSet;
pub use filter::{
    Casts, Filter, FilterError, Reading, Written, all_of, conjuncts, is_vacuous, may_be_printed,
};
pub use identity::Identity;
pub use json::{
    JsonError, Packed, Syntax, json_text, parse_json, parse_json_packing, parse_json_within,
};
pub use keys::nests_deeper;
pub use list_index::{ListIndex, MAX_COMPARISONS, SHORT_LIST};
pub use mask::{
    DocumentCollector, MaskError, Masker, Shape, View, read_members, remove_fields, replace_members,
};
pub use path::{FieldPath, PathError, is_index, is_position, is_positional, root_of};
pub use path_id::{has_other_spellings, may_be_same_id, usual_spelling};
pub use reference::{LooseKey, in_every_type, values_at, values_written};
pub use schema::{FieldType, Types};
pub use spelling::{plain_date, uuid_text};
pub use template::{LookupUse, Template, TemplateKind, VariableUse};
pub use update::{Change, Operator, Update, expand_dotted, expand_top_level, set_at};
pub use value::{
    compare, date_millis, equal, has_same_order, is_object_id, is_typed_value, text_of, value_at,
};
pub use variable::{RequestProperty, Variable, Variables, is_lookup_name};
pub use verdict::Verdict;
pub use weight::{VALUE_BYTES, weight, weight_of_text};

/// A JSON object, with its keys in the order they were written.
pub type Document = serde_json::Map<String, serde_json::Value>;
