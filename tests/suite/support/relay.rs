//! A recorder before a real backend, for a test that must act at one moment of a request.

use mongodb::bson::{Document, doc};
use mongodb::sync::Collection;

use super::{Backend, Client, Recorded, Recorder, Reply, Response};

/// Passes each request on to `url`. `through` gets it, and the means to send it.
pub fn to(
    url: &str,
    through: impl Fn(&Recorded, &dyn Fn() -> Response) -> Response + Send + Sync + 'static,
) -> Recorder {
    let url = url.to_owned();
    Recorder::seeing_checks(move |request| {
        let send = || {
            let client = Client::new(&url);
            let headers =
                ["content-type", "if-match"].map(|it| Some((it, request.header(it)?.to_owned())));
            let onward = client.request(&request.method, &request.target);
            let onward = onward.headers(headers.into_iter().flatten());
            match request.body.is_empty() {
                true => onward.send(),
                false => onward.body(request.body.clone()).send(),
            }
        };
        let response = through(request, &send);
        Reply::json(response.status, response.text())
    })
}

/// Empties `orders` just before the backend gets a write, and so after the gateway has checked it.
pub fn deleting_before_writes(backend: &mut Backend) -> Recorder {
    before_writes(backend, |orders| {
        orders.delete_many(doc! {}).run().unwrap();
    })
}

/// The same for any change to `orders`.
pub fn before_writes(
    backend: &mut Backend,
    change: impl Fn(&Collection<Document>) + Send + Sync + 'static,
) -> Recorder {
    let orders = backend.database.collection::<Document>("orders");
    let relay = to(&backend.direct.url(), move |request, send| {
        if request.method != "GET" && request.header("x-docgate-check").is_none() {
            change(&orders);
        }
        send()
    });
    backend.direct = Client::new(&relay.url());
    relay
}

/// Records what the gateway sends to the backend.
pub fn counting(backend: &mut Backend) -> Recorder {
    let relay = to(&backend.direct.url(), |_, send| send());
    backend.direct = Client::new(&relay.url());
    relay
}
