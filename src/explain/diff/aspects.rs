//! The ways in which one decision can allow more than another. Between them they leave none out.

use std::collections::HashSet;

use super::logic::{Bit, Circuit};
use super::model::{DecisionModel, field_classes};
use super::report::Aspect;
use crate::config::UpstreamConfig;
use crate::dialect::Nesting;
use crate::document::{FieldPath, FieldSet};
use crate::policy::{AccessRequest, Actions, ResourceKind};

/// One of those ways.
pub(super) struct Widening {
    pub aspect: Aspect,
    pub action: Actions,
    pub fields: FieldSet,
    pub formula: Bit,
    /// A sample is clearer if this holds too, but it need not.
    pub preference: Bit,
    /// Whether any other finding about the same resource says enough.
    pub is_minor: bool,
}

pub(super) struct Decisions<'a> {
    pub circuit: &'a Circuit,
    pub has_id: Bit,
    pub request: &'a AccessRequest<'a>,
    pub upstream: &'a UpstreamConfig,
    pub more: &'a DecisionModel<'a>,
    pub less: &'a DecisionModel<'a>,
}

impl Decisions<'_> {
    /// The list is cut short if the budget is spent.
    pub fn widenings(&self) -> Vec<Widening> {
        let (mut major, mut minor) = (Vec::new(), Vec::new());
        self.for_each_widening(&mut |aspect, action, fields, formula, preference| {
            // A gain that only a token with no id has is minor, or it would look like a gain of all callers.
            let is_major = match aspect {
                Aspect::Request => self.has_id,
                Aspect::Response | Aspect::Unrestricted => Bit::FALSE,
                _ => Bit::TRUE,
            };
            for (list, is_minor) in [(&mut major, false), (&mut minor, true)] {
                let formula = self.circuit.and(formula, is_major.is(!is_minor));
                if formula != Bit::FALSE {
                    list.push(Widening {
                        aspect,
                        action,
                        fields: fields.clone(),
                        formula,
                        preference,
                        is_minor,
                    });
                }
            }
        });
        major.append(&mut minor);
        major
    }

    fn for_each_widening(&self, add: &mut dyn FnMut(Aspect, Actions, &FieldSet, Bit, Bit)) {
        let (circuit, actions) = (self.circuit, self.request.actions);
        let (none, main) = (&FieldSet::none(), actions.iter().last().unwrap_or(actions));
        let [more_free, less_free] = [self.more, self.less].map(|it| {
            let each = (actions | Actions::READ)
                .iter()
                .map(|action| it.access(action).is_unrestricted());
            circuit.and(it.is_allowed, circuit.all(each))
        });
        // Under a restriction, such a request is refused.
        if matches!(
            self.request.kind,
            ResourceKind::Management | ResourceKind::Unknown
        ) {
            // The update of a caller who may not read can be refused too.
            let may_probe = actions.contains(Actions::UPDATE)
                && self.upstream.dialect.writes().nesting == Nesting::Objects;
            let only_less_probes = circuit.all([
                may_probe.into(),
                self.less.is_write_only,
                !self.more.is_write_only,
            ]);
            add(
                Aspect::Request,
                main,
                none,
                circuit.and(more_free, circuit.or(!less_free, only_less_probes)),
                Bit::TRUE,
            );
            return;
        }
        let (more_passes, less_passes) = (self.passes(self.more), self.passes(self.less));
        for action in actions {
            // An upsert passes for either of its actions.
            let access = self.more.access(action);
            let is_whole = actions != Actions::WRITE || self.request.kind == ResourceKind::Handler;
            let is_granted = circuit.or(is_whole.into(), !access.is_empty());
            add(
                Aspect::Request,
                action,
                none,
                circuit.all([more_passes, is_granted, !less_passes]),
                access.keeps(none),
            );
        }
        let both_pass = circuit.and(more_passes, less_passes);
        if both_pass == Bit::FALSE {
            return;
        }
        let has_documents = self.request.kind.has_documents();
        for action in actions {
            let (more, less) = (self.more.access(action), self.less.access(action));
            let (more_keeps, less_keeps) = (more.keeps(none), less.keeps(none));
            let both_keep =
                match self.request.kind == ResourceKind::Handler && action != Actions::READ {
                    true => both_pass,
                    false => {
                        let only_more = circuit.all([both_pass, more.covers(), !less.covers()]);
                        add(Aspect::Documents, action, none, only_more, more_keeps);
                        let only_more =
                            circuit.all([both_pass, more_keeps, less.covers(), !less_keeps]);
                        add(Aspect::Values, action, none, only_more, Bit::TRUE);
                        circuit.all([both_pass, more_keeps, less_keeps])
                    }
                };
            for fields in field_classes(circuit, [more, less]) {
                let only_more = circuit.and(more.keeps(&fields), !less.keeps(&fields));
                add(
                    Aspect::Fields,
                    action,
                    &fields,
                    circuit.and(both_keep, only_more),
                    Bit::TRUE,
                );
            }
            let mut seen = HashSet::new();
            let stamps = more.all_stamps().into_iter().chain(less.all_stamps());
            for stamp in stamps
                .filter(|it| seen.insert(*it))
                .take_while(|_| !circuit.is_exhausted())
            {
                let [by_more, by_less] = [more, less].map(|it| it.sets(stamp, has_documents));
                let field = FieldSet::only([stamp.path.clone()]);
                add(
                    Aspect::Unstamped,
                    action,
                    &field,
                    circuit.all([both_keep, by_less, !by_more]),
                    Bit::TRUE,
                );
                // A new stamp gives nothing to a caller who could have sent that value.
                let is_writable = if has_documents {
                    less.keeps(&field)
                } else {
                    Bit::TRUE
                };
                let could_send = circuit.and(is_writable, !self.less.tests_body);
                add(
                    Aspect::Stamped,
                    action,
                    &field,
                    circuit.all([both_keep, by_more, !by_less, !could_send]),
                    Bit::TRUE,
                );
            }
        }
        if actions != Actions::READ {
            let [more, less] = [self.more, self.less].map(|it| it.access(Actions::READ));
            for fields in field_classes(circuit, [more, less]) {
                let only_more = circuit.and(more.keeps(&fields), !less.keeps(&fields));
                add(
                    Aspect::Response,
                    main,
                    &fields,
                    circuit.and(both_pass, only_more),
                    Bit::TRUE,
                );
            }
        }
        // What the backend joins unasked may be restricted though the collection is not.
        let is_restricted = circuit.or(
            circuit.and(!more_free, !less_free),
            self.request.may_get_joins.into(),
        );
        for (name, by_more) in &self.more.parameters {
            let by_less = self
                .less
                .parameters
                .get(name)
                .copied()
                .unwrap_or(Bit::FALSE);
            let counts = self.upstream.passes_parameter_by_rule(name).into();
            add(
                Aspect::Parameter,
                main,
                &FieldSet::only(FieldPath::parse(name).ok()),
                circuit.all([counts, both_pass, *by_more, !by_less, is_restricted]),
                self.more.access(main).keeps(none),
            );
        }
        add(
            Aspect::Unrestricted,
            main,
            none,
            circuit.all([both_pass, more_free, !less_free]),
            Bit::TRUE,
        );
    }

    fn passes(&self, decision: &DecisionModel) -> Bit {
        let is_plain = matches!(
            self.request.kind,
            ResourceKind::Route | ResourceKind::Handler
        );
        let writes = (self.request.actions - Actions::READ)
            .iter()
            .filter(|_| is_plain);
        let is_refused = self
            .circuit
            .any(writes.map(|it| decision.access(it).is_unenforceable()));
        self.circuit.and(decision.is_allowed, !is_refused)
    }
}
