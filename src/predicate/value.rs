//! The value of an operand in one request, and how two such values compare.

use std::borrow::Cow;
use std::mem::discriminant;
use std::ops::Range;

use serde_json::{Number, Value};

use crate::document::{Verdict, Written, equal, is_typed_value};

#[derive(Clone)]
pub(super) enum OperandValue<'a> {
    Text(OperandText<'a>),
    Value(Cow<'a, Value>),
    /// A value in the body, which the backend may still cast.
    Written(Written<'a>),
    Absent,
    /// It may be there, but its value is not known: unread, or sent in two ways.
    Unsettled,
}

#[derive(Clone)]
pub(super) struct OperandText<'a> {
    pub text: Cow<'a, str>,
    /// It comes from the path, and the request ignores case there.
    pub any_case: bool,
}

impl<'a> OperandValue<'a> {
    pub fn exact(text: impl Into<Cow<'a, str>>) -> Self {
        Self::Text(OperandText::exact(text))
    }

    /// The value of something that a request can repeat. The backend may read any of the copies, so
    /// they must agree. A copy that is `None` could not be read.
    pub fn agreed(mut copies: impl Iterator<Item = Option<&'a str>>) -> Self {
        match copies.next() {
            None => Self::Absent,
            Some(Some(first)) if copies.all(|copy| copy == Some(first)) => Self::exact(first),
            Some(_) => Self::Unsettled,
        }
    }

    pub fn is_known(&self) -> bool {
        matches!(self, Self::Text(_) | Self::Value(_) | Self::Written(_))
    }

    pub fn json(&self) -> Option<Cow<'_, Value>> {
        match self {
            Self::Text(text) => Some(Cow::Owned(text.text.as_ref().into())),
            Self::Value(value) => Some(Cow::Borrowed(value)),
            Self::Written(written) => Some(Cow::Borrowed(written.value)),
            Self::Absent | Self::Unsettled => None,
        }
    }

    /// Two JSON values compare by type. Text compares with the text of a scalar.
    pub fn equals(&self, other: &OperandValue<'_>) -> Verdict {
        match (self, other) {
            (Self::Written(a), OperandValue::Written(b)) => {
                let (one, back) = (
                    stored_equals(*a, &b.value.into()),
                    stored_equals(*b, &a.value.into()),
                );
                if one == back { one } else { Verdict::Unknown }
            }
            (Self::Written(written), _) => stored_equals(*written, other),
            (_, OperandValue::Written(written)) => stored_equals(*written, self),
            _ => self.equals_as_sent(other),
        }
    }

    fn equals_as_sent(&self, other: &OperandValue<'_>) -> Verdict {
        if let (Self::Value(a), OperandValue::Value(b)) = (self, other) {
            // A token has no ObjectIds, only their digits.
            if let Some((id, text)) = id_and_text(a, b).or_else(|| id_and_text(b, a)) {
                return id.eq_ignore_ascii_case(text).into();
            }
            // A backend may cast one type to the other, so neither `equals` nor its `not` may hold.
            let may_be_cast =
                discriminant(&**a) != discriminant(&**b) && !a.is_null() && !b.is_null();
            return match equal(a, b) {
                false if may_be_cast => Verdict::Unknown,
                same => same.into(),
            };
        }
        match (self.borrowed().into_text(), other.borrowed().into_text()) {
            (Some(a), Some(b)) => same(&a.text, &b.text, a.any_case || b.any_case).into(),
            _ => Verdict::Unknown,
        }
    }

    /// The elements of an array, or else the value itself.
    pub fn elements(&self) -> impl Iterator<Item = OperandValue<'_>> {
        let array = match self {
            Self::Value(value) => value.as_array(),
            Self::Written(written) if !written.may_be_reshaped() => written.value.as_array(),
            _ => None,
        };
        let elements = array.into_iter().flatten().map(move |value| match self {
            Self::Written(list) => OperandValue::Written(Written { value, ..*list }),
            _ => OperandValue::from(value),
        });
        elements.chain(array.is_none().then(|| self.borrowed()))
    }

    /// Whether `test` holds for some element of a list as it will be stored, or else for the value.
    pub fn any_element(&self, test: impl Fn(&OperandValue<'_>) -> Verdict) -> Verdict {
        let mut verdicts = self.elements().map(|element| test(&element));
        let first = verdicts.next().unwrap_or(Verdict::No);
        let any = Verdict::any([first].into_iter().chain(verdicts));
        match self {
            Self::Written(list) if any != first && list.may_be_cut_to_first() => Verdict::Unknown,
            _ => any,
        }
    }

    /// A test of its text as it will be stored, which is `text` as sent.
    pub fn test_text(&self, text: &str, holds: &dyn Fn(&str) -> bool) -> Verdict {
        match self {
            Self::Written(written) => written.test_text(text, holds),
            _ => holds(text).into(),
        }
    }

    pub fn into_text(self) -> Option<OperandText<'a>> {
        match self {
            Self::Text(text) => Some(text),
            Self::Value(Cow::Borrowed(value)) | Self::Written(Written { value, .. }) => {
                scalar_text(value).map(OperandText::exact)
            }
            Self::Value(Cow::Owned(value)) => {
                Some(OperandText::exact(scalar_text(&value)?.into_owned()))
            }
            Self::Absent | Self::Unsettled => None,
        }
    }

    pub fn borrowed(&self) -> OperandValue<'_> {
        match self {
            Self::Text(OperandText { text, any_case }) => OperandValue::Text(OperandText {
                text: Cow::Borrowed(text),
                any_case: *any_case,
            }),
            Self::Value(value) => OperandValue::from(&**value),
            Self::Written(written) => OperandValue::Written(*written),
            Self::Absent => OperandValue::Absent,
            Self::Unsettled => OperandValue::Unsettled,
        }
    }
}

impl<'a> From<&'a Value> for OperandValue<'a> {
    fn from(value: &'a Value) -> Self {
        Self::Value(Cow::Borrowed(value))
    }
}

impl<'a> OperandText<'a> {
    fn exact(text: impl Into<Cow<'a, str>>) -> Self {
        Self {
            text: text.into(),
            any_case: false,
        }
    }

    /// Whether it is a part of `whole`, which may ignore case too.
    pub fn is_in(&self, whole: &str, any_case: bool) -> bool {
        if self.any_case || any_case {
            (whole.to_ascii_lowercase()).contains(&self.text.to_ascii_lowercase())
        } else {
            whole.contains(&*self.text)
        }
    }

    pub fn slice(&self, range: Range<usize>) -> OperandValue<'a> {
        let text = match &self.text {
            Cow::Borrowed(text) => text.get(range).map(Cow::Borrowed),
            Cow::Owned(text) => text.get(range).map(|part| Cow::Owned(part.to_owned())),
        };
        let any_case = self.any_case;
        text.map_or(OperandValue::Unsettled, |text| {
            OperandValue::Text(OperandText { text, any_case })
        })
    }
}

/// Whether a value in the body equals another once the backend has stored it.
fn stored_equals(written: Written<'_>, other: &OperandValue<'_>) -> Verdict {
    let as_sent = OperandValue::from(written.value).equals_as_sent(other);
    let declared = match other {
        _ if written.types.is_empty() => None,
        OperandValue::Text(text) if text.any_case && as_sent == Verdict::Yes => None,
        OperandValue::Text(text) => written.equals_as_declared(&text.text.as_ref().into()),
        OperandValue::Value(value) => written.equals_as_declared(value),
        _ => None,
    };
    let may_differ = || match (as_sent, other) {
        (Verdict::No, OperandValue::Value(value)) => written.may_become(value),
        (Verdict::No, OperandValue::Text(other)) => (scalar_text(written.value))
            .is_some_and(|text| written.may_become_text(&text, &other.text)),
        _ => written.may_be_reshaped(),
    };
    declared.unwrap_or_else(|| {
        if may_differ() {
            Verdict::Unknown
        } else {
            as_sent
        }
    })
}

fn id_and_text<'a>(id: &'a Value, text: &'a Value) -> Option<(&'a str, &'a str)> {
    let digits = id.get("$oid").filter(|_| is_typed_value(id))?;
    digits.as_str().zip(text.as_str())
}

pub(super) fn same(a: &str, b: &str, any_case: bool) -> bool {
    if any_case {
        a.eq_ignore_ascii_case(b)
    } else {
        a == b
    }
}

/// One text for each value, however its JSON was spelled: `5`, `5.0` and `5e0` are all `5`.
fn scalar_text(value: &Value) -> Option<Cow<'_, str>> {
    match value {
        Value::String(text) => Some(text.into()),
        Value::Bool(bool) => Some(if *bool { "true" } else { "false" }.into()),
        Value::Number(number) => decimal_text(number),
        Value::Object(typed) if is_typed_value(value) => {
            let (key, text) = typed.iter().next()?;
            let text = text.as_str()?;
            match key.as_str() {
                "$oid" => Some(text.to_ascii_lowercase().into()),
                "$numberInt" | "$numberLong" => Some(text.parse::<i64>().ok()?.to_string().into()),
                _ => None,
            }
        }
        Value::Null | Value::Array(_) | Value::Object(_) => None,
    }
}

fn decimal_text(number: &Number) -> Option<Cow<'_, str>> {
    let written = number.as_str();
    Some(match number.as_f64()? {
        0.0 => "0".into(),
        double if written.contains(['.', 'e', 'E']) => double.to_string().into(),
        _ => written.into(),
    })
}
