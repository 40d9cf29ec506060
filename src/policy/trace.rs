//! Says what became of each of a caller's rules in one request.
//!
//! Nothing is decided here: the rules that applied are those that [`Policy::decide`] named. This
//! file finds the words for why the others did not.

use std::collections::BTreeSet;

use super::bindings::Bindings;
use super::decide::Case;
use super::{
    AclEntry, Actions, Caller, Effect, Methods, Policy, Question, Rule, RuleId, Scope, Subject,
};
use crate::document::{Template, Variable, Variables, Verdict};
use crate::predicate::{Body, Input, Predicate, Request, Residue};

#[derive(Debug, Default)]
pub struct Trace {
    /// The caller's rules; ACL rules in the order in which they are tried.
    pub rules: Vec<Considered>,
    /// The withheld inputs that the decision could hang on, each with the rule that reads it.
    pub needs: BTreeSet<(RuleId, Input)>,
}

#[derive(Debug)]
pub struct Considered {
    pub id: RuleId,
    pub effect: Effect,
    pub priority: Option<i64>,
    pub fate: Fate,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Fate {
    Applies,
    /// It is about this request, but yields no grant.
    GivesNothing(String),
    /// An ACL rule that matches, after this one did.
    Outranked(RuleId),
    /// A clause of its predicate is false, or else could not be tested.
    Fails {
        clause: String,
        is_false: bool,
    },
    /// It is about other requests.
    Beside(String),
}

struct Tracer<'a> {
    case: &'a Case<'a>,
    /// The route permissions that the evaluator found.
    route_allow: Option<&'a Rule>,
    route_deny: Option<&'a Rule>,
    decided_by: &'a [RuleId],
    is_withheld: &'a dyn Fn(&Input) -> bool,
    needs: BTreeSet<(RuleId, Input)>,
}

impl Policy {
    /// `decided_by` are the rules that [`Policy::decide`] named for the same question.
    pub fn trace(
        &self,
        caller: &Caller,
        question: &Question<'_>,
        decided_by: &[RuleId],
        is_withheld: &dyn Fn(&Input) -> bool,
    ) -> Trace {
        let case = Case {
            policy: self,
            caller,
            question,
            rules: &self.in_order(caller, self.index.held_by(&caller.holders)),
        };
        let route_deny = case.route_deny();
        let question = &question.as_granted();
        let case = Case { question, ..case };
        let mut tracer = Tracer {
            case: &case,
            route_allow: case.route_allow(),
            route_deny,
            decided_by,
            is_withheld,
            needs: BTreeSet::new(),
        };
        let (mut rules, mut winner) = (Vec::<Considered>::new(), None);
        let asked = tracer.as_the_acl_is_asked();
        let held = self.index.held_by(&caller.holders);
        for rule in self.acl_order().arrange(caller, held) {
            let (priority, fate) = match &rule.scope {
                Scope::Predicate(entry) => {
                    (entry.priority, tracer.acl(rule, entry, &asked, &mut winner))
                }
                _ => (None, tracer.other(rule)),
            };
            let considered = Considered {
                id: rule.id.clone(),
                effect: rule.effect,
                priority,
                fate,
            };
            // One record can compile to several rules. The one nearest to the request speaks for it.
            match rules.last_mut().filter(|last| last.id == rule.id) {
                Some(last) if !matches!(considered.fate, Fate::Beside(_)) => *last = considered,
                Some(_) => {}
                None => rules.push(considered),
            }
        }
        if question.actions != Actions::READ {
            tracer.note_needs_of_reader();
        }
        if tracer.route_deny.is_some() {
            tracer.needs.clear();
        }
        Trace {
            rules,
            needs: tracer.needs,
        }
    }

    /// The caller's rules that speak in [`Policy::permits`].
    pub fn rules_about(&self, caller: &Caller, path: &str, wanted: Actions) -> Vec<RuleId> {
        let (held, me) = (self.index.held_by(&caller.holders), caller.id.as_deref());
        let speaking = caller.served_by(held).into_iter().filter(|rule| {
            matches!(&rule.scope, Scope::Named { path: own, actions }
                if actions.intersects(wanted) && own.allows(path, me))
        });
        speaking.map(|rule| rule.id.clone()).collect()
    }
}

impl<'a> Tracer<'a> {
    /// HEAD is decided by GET's rule, if there is one.
    fn as_the_acl_is_asked(&mut self) -> Question<'a> {
        let question = *self.case.question;
        let mut get = question;
        get.http.method = "GET";
        match question.http.method == "HEAD" && self.has_acl_match(&get) {
            true => get,
            false => question,
        }
    }

    /// What a write's response shows hangs on the rule that a GET would find.
    fn note_needs_of_reader(&mut self) {
        let (question, is_withheld) = (*self.case.question, self.is_withheld);
        let is_still_withheld = |input: &Input| {
            matches!(input, Input::Claim(_) | Input::Header(_) | Input::Cookie(_))
                && is_withheld(input)
        };
        let mut reader = Tracer {
            decided_by: &[],
            is_withheld: &is_still_withheld,
            needs: BTreeSet::new(),
            ..*self
        };
        let _found = [question.http.path, question.collection_path]
            .into_iter()
            .any(|path| {
                reader.has_acl_match(&Question {
                    http: Request {
                        method: "GET",
                        path,
                        raw_query: "",
                        query: &[],
                        body: Body::Absent,
                        ..question.http
                    },
                    actions: Actions::READ,
                    subject: Subject::Documents,
                    write_mode: false,
                    ..question
                })
            });
        // A refused write shows nothing.
        if !self.decided_by.is_empty() {
            self.needs.append(&mut reader.needs);
        }
    }

    fn has_acl_match(&mut self, question: &Question<'_>) -> bool {
        let mut winner = None;
        for rule in self.case.rules {
            if let (Scope::Predicate(entry), None) = (&rule.scope, &winner) {
                self.acl(rule, entry, question, &mut winner);
            }
        }
        winner.is_some()
    }

    fn acl(
        &mut self,
        rule: &Rule,
        entry: &AclEntry,
        question: &Question<'_>,
        winner: &mut Option<RuleId>,
    ) -> Fate {
        let bindings = self.bindings(question, Some(entry));
        let is_withheld = self.is_withheld;
        let reduce =
            |predicate: &Predicate| predicate.reduce(&question.http, &bindings, is_withheld);
        let holds = |residue: &Residue| matches!(residue, Residue::Settled(Verdict::Yes, _));
        let mut residue = reduce(&entry.predicate);
        match entry.with_roles_as_text.as_deref().map(reduce) {
            Some(as_text) if holds(&as_text) && self.decided_by.contains(&rule.id) => {
                residue = as_text;
            }
            Some(as_text)
                if holds(&residue) && !holds(&as_text) && !self.decided_by.contains(&rule.id) =>
            {
                let reason = "it matches only if `@roles` is a variable; set `roles_variable`";
                return Fate::GivesNothing(reason.to_owned());
            }
            _ => {}
        }
        if let Some(flag) = self.case.passes_over(entry, question) {
            match residue {
                Residue::Settled(Verdict::No, _) => {}
                _ => {
                    let reason = format!("{flag} by its `mongo` options, so it is passed over");
                    return Fate::GivesNothing(reason);
                }
            }
        }
        match (residue, &*winner) {
            (Residue::Settled(Verdict::Yes, _), Some(winner)) => Fate::Outranked(winner.clone()),
            (Residue::Settled(Verdict::Yes, _), None) => {
                *winner = Some(rule.id.clone());
                let is_insert =
                    question.actions == Actions::CREATE && question.subject == Subject::Documents;
                let variables = rule.variables(question.actions, !is_insert);
                let missing = missing(&variables, &bindings);
                self.note_variables(rule, &variables);
                let objection = self.case.missing_flag(entry, question);
                self.applies_or(rule, || {
                    Fate::GivesNothing(match (self.route_deny, objection, missing) {
                        (Some(deny), ..) => format!("`{}` denies the route", deny.id),
                        (_, Some(flag), _) => format!("{flag} by its `mongo` options"),
                        (.., Some(missing)) => missing,
                        _ => "the request is refused all the same".to_owned(),
                    })
                })
            }
            (Residue::Settled(verdict, clause), _) => Fate::Fails {
                clause,
                is_false: verdict == Verdict::No,
            },
            (Residue::Open(clauses, inputs), winner) => {
                if winner.is_none() {
                    self.note(rule, inputs);
                }
                Fate::Fails {
                    clause: Vec::from_iter(clauses).join(" and "),
                    is_false: false,
                }
            }
        }
    }

    fn other(&mut self, rule: &Rule) -> Fate {
        let question = self.case.question;
        if (rule.terms.tenant.as_ref()).is_some_and(|it| self.case.caller.tenant() != Some(it)) {
            return Fate::Beside("it serves another tenant".to_owned());
        }
        let beside = self.why_beside(rule);
        let variables = rule.variables(question.actions | Actions::READ, true);
        let applied = self.decided_by.contains(&rule.id);
        let is_gated = rule.effect == Effect::Allow
            && matches!(rule.scope, Scope::Collection { gated: true, .. })
            && !self.case.caller.runnable
            && self.route_allow.is_none();
        if applied || (beside.is_none() && !is_gated) {
            self.note_variables(rule, &variables);
        }
        self.applies_or(rule, || match (beside, self.route_deny) {
            (Some(reason), _) => Fate::Beside(reason),
            (None, Some(deny)) => Fate::GivesNothing(format!("`{}` denies the route", deny.id)),
            _ if is_gated => Fate::GivesNothing("no `/routes/` permission opens the route".into()),
            _ => match self.route_allow {
                Some(first) if matches!(rule.scope, Scope::Route { .. }) => {
                    Fate::Outranked(first.id.clone())
                }
                _ => Fate::GivesNothing(
                    missing(&variables, &self.bindings(question, None))
                        .unwrap_or_else(|| "it cannot grant this kind of request".to_owned()),
                ),
            },
        })
    }

    fn why_beside(&self, rule: &Rule) -> Option<String> {
        let question = self.case.question;
        let Request { method, path, .. } = question.http;
        let other_actions = |actions: Actions| {
            (!actions.intersects(question.actions | Actions::READ))
                .then(|| format!("it is only about {}", actions.names().join(" and ")))
        };
        let other_path = |fits: bool, pattern| (!fits).then(|| format!("its path is {pattern}"));
        match &rule.scope {
            Scope::Route { path: own, methods } => {
                let fits = match rule.effect {
                    Effect::Allow => own.allows(path, self.case.me()),
                    Effect::Deny => own.denies(path, self.case.caller.id.as_deref()),
                };
                other_path(fits, own).or_else(|| {
                    (!methods.contains(Methods::of(method)))
                        .then(|| format!("it is not about {method}"))
                })
            }
            Scope::Resource { path, actions } => other_actions(*actions).or_else(|| {
                let mut wanted = (*actions & (question.actions | Actions::READ)).iter();
                other_path(wanted.any(|it| self.case.capability_covers(path, it)), path)
            }),
            Scope::Collection { name, actions, .. } => {
                let is_asked = |name: &&String| {
                    question.collection.is_some_and(|asked| {
                        asked == *name
                            || (question.ignores_case && asked.eq_ignore_ascii_case(name))
                    })
                };
                (name.as_ref().filter(|name| !is_asked(name)))
                    .map(|name| format!("it is about the collection `{name}`"))
                    .or_else(|| other_actions(*actions))
            }
            Scope::Named { path, .. } => Some(format!("it is the permission {path}")),
            Scope::Predicate(_) => None,
        }
    }

    fn applies_or(&self, rule: &Rule, otherwise: impl FnOnce() -> Fate) -> Fate {
        match self.decided_by.contains(&rule.id) {
            true => Fate::Applies,
            false => otherwise(),
        }
    }

    fn note_variables(&mut self, rule: &Rule, variables: &[&Variable]) {
        let inputs = variables.iter().map(|variable| Input::of(variable));
        self.note(rule, inputs.filter(self.is_withheld));
    }

    fn note(&mut self, rule: &Rule, inputs: impl IntoIterator<Item = Input>) {
        let named = |input| (rule.id.clone(), input);
        self.needs.extend(inputs.into_iter().map(named));
    }

    fn bindings<'b>(&self, question: &'b Question<'b>, entry: Option<&'b AclEntry>) -> Bindings<'b>
    where
        'a: 'b,
    {
        Bindings {
            caller: self.case.caller,
            question,
            mongo: entry.map(|entry| &entry.mongo),
        }
    }
}

fn missing(variables: &[&Variable], bindings: &Bindings<'_>) -> Option<String> {
    let absent = (variables.iter()).find(|variable| bindings.get(variable).is_none())?;
    let name = match absent {
        Variable::UserId => "the caller's id".to_owned(),
        Variable::Tenant => "the caller's tenant".to_owned(),
        Variable::User(Some(path)) => format!("the claim `{path}`"),
        Variable::Body(Some(path)) => format!("`{path}` in the body"),
        other => Input::of(other).to_string(),
    };
    Some(format!("it needs {name}, which is missing"))
}

impl Rule {
    /// What its filters and stamps read in these actions.
    fn variables(&self, actions: Actions, filters_writes: bool) -> Vec<&Variable> {
        let actions = match self.scope {
            Scope::Collection { actions: own, .. } => actions & own,
            _ => actions,
        };
        let terms = &self.terms;
        let filters = [
            (&terms.read_filter, actions.contains(Actions::READ)),
            (
                &terms.write_filter,
                filters_writes && actions.intersects(!Actions::READ),
            ),
        ];
        let stamps = (terms.stamps.iter().map(|(_, value)| value))
            .filter(|_| actions.intersects(Actions::WRITE));
        (filters.into_iter().filter(|(_, is_used)| *is_used))
            .filter_map(|(filter, _)| Some(&filter.as_ref()?.whole))
            .chain(stamps)
            .flat_map(Template::variables)
            .collect()
    }
}
