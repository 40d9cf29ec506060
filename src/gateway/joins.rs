//! Makes a request's joins. Each referenced document is decided as the caller's read of it by id,
//! and those that are decided alike are fetched together.

use std::collections::HashSet;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use http::{HeaderMap, Method, Response};

use super::decide::decide;
use super::identity_headers;
use super::lookups::Resolver;
use super::pipeline::Upstreams;
use super::route::Route;
use super::target::Target;
use crate::dialect::{Join, Operation, Params, encode_segment};
use crate::document::Document;
use crate::enforce::join::{self, Answer, JoinedDocuments, Plan, Reference, Room};
use crate::enforce::{self, Payload, RoutedRequest};
use crate::net::Body;
use crate::policy::{Access, Decision, Denial, LookupSets};
use crate::refusal::{Cause, Refusal};

pub(super) struct Joiner<'a, U> {
    reader: Reader<'a, U>,
    plan: Plan,
    room: Room,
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
        let Some(headers) = call.has_joins.then(|| call.headers.clone()) else {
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
            room: Room::of(call),
        })))
    }

    pub(super) async fn join(
        mut self: Box<Self>,
        response: Response<Body>,
    ) -> Result<Response<Body>, Refusal> {
        if !response.status().is_success() {
            return Ok(response);
        }
        let Self { reader, plan, room } = &mut *self;
        let mut answer = Answer::read(response, room).await?;
        let collection = reader.resolver.route.endpoint.collection_name();
        let joined = async {
            answer.parse(room)?;
            reader
                .fill(collection, &plan.joins, answer.documents(plan), room)
                .await
        };
        match joined.await {
            Ok(()) => Ok(answer.joined()),
            Err(refusal) if reader.resolver.request.head.method.is_safe() => Err(refusal),
            // An error would make the client think that nothing was written.
            Err(refusal) => {
                enforce::warn(format!(
                    "a write was answered without its joins: {}",
                    refusal.for_operator()
                ));
                Ok(answer.unjoined())
            }
        }
    }
}

impl<U: Upstreams> Reader<'_, U> {
    fn check(&self, collection: &str, joins: &[Join]) -> Result<(), Refusal> {
        for join in joins {
            let target = join::target(&self.resolver.route.upstream.config, collection, join)?;
            self.access(&self.path(target, Some(ANY_ID)), &[join])?;
            self.check(target, &join.query.joins)?;
        }
        Ok(())
    }

    fn fill<'s>(
        &'s self,
        collection: &'s str,
        joins: &'s [Join],
        mut documents: Vec<&'s mut Document>,
        room: &'s mut Room,
    ) -> BoxFuture<'s, Result<(), Refusal>> {
        let config = &self.resolver.route.upstream.config;
        let (dialect, system) = (config.dialect, config.dialect.fields());
        let source = move |join: &'s Join| {
            (
                config.referenced(collection, &join.field),
                &join.query.filters,
            )
        };
        Box::pin(async move {
            let mut open = Vec::from_iter(joins);
            while let Some(&first) = open.first() {
                let alike = Vec::from_iter(open.extract_if(.., |it| source(it) == source(first)));
                let wanted = Vec::from_iter(
                    alike
                        .iter()
                        .map(|it| join::references(&documents, &it.field, system)),
                );
                let target = join::target(config, collection, first)?;
                let found = self.read(target, &alike, wanted.concat(), room).await?;
                for (join, wanted) in alike.into_iter().zip(wanted) {
                    let wanted = HashSet::<_>::from_iter(wanted.into_iter().map(|it| it.segment));
                    let own = found.iter().filter(|it| wanted.contains(it.0));
                    let mut own: JoinedDocuments =
                        own.map(|(id, it)| (id.clone(), it.clone())).collect();
                    self.fill(target, &join.query.joins, own.values_mut().collect(), room)
                        .await?;
                    join::fill(&mut documents, join, own, dialect, room)?;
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
        room: &mut Room,
    ) -> Result<JoinedDocuments, Refusal> {
        let Resolver {
            snapshot,
            caller,
            client,
            upstreams,
            ..
        } = self.resolver;
        let (path, mut found) = (self.path(collection, None), JoinedDocuments::new());
        let target = self.target(&path)?;
        let list = Route::find(&snapshot.upstreams, &Method::GET, &target)?;
        let request = || {
            let mut call = self.call(&list);
            identity_headers::set(&mut call.headers, caller, call.config, &snapshot.issuers);
            call
        };
        let (backend, filters) = (
            upstreams.open(&list, client, None),
            joins.first().map_or(&[][..], |it| &it.query.filters),
        );
        for group in self.groups(collection, joins, wanted, room)? {
            if let Some(read) = self.settled(&group).await? {
                found.extend(
                    join::fetch(request, (&group.references, filters), read, &backend, room)
                        .await?,
                );
            }
        }
        Ok(found)
    }

    fn groups(
        &self,
        collection: &str,
        joins: &[&Join],
        wanted: Vec<Reference>,
        room: &mut Room,
    ) -> Result<Vec<Group>, Refusal> {
        let (mut groups, mut seen) = (Vec::<Group>::new(), HashSet::new());
        for reference in wanted
            .into_iter()
            .filter(|it| seen.insert(it.segment.clone()))
        {
            let path = self.path(collection, Some(&reference.segment));
            let Some(read) = self.access(&path, &[])? else {
                continue;
            };
            match groups.iter_mut().find(|it| it.read == read) {
                Some(group) => group.references.push(reference),
                None => {
                    room.count_request()?;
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

    /// What a read at this path may show, with each lookup as its name; `None` if it would be refused,
    /// or would be no read of a document of this upstream. It must allow the queries of `joins`.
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
        let route = Route::find(&snapshot.upstreams, &Method::GET, &target)
            .ok()
            .filter(|it| {
                it.endpoint.operation == Operation::Read
                    && Arc::ptr_eq(it.upstream, self.resolver.route.upstream)
            });
        let Some(route) = route else {
            return Ok(None);
        };
        let (call, unsettled) = (self.call(&route), LookupSets::default());
        let read = match (snapshot.policy).decide(
            caller,
            &route.question(&call, request, client.address, &unsettled),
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
        let route = &Route::find(&self.resolver.snapshot.upstreams, &Method::GET, &target)?;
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

    /// The public path of a collection, or of one of its documents.
    fn path(&self, collection: &str, id: Option<&str>) -> String {
        let Route {
            upstream, endpoint, ..
        } = self.resolver.route;
        let db = encode_segment(endpoint.db.as_deref().unwrap_or_default());
        let path = upstream
            .config
            .collections
            .path(&encode_segment(collection), &db);
        let id = id
            .map(|it| format!("/{}", encode_segment(it)))
            .unwrap_or_default();
        format!("{}{path}{id}", upstream.stripped_prefix())
    }

    fn target<'t>(&self, path: &'t str) -> Result<Target<'t>, Refusal> {
        Target::parse(path, None, self.resolver.snapshot.allow_encoded_slashes)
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
