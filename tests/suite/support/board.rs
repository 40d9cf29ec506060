//! Follows the stream `tasks/_streams/a` of a RESTHeart. A marker is a task that the subscriber may
//! read, and whose arrival shows that all earlier writes have had their events.

use serde_json::{Value, json};

use super::restheart::Transport;
use super::stack::Stack;
use super::subscriber::Subscriber;
use super::{Backend, Request, plain};

pub const STREAM: &str = "tasks/_streams/a";

pub struct Board<'a> {
    stack: &'a Stack,
    pub subscriber: Subscriber,
    marker: Value,
}

/// `kind` is `aggrs` or `streams`.
pub fn define(backend: &Backend, kind: &str, stages: Value) {
    let properties = json!({kind: [{"uri": "a", "stages": stages}]});
    backend
        .direct
        .patch("/tasks")
        .json(properties)
        .send()
        .expect(200);
}

impl<'a> Board<'a> {
    /// `marker` has the fields that a task needs to be shown.
    #[track_caller]
    pub fn open(
        stack: &'a Stack,
        request: Request<'_>,
        transport: Transport,
        marker: Value,
    ) -> Self {
        let subscriber = Subscriber::open(&stack.gateway, request, transport);
        let mut board = Self {
            stack,
            subscriber,
            marker,
        };
        board.subscriber.await_cursor(|| drop(board.mark()));
        board.events();
        board
    }

    /// Those since the last call, as plain JSON.
    #[track_caller]
    pub fn events(&mut self) -> Vec<Value> {
        // The first marker may come with a changed view, whose events have no order.
        [self.until_marker(), self.until_marker()].concat()
    }

    #[track_caller]
    fn until_marker(&mut self) -> Vec<Value> {
        let (last, mut events) = (self.mark(), Vec::new());
        loop {
            let event = plain(&self.subscriber.next().unwrap());
            match event["documentKey"]["_id"].as_str() {
                Some(id) if id == last => return events,
                Some(id) if is_marker(id) => {}
                _ => events.push(event),
            }
        }
    }

    /// The type and the id of each, in a sorted list.
    #[track_caller]
    pub fn summary(&mut self) -> Vec<(String, String)> {
        let text = |value: &Value| value.as_str().unwrap().to_owned();
        let mut events = Vec::from_iter(
            self.events()
                .iter()
                .map(|it| (text(&it["operationType"]), text(&it["documentKey"]["_id"]))),
        );
        events.sort();
        events
    }

    fn mark(&self) -> String {
        let mut marker = self.marker.clone();
        marker["_id"] = format!("marker {}", getrandom::u64().unwrap()).into();
        self.stack.seed("tasks", json!([marker])).remove(0)
    }
}

pub fn is_marker(id: &str) -> bool {
    id.starts_with("marker ")
}
