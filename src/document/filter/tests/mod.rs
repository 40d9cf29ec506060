//! What MongoDB cannot be asked. `Reading::Exact` is compared with it in `tests/suite/oracles`.

mod long_lists;
mod readings;

use super::{Casts, Filter, FilterError, Reading};
use crate::document::Verdict::{self, No, Unknown, Yes};
use crate::document::testing::{document, paths, shell, types};

fn filter(text: &str) -> Filter {
    Filter::parse(&shell(text)).unwrap()
}

/// `ID` stands for the hex digits of an ObjectId, and `CAPS` for the same in upper case.
/// `GUID1` and `GUID2` are UUIDs.
fn check(reading: Reading, cases: &[(&str, &str, Verdict)]) {
    check_typed(reading, "", cases);
}

fn check_typed(reading: Reading, declared: &str, cases: &[(&str, &str, Verdict)]) {
    let expand = |text: &str| {
        text.replace("GUID1", "123e4567-e89b-42d3-a456-426614174000")
            .replace("GUID2", "923e4567-e89b-42d3-a456-426614174000")
            .replace("CAPS", "ABCDEF012345678901234567")
            .replace("ID", "abcdef012345678901234567")
    };
    for (query, text, expected) in cases {
        let verdict =
            filter(&expand(query)).test_typed(&document(&expand(text)), reading, &types(declared));
        assert_eq!(verdict, *expected, "{query} on {text}, {reading:?}");
    }
}

#[test]
fn an_exact_reading_tells_types_apart() {
    check(
        Reading::Exact,
        &[
            ("{a:ObjectId('ID')}", "{a:{$oid:'CAPS'}}", Yes),
            ("{a:ObjectId('ID')}", "{a:'ID'}", No),
            ("{a:{$ne:10}}", "{a:'10'}", Yes),
            ("{'a.b':null}", "{a:[{b:1},{}]}", Yes),
            ("{'a.b':null}", "{a:[1]}", No),
            (
                "{a:{$ref:'c',$id:1}, $comment:'x'}",
                "{a:{$ref:'c',$id:1}}",
                Yes,
            ),
            ("{a:{$elemMatch:{$id:1}}}", "{a:[{$ref:'c',$id:1}]}", Yes),
        ],
    );
}

#[test]
fn a_rendered_string_compares_as_the_id_or_date_it_prints() {
    check(
        Reading::Rendered,
        &[
            ("{a:ObjectId('CAPS')}", "{a:['x','ID']}", Yes),
            ("{a:{$nin:[ObjectId('ID')]}}", "{a:'ID'}", No),
            ("{a:{b:[ObjectId('ID')]}}", "{a:{b:['ID']}}", Yes),
            (
                "{a:{$gt:ISODate('2020-01-01')}}",
                "{a:'2020-01-01T00:00:00.001Z'}",
                Yes,
            ),
            (
                "{a:{$lt:ISODate('2020-01-01')}}",
                "{a:'Wed, 01 Jan 2020 00:00:00 GMT'}",
                No,
            ),
            ("{a:{$lt:ISODate('2020-01-01')}}", "{a:'soon'}", No),
            ("{a:'CAPS'}", "{a:'ID'}", Unknown),
            ("{a:10}", "{a:'10'}", No),
            ("{a:{$type:'objectId'}}", "{a:'ID'}", Unknown),
            ("{a:{$type:'double'}}", "{a:1}", Unknown),
            ("{a:{$type:'number'}}", "{a:1}", Yes),
            ("{a:{$type:'string'}}", "{a:'x'}", Yes),
        ],
    );
}

#[test]
fn what_a_cast_could_change_is_unknown() {
    check(
        Reading::Incoming(Casts::JavaScript),
        &[
            ("{a:{$ne:10}}", "{a:'10'}", Unknown),
            ("{a:{$ne:true}}", "{a:1}", Unknown),
            ("{a:{$nin:['5']}}", "{a:5}", Unknown),
            ("{a:{$ne:'x'}}", "{a:{_id:'x'}}", Unknown),
            ("{a:{$ne:'x'}}", "{a:[['x']]}", Unknown),
            ("{a:{$ne:['x']}}", "{a:'x'}", Unknown),
            ("{a:{$ne:[1]}}", "{a:['1']}", Unknown),
            ("{a:{$ne:{b:1,c:2}}}", "{a:{c:2,b:1}}", Unknown),
            ("{a:{$ne:'ID'}}", "{a:'CAPS'}", Unknown),
            ("{a:{$ne:'10'}}", "{a:' 0xA'}", Unknown),
            ("{a:{$gt:'10'}}", "{a:'9'}", Unknown),
            ("{a:{$ne:'true'}}", "{a:'yes'}", Unknown),
            ("{a:{$ne:null}}", "{a:''}", Unknown),
            ("{a:{$ne:'2020-01-01'}}", "{a:'January 1, 2020'}", Unknown),
            (
                "{a:{$ne:ISODate('2020-01-01')}}",
                "{a:1577836800000}",
                Unknown,
            ),
            (
                "{a:{$gt:9007199254740992}}",
                "{a:9007199254740993}",
                Unknown,
            ),
            ("{'a.0':{$ne:'x'}}", "{a:'x'}", Unknown),
            ("{'a.0.b':{$ne:1}}", "{a:{b:1}}", Unknown),
            ("{'a.b':{$ne:1}}", "{a:[[{b:1}]]}", Unknown),
            ("{a:{$type:'string'}}", "{a:'1'}", Unknown),
            ("{a:{$size:1}}", "{a:'x'}", Unknown),
            ("{a:{$not:{$elemMatch:{b:1}}}}", "{a:{b:1}}", Unknown),
            ("{a:{$not:/^5/}}", "{a:5}", Unknown),
            ("{a:{$not:{$mod:[2,0]}}}", "{a:'4'}", Unknown),
        ],
    );
}

#[test]
fn an_ordinary_body_gets_a_plain_answer() {
    check(
        Reading::Incoming(Casts::JavaScript),
        &[
            ("{a:'x'}", "{a:['x',5]}", Yes),
            ("{a:{$ne:'x'}}", "{a:['y']}", Yes),
            ("{a:{$ne:10}}", "{a:11}", Yes),
            ("{a:{$ne:10}}", "{a:null}", Yes),
            ("{a:{$ne:10}}", "{}", Yes),
            ("{a:{$ne:null}}", "{a:5}", Yes),
            ("{a:'7'}", "{a:'8'}", No),
            ("{a:ObjectId('ID')}", "{a:'CAPS'}", Yes),
            (
                "{a:{$gt:ISODate('2020-01-01')}}",
                "{a:'2021-01-01T00:00:00Z'}",
                Yes,
            ),
            ("{a:{b:[1]}}", "{a:{b:[1]}}", Yes),
            ("{'a.b':{$lt:5}}", "{a:[{b:1}]}", Yes),
            ("{a:{$size:1, $not:/^x/}}", "{a:['y']}", Yes),
        ],
    );
}

#[test]
fn an_operator_the_matcher_lacks_is_named_and_unknown() {
    for (query, operator) in [
        ("{$expr:{$eq:['$a',1]}}", "$expr"),
        ("{$nor:[{$where:'1'}]}", "$where"),
        ("{a:{$not:{$bitsAllSet:1}}}", "$bitsAllSet"),
        ("{a:{$near:[0,0], $maxDistance:1}}", "$near"),
        ("{a:/(?=x)/}", "$regex"),
        ("{a:/x$y/}", "$regex"),
        ("{a:/((x{999}){999}){999}/}", "$regex"),
    ] {
        assert_eq!(filter(query).unsupported(), Some(operator));
        check(Reading::Exact, &[(query, "{a:'x'}", Unknown)]);
    }
    check(
        Reading::Exact,
        &[
            ("{$or:[{$where:'1'},{a:1}]}", "{a:1}", Yes),
            ("{$where:'1', a:2}", "{a:1}", No),
        ],
    );
}

#[test]
fn everyday_regexes_are_supported_with_their_pcre_meaning() {
    check(
        Reading::Exact,
        &[
            (
                r"{a:/^[\w.-]+@example\.com$/i}",
                "{a:'Ann.B@EXAMPLE.com'}",
                Yes,
            ),
            ("{a:/(?i)^store.*/}", "{a:'STORE 1'}", Yes),
            ("{a:/^(ab$|c)/}", r"{a:'ab\n'}", Yes),
            ("{a:/^b$/m}", r"{a:'a\nb\nc'}", Yes),
            (r"{a:/^\d{1,3}/}", "{a:'٣'}", No),
            (r"{a:/\bx/}", "{a:'éx'}", Yes),
        ],
    );
}

#[test]
fn fields_are_all_that_the_outcome_depends_on() {
    for (query, expected) in [
        ("{}", ""),
        (
            "{$or:[{a:1},{$nor:[{'b.0':{$size:1}}]}], a:{$all:[]}}",
            "a b.0",
        ),
        ("{a:{$geoWithin:{}}, b:{$bitsAnySet:1}}", "a b"),
        ("{a:{$elemMatch:{b:1, c:{$ne:1}}}}", "a.b a.c"),
        (
            "{a:{$not:{$all:[{$elemMatch:{b:{$elemMatch:{c:1}}}}]}}}",
            "a.b.c",
        ),
        ("{a:{$elemMatch:{b:1}, $size:1}}", "a a.b"),
        ("{a:{$elemMatch:{b:null}}}", "a"),
        ("{a:{$elemMatch:{$or:[{b:1},{c:{$exists:false}}]}}}", "a"),
        ("{a:{$elemMatch:{}}}", "a"),
        ("{a:{$elemMatch:{$gt:1}}}", "a"),
    ] {
        assert_eq!(filter(query).fields(), Ok(paths(expected)), "{query}");
    }
    for (query, operator) in [
        ("{$text:{$search:'x'}}", "$text"),
        ("{a:1, $and:[{$jsonSchema:{}}]}", "$jsonSchema"),
        (
            "{a:{$size:1, $elemMatch:{$elemMatch:{$where:'1'}}}}",
            "$where",
        ),
    ] {
        assert_eq!(filter(query).fields(), Err(operator));
    }
}

#[test]
fn a_malformed_filter_is_refused_with_the_cause() {
    for (query, error) in [
        ("[]", "a filter must be an object"),
        (
            "{a:{$exist:1}}",
            "unknown operator `$exist`; the nearest one allowed here is `$exists`",
        ),
        (
            "{$AND:[]}",
            "unknown operator `$AND`; the nearest one allowed here is `$and`",
        ),
        (
            "{a:{$gt:1, lt:2}}",
            "unknown operator `lt`; the nearest one allowed here is `$lt`",
        ),
        ("{$or:[]}", "`$or` takes a list of one or more filters"),
        ("{a:{$in:1}}", "`$in` takes a list"),
        (
            "{a:{$not:{}}}",
            "`$not` takes operators or a regular expression",
        ),
        ("{a:{$exists:'false'}}", "`$exists` takes true or false"),
        (
            "{a:{$options:'i'}}",
            "`$options` takes a `$regex` beside it",
        ),
        (
            "{a:{$regex:'x', $options:'g'}}",
            "`$options` takes the letters i, m, s, u and x, given once",
        ),
        (
            "{a:{$oid:'x'}}",
            "`$oid` stands inside a value but is not well-formed extended JSON",
        ),
        (
            "{a:{b:1, $gt:2}}",
            "`$gt` stands inside a value but is not well-formed extended JSON",
        ),
        (
            "{'a..b':1}",
            r#""a..b" is not a field path: it has an empty part"#,
        ),
    ] {
        assert_eq!(Filter::parse(&shell(query)).unwrap_err().to_string(), error);
    }
}

#[test]
fn the_deepest_filters_fit_on_the_stack() {
    let nest = |open: &str, inner: &str, close: &str, times: usize| {
        format!("{}{inner}{}", open.repeat(times), close.repeat(times))
    };
    let value = nest("{a:", "1", "}", 150);
    let query = |times| nest("{a:{$elemMatch:", &value, "}}", times);
    check(
        Reading::Exact,
        &[(&query(50), &nest("{a:[", &value, "]}", 50), Yes)],
    );
    assert_eq!(
        filter(&query(50)).fields(),
        Ok(paths(&nest("a.", "a", "", 50)))
    );
    for deeper in [
        query(51),
        format!("{{a:{}}}", nest("{$not:", "/x/", "}", 200)),
    ] {
        assert_eq!(
            Filter::parse(&shell(&deeper)).unwrap_err(),
            FilterError::TooDeep
        );
    }
}
