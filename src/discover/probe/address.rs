//! Whether the backend's address is one that anybody could reach.

use std::net::IpAddr;

use super::report::{Level, ProbeReport};
use crate::discover::site::Site;

pub async fn check(site: &Site, report: &mut ProbeReport) {
    for url in &site.config().urls {
        let host = url.host().unwrap_or_default().trim_matches(['[', ']']);
        let found = site.in_time(async { Ok(tokio::net::lookup_host((host, 0)).await) });
        // The requests to the backend say what is wrong.
        let Ok(Ok(addresses)) = found.await else {
            return;
        };
        if let Some(public) = addresses.map(|it| it.ip()).find(|it| !is_private(*it)) {
            report.add(
                Level::Warning,
                "address",
                format!("the backend is at the public address {public}, where a client could bypass the gateway"),
                "move it to loopback or a private network, or have a firewall admit only the gateway",
            );
        }
    }
    report.ran("address");
}

fn is_private(address: IpAddr) -> bool {
    match address.to_canonical() {
        IpAddr::V4(it) => {
            // RFC 6598, which overlay networks use.
            let is_shared = matches!(it.octets(), [100, 64..=127, ..]);
            it.is_loopback()
                || it.is_unspecified()
                || it.is_private()
                || it.is_link_local()
                || is_shared
        }
        IpAddr::V6(it) => {
            it.is_loopback()
                || it.is_unspecified()
                || it.is_unique_local()
                || it.is_unicast_link_local()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_addresses_that_the_internet_does_not_route_are_private() {
        for address in [
            "127.0.0.1",
            "10.1.2.3",
            "172.31.0.1",
            "100.64.0.1",
            "::1",
            "fd00::1",
            "::ffff:192.168.0.1",
        ] {
            assert!(is_private(address.parse().unwrap()), "{address}");
        }
        for address in [
            "203.0.113.7",
            "172.32.0.1",
            "100.128.0.1",
            "2001:db8::1",
            "::ffff:203.0.113.7",
        ] {
            assert!(!is_private(address.parse().unwrap()), "{address}");
        }
    }
}
