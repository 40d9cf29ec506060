//! What a caller may do in one action: `policy/access.rs` and `enforce/write/edit.rs` as formulas.

use std::collections::{BTreeMap, HashSet};
use std::rc::Rc;

use super::choice::Choice;
use super::grant::{GrantModel, StampKey};
use crate::document::{FieldPath, FieldSet};

use crate::explain::diff::logic::{Bit, Circuit};
use crate::policy::StampMode;

pub struct AccessModel<'a> {
    circuit: &'a Circuit,
    pub(super) grants: Vec<Granted>,
    /// Each with whether it applies.
    pub(super) denies: Vec<(Bit, Rc<GrantModel>)>,
    /// Those that every grant gets.
    pub(super) stamps: Vec<(StampKey, Bit)>,
}

/// One grant, which may be any of several.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Granted {
    pub applies: Bit,
    pub choice: Rc<Choice<Option<Rc<GrantModel>>>>,
    /// If the bit holds, the grant has no other fields than these.
    pub cap: Option<(Bit, Rc<Choice<FieldSet>>)>,
}

/// All that an access is made of.
pub(super) type AccessKey = (
    Vec<Granted>,
    Vec<(Bit, Rc<GrantModel>)>,
    Vec<(StampKey, Bit)>,
);

type FieldsTest<'a> = &'a dyn Fn(&FieldSet) -> bool;

const ANY_FIELDS: FieldsTest = &|_| true;

impl<'a> AccessModel<'a> {
    pub(super) fn new(circuit: &'a Circuit) -> Self {
        Self {
            circuit,
            grants: Vec::new(),
            denies: Vec::new(),
            stamps: Vec::new(),
        }
    }

    pub(super) fn add(&mut self, applies: Bit, grant: Rc<GrantModel>) {
        let choice = Rc::new(Choice::One(Some(grant)));
        self.grants.push(Granted {
            applies,
            choice,
            cap: None,
        });
    }

    pub(super) fn key(&self) -> AccessKey {
        let grants = self.grants.iter().filter(|it| it.applies != Bit::FALSE);
        (
            grants.cloned().collect(),
            self.denies.clone(),
            self.stamps.clone(),
        )
    }

    pub fn is_empty(&self) -> Bit {
        let denies_all = self.denied(&FieldSet::is_all, &|it| !it.is_filtered);
        self.circuit
            .or(!self.granted(ANY_FIELDS, &|_| Bit::TRUE), denies_all)
    }

    pub fn is_unrestricted(&self) -> Bit {
        let circuit = self.circuit;
        let is_open = self.granted(&FieldSet::is_all, &|it| {
            circuit.and(!it.is_filtered, (!it.is_checked).into())
        });
        let is_stamped = self.granted(ANY_FIELDS, &|it| {
            circuit.any(it.stamps.iter().chain(&self.stamps).map(|it| it.1))
        });
        circuit.all([!self.has_deny(), is_open, !is_stamped])
    }

    /// Whether a write outside a collection is refused, as the gateway cannot hold it to its terms.
    pub fn is_unenforceable(&self) -> Bit {
        let circuit = self.circuit;
        let has_condition = circuit.or(
            !self.granted(ANY_FIELDS, &|it| !it.is_filtered),
            self.denied(&FieldSet::is_all, &|_| Bit::TRUE),
        );
        let is_checked = self.granted(ANY_FIELDS, &|it| {
            (it.is_checked || !it.fields.is_all()).into()
        });
        circuit.or(circuit.and(!self.is_empty(), has_condition), is_checked)
    }

    /// Whether it covers the document.
    pub fn covers(&self) -> Bit {
        let denied = self.denied(&FieldSet::is_all, &|it| it.covers);
        self.circuit
            .and(self.granted(ANY_FIELDS, &|it| it.covers), !denied)
    }

    /// Whether it also lets an update leave the written document, and covers all of `fields` there.
    pub fn keeps(&self, fields: &FieldSet) -> Bit {
        let circuit = self.circuit;
        let granted = self.granted(&|it| fields.minus(it).is_none(), &|it| {
            circuit.and(it.covers, it.after)
        });
        let touches = |it: &FieldSet| it.is_all() || !it.intersect(fields).is_none();
        circuit.and(
            granted,
            !self.denied(&touches, &|it| circuit.or(it.covers, it.after)),
        )
    }

    /// Whether a deny takes these fields from the document, whatever is granted.
    pub fn denies(&self, fields: &FieldSet) -> Bit {
        self.denied(&|it| !it.intersect(fields).is_none(), &|it| {
            self.circuit.or(it.covers, it.after)
        })
    }

    pub fn has_deny(&self) -> Bit {
        self.denied(ANY_FIELDS, &|_| Bit::TRUE)
    }

    /// Outside a collection there is no document to test, and every grant's stamps are set.
    pub fn sets(&self, stamp: &StampKey, tests_document: bool) -> Bit {
        if stamp.mode == StampMode::Default {
            return self.sets_default(stamp, tests_document);
        }
        self.granted(ANY_FIELDS, &|it| self.offers(it, stamp, tests_document))
    }

    /// As `Stamps::of`: a default gives way to any other kind of stamp, and to an earlier default.
    fn sets_default(&self, wanted: &StampKey, tests_document: bool) -> Bit {
        let circuit = self.circuit;
        let mut offered = Vec::new();
        for granted in &self.grants {
            let mut stamps = Vec::from_iter(&self.stamps);
            (granted.choice).for_each(&mut |it| stamps.extend(it.iter().flat_map(|it| &it.stamps)));
            for (stamp, _) in stamps
                .into_iter()
                .filter(|it| it.0.path.root() == wanted.path.root())
            {
                let offers = |it: &GrantModel| {
                    circuit.and(
                        self.offers(it, stamp, tests_document),
                        !self.is_needless(it),
                    )
                };
                offered.push((stamp, self.passes(granted, ANY_FIELDS, &offers)));
            }
        }
        offered.sort_by_key(|it| it.0.mode == StampMode::Default);
        let (mut taken, mut is_set) = (BTreeMap::<&FieldPath, Bit>::new(), Bit::FALSE);
        for (stamp, is_offered) in offered {
            let rivals = taken.iter().filter(|it| it.0.overlaps(&stamp.path));
            let wins = circuit.and(is_offered, !circuit.any(rivals.map(|it| *it.1)));
            let own = taken.entry(&stamp.path).or_insert(Bit::FALSE);
            *own = circuit.or(*own, wins);
            is_set = circuit.or(is_set, circuit.and(wins, (stamp == wanted).into()));
        }
        is_set
    }

    fn offers(&self, grant: &GrantModel, stamp: &StampKey, tests_document: bool) -> Bit {
        let circuit = self.circuit;
        let same = (grant.stamps.iter().chain(&self.stamps)).filter(|it| it.0 == *stamp);
        circuit.and(
            circuit.any(same.map(|it| it.1)),
            circuit.or(grant.covers, (!tests_document).into()),
        )
    }

    /// As `Access::drop_needless_lookups`, which can leave another grant's default first.
    fn is_needless(&self, grant: &GrantModel) -> Bit {
        if !grant.has_lookups {
            return Bit::FALSE;
        }
        let circuit = self.circuit;
        let is_open = |it: &GrantModel| circuit.and(!it.is_filtered, (!it.is_checked).into());
        let classes = field_classes(circuit, [self, self]).into_iter();
        let fields = (classes.filter(|it| it.minus(&grant.fields).is_none()))
            .map(|class| self.granted(&|it| class.minus(it).is_none(), &is_open));
        let stamps = grant.stamps.iter().map(|(stamp, is_set)| {
            let has_it = |it: &GrantModel| circuit.and(is_open(it), self.offers(it, stamp, false));
            circuit.or(!*is_set, self.granted(ANY_FIELDS, &has_it))
        });
        circuit.all(fields.chain(stamps))
    }

    pub fn all_stamps(&self) -> Vec<&StampKey> {
        let own = self.all_grants().into_iter().flat_map(|it| &it.stamps);
        own.chain(&self.stamps).map(|it| &it.0).collect()
    }

    pub fn field_sets(&self) -> Vec<&FieldSet> {
        let mut sets = Vec::from_iter(self.all_grants().into_iter().map(|it| &it.fields));
        sets.extend(self.denies.iter().map(|it| &it.1.fields));
        for (_, cap) in self.grants.iter().flat_map(|it| &it.cap) {
            cap.for_each(&mut |it| sets.push(it));
        }
        sets
    }

    fn all_grants(&self) -> Vec<&GrantModel> {
        let mut all = Vec::new();
        for granted in &self.grants {
            granted.choice.for_each(&mut |it| all.extend(it.as_deref()));
        }
        all
    }

    /// Whether some grant passes both tests.
    fn granted(&self, has_fields: FieldsTest, test: &dyn Fn(&GrantModel) -> Bit) -> Bit {
        (self.circuit).any(
            self.grants
                .iter()
                .map(|it| self.passes(it, has_fields, test)),
        )
    }

    fn passes(
        &self,
        granted: &Granted,
        has_fields: FieldsTest,
        test: &dyn Fn(&GrantModel) -> Bit,
    ) -> Bit {
        let (circuit, cap) = (self.circuit, &granted.cap);
        let passes = granted.choice.pick(circuit, &|grant| match grant {
            Some(grant) if has_fields(&grant.fields) => circuit.and(grant.resolves, test(grant)),
            _ => Bit::FALSE,
        });
        let is_within = cap.as_ref().map_or(Bit::TRUE, |(is_capped, fields)| {
            circuit.or(
                !*is_capped,
                fields.pick(circuit, &|it| has_fields(it).into()),
            )
        });
        circuit.and(granted.applies, circuit.and(passes, is_within))
    }

    fn denied(&self, has_fields: FieldsTest, test: &dyn Fn(&GrantModel) -> Bit) -> Bit {
        let denies = self
            .denies
            .iter()
            .filter(|(_, deny)| has_fields(&deny.fields));
        (self.circuit).any(denies.map(|(applies, deny)| self.circuit.and(*applies, test(deny))))
    }
}

/// Splits all fields into sets that each grant and deny has whole or not at all.
pub fn field_classes(circuit: &Circuit, accesses: [&AccessModel; 2]) -> Vec<FieldSet> {
    let (mut classes, mut seen) = (vec![FieldSet::all()], HashSet::new());
    for set in accesses
        .iter()
        .flat_map(|it| it.field_sets())
        .filter(|it| seen.insert(*it))
    {
        // Each class is later tested against each set.
        circuit.spend(classes.len() * 20);
        if circuit.is_exhausted() {
            return Vec::new();
        }
        let halves = classes
            .iter()
            .flat_map(|class| [class.intersect(set), class.minus(set)]);
        classes = halves.filter(|it| !it.is_none()).collect();
    }
    classes
}
