//! The promise on the other apps of Feathers and Express, and with each key of a description made wrong.

use super::{plain, setting};
use crate::support::{Backend, Kind};

/// Each case is a kind, the words that choose its app, and lines of its description.
macro_rules! cases {
    ($($name:ident: $kind:ident, $variant:literal, $lines:literal;)+) => {$(
        #[test]
        #[ignore = "needs the servers that scripts/test starts"]
        fn $name() {
            let backend = Backend::variant(Kind::$kind, $variant).described($lines);
            // Each case has policies of its own.
            let first = stringify!($name).bytes().map(u64::from).sum();
            plain::run(&backend, setting("SEED", first), setting("POLICIES", 3), false);
        }
    )+};
}

cases! {
    feathers_on_express: Feathers, "express", "";
    feathers_bare_on_koa: Feathers, "koa_bare", "";
    feathers_bare_on_express: Feathers, "bare", "";
    feathers_without_pages: Feathers, "flat", "";
    feathers_with_an_estimated_total: Feathers, "estimated", "";
    an_envelope_around_each_document: Express, "", "envelope = { list = 'data', total = 'total', one = 'data' }";
    brackets: Express, "plain_brackets", "filter = { name = 'filter', syntax = 'brackets' }";
    a_deep_update: Express, "plain_deep", "update = 'deep'";
    a_put_that_updates: Express, "plain_putonly", "put = 'update'";
    a_put_that_replaces_with_no_patch: Express, "plain_nopatch", "";
    a_total_of_all_documents: Express, "plain_alltotal", "";

    wrong_id: Express, "plain", "id = 'secret'";
    wrong_id_that_is_missing: Express, "plain", "id = 'id'";
    wrong_id_on_feathers: Feathers, "koa", "id = 'owner'";
    wrong_filter_name: Express, "plain", "filter = { name = 'where' }";
    wrong_filter_header: FastApi, "", "filter = { in = 'header', name = 'X-Where', syntax = 'ejson' }";
    wrong_filter_in_a_header: Express, "plain", "filter = { in = 'header', name = 'X-Filter' }";
    wrong_filter_in_the_query: FastApi, "", "filter = { name = 'filter' }";
    wrong_syntax_brackets: Express, "plain", "filter = { name = 'filter', syntax = 'brackets' }";
    wrong_syntax_json: Express, "plain_brackets", "";
    wrong_syntax_without_types: FastApi, "", "filter = { in = 'header', name = 'X-Filter' }";
    wrong_syntax_with_types: Express, "plain", "filter = { name = 'filter', syntax = 'ejson' }";
    wrong_sort_and_select: Express, "plain", "sort = 'fields'\nselect = 'sort'";
    wrong_sort_that_joins: Express, "plain", "sort = 'populate'\njoins = 'sort'";
    wrong_select_that_joins: Express, "plain", "select = 'populate'\njoins = 'fields'";
    wrong_limit_and_skip: Express, "plain", "limit = 'skip'\nskip = 'limit'";
    wrong_limit_that_is_a_field: Express, "plain", "limit = 'level'";
    wrong_page: Express, "plain", "page = 'total'";
    wrong_list: Express, "plain", "envelope = { list = 'rows', total = 'total' }";
    wrong_bare_list: Express, "plain", "envelope = {}";
    wrong_total: Express, "plain", "envelope = { list = 'data', total = 'success' }";
    wrong_bare_document: Express, "", "";
    wrong_envelope_of_a_document: Express, "plain", "envelope = { list = 'data', one = 'profile', keep = ['secret'] }";
    wrong_update_deep: Express, "plain", "update = 'deep'";
    wrong_update_shallow: Express, "plain_deep", "update = 'shallow'";
    wrong_put_updates: Express, "plain", "put = 'update'";
    wrong_put_updates_with_no_patch: Express, "plain_nopatch", "put = 'update'";
    wrong_put_replaces: Express, "plain_putonly", "";
}
