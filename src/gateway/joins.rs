//! Makes a request's joins. Each referenced document is decided as the caller's read of it by id,
//! and those that are decided alike are fetched together.

use std::collections::HashSet;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use http::{HeaderMap, Method, Response};

use super::decide::decide;
use super::identity_headers;
use super::lookups::Resolver;
use super::route::Route;
use super::target::Target;
use super::upstreams::Upstreams;
use crate::dialect::{Join, Operation, Params, encode_segment};
use crate::document::Document;
use crate::enforce::join::{self, Answer, JoinBudget, JoinedDocuments, Plan, Reference};
use crate::enforce::{self, Payload, RoutedRequest};
use crate::net::Body;
use crate::policy::{Access, Decision, Denial, LookupSets};
use crate::refusal::{Cause, Refusal};

pub(super) struct Joiner<'a, U> {
    reader: Reader<'a, U>,
    plan: Plan,
    budget: JoinBudget,
}

/// Reads the collections beside the request's, as its caller.
struct Reader<'a, U> {
    resolver: Resolver<'a, U>,
    /// As rules see them.
    headers: HeaderMap,
    passed: Params,
}

/// References whose reads by id are decided alike.
struct Group {
    /// Of the first one's read.
    path: String,
    /// With each lookup as its name.
    read: Access,
    references: Vec<Reference>,
}

/// Stands for an id that no rule names.
const ANY_ID: &str = "000000000000000000000000";

impl<'a, U: Upstreams> Joiner<'a, U> {
    /// Refuses what it can before the request is forwarded, as that may be a write.
    pub(super) fn of(
        resolver: Resolver<'a, U>,
        call: &mut RoutedRequest<'_>,
        decision: &Decision,
    ) -> Result<Option<Box<Self>>, Refusal> {
        let Some(headers) = call.may_get_joins().then(|| call.headers.clone()) else {
            return Ok(None);
        };
        let Some(plan) = Plan::of(call, decision)? else {
            return Ok(None);
        };
        let passed = call.passed.clone();
        let reader = Reader {
            resolver,
            headers,
            passed,
        };
        reader.check(call.endpoint.collection_name(), &plan.joins)?;
        Ok(Some(Box::new(Self {
            reader,
            plan,
            budget: JoinBudget::of(call),
        })))
    }

    pub(super) async fn join(
        mut self: Box<Self>,
        response: Response<Body>,
    ) -> Result<Response<Body>, Refusal> {
        if !response.status().is_success() {
            return Ok(response);
        }
        let Self {
            reader,
            plan,
            budget,
        } = &mut *self;
        let mut answer = Answer::read(response, budget).await?;
        let collection = reader.resolver.route.endpoint.collection_name();
        let joined = async {
            if answer.is_empty() {
                return Ok(());
            }
            let mut referrers = answer.referrers(plan, budget)?;
            let documents = referrers.iter_mut().collect();
            (reader.fill(collection, &plan.joins, documents, 1, budget)).await?;
            answer.replace(referrers)
        };
        match joined.await {
            Ok(()) => {}
            Err(refusal) if reader.resolver.request.head.method.is_safe() => return Err(refusal),
            // An error would make the client think that nothing was written.
            Err(refusal) => {
                let why = refusal.for_operator();
                enforce::warn(format!("a write was answered without its joins: {why}"));
                answer.remove_references(plan);
            }
        }
        answer.into_response(plan).await
    }
}

impl<U: Upstreams> Reader<'_, U> {
    fn check(&self, collection: &str, joins: &[Join]) -> Result<(), Refusal> {
        for join in joins {
            let target = join::target(&self.resolver.route.upstream.config, collection, join)?;
            self.access(&below(&self.path(target), ANY_ID), &[join])?;
            self.check(target, &join.query.joins)?;
        }
        Ok(())
    }

    fn fill<'s>(
        &'s self,
        collection: &'s str,
        asked: &'s [Join],
        mut documents: Vec<&'s mut Document>,
        depth: usize,
        budget: &'s mut JoinBudget,
    ) -> BoxFuture<'s, Result<(), Refusal>> {
        let config = &self.resolver.route.upstream.config;
        let (dialect, system) = (config.dialect, config.dialect.fields());
        let is_alike = move |a: &Join, b: &Join| {
            config.referenced(collection, &a.field) == config.referenced(collection, &b.field)
                && a.query.filters == b.query.filters
        };
        Box::pin(async move {
            let unasked =
                join::made_by_backend(&mut documents, config.references(collection), asked, system);
            let mut open = Vec::from_iter(asked.iter().chain(&unasked));
            while let Some(&first) = open.first() {
                let alike = Vec::from_iter(open.extract_if(.., |it| is_alike(it, first)));
                let wanted = Vec::from_iter(
                    alike
                        .iter()
                        .map(|it| join::references(&documents, &it.field, system)),
                );
                let target = join::target(config, collection, first)?;
                let mut found = match depth <= join::MAX_DEPTH {
                    true => self.read(target, &alike, wanted.concat(), budget).await?,
                    false => JoinedDocuments::new(),
                };
                let is_shared = alike.len() > 1;
                for (join, wanted) in alike.into_iter().zip(wanted) {
                    let mut own = match is_shared {
                        true => copy_of(&found, &wanted),
                        false => std::mem::take(&mut found),
                    };
                    self.fill(
                        target,
                        &join.query.joins,
                        own.values_mut().collect(),
                        depth + 1,
                        budget,
                    )
                    .await?;
                    join::fill(&mut documents, join, own, dialect, budget)?;
                }
            }
            Ok(())
        })
    }

    /// The documents that the caller may read. The joins have the same filters.
    async fn read(
        &self,
        collection: &str,
        joins: &[&Join],
        wanted: Vec<Reference>,
        budget: &mut JoinBudget,
    ) -> Result<JoinedDocuments, Refusal> {
        let Resolver {
            client, upstreams, ..
        } = self.resolver;
        let (path, mut found) = (self.path(collection), JoinedDocuments::new());
        let target = self.target(&path)?;
        let list = self.route(&target)?;
        let backend = upstreams.open(&list, client, None);
        let filters = joins.first().map_or(&[][..], |it| &it.query.filters);
        for group in self.groups(collection, joins, wanted, budget)? {
            let Some(read) = self.settled(&group).await? else {
                continue;
            };
            let (request, wanted) = (|| self.identified(&list), (&*group.references, filters));
            let unlisted =
                join::fetch(request, wanted, &read, &backend, &mut found, budget).await?;
            for reference in unlisted {
                let path = below(&path, &reference.segment);
                if self.is_read_by_id(&path) {
                    let target = self.target(&path)?;
                    let route = self.route(&target)?;
                    let backend = upstreams.open(&route, client, None);
                    let document =
                        join::fetch_by_id(self.identified(&route), &read, &backend, budget);
                    found.extend(document.await?.map(|it| (reference.segment.clone(), it)));
                }
            }
        }
        Ok(found)
    }

    fn groups(
        &self,
        collection: &str,
        joins: &[&Join],
        wanted: Vec<Reference>,
        budget: &mut JoinBudget,
    ) -> Result<Vec<Group>, Refusal> {
        let (mut groups, mut seen) = (Vec::<Group>::new(), HashSet::new());
        let list = self.path(collection);
        for reference in wanted
            .into_iter()
            .filter(|it| seen.insert(it.segment.clone()))
        {
            // An id such as `a/b` has no path, and only the list shows its document.
            let path = Some(below(&list, &reference.segment))
                .filter(|it| self.is_read_by_id(it))
                .unwrap_or_else(|| list.clone());
            let Some(read) = self.access(&path, &[])? else {
                continue;
            };
            let most = self.most_values(&read);
            match groups
                .iter_mut()
                .rfind(|it| it.read == read)
                .filter(|it| it.references.len() < most)
            {
                Some(group) => group.references.push(reference),
                None => {
                    budget.count_request()?;
                    self.access(&path, joins)?;
                    groups.push(Group {
                        path,
                        read,
                        references: vec![reference],
                    });
                }
            }
        }
        Ok(groups)
    }

    /// How many values each of its lookups can be asked about.
    fn most_values(&self, read: &Access) -> usize {
        let uses = (read.grants.iter().chain(&read.denies))
            .flat_map(|it| &it.lookups)
            .flat_map(|it| it.iter());
        let lookups = uses.filter_map(|it| self.resolver.snapshot.policy.lookup(&it.name));
        lookups.map(|it| it.max_values).min().unwrap_or(usize::MAX)
    }

    fn is_read_by_id(&self, path: &str) -> bool {
        (self.target(path)).is_ok_and(|target| {
            self.route(&target)
                .is_ok_and(|it| self.is_here(&it, Operation::Read))
        })
    }

    fn is_here(&self, route: &Route<'_>, operation: Operation) -> bool {
        route.endpoint.operation == operation
            && Arc::ptr_eq(route.upstream, self.resolver.route.upstream)
    }

    /// What a read at this path may show, with each lookup as its name; `None` if it would be refused,
    /// or would be no read of this upstream's documents. It must allow the queries of `joins`.
    fn access(&self, path: &str, joins: &[&Join]) -> Result<Option<Access>, Refusal> {
        let Resolver {
            snapshot,
            request,
            caller,
            client,
            ..
        } = self.resolver;
        let Ok(target) = self.target(path) else {
            return Ok(None);
        };
        let is_read =
            |it: &Route<'_>| self.is_here(it, Operation::Read) || self.is_here(it, Operation::List);
        let Some(route) = self.route(&target).ok().filter(is_read) else {
            return Ok(None);
        };
        let (call, unsettled) = (self.call(&route), LookupSets::default());
        let read = match (snapshot.policy).decide(
            caller,
            &route.access_request(&call, request, client.address, &unsettled),
        ) {
            Ok(decision) => decision.read,
            Err(Denial::NeedsLookups(decision)) => decision.read,
            Err(Denial::Refused { .. } | Denial::NeedsBody) => return Ok(None),
        };
        joins
            .iter()
            .try_for_each(|it| join::check(&call, it, &read))?;
        Ok(Some(read))
    }

    /// The group's access, with the values of its lookups.
    async fn settled(&self, group: &Group) -> Result<Option<Access>, Refusal> {
        let target = self.target(&group.path)?;
        let route = &self.route(&target)?;
        let ids = Vec::from_iter(group.references.iter().map(|it| it.id.clone()));
        let mut call = RoutedRequest {
            joined_ids: &ids,
            ..self.call(route)
        };
        match decide(
            Resolver {
                route,
                ..self.resolver
            },
            &mut call,
            &mut (),
        )
        .await
        {
            Ok(decision) => Ok(Some(decision.read)),
            Err(refusal) if matches!(refusal.cause, Cause::Forbidden | Cause::NoToken) => Ok(None),
            Err(refusal) => Err(refusal),
        }
    }

    /// The public path of a collection.
    fn path(&self, collection: &str) -> String {
        let Route {
            upstream, endpoint, ..
        } = self.resolver.route;
        let db = encode_segment(endpoint.db.as_deref().unwrap_or_default());
        (upstream.config).public_path(&encode_segment(collection), &db)
    }

    fn target<'t>(&self, path: &'t str) -> Result<Target<'t>, Refusal> {
        self.resolver.snapshot.path_target(path)
    }

    fn route<'t>(&'t self, target: &'t Target<'t>) -> Result<Route<'t>, Refusal> {
        Route::find(&self.resolver.snapshot.upstreams, &Method::GET, target)
    }

    /// With the headers that tell the upstream who is asking.
    fn identified<'c>(&'c self, route: &'c Route<'c>) -> RoutedRequest<'c> {
        let Resolver {
            caller, snapshot, ..
        } = self.resolver;
        let mut call = self.call(route);
        identity_headers::set(&mut call.headers, caller, call.config, &snapshot.issuers);
        call
    }

    fn call<'c>(&'c self, route: &'c Route<'c>) -> RoutedRequest<'c> {
        let Resolver {
            snapshot,
            request,
            caller,
            ..
        } = self.resolver;
        RoutedRequest {
            method: Method::GET,
            passed: self.passed.clone(),
            ..route.call(
                request,
                caller,
                self.headers.clone(),
                Payload::Absent,
                &snapshot.limits,
            )
        }
    }
}

/// The path of a collection's document.
fn below(collection: &str, id: &str) -> String {
    [collection, &encode_segment(id)].join("/")
}

fn copy_of(found: &JoinedDocuments, wanted: &[Reference]) -> JoinedDocuments {
    let ids = HashSet::<_>::from_iter(wanted.iter().map(|it| &it.segment));
    let own = found.iter().filter(|(id, _)| ids.contains(id));
    own.map(|(id, it)| (id.clone(), it.clone())).collect()
}
