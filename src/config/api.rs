//! The `[upstream.api]` table.

use http::HeaderName;

use crate::dialect::{
    self, Description, Dialect, Envelope, FilterChannel, FilterSyntax, Merge, PARAMETER_KEYS, Part,
    UpdateStyle,
};
use crate::document::FieldPath;
use crate::source::{Checked, Fields, Node};

const KEYS: [&str; 12] = [
    "id",
    "filter",
    "sort",
    "select",
    "limit",
    "skip",
    "page",
    "joins",
    "envelope",
    "update",
    "put",
    "date_format",
];

/// The dialect with the table's description applied, and the table's `update` if it has one.
pub(super) fn read(
    upstream: &Fields,
    base: &'static dyn Dialect,
) -> Checked<(&'static dyn Dialect, Option<Merge>)> {
    let table = upstream.optional("api", |node| node.fields(&KEYS))?;
    let (mut description, merge) = match &table {
        Some(table) => (
            description(table),
            table.optional("update", |node| merge(node, base)),
        ),
        None => (Ok(Description::default()), Ok(None)),
    };
    if let Ok(description) = &mut description {
        add_paging(upstream, base, description);
    }
    let dialect = dialect::described(base, description?).map_err(|misfit| {
        let place = table.as_ref().unwrap_or(upstream);
        let node = place
            .get(misfit.key)
            .unwrap_or_else(|| place.node().clone());
        node.fail_with(
            format!("`api.{}` {}", misfit.key, misfit.reason),
            "`docgate init --url URL` writes a description",
        )
    })?;
    let names = dialect.profile().parameters;
    if let Some((_, (_, name))) = names
        .iter()
        .enumerate()
        .find(|(at, it)| names.iter().take(*at).any(|other| other.1 == it.1))
    {
        return Err(table
            .as_ref()
            .unwrap_or(upstream)
            .node()
            .fail(format!("the parameter `{name}` is given two meanings")));
    }
    Ok((dialect, merge?))
}

fn description(table: &Fields) -> Checked<Description> {
    let id = table.optional("id", |node| match path(node)? {
        id if id.parent().is_none() => Ok(id),
        _ => Err(node.fail("the id must be a top-level field")),
    });
    let (filter, envelope) = (
        table.optional("filter", filter),
        table.optional("envelope", envelope),
    );
    let parameters =
        PARAMETER_KEYS.map(|(key, part)| table.optional(key, |node| Ok((part, parameter(node)?))));
    let puts = [
        ("replace", false),
        ("update", true),
        ("shallow", true),
        ("deep", true),
    ];
    let put_updates = table.or("put", false, |node| node.choice("kind of PUT", &puts));
    let date_format = table.optional("date_format", Node::name);
    Ok(Description {
        id: id?,
        filter: filter?,
        parameters: parameters
            .into_iter()
            .filter_map(Result::transpose)
            .collect::<Checked<_>>()?,
        envelope: envelope?,
        put_updates: put_updates?,
        date_format: date_format?,
    })
}

/// Takes the usual paging names in `pass_parameters` for paging. They would otherwise be sent with the
/// gateway's own requests too.
fn add_paging(upstream: &Fields, base: &dyn Dialect, description: &mut Description) {
    const USUAL: [(&str, Part); 6] = [
        ("limit", Part::Limit),
        ("per_page", Part::Limit),
        ("pageSize", Part::Limit),
        ("skip", Part::Skip),
        ("offset", Part::Skip),
        ("page", Part::Page),
    ];
    let listed = upstream.get("pass_parameters");
    let listed = listed.as_ref().map(Node::value);
    let is_listed = |name: &str| {
        listed.is_some_and(|it| {
            it == name
                || it
                    .as_array()
                    .is_some_and(|all| all.iter().any(|it| it == name))
        })
    };
    for (name, part) in USUAL.into_iter().filter(|it| is_listed(it.0)) {
        let has_none = base.filtering().is_some() && base.profile().parameters.is_empty();
        if has_none
            && description
                .parameters
                .iter()
                .all(|it| it.0 != part && it.1 != name)
        {
            description.parameters.push((part, name.to_owned()));
        }
    }
}

fn filter(node: &Node) -> Checked<FilterChannel> {
    use FilterSyntax::{Brackets, ExtendedJson, Json};
    let table = node.fields(&["in", "name", "syntax"])?;
    let is_header = table.or("in", false, |node| {
        node.choice("place", &[("query", false), ("header", true)])
    });
    let syntax = table.or("syntax", Json, |node| {
        match node.choice(
            "syntax",
            &[
                ("json", Json),
                ("ejson", ExtendedJson),
                ("brackets", Brackets),
            ],
        )? {
            Brackets if matches!(is_header, Ok(true)) => {
                Err(node.fail_with("a header cannot carry brackets", "use \"json\""))
            }
            syntax => Ok(syntax),
        }
    });
    let name = table.required("name", |node| {
        if is_header? {
            header(node)
        } else {
            parameter(node)
        }
    });
    Ok(FilterChannel {
        is_header: is_header?,
        name: name?,
        syntax: syntax?,
    })
}

fn header(node: &Node) -> Checked<String> {
    const TAKEN: [&str; 11] = [
        "accept",
        "authorization",
        "connection",
        "content-",
        "cookie",
        "host",
        "if-",
        "transfer-",
        "upgrade",
        "x-forwarded-",
        "x-request-id",
    ];
    let name = HeaderName::try_from(node.name()?)
        .ok()
        .filter(|it| !TAKEN.iter().any(|start| it.as_str().starts_with(start)));
    let unusable = || {
        node.fail_with(
            "this cannot be the name of the filter's header",
            "choose one of your own, such as X-Filter",
        )
    };
    Ok(name.ok_or_else(unusable)?.to_string())
}

fn parameter(node: &Node) -> Checked<String> {
    match node.name()? {
        name if name.contains(['[', ']', '=']) => {
            Err(node.fail("the name of a parameter cannot have `[`, `]` or `=`"))
        }
        name => Ok(name),
    }
}

fn envelope(node: &Node) -> Checked<Envelope> {
    let table = node.fields(&["list", "total", "one", "keep"])?;
    let [list, total, one] = ["list", "total", "one"].map(|key| table.optional(key, path));
    let keep = table.or("keep", Vec::new(), |node| {
        node.one_or_list(|node| path(&node))
    });
    let envelope = Envelope {
        list: list?,
        total: total?,
        one: one?,
        keep: keep?,
    };
    let others = Vec::from_iter(envelope.keep.iter().chain(&envelope.total));
    let overlaps = |(at, path): (usize, &&FieldPath)| {
        (envelope
            .list
            .iter()
            .chain(&envelope.one)
            .chain(others.iter().take(at).copied()))
        .any(|it| it.starts_with(path) || path.starts_with(it))
    };
    match others.iter().enumerate().any(overlaps) {
        true => Err(node.fail(
            "`total` and each member of `keep` must lie outside the documents and each other",
        )),
        false => Ok(envelope),
    }
}

fn path(node: &Node) -> Checked<FieldPath> {
    FieldPath::parse(&node.name()?).map_err(|_| {
        node.fail_with(
            "this is not the path of a member",
            "write it as \"data.items\"",
        )
    })
}

fn merge(node: &Node, dialect: &dyn Dialect) -> Checked<Merge> {
    match dialect.writes().style {
        UpdateStyle::Merge => node.choice(
            "kind of update",
            &[("deep", Merge::Deep), ("shallow", Merge::Shallow)],
        ),
        UpdateStyle::Operators => Err(node.fail_with(
            format!(
                "`update` has no effect with the dialect `{}`",
                dialect.name()
            ),
            "remove it",
        )),
    }
}
