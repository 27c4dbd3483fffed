//! Keeps a stranger's URL from reaching this machine or its network.

use std::{
    net::{IpAddr, Ipv4Addr},
    sync::LazyLock,
    time::Duration,
};

use infertab_bindings::{Rpc, platform};
use ipnet::IpNet;
use reqwest::dns::{Addrs, Name, Resolve, Resolving};
use url::{Host, Url};

use crate::Error;

/// The blocks of IANA's special-purpose registries that the internet does not route, and those that
/// tunnel to an IPv4 address.
static RESERVED: LazyLock<Vec<IpNet>> = LazyLock::new(|| {
    let blocks = "0.0.0.0/8 10.0.0.0/8 100.64.0.0/10 127.0.0.0/8 169.254.0.0/16 172.16.0.0/12 \
        192.0.0.0/24 192.0.2.0/24 192.88.99.0/24 192.168.0.0/16 198.18.0.0/15 198.51.100.0/24 \
        203.0.113.0/24 224.0.0.0/3 \
        ::/3 2001::/23 2001:db8::/32 2002::/16 3fff::/20 4000::/2 8000::/1";
    blocks.split(' ').filter_map(|block| block.parse().ok()).collect()
});

/// Which addresses a provider's URL may lead to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reach {
    /// Only those of the public internet.
    Public,
    /// Also loopback and private ones.
    Anywhere,
}

#[derive(Debug, thiserror::Error)]
#[error(
    "{0} is a loopback or private address, which a stranger's URL may not lead to. If the provider is your own, allow private addresses"
)]
struct Private(IpAddr);

fn public(address: IpAddr) -> Result<(), Private> {
    // An IPv6-only network reaches IPv4 through the NAT64 prefix.
    let plain = match address.to_canonical() {
        IpAddr::V6(v6) if v6.segments()[..6] == [0x64, 0xff9b, 0, 0, 0, 0] => {
            Ipv4Addr::from_bits(v6.to_bits() as u32).into()
        }
        plain => plain,
    };
    if RESERVED.iter().any(|block| block.contains(&plain)) { Err(Private(address)) } else { Ok(()) }
}

impl Reach {
    /// Anywhere on a local chain, and public on any other.
    pub fn usual_on(chain: &Rpc) -> Self {
        if chain.is_dev() { Self::Anywhere } else { Self::Public }
    }

    /// Refuses a URL whose host is written as an address out of reach. Names are checked at each
    /// connection, by [`client`](Self::client).
    pub fn check(self, url: &str) -> Result<(), String> {
        let url = Url::parse(url).map_err(|error| format!("it is not a URL: {error}"))?;
        let address: IpAddr = match url.host() {
            Some(Host::Ipv4(v4)) => v4.into(),
            Some(Host::Ipv6(v6)) => v6.into(),
            _ => return Ok(()),
        };
        self.admit(address)
    }

    /// Refuses an address out of reach.
    pub fn admit(self, address: IpAddr) -> Result<(), String> {
        match self {
            Self::Public => public(address).map_err(|error| error.to_string()),
            Self::Anywhere => Ok(()),
        }
    }

    /// An HTTP client that follows no redirect, and gives up on a peer after `silence`.
    pub fn client(self, silence: Duration) -> Result<reqwest::Client, Error> {
        let builder = platform::http_builder(silence);
        Ok(platform::build(match self {
            // An HTTP proxy would look the name up itself, unchecked.
            Self::Public => builder.no_proxy().dns_resolver(PublicNames),
            Self::Anywhere => builder,
        })?)
    }
}

/// The connection goes to the very addresses that were checked, so a name cannot change in between.
struct PublicNames;

impl Resolve for PublicNames {
    fn resolve(&self, name: Name) -> Resolving {
        Box::pin(async move {
            let found: Vec<_> = tokio::net::lookup_host((name.as_str(), 0)).await?.collect();
            found.iter().try_for_each(|socket| public(socket.ip()))?;
            Ok(Box::new(found.into_iter()) as Addrs)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_of_a_private_address_is_refused_without_a_connection() {
        let hosts = "127.0.0.1 127.1 2130706433 0x7f.0.0.1 0177.0.0.1 0.0.0.0 0 10.1.2.3 172.31.0.1 \
            192.168.1.1 169.254.10.10 100.64.0.1 198.19.0.1 224.0.0.1 255.255.255.255 \
            example.com@10.0.0.1 １２７.0.0.1 127.0.0.1. [::1] [::] [::ffff:10.0.0.1] [::10.0.0.1] \
            [64:ff9b::10.0.0.1] [64:ff9b:1::1] [2002:a00:1::] [2001::1] [fd00::1] [fe80::1] [ff02::1]";
        for url in hosts.split(' ').map(|host| format!("http://{host}:81/v1")) {
            assert!(Reach::Public.check(&url).unwrap_err().contains("private address"), "{url}");
            assert_eq!(Reach::Anywhere.check(&url), Ok(()));
        }
    }

    #[test]
    fn public_addresses_next_to_private_blocks_pass() {
        let hosts = "11.0.0.1 172.32.0.1 100.128.0.1 223.255.255.1 [2600::1] [::ffff:11.0.0.1] \
            [64:ff9b::11.0.0.1] example.com";
        for host in hosts.split(' ') {
            assert_eq!(Reach::Public.check(&format!("https://{host}/v1")), Ok(()), "{host}");
        }
    }
}
