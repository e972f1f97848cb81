//! How many may connect.

use std::{collections::HashMap, net::IpAddr, time::Duration};

use ipnet::IpNet;
use resolver_common::clients::Rights;

use super::CloseReason;
use crate::{config::ClientsConfig, policy::Access};

/// Senders outside `access.allow` only ever get REFUSED. This is enough to tell a few that are set up
/// wrongly, and these places are not part of `clients.max`.
pub const MAX_OUTSIDERS: u32 = 16;

/// The limit that a connection counts against.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Place {
    Control,
    /// A load balancer's connection that has not named a client. It is free of `clients.max-per-address`.
    Proxy,
    /// With the addresses that count as this one client.
    Client(IpNet),
    /// From outside `access.allow`.
    Outsider,
}

impl Place {
    pub fn of_client(address: IpAddr, access: &Access, rules: &ClientsConfig) -> Self {
        if !access.rights(address).has(Rights::QUERY) {
            return Self::Outsider;
        }
        let prefix_len = match address {
            IpAddr::V4(_) => rules.ipv4_prefix,
            IpAddr::V6(_) => rules.ipv6_prefix,
        };
        Self::Client(IpNet::new(address, prefix_len).map_or(address.into(), |net| net.trunc()))
    }
}

/// Counts the open connections.
#[derive(Debug, Default)]
pub struct ConnectionCounts {
    /// Those that count against `clients.max`.
    dns: u32,
    control: u32,
    outsiders: u32,
    by_client: HashMap<IpNet, u32>,
}

impl ConnectionCounts {
    pub fn enter(&mut self, place: Place, rules: &ClientsConfig) -> Result<(), CloseReason> {
        if matches!(place, Place::Proxy | Place::Client(_)) && self.is_full(rules) {
            return Err(CloseReason::Max);
        }
        self.check_own_limit(place, rules)?;
        self.add(place);
        Ok(())
    }

    /// Counts a load balancer's connection for the client that it has named. If that fails, nothing changes.
    pub fn move_from_proxy(&mut self, to: Place, rules: &ClientsConfig) -> Result<(), CloseReason> {
        self.check_own_limit(to, rules)?;
        self.leave(Place::Proxy);
        self.add(to);
        Ok(())
    }

    /// Counts an open connection anew, after a change of settings. That holds no client to a lowered limit,
    /// so it fails only for one outsider too many. The connection is counted at `to` either way.
    pub fn recount(&mut self, from: Place, to: Place) -> Result<(), CloseReason> {
        self.leave(from);
        self.add(to);
        match from != to && to == Place::Outsider && self.outsiders > MAX_OUTSIDERS {
            true => Err(CloseReason::Outsiders),
            false => Ok(()),
        }
    }

    fn check_own_limit(&self, place: Place, rules: &ClientsConfig) -> Result<(), CloseReason> {
        let has_its_share = |client| {
            let open = self.by_client.get(client);
            open.is_some_and(|open| (1..=*open).contains(&rules.max_per_address))
        };
        match place {
            Place::Control if self.control >= rules.max_control => Err(CloseReason::MaxControl),
            Place::Outsider if self.outsiders >= MAX_OUTSIDERS => Err(CloseReason::Outsiders),
            Place::Client(client) if has_its_share(&client) => Err(CloseReason::MaxPerAddress),
            _ => Ok(()),
        }
    }

    fn add(&mut self, place: Place) {
        *self.total_of(place) += 1;
        if let Place::Client(client) = place {
            *self.by_client.entry(client).or_default() += 1;
        }
    }

    pub fn leave(&mut self, place: Place) {
        *self.total_of(place) -= 1;
        if let Place::Client(client) = place {
            match self.by_client.get_mut(&client) {
                Some(count @ 2..) => *count -= 1,
                _ => drop(self.by_client.remove(&client)),
            }
        }
    }

    fn total_of(&mut self, place: Place) -> &mut u32 {
        match place {
            Place::Control => &mut self.control,
            Place::Proxy | Place::Client(_) => &mut self.dns,
            Place::Outsider => &mut self.outsiders,
        }
    }

    /// All but those to the control socket.
    pub fn from_network(&self) -> u32 {
        self.dns + self.outsiders
    }

    /// Whether `clients.max` is reached.
    pub fn is_full(&self, rules: &ClientsConfig) -> bool {
        self.dns >= rules.max
    }

    /// The idle timeout to advertise, in tenths of a second. From nine tenths full on it is zero,
    /// which asks clients to close (RFC 7828 §3.3.2).
    pub fn keepalive(&self, rules: &ClientsConfig) -> u16 {
        match rules.timeout {
            _ if u64::from(self.dns) * 10 >= u64::from(rules.max) * 9 => 0,
            Duration::ZERO => u16::MAX,
            timeout => (timeout.as_millis() / 100).try_into().unwrap_or(u16::MAX),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn limits(max: u32, max_per_address: u32) -> ClientsConfig {
        ClientsConfig {
            max,
            max_per_address,
            max_control: 1,
            ..ClientsConfig::default()
        }
    }

    fn place(address: &str, rules: &ClientsConfig) -> Place {
        let allowed = ["10.0.0.0/8", "fd00::/8"].map(|net| (net.parse().unwrap(), Rights::QUERY));
        Place::of_client(
            address.parse().unwrap(),
            &Access::new(allowed).unwrap(),
            rules,
        )
    }

    #[test]
    fn a_full_server_refuses_clients_but_not_its_operator() {
        let (rules, mut counts) = (limits(3, 2), ConnectionCounts::default());
        let [a, b] = ["10.0.0.1", "10.0.0.2"].map(|address| place(address, &rules));
        let refusals = [a, a, a, b, b, Place::Control, Place::Control]
            .map(|place| counts.enter(place, &rules).err());
        assert_eq!(
            refusals,
            [
                None,
                None,
                Some(CloseReason::MaxPerAddress),
                None,
                Some(CloseReason::Max),
                None,
                Some(CloseReason::MaxControl)
            ]
        );
        assert_eq!(counts.keepalive(&rules), 0);
        [a, a, b].into_iter().for_each(|place| counts.leave(place));
        assert_eq!((counts.keepalive(&rules), counts.by_client.len()), (100, 0));
    }

    #[test]
    fn behind_a_load_balancer_each_client_has_its_own_limit() {
        let (rules, mut counts) = (limits(3, 1), ConnectionCounts::default());
        let [a, b] = ["10.0.0.2", "10.0.0.3"].map(|address| place(address, &rules));
        let entered = [(); 4].map(|()| counts.enter(Place::Proxy, &rules).err());
        assert_eq!(entered, [None, None, None, Some(CloseReason::Max)]);
        let moved = [a, a, b].map(|client| counts.move_from_proxy(client, &rules).err());
        assert_eq!(moved, [None, Some(CloseReason::MaxPerAddress), None]);
        [Place::Proxy, a, b]
            .into_iter()
            .for_each(|place| counts.leave(place));
        assert_eq!((counts.dns, counts.by_client.len()), (0, 0));
    }

    #[test]
    fn outsiders_have_a_few_places_of_their_own() {
        let (rules, mut counts) = (limits(1, 0), ConnectionCounts::default());
        let (outsider, client) = (place("192.0.2.1", &rules), place("10.0.0.1", &rules));
        assert!((1..MAX_OUTSIDERS).all(|_| counts.enter(outsider, &rules).is_ok()));
        assert_eq!(counts.enter(Place::Proxy, &rules), Ok(()));
        assert_eq!(counts.move_from_proxy(outsider, &rules), Ok(()));
        assert_eq!(counts.enter(outsider, &rules), Err(CloseReason::Outsiders));
        assert_eq!(counts.enter(client, &rules), Ok(()));
        assert_eq!(counts.recount(outsider, outsider), Ok(()));
        assert_eq!(
            counts.recount(client, outsider),
            Err(CloseReason::Outsiders)
        );
        assert_eq!(counts.enter(client, &rules), Ok(()));
    }

    #[test]
    fn addresses_that_share_the_set_prefix_are_one_client() {
        let mut rules = limits(9, 1);
        let are_one = |[a, b]: [&str; 2], rules: &_| place(a, rules) == place(b, rules);
        assert!(!are_one(["fd00::1", "fd00::2"], &rules));
        (rules.ipv4_prefix, rules.ipv6_prefix) = (24, 64);
        assert!(are_one(["fd00::1", "fd00::ffff:0:0:2"], &rules));
        assert!(are_one(["10.0.0.1", "10.0.0.255"], &rules));
        assert!(!are_one(["fd00::1", "fd00:0:0:1::1"], &rules));
    }
}
