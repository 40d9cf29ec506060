//! What a policy grants, as formulas. It follows `policy/decide.rs` and the checks of `enforce/write`
//! step by step, with a formula wherever those have a value. A change there needs one here,
//! and `coverage` lists what stands for what.

mod access;
mod acl;
mod caller;
mod choice;
mod coverage;
mod decision;
mod everywhere;
mod grant;
mod view;

use std::cell::RefCell;
use std::rc::Rc;

use foldhash::HashMap;

pub(super) use access::{AccessModel, field_classes};
pub(super) use decision::{DecisionKey, DecisionModel};
pub(super) use view::{ModelRequest, OTHER_METHOD, Views};

use super::changes::{Both, Changes, Side, Subject};
use super::logic::{Bit, Circuit};
use crate::config::UpstreamConfig;
use crate::policy::{Caller, Policy};
use grant::{GrantKey, GrantModel};

/// One subject under one of the policies.
pub(super) struct Modeller<'a> {
    pub circuit: &'a Circuit,
    pub changes: &'a Changes<'a>,
    pub subject: &'a Subject<'a>,
    pub side: Side,
    upstreams: &'a [&'a UpstreamConfig],
    has_tenants: bool,
    held: RefCell<HashMap<usize, Bit>>,
    grants: RefCell<HashMap<GrantKey, Rc<GrantModel>>>,
    everywhere: RefCell<HashMap<(String, u8), Bit>>,
}

/// Keeps each subject's modellers, which remember what they have built.
pub(super) struct Modellers<'a> {
    circuit: &'a Circuit,
    changes: &'a Changes<'a>,
    upstreams: &'a [&'a UpstreamConfig],
    has_tenants: bool,
    /// By the subject's address.
    made: RefCell<HashMap<usize, Rc<Both<Modeller<'a>>>>>,
}

impl<'a> Modellers<'a> {
    pub fn new(
        circuit: &'a Circuit,
        changes: &'a Changes<'a>,
        upstreams: &'a [&'a UpstreamConfig],
        has_tenants: bool,
    ) -> Self {
        Self {
            circuit,
            changes,
            upstreams,
            has_tenants,
            made: RefCell::default(),
        }
    }

    pub fn of(&self, subject: &'a Subject<'a>) -> Rc<Both<Modeller<'a>>> {
        let new = |side| Modeller {
            circuit: self.circuit,
            changes: self.changes,
            subject,
            side,
            upstreams: self.upstreams,
            has_tenants: self.has_tenants,
            held: RefCell::default(),
            grants: RefCell::default(),
            everywhere: RefCell::default(),
        };
        let mut made = self.made.borrow_mut();
        Rc::clone(
            made.entry(std::ptr::from_ref(subject).addr())
                .or_insert_with(|| Both::of(new).into()),
        )
    }
}

impl<'a> Modeller<'a> {
    pub fn policy(&self) -> &'a Policy {
        self.changes.policy.get(self.side)
    }

    pub fn caller(&self) -> &'a Caller {
        self.subject.caller.get(self.side)
    }
}
