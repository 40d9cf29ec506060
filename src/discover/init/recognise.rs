//! Tells which backend this is, and describes a hand-written one by trying the usual names.

use serde_json::Value;

use super::api::Api;
use super::locate::Listing;
use crate::dialect::{Params, encode_segment, with_query};
use crate::discover::dates;
use crate::discover::layout::{Layout, id_key};
use crate::discover::quote::{name, setting};
use crate::discover::remote::{Remote, page};
use crate::discover::sample::looks_like;
use crate::discover::site::{Asked, Failure};
use crate::document::{Document, text_of};

const FILTERS: [&str; 7] = [
    "filter",
    "where",
    "query",
    "q",
    "find",
    "conditions",
    "criteria",
];
const HEADERS: [&str; 3] = ["X-Filter", "X-Query", "X-Where"];
const LIMITS: [&str; 8] = [
    "limit",
    "per_page",
    "perPage",
    "pageSize",
    "page_size",
    "size",
    "_limit",
    "take",
];
const SKIPS: [&str; 4] = ["skip", "offset", "start", "_start"];
const PAGES: [&str; 2] = ["page", "_page"];
const SORTS: [&str; 5] = ["sort", "order", "orderBy", "sort_by", "sortBy"];
const SELECTS: [&str; 3] = ["fields", "select", "projection"];
const JOINS: [&str; 4] = ["populate", "expand", "include", "embed"];

/// `filter` is a name to try first, and whether it is a header's.
pub async fn recognise(
    mut api: Api,
    listings: &[Listing],
    filter: Option<(&str, bool)>,
) -> Asked<Api> {
    // Ids that are ObjectIds show whether a filter is cast, and two documents show paging.
    let worth = |it: &&Listing| {
        let id = id_key(&it.documents).and_then(|key| it.documents.first()?.get(key));
        (
            id.is_some(),
            id.and_then(looks_like).is_some(),
            it.documents.len().min(2),
        )
    };
    let listing = listings
        .iter()
        .max_by_key(worth)
        .ok_or_else(|| Failure::Other("there is no collection".to_owned()))?;
    let raw = Remote::new(&api.site()?, "", &listing.name);
    let first = id_key(&listing.documents)
        .and_then(|key| Some((key, listing.documents.first()?.get(key)?)));
    let mut layout = listing.layout.clone();
    if let Some((key, id)) = first {
        let one = raw.describe(&encode_segment(&text_of(id))).await?;
        layout.one = one.and_then(|it| Layout::place_of(&it, key, id));
    }
    let id = first.map(|it| it.1);
    // An app can serve `_id` as `id`, and still want `_id` in a filter.
    let own_id = first
        .filter(|it| it.0 != "_id")
        .map(|it| format!("id = {}", setting(it.0)));
    let with_ids = |api: Api| {
        Vec::from_iter(
            own_id
                .clone()
                .map(|it| api.with_line(it))
                .into_iter()
                .chain([api]),
        )
    };

    if let Some(dialect) = signature(&raw, listing, &layout).await? {
        api.dialect = dialect;
        api.layout = match dialect {
            "eve"
                if layout.list.as_deref() != Some("_items")
                    || layout.total.as_ref().is_some_and(|it| it != "_meta.total") =>
            {
                Some(Layout {
                    list: layout.list.clone(),
                    total: layout.total.clone(),
                    ..Layout::default()
                })
            }
            "restify" => Some(layout.clone()),
            _ => None,
        };
        if let Some(document) = listing.documents.first().filter(|_| dialect == "eve") {
            let served = dates::misfit(api.site()?.dialect(), document);
            api.lines.extend(served.and_then(dates::line_for));
        }
        let Some(id) = id else {
            return Ok(api);
        };
        let renamed = (filter.iter().map(|it| it.0).chain(FILTERS)).filter(|_| dialect == "eve");
        let renamed =
            renamed.map(|it| api.with_line(format!("filter = {{ name = {} }}", setting(it))));
        for candidate in [api.clone()].into_iter().chain(renamed).flat_map(with_ids) {
            if heeds_filter(&candidate, &listing.name, id).await? {
                return Ok(candidate);
            }
        }
        // A hand-written API can look like restify or Feathers by chance. If one of these two
        // ignores the filter, `probe` says why.
        if matches!(dialect, "restheart" | "eve") {
            return Ok(api);
        }
    }
    let Some(id) = id else {
        return Err(Failure::Other(match listing.documents.is_empty() {
            true => "every collection is empty, so the API's filter cannot be found; add a document first".to_owned(),
            false => format!("the documents of {} have no `_id` or `id`; write `api.id` by hand", name(&listing.name)),
        }));
    };
    (api.dialect, api.layout) = ("custom", Some(layout));
    let channels = filter
        .into_iter()
        .chain(FILTERS.map(|it| (it, false)))
        .chain(HEADERS.map(|it| (it, true)));
    for (channel, is_header) in channels {
        let place = if is_header { "header" } else { "query" };
        for syntax in ["json", "ejson", "brackets"]
            .into_iter()
            .filter(|it| !is_header || *it != "brackets")
        {
            let line = format!(
                "filter = {{ in = \"{place}\", name = {}, syntax = \"{syntax}\" }}",
                setting(channel)
            );
            for mut candidate in with_ids(api.with_line(line)) {
                if heeds_filter(&candidate, &listing.name, id).await? {
                    candidate.lines.extend(parameters(&raw, listing).await?);
                    candidate.lines.extend(joins(&raw, listings).await?);
                    return Ok(candidate);
                }
            }
        }
    }
    Err(Failure::Other(format!(
        "{} takes a filter in none of the usual ways; name it with --filter-parameter or --filter-header, \
         or have the API add the JSON in the header X-Filter to the query of each list",
        name(&listing.name)
    )))
}

async fn signature(
    raw: &Remote,
    listing: &Listing,
    layout: &Layout,
) -> Asked<Option<&'static str>> {
    let has = |answer: Option<&Value>, key: &str| answer.is_some_and(|it| it.get(key).is_some());
    let list = listing.answer.ok();
    if listing
        .answer
        .header("x-powered-by")
        .is_some_and(|it| it.contains("restheart"))
        || has(raw.describe("_size").await?.as_ref(), "_size")
    {
        return Ok(Some("restheart"));
    }
    let has_eves_fields = listing
        .documents
        .first()
        .is_some_and(|it| it.contains_key("_created") && it.contains_key("_updated"));
    if has(list, "_items") || (layout.list.is_some() && has_eves_fields) {
        return Ok(Some("eve"));
    }
    let missing = raw
        .site
        .get(&format!("{}/{}", raw.path, "0".repeat(24)))
        .await?;
    if has(missing.json.as_ref(), "className")
        || ["total", "limit", "skip", "data"]
            .iter()
            .all(|it| has(list, it))
    {
        return Ok(Some("feathers"));
    }
    let count = raw.describe("count").await?;
    let count = count.as_ref().map(|it| {
        layout
            .one
            .as_ref()
            .and_then(|key| it.get(key))
            .unwrap_or(it)
    });
    Ok(has(count, "count").then_some("restify"))
}

/// Whether one filter finds nothing, and another exactly the document that it names.
async fn heeds_filter(api: &Api, collection: &str, id: &Value) -> Asked<bool> {
    let Ok(site) = api.site() else {
        return Ok(false);
    };
    let remote = Remote::new(&site, "", collection);
    let none = match remote.finds(Remote::nothing(remote.id_field())).await {
        Err(Failure::TooLarge(_)) => return Ok(false),
        none => none?,
    };
    if none != Some(false) {
        return Ok(false);
    }
    let found = remote.list(page(Some(remote.with_id(id)), 2)).await?;
    Ok(found.is_some_and(|it| it.documents.len() == 1))
}

async fn documents(raw: &Remote, params: &[(&str, &str)]) -> Asked<Vec<Document>> {
    let params: Params = params
        .iter()
        .map(|it| (it.0.to_owned(), it.1.to_owned()))
        .collect();
    match raw.site.get(&with_query(&raw.path, &params)).await {
        Err(Failure::TooLarge(_)) => Ok(Vec::new()),
        answer => Ok(answer?.ok().and_then(Layout::of_list).unwrap_or_default().1),
    }
}

/// The first of the names that, with this value, gives a list that passes the test.
async fn first_that(
    raw: &Remote,
    names: &[&'static str],
    value: &str,
    beside: &[(&str, &str)],
    test: impl Fn(&[Document]) -> bool,
) -> Asked<Option<&'static str>> {
    for name in names {
        if test(&documents(raw, &[&[(*name, value)], beside].concat()).await?) {
            return Ok(Some(name));
        }
    }
    Ok(None)
}

async fn parameters(raw: &Remote, listing: &Listing) -> Asked<Vec<String>> {
    let (Some(key), [first, second, ..]) =
        (id_key(&listing.documents), listing.documents.as_slice())
    else {
        return Ok(vec!["# With only one document, `limit`, `skip`, `page`, `sort` and `select` could not be found.".to_owned()]);
    };
    let is = |found: &[Document], own: &Document| {
        found.first().is_some_and(|it| it.get(key) == own.get(key))
    };
    let limit = first_that(raw, &LIMITS, "1", &[], |it| it.len() == 1 && is(it, first)).await?;
    let one = Vec::from_iter(limit.map(|it| (it, "1")));
    let skip = first_that(raw, &SKIPS, "1", &one, |it| is(it, second)).await?;
    let page = first_that(raw, &PAGES, "2", &one, |it| is(it, second)).await?;
    let is_part = |found: &[Document]| {
        is(found, first) && found.first().is_some_and(|it| it.len() < first.len())
    };
    let select = first_that(raw, &SELECTS, key, &one, is_part).await?;
    let mut sort = None;
    for name in SORTS {
        let lowest = documents(raw, &[&[(name, key)], one.as_slice()].concat()).await?;
        let differs = |found: &[Document]| {
            !found.is_empty() && lowest.first().is_some_and(|it| !is(found, it))
        };
        sort = first_that(raw, &[name], &format!("-{key}"), &one, differs).await?;
        if sort.is_some() {
            break;
        }
    }
    let found = [
        ("limit", limit),
        ("skip", skip),
        ("page", page),
        ("sort", sort),
        ("select", select),
    ];
    Ok(found
        .iter()
        .filter_map(|(key, name)| Some(format!("{key} = \"{}\"", (*name)?)))
        .collect())
}

/// The parameter that turns an id into its document.
async fn joins(raw: &Remote, listings: &[Listing]) -> Asked<Option<String>> {
    let references = listings.iter().flat_map(|listing| {
        let fields = listing.documents.first().into_iter().flatten();
        let ids = fields.filter(|it| {
            !["_id", "id"].contains(&it.0.as_str()) && looks_like(it.1) == Some("objectId")
        });
        ids.map(move |it| (&listing.name, it.0))
    });
    for (collection, field) in references.take(5) {
        let is_joined = |found: &[Document]| {
            found
                .iter()
                .any(|it| it.get(field).is_some_and(Value::is_object))
        };
        if let Some(name) =
            first_that(&raw.beside(collection), &JOINS, field, &[], is_joined).await?
        {
            return Ok(Some(format!("joins = \"{name}\"")));
        }
    }
    Ok(None)
}
