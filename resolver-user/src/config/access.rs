//! The access list.

use std::{fmt, str::FromStr};

use ipnet::IpNet;

use super::{InvalidValue, error::refuse, parse_prefix, suggest::closest};

const ON_LINK: &str = "on-link";

#[derive(Clone, Debug, PartialEq)]
pub struct AccessConfig {
    pub allow: Vec<AllowedClients>,
}

impl Default for AccessConfig {
    /// Only networks that the Internet does not route, so that a default set-up is never an open
    /// resolver (RFC 5358 §4).
    fn default() -> Self {
        let allow = [
            "127.0.0.0/8",
            "::1/128",
            "10.0.0.0/8",
            "172.16.0.0/12",
            "192.168.0.0/16",
            "100.64.0.0/10",
            "169.254.0.0/16",
            "fc00::/7",
            "fe80::/10",
        ];
        let allow = allow.map(|prefix| prefix.parse().expect("a literal prefix"));
        Self {
            allow: allow.into(),
        }
    }
}

impl AccessConfig {
    /// The allowed prefixes on a host whose listen addresses are in `subnets`.
    pub fn prefixes(&self, subnets: &[IpNet]) -> Vec<IpNet> {
        let expanded = self.allow.iter().flat_map(|entry| match entry {
            AllowedClients::Prefix(prefix) => std::slice::from_ref(prefix),
            AllowedClients::OnLink => subnets,
        });
        expanded.copied().collect()
    }
}

/// An entry of `access.allow`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum AllowedClients {
    Prefix(IpNet),
    /// The subnets of the listen addresses.
    OnLink,
}

impl FromStr for AllowedClients {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        // BIND and dnsmasq have other words for it.
        let is_near = || {
            matches!(text, "localnets" | "local-service")
                || closest(text, [ON_LINK].into_iter()).is_some()
        };
        match parse_prefix(text) {
            Ok(prefix) => Ok(Self::Prefix(prefix)),
            Err(_) if text == ON_LINK => Ok(Self::OnLink),
            Err(_) if is_near() => {
                refuse!("for the subnets of the listen addresses, write \"{ON_LINK}\"")
            }
            Err(error) => Err(error),
        }
    }
}

impl fmt::Display for AllowedClients {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Prefix(prefix) => prefix.fmt(f),
            Self::OnLink => f.write_str(ON_LINK),
        }
    }
}
