//! Says of each field that enforcement reads how `diff` accounts for it. These patterns must have no
//! `..`, so that a new field does not compile until it is modelled or known to give nothing.

use crate::policy::{Access, AclEntry, Decision, Grant, Rule, Terms};

const _: fn(&Decision) = |decision| {
    let Decision {
        // `DecisionModel` has these.
        read: _,
        create: _,
        change: _,
        is_write_only: _,
        parameters: _,
        opens_route: _,
        // `compare_everywhere` compares this.
        backend_may_join: _,
        // These only refuse another spelling of an id, which the rules would grant as it is spelt.
        rests_on_id: _,
        rests_on_parents: _,
        // Only for the log.
        rules: _,
    } = decision;
};

const _: fn(&Access) = |access| {
    let Access {
        // `AccessModel` has both. The order of grants decides which default is set.
        grants: _,
        denies: _,
    } = access;
};

const _: fn(&Grant) = |grant| {
    let Grant {
        // In `GrantModel::covers` and `GrantModel::after`.
        documents: _,
        ownership: _,
        checks: _,
        list_checks: _,
        // `GrantModel` has these. A lookup's values are operands of its filters.
        lookups: _,
        fields: _,
        stamps: _,
        // Only for the log.
        confidential: _,
    } = grant;
};

const _: fn(&Rule, &Terms, &AclEntry) = |rule, terms, entry| {
    let Rule {
        // `changes::content` has these.
        principals: _,
        effect: _,
        scope: _,
        terms: _,
        // Counts through the rule's position.
        id: _,
        // Only for warnings.
        ambiguities: _,
    } = rule;
    let Terms {
        // `Modeller::resolve` reads these.
        read_filter: _,
        write_filter: _,
        check_filter: _,
        readable: _,
        writable: _,
        stamps: _,
        tenant: _,
    } = terms;
    let AclEntry {
        // `changes::content` has these.
        predicate: _,
        source: _,
        flags: _,
        mongo: _,
        replaces_broken: _,
        // Counts through the rule's position.
        priority: _,
        // These follow from the others.
        with_roles_as_text: _,
        terms_read_body: _,
    } = entry;
};
