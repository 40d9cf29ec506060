//! Where docgate means to differ from Undertow, under the names that `docs/reference/predicates.md` uses.

use super::undertow::Answer::{self, False, Rejected, True, Unknown};

/// A predicate, a request, Undertow's answer and docgate's.
type Example = (&'static str, &'static str, Answer, Answer);

#[rustfmt::skip]
pub const DIFFERENCES: &[(&str, &[Example])] = &[
    ("Absent value", &[
        ("equals(%u, %{i,X-User})", "/", True, Unknown),
        ("not equals(%{q,a}, 1)", "/", True, Unknown),
        ("not contains(value=%{c,a}, search=1)", "/", True, Unknown),
        ("not regex(pattern=a, value=%{i,A})", "/", True, Unknown),
        ("not path-template(value='/a', match=%{i,A})", "/", True, Unknown),
        ("equals(%R, '/a%u')", "/a", True, Unknown),
        ("regex('/(a)?') and not equals($1, a)", "/", True, Unknown),
    ]),
    ("Repeated value", &[
        ("not equals(%{q,a}, 1)", "/?a=1&a=2", True, Unknown),
        ("not equals(%{i,A}, 1)", "/ | A: 1 | A: 2", True, Unknown),
        ("equals(%{c,a}, 1)", "/ | Cookie: a=1; a=2", False, Unknown),
        ("equals(%{q,a}, 1)", "/?a=1&a=1", False, True),
    ]),
    ("Bracketed parameter", &[
        ("not exists(%{q,a})", "/?a%5Bb%5D=1", True, Unknown),
    ]),
    ("Line break", &[
        ("not regex('^/a/.*$')", "/a/b%0Ac", True, Unknown),
        ("regex('^/a$')", "/a%0A", True, Unknown),
    ]),
    ("Failed branch", &[
        ("(path-template('/{x}') and false or true) and equals(${x}, a)", "/a", True, Unknown),
        ("not path-template('/{x}') or equals(${x}, a)", "/a", True, Rejected),
    ]),
    ("Canonical path", &[
        ("equals(%R, '/a')", "/a/", False, True),
        ("equals(%U, '/a b')", "/a%20b", False, True),
        ("path-suffix(a)", "/a/", False, True),
        ("path-template('/a/*')", "/a/", True, False),
        ("path-template('/{x}/')", "/a", False, True),
    ]),
    ("Whole segment", &[
        ("path-template('/{x}')", "/", True, False),
        ("path-template('/{x}') and equals(${x}, a)", "/a%3F/b", True, False),
    ]),
    ("Header and cookie text", &[
        ("equals(%{i,A}, é)", "/ | A: é", False, True),
        ("equals(%{c,a}, b)", "/ | Cookie: a=b=c", True, False),
        ("equals(%{c,a}, b)", "/ | Cookie: a=\"b\"", False, True),
    ]),
    ("Never has a value", &[
        ("not exists(${x})", "/", True, Rejected),
        ("exists(%Z)", "/", True, Rejected),
        ("not path('/%u')", "/ann | Oracle-User: ann", True, Rejected),
        ("not contains(value=%R, search=%u)", "/ann | Oracle-User: ann", True, Rejected),
    ]),
    ("Not available", &[
        ("secure", "/", False, Rejected),
        ("auth-required", "/", False, Rejected),
        ("max-content-size(1)", "/", False, Rejected),
        ("min-content-size(1)", "/", False, Rejected),
        ("request-larger-than(1)", "/", False, Rejected),
        ("request-smaller-than(1)", "/ | Content-Length: 0", False, Rejected),
        ("exists(%{SCHEME})", "/", True, Rejected),
    ]),
    ("Java regex syntax", &[
        ("regex('/(?!b)')", "/a", True, Rejected),
        (r"regex('(a)\1')", "/aa", True, Rejected),
        ("regex('a++')", "/a", True, Rejected),
        ("regex('[a-z&&[^b]]')", "/a", True, Rejected),
    ]),
    ("Likely mistake", &[
        ("equals(%u)", "/", True, Rejected),
        ("method({})", "/", False, Rejected),
        ("method(value=PUT, value=GET)", "/", True, Rejected),
        ("regex(pattern=a, full-match=yes)", "/a", True, Rejected),
        ("path-template('/*/b')", "/a/c", True, Rejected),
        ("path-template('/a{x}')", "/ab", False, Rejected),
        ("'true'", "/", True, Rejected),
        ("true;", "/", True, Rejected),
    ]),
    ("Freer syntax", &[
        ("true and\n true", "/", Rejected, True),
        ("(true\nand true)", "/", Rejected, True),
        ("not not true", "/", Rejected, True),
        ("(idempotent)", "/", Rejected, True),
        ("contains(value=%R, search=',')", "/a,b", Rejected, True),
        ("contains(value=%R, search=or)", "/orders", Rejected, True),
    ]),
];
