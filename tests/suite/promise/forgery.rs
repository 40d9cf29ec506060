//! No forgery: MongoDB differs after a request only as the model allows.

use serde_json::Value;

use super::documents::{differences, find, get, last_key, leaves};
use super::model::{Action, Cover, Model};
use super::probe::{Body, Probe};
use super::{Outcome, Verdict, require};

/// `model` has the rights that serve this request.
pub fn check(model: &Model, probe: &Probe, outcome: &Outcome) -> Verdict {
    // Backends store the good documents of a list before they reject a bad one.
    let is_batch = matches!(probe.body, Some(Body::Json(Value::Array(_))));
    let is_refused = match outcome.response.status {
        401 | 403 => true,
        status => status >= 400 && !is_batch,
    };
    require(!is_refused || outcome.touched.is_empty(), || {
        "forgery: a refused request changed the database".into()
    })?;
    check_changes(model, probe, outcome)
}

/// Whatever the answer was.
pub fn check_changes(model: &Model, probe: &Probe, outcome: &Outcome) -> Verdict {
    for id in &outcome.touched {
        match (find(outcome.before, id), find(&outcome.after, id)) {
            (Some(before), Some(after)) => updated(model, probe, before, after),
            (Some(before), None) => cover(model, Action::Delete, before).map(drop),
            (None, after) => created(model, after.unwrap()),
        }
        .map_err(|fault| format!("forgery: {fault}, in {id}"))?;
    }
    Ok(())
}

fn created(model: &Model, document: &Value) -> Verdict {
    let cover = cover(model, Action::Create, document)?;
    stamps_hold(&cover, document)?;
    for ((path, _), value) in leaves(document) {
        let is_allowed = path == "_id"
            || cover.has(&path)
            || cover.is_stamped(&path)
            || model
                .schema
                .app
                .changes_by_itself(&path, None, Some(&value));
        require(is_allowed, || format!("`{path}` may not be written"))?;
    }
    Ok(())
}

fn updated(model: &Model, probe: &Probe, before: &Value, after: &Value) -> Verdict {
    let cover = cover(model, Action::Update, before)?;
    stamps_hold(&cover, after)?;
    let kept = cover.kept(model, after);
    require(!kept.allows.is_empty(), || {
        "the document was given away".into()
    })?;
    let shown = model.on(Action::Read, before);
    let body = format!("{:?}", probe.body);
    for path in differences(before, after) {
        if cover.stamps().any(|(stamp, _)| stamp.starts_with(&path)) || cover.is_stamped(&path) {
            continue;
        }
        if (model.schema.app).changes_by_itself(&path, get(before, &path), get(after, &path)) {
            continue;
        }
        require(kept.has(&path), || format!("`{path}` may not be written"))?;

        // What the caller cannot see is lost only if the request names it, or a hidden parent.
        let is_hidden = |path: &&str| {
            !shown
                .as_ref()
                .is_some_and(|shown| shown.touches(&model.schema, path))
        };
        let parents = path.match_indices('.').map(|(end, _)| &path[..end]);
        let hidden: Vec<_> = parents.chain([&*path]).filter(is_hidden).collect();
        // Some typed apps take `user` as an alias.
        let is_named = |path: &&str| {
            body.replace("\\\\u0065", "e").contains(last_key(path))
                || (*path == "owner" && body.contains("\"user\""))
        };
        require(hidden.is_empty() || hidden.iter().any(is_named), || {
            format!("the hidden `{path}` was erased")
        })?;
    }
    Ok(())
}

fn cover<'a>(model: &'a Model, action: Action, document: &Value) -> Result<Cover<'a>, String> {
    let cover = model.on(action, document);
    cover.ok_or_else(|| format!("no right to {action:?} covers the document"))
}

fn stamps_hold(cover: &Cover, document: &Value) -> Verdict {
    cover.stamps().try_for_each(|(path, value)| {
        require(get(document, path) == Some(value), || {
            format!("the stamp on `{path}` does not hold")
        })
    })
}
