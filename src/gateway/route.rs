//! Finds the upstream for a path and what the path means there.

use std::net::IpAddr;
use std::sync::Arc;

use http::{HeaderMap, Method};
use smallvec::SmallVec;

use super::inbound::RawRequest;
use super::prefix::upstream_of;
use super::target::Target;
use crate::config::Limits;
use crate::dialect::{Endpoint, Mounted, Operation, Part, PathValues, Reach};
use crate::document::Types;
use crate::enforce::{Payload, RoutedRequest};
use crate::observe::WriteTarget;
use crate::policy::{AccessRequest, Actions, Caller, LookupSets};
use crate::predicate::{self, segments};
use crate::refusal::{Cause, Refusal};
use crate::upstream::Upstream;

pub(super) struct Route<'a> {
    pub upstream: &'a Arc<Upstream>,
    target: &'a Target<'a>,
    pub endpoint: Endpoint,
    /// The path as the upstream gets it.
    pub raw_path: &'a str,
    /// The public path that rules see.
    pub path: &'a str,
    pub collection_path: &'a str,
    reach: Option<Reach>,
    /// Of a sub-resource that the operator has declared.
    path_values: PathValues,
}

impl<'a> Route<'a> {
    pub(super) fn find(
        upstreams: &'a [Arc<Upstream>],
        method: &Method,
        target: &'a Target<'a>,
    ) -> Result<Self, Refusal> {
        let located = Self::locate(upstreams, target)?;
        let (upstream, raw_path) = (located.upstream, located.raw_path);
        let (config, dialect) = (&upstream.config, upstream.config.dialect);
        let public: SmallVec<[&str; 8]> = segments(&target.path).collect();
        let seen = public.get(stripped(upstream)..).unwrap_or_default();

        let ordinary = match config.collections.locate(seen) {
            Some(at) => dialect.endpoint(method, &at, &target.params),
            None => Ok(Endpoint::bare(dialect.elsewhere(method))),
        };
        // What the backend's own handler does not take falls through to its routes for documents.
        let may_fall_through = || {
            ordinary
                .as_ref()
                .is_ok_and(|endpoint| endpoint.id.is_some())
                && (matches!(*method, Method::PUT | Method::PATCH | Method::DELETE)
                    || raw_path.contains('%'))
        };
        let handler = config
            .handlers
            .iter()
            .find(|handler| fits(&handler.path, &public, str::eq_ignore_ascii_case));
        // Neither reading is safe: as a handler it skips the write checks, as a route the mask.
        if handler.is_some_and(|handler| !fits(&handler.path, &public, str::eq)) {
            return Err(
                Cause::BadPath.because("the path differs from a handler's only in letter case")
            );
        }
        let endpoint = match handler.filter(|_| !may_fall_through()) {
            Some(handler) => Endpoint {
                collection: Some(handler.collection.clone()),
                ..Endpoint::bare(Operation::Handler)
            },
            None => ordinary?,
        };
        Ok(Self {
            path: without_last(
                &target.path,
                usize::from(endpoint.operation == Operation::Outline),
            ),
            collection_path: without_last(&target.path, endpoint.depth),
            reach: dialect.reach(seen, endpoint.operation, &target.params),
            endpoint,
            ..located
        })
    }

    /// The same request, taken for one to a sub-resource. Unless the operator has declared that, it
    /// is one only if the backend says so.
    pub(super) fn as_sub_resource(&self, method: &Method) -> Option<Self> {
        let config = &self.upstream.config;
        if self.endpoint.operation != Operation::Unknown || config.dialect.index_shape().is_none() {
            return None;
        }
        let seen = Vec::from_iter(segments(self.path).skip(stripped(self.upstream)));
        let top = config.collections.locate(&seen)?;
        let path = [&[top.collection], top.below].concat();
        // The path ends with the sub-resource's name, or with the id of one of its documents.
        let declared = [path.len(), path.len() - 1].into_iter().find_map(|length| {
            config.sub_resources.iter().find_map(|(url, collection)| {
                Some((
                    length,
                    Some(collection),
                    url.values_in(path.get(..length)?)?,
                ))
            })
        });
        // Otherwise names and ids are taken to alternate.
        let usual = path.len() - usize::from(path.len() % 2 == 0);
        let (length, collection, path_values) = declared.unwrap_or((usual, None, Vec::new()));
        let (own, below) = path.split_at_checked(length)?;
        let (name, parents) = own
            .split_last()
            .filter(|(_, parents)| !parents.is_empty())?;
        let at = Mounted {
            db: top.db,
            collection: collection.map_or(*name, String::as_str),
            below,
        };
        let mut endpoint = config
            .dialect
            .endpoint(method, &at, &self.target.params)
            .ok()?;
        endpoint.parents = parents.iter().map(|it| (*it).to_owned()).collect();
        (endpoint.operation != Operation::Unknown).then(|| Self {
            collection_path: without_last(self.path, endpoint.depth),
            endpoint,
            path_values,
            ..*self
        })
    }

    /// Finds only the upstream, for a request that is passed on without asking what it does.
    pub(super) fn locate(
        upstreams: &'a [Arc<Upstream>],
        target: &'a Target<'a>,
    ) -> Result<Self, Refusal> {
        let upstream = upstream_of(upstreams, &target.path)
            .ok_or_else(|| Cause::NoUpstream.because("no upstream serves this path"))?;
        Ok(Self {
            upstream,
            target,
            endpoint: Endpoint::bare(Operation::Elsewhere),
            raw_path: without_first(target.raw_path, stripped(upstream)),
            path: &target.path,
            collection_path: &target.path,
            reach: None,
            path_values: PathValues::new(),
        })
    }

    pub(super) fn call<'c>(
        &'c self,
        request: &'c RawRequest,
        caller: &'c Caller,
        headers: HeaderMap,
        payload: Payload,
        limits: &Limits,
    ) -> RoutedRequest<'c> {
        let (config, collection) = (&self.upstream.config, self.endpoint.collection.as_deref());
        RoutedRequest {
            method: request.head.method.clone(),
            raw_path: self.raw_path,
            raw_query: self.target.raw_query,
            params: &self.target.params,
            passed: Vec::new(),
            path_values: self.path_values.clone(),
            has_joins: self.has_joins(),
            joined_ids: &[],
            headers,
            payload,
            caller_id: caller.id.as_deref(),
            endpoint: &self.endpoint,
            dialect: config.dialect,
            lookup_fields: collection.map_or(&[], |name| config.lookup_fields(name)),
            types: collection.map_or(Types::none(), |name| config.types(name)),
            config,
            bodies: &request.bodies,
            max_body: limits.body_bytes,
            max_nesting: limits.nesting,
            max_stream_bytes: limits.stream_bytes,
            now: request.now,
        }
    }

    pub(super) fn access_request<'q>(
        &'q self,
        call: &'q RoutedRequest<'_>,
        request: &RawRequest,
        client: IpAddr,
        lookups: &'q LookupSets,
    ) -> AccessRequest<'q> {
        let (endpoint, dialect) = (&self.endpoint, call.dialect);
        AccessRequest {
            http: predicate::RequestView {
                method: call.method.as_str(),
                path: self.path,
                raw_query: call.raw_query.unwrap_or_default(),
                query: call.params,
                headers: &call.headers,
                remote_ip: client,
                body: call.body(),
                ignore_case: false,
            },
            protocol: request.head.version,
            local: request.peer.local,
            actions: call.actions(),
            kind: call.subject(),
            db: endpoint.db.as_deref(),
            collection: endpoint.collection.as_deref(),
            id: endpoint.id.as_deref(),
            id_field: &dialect.fields().id,
            stored_under: endpoint.stored_under,
            collection_path: self.collection_path,
            root: &self.upstream.root,
            reaches: match self.reach.filter(|_| !call.has_joins) {
                _ if self.has_side_door(&call.headers) => Actions::all(),
                Some(Reach::Write) => Actions::all(),
                Some(Reach::Read | Reach::Join) => Actions::READ,
                None => Actions::empty(),
            },
            may_get_joins: call.may_get_joins() || call.app_may_join(),
            parents: &endpoint.parents,
            may_be_alias: !endpoint.parents.is_empty() && self.path_values.is_empty(),
            write_mode: endpoint.write_mode,
            ignores_case: dialect.profile().ignores_case,
            other_spellings: self.upstream.config.strip_prefix
                || dialect.has_other_spellings(endpoint),
            casts_id: dialect.casts_id(call.params, call.types),
            types: call.types,
            casts: dialect.typing().incoming().casts(),
            filter: dialect.parameter(Part::Filter, call.params),
            lookups: Some(lookups),
            now: call.now,
        }
    }

    /// Whether it asks for joins that the gateway can make, as it knows what the answer holds.
    fn has_joins(&self) -> bool {
        self.reach == Some(Reach::Join) && self.endpoint.operation.is_on_documents()
    }

    pub(super) fn has_filter(&self) -> bool {
        (self.upstream.config.dialect).has_filter(&self.target.params)
    }

    fn has_side_door(&self, headers: &HeaderMap) -> bool {
        let doors = self.upstream.config.dialect.profile().side_door_headers;
        doors.iter().any(|name| headers.contains_key(*name))
    }

    pub(super) fn write_target(&self) -> WriteTarget<'_> {
        WriteTarget {
            upstream: &self.upstream.config,
            endpoint: &self.endpoint,
            params: &self.target.params,
        }
    }

    /// The one collection that a write here changes; `None` if it could be any.
    pub(super) fn written_collection(&self) -> Option<&str> {
        let is_known = !matches!(
            self.endpoint.operation,
            Operation::Unknown | Operation::Handler
        ) && (self.endpoint.parents.is_empty() || !self.path_values.is_empty())
            && self.reach.is_none_or(|it| it == Reach::Join);
        self.endpoint.collection.as_deref().filter(|_| is_known)
    }
}

/// How many segments the upstream does not get.
fn stripped(upstream: &Upstream) -> usize {
    segments(upstream.config.stripped_prefix()).count()
}

fn fits(pattern: &str, path: &[&str], same: fn(&str, &str) -> bool) -> bool {
    segments(pattern).count() == path.len()
        && segments(pattern)
            .zip(path)
            .all(|(expected, segment)| expected == "*" || same(expected, segment))
}

fn without_first(path: &str, count: usize) -> &str {
    let start = slashes(path).nth(count);
    start.and_then(|start| path.get(start..)).unwrap_or("/")
}

fn without_last(path: &str, count: usize) -> &str {
    let end = count.checked_sub(1).and_then(|n| slashes(path).nth_back(n));
    end.and_then(|end| path.get(..end)).unwrap_or(path)
}

fn slashes(path: &str) -> impl DoubleEndedIterator<Item = usize> {
    (path.bytes().enumerate()).filter_map(|(at, byte)| (byte == b'/').then_some(at))
}
