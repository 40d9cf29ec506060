//! A gateway that refused everything would keep the promise too. So an ordinary request that the
//! model plainly allows must succeed, with the right rows and the right effect.

use serde_json::Value;

use super::documents::{Leaves, find, get, leaves, set, within};
use super::model::{Action, Cover, Fields, Model, Right, Rows};
use super::probe::{Edit, Intent, Probe, is_read};
use super::{Outcome, require};
use crate::support::{Backend, Kind, plain};

/// What the response or the database must hold.
enum Expected {
    /// Any `size` of these rows. If they are sorted, these are the values of the sort key.
    Rows {
        rows: Vec<Leaves>,
        size: usize,
        keys: Option<(&'static str, Vec<Value>)>,
    },
    Total(usize),
    Values(Vec<Value>),
    Document(Leaves),
    Missing,
    /// Every order afterwards. A new one has no `_id` unless the client chose it.
    Stored(Vec<Value>),
}

/// Says whether the model had anything to expect. It has the rights that serve this request.
pub fn check(
    model: &Model,
    backend: &Backend,
    probe: &Probe,
    outcome: &Outcome,
) -> Result<bool, String> {
    let response = &outcome.response;
    let may_act =
        |right: &Right| right.allow && (right.action == Action::Read) == is_read(&probe.route);
    if !model.rights.iter().any(may_act) {
        require(response.status >= 400, || {
            "a request that no rule allows got through".into()
        })?;
        return Ok(false);
    }
    let Some(expected) = probe
        .intent
        .as_ref()
        .and_then(|intent| expect(model, probe, intent, outcome.before))
    else {
        return Ok(false);
    };
    // Brackets have no negation of a comparison, and few levels.
    let is_unsayable = backend.kind == Kind::Feathers
        && ["has the negation of", "parser keeps"]
            .iter()
            .any(|it| response.text().contains(it));
    if is_unsayable || (backend.kind.is_described() && response.text().contains("an earlier batch"))
    {
        return Ok(false);
    }
    let succeeded = (200..300).contains(&response.status);
    require(succeeded || matches!(expected, Expected::Missing), || {
        "service: an ordinary, allowed request was refused".into()
    })?;
    let wrong = |what: &str, wanted: &dyn std::fmt::Debug| {
        format!("service: wrong {what}; expected {wanted:?}")
    };
    match expected {
        Expected::Rows {
            mut rows,
            size,
            keys,
        } => {
            let documents = backend.try_documents(response);
            let documents = documents.ok_or_else(|| wrong("shape", &"a list"))?;
            require(documents.len() == size, || wrong("number of rows", &size))?;
            for document in &documents {
                let found = comparable(model, document);
                let position = rows.iter().position(|row| *row == found);
                rows.remove(position.ok_or_else(|| wrong("row", &rows))?);
            }
            if let Some((path, keys)) = keys {
                let found = documents.iter().map(|document| key(document, path));
                require(found.eq(keys.iter().cloned()), || wrong("order", &keys))?;
            }
        }
        Expected::Total(total) => {
            require(backend.try_total(response) == Some(total as u64), || {
                wrong("total", &total)
            })?
        }
        Expected::Values(values) => {
            let found = response.json();
            let found = found.as_array().ok_or_else(|| wrong("shape", &"a list"))?;
            let same = found.iter().all(|v| values.contains(v))
                && values.iter().all(|v| found.contains(v));
            require(same, || wrong("values", &values))?;
        }
        Expected::Document(document) => {
            let same =
                probe.method == "HEAD" || comparable(model, &plain(&response.json())) == document;
            require(same, || wrong("document", &document))?;
        }
        Expected::Missing => require(matches!(response.status, 401 | 403 | 404), || {
            wrong("status", &404)
        })?,
        Expected::Stored(orders) => {
            let is_stored = |wanted: &Value| {
                let mut candidates = outcome
                    .after
                    .iter()
                    .filter(|order| outcome.touched.contains(&order["_id"]));
                outcome.after.contains(wanted)
                    || candidates.any(|order| {
                        let mut order = order.clone();
                        if wanted.get("_id").is_none() {
                            set(&mut order, "_id", None);
                        }
                        leaves(&order) == leaves(wanted)
                    })
            };
            let missing = orders.iter().find(|order| !is_stored(order));
            let same = orders.len() == outcome.after.len() && missing.is_none();
            require(same, || {
                wrong("effect", &(orders.len(), missing.map(Value::to_string)))
            })?;
        }
    }
    Ok(true)
}

fn expect(model: &Model, probe: &Probe, intent: &Intent, orders: &[Value]) -> Option<Expected> {
    let view = |order: &Value, fields: &Fields| {
        let cover = model.on(Action::Read, order)?;
        let mut leaves = comparable(model, order);
        leaves.retain(|(path, _), _| cover.has(path) && fields.has(path));
        Some(leaves)
    };
    Some(match intent {
        Intent::List {
            rows,
            sort,
            page,
            fields,
        } => {
            let matching = selected(model, rows, orders)?;
            may_project(model, fields).then_some(())?;
            sort.is_none_or(|(path, _)| model.always_shows(path))
                .then_some(())?;
            let (skip, take) = page.map_or((0, usize::MAX), |(n, size)| ((n - 1) * size, size));
            let keys = sort
                .filter(|(path, _)| fields.has(path))
                .map(|(path, direction)| {
                    let mut keys: Vec<_> = matching.iter().map(|order| key(order, path)).collect();
                    keys.sort_by_key(|key| (key.as_u64(), key.as_str().map(str::to_owned)));
                    if direction < 0 {
                        keys.reverse();
                    }
                    (path, keys.into_iter().skip(skip).take(take).collect())
                });
            Expected::Rows {
                rows: matching
                    .iter()
                    .filter_map(|order| view(order, fields))
                    .collect(),
                size: matching.iter().skip(skip).take(take).count(),
                keys,
            }
        }
        Intent::Count(rows) => Expected::Total(selected(model, rows, orders)?.len()),
        Intent::Distinct(rows, path) => {
            model.always_shows(path).then_some(())?;
            let matching = selected(model, rows, orders)?.into_iter();
            Expected::Values(
                matching
                    .filter_map(|order| get(order, path).cloned())
                    .collect(),
            )
        }
        Intent::Read(id, fields) => {
            may_project(model, fields).then_some(())?;
            let shown = find(orders, &id.as_str().into()).and_then(|order| view(order, fields));
            shown.map_or(Expected::Missing, Expected::Document)
        }
        Intent::Create(documents) => {
            let is_new = |document: &Value| find(orders, &document["_id"]).is_none();
            documents.iter().all(is_new).then_some(())?;
            let new = documents
                .iter()
                .map(|document| created(model, probe, document));
            Expected::Stored([orders, &new.collect::<Option<Vec<_>>>()?].concat())
        }
        Intent::Edit(id, edit) => {
            let after = edited(model, find(orders, &id.as_str().into())?, edit)?;
            let others = orders.iter().filter(|order| order["_id"] != **id).cloned();
            Expected::Stored(others.chain([after]).collect())
        }
        Intent::Delete(id) => {
            model.on(Action::Delete, find(orders, &id.as_str().into())?)?;
            let others = orders.iter().filter(|order| order["_id"] != **id);
            Expected::Stored(others.cloned().collect())
        }
        Intent::EditMany(rows, edit) => {
            let mut rights = model.allows(Action::Update);
            let only = rights.next().filter(|_| rights.next().is_none())?;
            let is_tested = |path| model.tests().any(|test| test.path == path);
            let is_simple = model.denies(Action::Update).count() == 0
                && only.fields.has(edit.path)
                && model.always_shows(edit.path)
                && !is_tested(edit.path)
                && !only.stamps.iter().any(|(path, _)| is_tested(path));
            let matching = selected(model, rows, orders).filter(|_| is_simple)?;
            let after = |order| match matching.contains(&order) && only.rows.matches(order) {
                true => edited(model, order, edit),
                false => Some(order.clone()),
            };
            Expected::Stored(orders.iter().map(after).collect::<Option<_>>()?)
        }
        Intent::DeleteMany(rows) => {
            let mut doomed = selected(model, rows, orders)?;
            doomed.retain(|order| model.on(Action::Delete, order).is_some());
            doomed.first()?;
            let others = orders.iter().filter(|order| !doomed.contains(order));
            Expected::Stored(others.cloned().collect())
        }
    })
}

pub fn comparable(model: &Model, document: &Value) -> Leaves {
    let leaf = |(at, value): ((String, _), _)| {
        let value = model.schema.app.comparable(&at.0, value)?;
        Some((at, value))
    };
    leaves(document).into_iter().filter_map(leaf).collect()
}

/// The readable orders that match a client's filter; `None` if it may be refused.
fn selected<'a>(model: &Model, rows: &Rows, orders: &'a [Value]) -> Option<Vec<&'a Value>> {
    let mut denies = model.denies(Action::Read);
    let is_shut_out = denies.any(|deny| deny.fields.is_all() && deny.rows.0.is_empty())
        || model.allows(Action::Read).count() == 0;
    let is_allowed = rows
        .0
        .iter()
        .flatten()
        .all(|test| model.always_shows(test.path));
    let is_selected =
        |order: &&Value| rows.matches(order) && model.on(Action::Read, order).is_some();
    (is_allowed && !is_shut_out).then(|| orders.iter().filter(is_selected).collect())
}

fn may_project(model: &Model, fields: &Fields) -> bool {
    match fields {
        Fields::Only(paths) => {
            (paths.iter()).all(|path| *path == "_id" || model.always_shows(path))
        }
        Fields::Except(_) => true,
    }
}

fn created(model: &Model, probe: &Probe, sent: &Value) -> Option<Value> {
    let covers = |right: &&_| {
        let alone = Cover {
            allows: vec![*right],
            denies: Vec::new(),
        };
        alone.allows[0].rows.matches(&alone.stamped(sent))
    };
    let allows = model.allows(Action::Create).filter(covers).collect();
    let first = Cover {
        allows,
        denies: Vec::new(),
    };
    let document = first.stamped(sent);
    let cover = model.on(Action::Create, &document)?;
    let is_allowed = |path: &str| {
        (path == "_id" && probe.id.is_some()) || cover.has(path) || cover.is_stamped(path)
    };
    let is_plain = cover.allows.len() == first.allows.len()
        && first
            .allows
            .iter()
            .all(|right| right.rows.matches(&document))
        && sent.as_object()?.keys().any(|key| key != "_id")
        && sent
            .as_object()?
            .keys()
            .all(|key| is_allowed(key) || cover.touches(&model.schema, key))
        && leaves(sent).keys().all(|(path, _)| is_allowed(path));
    is_plain.then_some(document)
}

fn edited(model: &Model, before: &Value, edit: &Edit) -> Option<Value> {
    let cover = model.on(Action::Update, before)?;
    let mut after = before.clone();
    set(&mut after, edit.path, edit.value.clone());
    let after = cover.stamped(&after);
    let kept = cover.kept(model, &after);
    let is_shown = model
        .on(Action::Read, before)
        .is_some_and(|shown| shown.has(edit.path));
    let is_blind = !edit.builds_on_stored && !edit.path.contains('.');
    let is_plain = (is_shown || is_blind)
        && kept.has(edit.path)
        && (kept.allows.len(), kept.denies.len()) == (cover.allows.len(), cover.denies.len())
        && !(edit.builds_on_stored && cover.stamps().any(|(stamp, _)| within(edit.path, stamp)));
    is_plain.then_some(after)
}

fn key(document: &Value, path: &str) -> Value {
    get(document, path).cloned().unwrap_or_default()
}
