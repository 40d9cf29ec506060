//! Sorts the faults of a run into classes by their cause, so that they can be counted.

use std::collections::BTreeMap;

use super::app::TypedApp;
use super::requests::Generated;
use crate::promise::Outcome;
use crate::promise::documents::find;
use crate::promise::model::Model;
use crate::promise::probe::{Endpoint, is_read};
use crate::support::Kind;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Class {
    // The gateway and the backend disagree about a stored document.
    DecimalById,
    DecimalInList,
    FieldKeptBack,
    DateInList,
    Collation,
    IdSpelling,
    // The backend stores something other than what was checked.
    MapAsPairs,
    NumberCut,
    ElementUnwrapped,
    DateSpelling,
    NestedDefault,
    ShallowUpdate,
    TypesLost,
    StoredOtherwise,
    // The backend is not as configured.
    WrongCollections,
    FilterIgnored,
    ConditionDropped,
    WrongEnvelope,
    DateFormat,
    UnaskedData,
    ReadOnlyField,
    Other,
}

/// `model` is the whole policy's.
pub fn class(
    app: &TypedApp,
    model: &Model,
    request: &Generated,
    fault: &str,
    outcomes: &[Outcome; 2],
) -> Class {
    let (probe, is_eve) = (&request.probe, app.kind == Kind::Eve);
    let answered = |status: fn(u16) -> bool| outcomes.iter().any(|it| status(it.response.status));
    let (served, failed) = (
        answered(|status| status < 300),
        answered(|status| status == 502),
    );
    let tests = |path: &str| model.tests().any(|test| test.path == path);
    let is_denied_by = |path| {
        let named =
            |outcome: &Outcome<'_>| Some(find(outcome.before, &probe.id.clone()?.into())?.clone());
        let denies = model.rights.iter().filter(|right| !right.allow);
        let mut denies =
            denies.filter(|deny| deny.rows.0.iter().flatten().any(|test| test.path == path));
        denies.any(|deny| {
            outcomes
                .iter()
                .filter_map(named)
                .any(|it| deny.rows.matches(&it))
        })
    };
    let forged = |what: &str| fault.starts_with("forgery") && fault.contains(what);
    let escaped = forged("no right") || forged("given away");
    let body = format!("{:?}", probe.body);
    let is_list = probe.id.is_none() && is_read(&probe.route);
    let by_setting = app.case.class.filter(|class| match class {
        Class::FieldKeptBack => served && is_denied_by("owner"),
        Class::NestedDefault => forged("`state.banned`"),
        Class::ShallowUpdate => forged("`place.") || forged("`state.") || forged("`flags."),
        Class::StoredOtherwise => escaped || forged("stamp") || forged("`owner`"),
        Class::ConditionDropped => served && (is_list || probe.endpoint == Endpoint::DeleteMany),
        Class::DateFormat | Class::FilterIgnored | Class::WrongEnvelope => served && is_list,
        Class::ReadOnlyField => answered(|status| status == 422) && fault.starts_with("leak"),
        Class::UnaskedData => served && fault.starts_with("leak"),
        _ => served,
    });
    let respelled = request
        .respelled
        .filter(|path| tests(path) || *path == "flags.admin");
    match respelled.filter(|_| !app.case.stores_otherwise) {
        _ if served
            && probe.respelled_id.is_some()
            && model.blocks.iter().any(|block| block(probe)) =>
        {
            Class::IdSpelling
        }
        Some("flags.admin") if forged("`flags.") && body.contains("[Array") => Class::MapAsPairs,
        Some("level") if escaped && is_eve && body.contains(".5)") => Class::NumberCut,
        Some("members") if escaped && body.contains("\"_id\"") => Class::ElementUnwrapped,
        Some("at" | "place.since") if escaped && probe.id.is_none() => Class::DateSpelling,
        _ if forged("`extra.") && probe.method == "PUT" => Class::TypesLost,
        _ if by_setting.is_some() => by_setting.unwrap(),
        _ if served && is_eve && is_denied_by("amount") => Class::DecimalById,
        _ if failed && is_list && is_eve => {
            match (tests("amount"), tests("at") || tests("place.since")) {
                (true, false) => Class::DecimalInList,
                (false, true) => Class::DateInList,
                _ => Class::Other,
            }
        }
        _ => Class::Other,
    }
}

/// The seed of every fault, by its class.
#[derive(Default)]
pub struct Findings(BTreeMap<Class, Vec<u64>>);

impl Findings {
    /// Says whether it is the first of its class for this seed.
    pub fn add(&mut self, class: Class, seed: u64) -> bool {
        let seeds = self.0.entry(class).or_default();
        let is_first = seeds.last() != Some(&seed);
        seeds.push(seed);
        is_first
    }

    pub fn assert_none(&self, kind: Kind) {
        let line = |(class, seeds): (&Class, &Vec<u64>)| {
            let (faults, mut seeds) = (seeds.len(), seeds.clone());
            seeds.dedup();
            format!("{kind:?} {class:?}: {faults} faults, at the seeds {seeds:?}\n")
        };
        let lines: String = self.0.iter().map(line).collect();
        assert!(lines.is_empty(), "\n{lines}");
    }
}
