//! `docgate demo`

mod orders_api;

use std::io::{self, Write};
use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;
use std::time::Duration;

use tokio::net::TcpListener;

use super::error::CliError;
use super::serve;
use crate::config::{Config, StoreConfig};
use crate::document::Document;
use crate::gateway::Gateway;
use crate::policy::{Edit, RecordKey, RecordKind, name_in};
use crate::source::{FileFormat, Source};
use crate::store::{LivePolicy, WriteError, system_actor};
use crate::{admin, server};

#[derive(clap::Args)]
pub(super) struct DemoOptions {
    /// Where to listen [default: 127.0.0.1:8080, or a free port if that is taken]
    #[arg(long, value_name = "ADDRESS")]
    listen: Option<SocketAddr>,
}

const TOKEN_LIFETIME: Duration = Duration::from_secs(24 * 60 * 60);

pub(super) fn run(options: &DemoOptions) -> Result<(), CliError> {
    serve::runtime()?.block_on(async {
        let stop = serve::stop_signal()?;
        let (listener, console) = match options.listen {
            Some(address) => (serve::listen(address).await?, loopback(0).await?),
            None => (loopback(8080).await?, loopback(8081).await?),
        };
        let api = loopback(0).await?;
        let text = include_str!("gateway.toml")
            .replace("<secret>", &random_secret()?)
            .replace("<orders-api>", &api.local_addr()?.to_string());
        let mut config = Config::from_text("gateway.toml", &text, Path::new("."))?;
        let signer = Config::signer_from_text("gateway.toml", &text, Path::new("."))?;
        let token = |name: &str, role: &str| {
            let roles = [role.to_owned()];
            signer.sign(name, &roles, None, Document::new(), TOKEN_LIFETIME)
        };
        let tour = tour(
            listener.local_addr()?,
            console.local_addr()?,
            &token("ann", "user")?,
            &token("bob", "user")?,
            &token("root", "admin")?,
        );
        let gateway = Gateway::new(&config)?;
        // SQLite keeps a database of this name in memory.
        config.store = Some(StoreConfig::File(":memory:".into()));
        let live = admin::follow_store(&config, &gateway, Default::default()).await?;
        let mut control = Vec::new();
        if let Some((live, admin)) = live.zip(config.admin) {
            fill_store(&live, &admin.root_issuer).await?;
            let router = admin::router(admin, &gateway, &live);
            control.push(server::ControlListener::admin(console, router));
        }
        io::stdout().write_all(tour.as_bytes())?;
        tokio::spawn(orders_api::serve(api));
        server::serve(listener, control, gateway, stop).await?;
        Ok(())
    })
}

/// On this port, or on a free one if it is taken.
async fn loopback(port: u16) -> io::Result<TcpListener> {
    match serve::listen((Ipv4Addr::LOCALHOST, port).into()).await {
        Err(_) => serve::listen((Ipv4Addr::LOCALHOST, 0).into()).await,
        listener => listener,
    }
}

async fn fill_store(live: &LivePolicy, issuer: &str) -> Result<(), CliError> {
    let source = Source::parse("stored.yaml", include_str!("stored.yaml"), FileFormat::Yaml)?;
    let mut edits: Vec<Edit> = Vec::new();
    for kind in RecordKind::ALL {
        let records = source.root().value().get(kind.name());
        for body in records
            .and_then(|list| list.as_array())
            .into_iter()
            .flatten()
        {
            let id = body.get(kind.id_field()).and_then(name_in);
            let mut key = RecordKey::new(kind, id.unwrap_or_default());
            if kind.is_account() {
                issuer.clone_into(&mut key.issuer);
            }
            edits.push((key, Some(body.clone())));
        }
    }
    let actor = system_actor("demo", issuer);
    let written = live.write(&actor, |_| Ok((edits.clone().into(), ())));
    written
        .await
        .map_err(|it: WriteError| it.to_string().into())
}

fn random_secret() -> Result<String, CliError> {
    let words = (0..4).map(|_| getrandom::u64().map(|word| format!("{word:016x}")));
    words
        .collect::<Result<_, _>>()
        .map_err(|error| CliError::Other(error.to_string()))
}

fn tour(address: SocketAddr, console: SocketAddr, ann: &str, bob: &str, admin: &str) -> String {
    let url = format!("http://{address}/orders");
    format!(
        r#"# docgate is listening on http://{address}, before an orders API that checks nothing.
# Paste these lines into another terminal.

ANN={ann}
BOB={bob}
ADMIN={admin}

# Ann and Bob ask the same question and get their own orders.
curl -w '\n' -H "Authorization: Bearer $ANN" {url}
curl -w '\n' -H "Authorization: Bearer $BOB" {url}

# The admin gets all of them, with the internalNotes that users do not see.
curl -w '\n' -H "Authorization: Bearer $ADMIN" {url}

# Ann tries to order in Bob's name. The gateway stamps the real owner.
curl -w '\n' -H "Authorization: Bearer $ANN" -H 'Content-Type: application/json' -d '{{"item":"piano","owner":"bob"}}' {url}

# A shopping list does not say who may see it. The gateway looks up Ann's memberships.
curl -w '\n' -H "Authorization: Bearer $ANN" http://{address}/lists

# Refused: a delete that no rule allows, and a sort that would reveal the hidden field.
curl -w '\n' -H "Authorization: Bearer $ANN" -X DELETE {url}/1
curl -w '\n' -H "Authorization: Bearer $ANN" '{url}?sort=internalNotes'

# The console is at http://{console}/console. Sign in with the ADMIN token above.
# It shows the rules and explains those two refusals. What you change there is kept in memory.

# Each decision is logged below. Ctrl-C stops the demo.
"#
    )
}
