//! Which ACL rule a request gets: `policy/acl.rs` and `policy/order.rs` as formulas.

use std::collections::BTreeMap;
use std::rc::Rc;

use smol_str::SmolStr;

use super::choice::Choice;
use super::{ModelRequest, Modeller};
use crate::document::Verdict;
use crate::explain::diff::logic::{Bit, Circuit, Comparand, LogicFact, TestPart, fold_shared};
use crate::policy::{AclEntry, AclOrder, Principal, Rule};
use crate::predicate::{Decidable, Hints, Predicate, Residual, ValueSource};

/// A rule in the order in which they are tried.
#[derive(Clone, Copy)]
pub(super) struct Candidate<'a> {
    pub at: usize,
    pub rule: &'a Rule,
    pub matches: Bit,
    /// Whether no later rule is tried.
    pub stops: Bit,
}

impl PartialEq for Candidate<'_> {
    fn eq(&self, other: &Self) -> bool {
        self.at == other.at
    }
}

/// The first candidate that stops, if one does.
#[derive(Clone)]
pub(super) struct First<'a> {
    pub stops: Bit,
    pub choice: Rc<Choice<Option<Candidate<'a>>>>,
}

impl First<'_> {
    /// Whether there is one, and it matches.
    pub fn matches(&self, circuit: &Circuit) -> Bit {
        let matches = (self.choice).pick(circuit, &|it| it.map_or(Bit::FALSE, |it| it.matches));
        circuit.and(self.stops, matches)
    }
}

/// Which ACL rule a request gets. If neither bit holds, the request is ambiguous.
#[derive(Clone)]
pub(super) struct AclModel<'a> {
    pub is_matched: Bit,
    pub is_unmatched: Bit,
    pub choice: Rc<Choice<Option<Candidate<'a>>>>,
}

#[derive(Clone, Copy)]
struct Truth {
    yes: Bit,
    no: Bit,
    saw_ambiguity: Bit,
}

/// A role's position in the token has this many bits, enough to order the roles that decide one request.
const RANK_BITS: u8 = 5;

impl<'a> Modeller<'a> {
    pub(super) fn first_in_every_spelling(
        &self,
        view: &ModelRequest,
        rules: &[(usize, &'a Rule)],
    ) -> AclModel<'a> {
        let circuit = self.circuit;
        let mut exact = self.first(view, None, rules);
        for (spelling, (_, is_cast)) in view.spellings.iter().enumerate() {
            if exact.is_matched == Bit::FALSE {
                break;
            }
            let other = self.first(view, Some(spelling), rules);
            let agrees = circuit.and(other.is_matched, self.is_same_rule(&exact, &other));
            let counts = if *is_cast {
                circuit.fact(LogicFact::CastsIds)
            } else {
                Bit::TRUE
            };
            exact.is_matched = circuit.and(exact.is_matched, circuit.or(agrees, !counts));
        }
        exact
    }

    pub(super) fn or_else(&self, first: AclModel<'a>, second: AclModel<'a>) -> AclModel<'a> {
        AclModel {
            is_matched: self.circuit.choose(
                first.is_unmatched,
                second.is_matched,
                first.is_matched,
            ),
            is_unmatched: self.circuit.and(first.is_unmatched, second.is_unmatched),
            choice: Choice::either(first.is_unmatched, second.choice, first.choice),
        }
    }

    fn first(
        &self,
        view: &ModelRequest,
        spelling: Option<usize>,
        rules: &[(usize, &'a Rule)],
    ) -> AclModel<'a> {
        let circuit = self.circuit;
        let one = self.first_by(view, spelling, rules, |entry| &entry.predicate);
        if (rules.iter().filter_map(|it| it.1.acl())).all(|it| it.with_roles_as_text.is_none()) {
            return one;
        }
        let other = self.first_by(view, spelling, rules, |entry| {
            (entry.with_roles_as_text.as_deref()).unwrap_or(&entry.predicate)
        });
        let restricts = |it: &AclModel| {
            let standing = |rule| {
                self.policy()
                    .acl_standing(self.caller(), rule, &view.request)
            };
            (it.choice).pick(circuit, &|it| {
                it.is_some_and(|it| standing(it.rule).restricts).into()
            })
        };
        let takes_one = circuit.or(self.is_same_rule(&one, &other), !restricts(&other));
        AclModel {
            is_matched: circuit.all([
                one.is_matched,
                other.is_matched,
                circuit.or(takes_one, !restricts(&one)),
            ]),
            is_unmatched: circuit.and(one.is_unmatched, other.is_unmatched),
            choice: Choice::either(takes_one, one.choice, other.choice),
        }
    }

    fn first_by(
        &self,
        view: &ModelRequest,
        spelling: Option<usize>,
        rules: &[(usize, &'a Rule)],
        predicate_of: fn(&AclEntry) -> &Predicate,
    ) -> AclModel<'a> {
        let circuit = self.circuit;
        let candidates = Vec::from_iter(rules.iter().filter_map(|&(at, rule)| {
            let entry = rule.acl().filter(|_| self.holds(at, rule) != Bit::FALSE)?;
            let standing = self
                .policy()
                .acl_standing(self.caller(), rule, &view.request);
            let truth = self.truth(
                &view.residual(predicate_of(entry), spelling),
                (view, spelling),
                rule,
            );
            let is_in_doubt = circuit.all([
                standing.restricts.into(),
                !truth.yes,
                !truth.no,
                truth.saw_ambiguity,
            ]);
            let stops = circuit.or(truth.yes, is_in_doubt);
            (!standing.is_skipped && stops != Bit::FALSE).then_some(Candidate {
                at,
                rule,
                matches: truth.yes,
                stops,
            })
        }));
        let first = self.in_order(&candidates);
        AclModel {
            is_matched: first.matches(circuit),
            is_unmatched: !circuit.any(
                candidates
                    .iter()
                    .map(|it| circuit.and(self.holds(it.at, it.rule), it.matches)),
            ),
            choice: first.choice,
        }
    }

    /// The first of the candidates that the caller holds, in the order in which they are tried.
    pub(super) fn in_order(&self, candidates: &[Candidate<'a>]) -> First<'a> {
        if self.policy().acl_order() != AclOrder::Restheart {
            return self.in_sequence(
                candidates
                    .iter()
                    .map(|it| self.one(*it, self.holds(it.at, it.rule))),
            );
        }
        self.in_sequence([false, true].into_iter().flat_map(|is_collection| {
            let (mut unranked, mut assigned) = (Vec::new(), BTreeMap::<_, Vec<_>>::new());
            let mut in_token = BTreeMap::<_, Vec<_>>::new();
            let of_source = |it: &&Candidate| {
                it.rule
                    .acl()
                    .is_some_and(|it| it.source.is_collection() == is_collection)
            };
            for candidate in candidates.iter().filter(of_source) {
                for principal in &candidate.rule.principals {
                    let Principal::Role(role) = principal else {
                        unranked.push(self.one(
                            *candidate,
                            self.caller().principals().contains(principal).into(),
                        ));
                        continue;
                    };
                    let one = self.one(*candidate, Bit::TRUE);
                    for name in self.token_roles(role) {
                        in_token.entry(name).or_default().push(one.clone());
                    }
                    if let Some(rank) = self.caller().role_rank(role) {
                        assigned.entry(rank).or_default().push(one);
                    }
                }
            }
            let assigned = assigned.into_values().flatten();
            unranked
                .into_iter()
                .chain(self.by_token_order(in_token))
                .chain(assigned)
        }))
    }

    /// A token may list its roles in any order.
    fn by_token_order(&self, by_role: BTreeMap<SmolStr, Vec<First<'a>>>) -> Option<First<'a>> {
        let circuit = self.circuit;
        let ranked = Vec::from_iter(by_role.into_iter().map(|(role, rules)| {
            let (held, mut first) = (
                circuit.fact(LogicFact::Role(role.clone())),
                self.in_sequence(rules),
            );
            first.stops = circuit.and(held, first.stops);
            let rank = Vec::from_iter(
                (0..RANK_BITS).map(|bit| circuit.fact(LogicFact::Rank(role.clone(), bit))),
            );
            (held, (first, rank))
        }));
        let lower = |(a, own): (First<'a>, Vec<Bit>), (b, other): (First<'a>, Vec<Bit>)| {
            let bits = || own.iter().copied().zip(other.iter().copied());
            let is_before = bits().fold(Bit::TRUE, |below, (a, b)| {
                circuit.choose(circuit.same(a, b), below, b)
            });
            let wins = circuit.and(a.stops, circuit.or(!b.stops, is_before));
            let first = First {
                stops: circuit.or(a.stops, b.stops),
                choice: Choice::either(wins, a.choice, b.choice),
            };
            (
                first,
                bits().map(|(a, b)| circuit.choose(wins, a, b)).collect(),
            )
        };
        Some(fold_shared(&ranked, &|it| it.0, &|it| it.1.clone(), &lower)?.0)
    }

    fn one(&self, candidate: Candidate<'a>, is_held: Bit) -> First<'a> {
        First {
            stops: self.circuit.and(is_held, candidate.stops),
            choice: Rc::new(Choice::One(Some(candidate))),
        }
    }

    fn in_sequence(&self, parts: impl IntoIterator<Item = First<'a>>) -> First<'a> {
        let parts = Vec::from_iter(parts.into_iter().filter(|it| it.stops != Bit::FALSE));
        let then = |a: First<'a>, b: First<'a>| First {
            stops: self.circuit.or(a.stops, b.stops),
            choice: Choice::either(a.stops, a.choice, b.choice),
        };
        fold_shared(&parts, &|it| it.stops, &First::clone, &then).unwrap_or_else(|| First {
            stops: Bit::FALSE,
            choice: Rc::new(Choice::One(None)),
        })
    }

    fn is_same_rule(&self, a: &AclModel<'a>, b: &AclModel<'a>) -> Bit {
        if a.choice == b.choice {
            return Bit::TRUE;
        }
        let width = usize::BITS - self.changes.rules.len().leading_zeros();
        self.circuit.all((0..width).map(|bit| {
            let [a, b] = [a, b].map(|outcome| {
                (outcome.choice).pick(self.circuit, &|it| {
                    it.is_some_and(|it| (it.at >> bit) % 2 == 1).into()
                })
            });
            self.circuit.same(a, b)
        }))
    }

    fn truth(
        &self,
        residual: &Residual,
        place: (&ModelRequest, Option<usize>),
        rule: &Rule,
    ) -> Truth {
        let circuit = self.circuit;
        let decided = |is_decided, holds: Bit, is_ambiguous| Truth {
            yes: circuit.and(is_decided, holds),
            no: circuit.and(is_decided, !holds),
            saw_ambiguity: circuit.and(!is_decided, is_ambiguous),
        };
        // The evaluation stops at the first term that is false.
        let all = |terms: &mut dyn Iterator<Item = Truth>| {
            terms.fold(decided(Bit::TRUE, Bit::TRUE, Bit::FALSE), |all, term| {
                Truth {
                    yes: circuit.and(all.yes, term.yes),
                    no: circuit.or(all.no, term.no),
                    saw_ambiguity: circuit
                        .or(all.saw_ambiguity, circuit.and(!all.no, term.saw_ambiguity)),
                }
            })
        };
        let not = |it: Truth| Truth {
            yes: it.no,
            no: it.yes,
            ..it
        };
        let of = |part| self.truth(part, place, rule);
        let is_readable = || circuit.fact(LogicFact::BodyIsReadable);
        match residual {
            Residual::Known(verdict, is_ambiguous) => decided(
                (*verdict != Verdict::Unknown).into(),
                (*verdict == Verdict::Yes).into(),
                (*is_ambiguous).into(),
            ),
            Residual::Not(inner) => not(of(inner)),
            Residual::All(terms) => all(&mut terms.iter().map(of)),
            Residual::Any(branches) => not(all(&mut branches.iter().map(of).map(not))),
            Residual::HasText(source, text) => {
                let (has, holds) = (
                    self.has(source),
                    self.equals(source, Comparand::Text(text.clone()), false),
                );
                let is_text = match source {
                    ValueSource::CallerId
                    | ValueSource::Segment(_)
                    | ValueSource::ClientAddress => Bit::TRUE,
                    _ => circuit.fact(LogicFact::IsText(source.clone())),
                };
                decided(circuit.and(has, is_text), holds, has)
            }
            Residual::IsCaller(at) => {
                let respelt = place.1.and_then(|it| place.0.spellings.get(it));
                let (path, is_loose) =
                    respelt.map_or((place.0.segments, false), |it| (&it.0, !it.1));
                decided(
                    self.has(&ValueSource::CallerId),
                    self.is_caller(path, *at, is_loose),
                    Bit::FALSE,
                )
            }
            Residual::HasRole(role) => decided(Bit::TRUE, self.holds_role(role), Bit::FALSE),
            Residual::Only { in_query, names } => {
                let holds = circuit.fact(LogicFact::Only {
                    in_query: *in_query,
                    names: names.clone(),
                });
                decided(
                    if *in_query { Bit::TRUE } else { is_readable() },
                    holds,
                    Bit::TRUE,
                )
            }
            Residual::Other(test) => {
                let mut key = test.key.clone();
                key.extend(
                    test.variables
                        .iter()
                        .map(|it| self.variable_key(it, Some(rule))),
                );
                let part = |part, hints: &Hints| {
                    circuit.fact(LogicFact::Test {
                        key: key.clone(),
                        part,
                        hints: hints.clone(),
                    })
                };
                let is_decided = match test.decidable {
                    Decidable::Always => Bit::TRUE,
                    Decidable::IfBodyIsReadable => is_readable(),
                    Decidable::Sometimes => part(TestPart::IsDecided, &test.hints),
                };
                let is_ambiguous = match test.decidable {
                    Decidable::Sometimes => part(TestPart::IsAmbiguous, &test.hints),
                    _ => Bit::TRUE,
                };
                decided(is_decided, part(TestPart::Holds, &test.hints), is_ambiguous)
            }
        }
    }
}
