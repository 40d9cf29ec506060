//! The spellings of an id in a URL that a backend may take for one and the same.

use super::number::Number;
use super::spelling::{any_number, any_uuid, has_digit, plain_date, uuid_text};

/// From here on a double does not hold every whole number.
const LARGEST_EXACT: f64 = 9_007_199_254_740_992.0;

/// Whether a backend may take `sent` for the id that a policy writes as `written`.
pub fn may_be_same_id(written: &str, sent: &str) -> bool {
    // Express ignores letter case, and so do ObjectIds.
    if written.eq_ignore_ascii_case(sent) {
        return true;
    }
    let same_number = |a: Number| {
        number(sent).is_some_and(|b| {
            a.compare(b).is_eq() || (a.double() == b.double() && a.double().abs() < LARGEST_EXACT)
        })
    };
    // JavaScript reads dates in too many forms to list.
    let same_date = |a| plain_date(sent).map_or_else(|| has_digit(sent), |b| a == b);
    number(written).is_some_and(same_number)
        || any_uuid(written).is_some_and(|a| any_uuid(sent) == Some(a))
        || plain_date(written).is_some_and(same_date)
}

/// Whether more than letter case can differ between two spellings of this id.
pub fn has_other_spellings(id: &str) -> bool {
    number(id).is_some() || any_uuid(id).is_some() || plain_date(id).is_some()
}

/// The usual spelling of a number or a UUID, if `id` is an unusual one.
pub fn usual_spelling(id: &str) -> Option<String> {
    let is_word = id.bytes().all(|byte| byte.is_ascii_alphabetic());
    let is_digest = id.bytes().all(|byte| byte.is_ascii_hexdigit());
    let usual = match (any_uuid(id), number(id).filter(|_| !is_word)) {
        (Some(bits), _) if !is_digest => uuid_text(bits),
        (_, Some(number)) => match number.whole() {
            Some(whole) => whole.to_string(),
            None => (number.double().abs() < LARGEST_EXACT).then(|| number.double().to_string())?,
        },
        _ => return None,
    };
    (!usual.eq_ignore_ascii_case(id)).then_some(usual)
}

fn number(text: &str) -> Option<Number> {
    any_number(text).filter(|number| number.double().is_finite() && !text.is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;

    const UUID: &str = "123e4567-e89b-42d3-a456-426614174000";

    #[test]
    fn every_spelling_that_a_cast_reads_is_the_same_id() {
        let bare = UUID.replace('-', "");
        let uuids = [
            format!("{UUID}-"),
            format!("{UUID}f"),
            format!("{UUID}zz"),
            format!("{{{UUID}}}"),
            format!("urn:uuid:{UUID}"),
            format!("{}x{UUID}", bare.replace('a', "\u{161}")),
            bare,
        ];
        let numbers = [
            "07",
            "+7",
            "7.0",
            "7.",
            "70e-1",
            "0x7",
            "0b111",
            "\u{feff}7",
            "7\u{a0}",
            "\x1c7",
            "0_7",
            "٧",
            "７",
            "7.0000000000000000001",
        ];
        for (written, spellings) in [
            (UUID, &uuids.each_ref().map(String::as_str)[..]),
            ("7", &numbers),
            ("0", &[" ", "-0"]),
            ("5000000000", &["0x12a05f200"]),
            ("9007199254740993", &["09007199254740993"]),
            ("true", &["1", "yes"]),
            ("2030-01-02", &["2030-01-02T00:00:00Z", "Jan 2 2030"]),
        ] {
            assert!(has_other_spellings(written), "{written}");
            for sent in spellings {
                assert!(may_be_same_id(written, sent), "{sent}");
            }
        }
    }

    #[test]
    fn other_ids_stay_apart() {
        for (written, sent) in [
            ("7", "70"),
            ("7", "7a"),
            ("7", "7.5"),
            ("9007199254740993", "9007199254740992"),
            (UUID, &UUID.replace("4000", "4001")),
            (UUID, &format!("{UUID}00")),
            ("2030-01-02", "2030-01-03"),
            ("nan", "inf"),
        ] {
            assert!(!may_be_same_id(written, sent), "{sent}");
        }
    }

    #[test]
    fn only_an_unusual_spelling_has_a_usual_one() {
        assert_eq!(usual_spelling("\u{feff}07").unwrap(), "7");
        assert_eq!(usual_spelling(&format!("{UUID}-")).unwrap(), UUID);
        for id in [
            "7",
            "7.5",
            "ann",
            "yes",
            UUID,
            &UUID.to_uppercase(),
            &UUID.replace('-', ""),
        ] {
            assert_eq!(usual_spelling(id), None, "{id}");
        }
    }
}
