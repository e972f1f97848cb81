//! Chooses how replies leave an interface, so that nothing on the host drops them for not having seen
//! their queries.

use resolver_common::settings::ReplyPath;

use super::{Firewall, Host, Link, LinkKind, OtherPrograms};

/// An interface that has the program, or is about to get it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HookedLink {
    pub link: Link,
    /// Replies from the XDP hook skip the tc egress hook.
    pub is_on_tc: bool,
    /// Whether netfilter can handle a packet before the program does.
    pub follows_netfilter: bool,
}

impl HookedLink {
    pub fn new(host: &Host, link: &Link, is_on_tc: bool) -> Self {
        let receiver = match link.kind {
            LinkKind::Vlan { parent, .. } => host.link_at(parent).unwrap_or(link),
            _ => link,
        };
        Self {
            link: link.clone(),
            is_on_tc,
            follows_netfilter: link.loopback || matches!(receiver.kind, LinkKind::Bridge { .. }),
        }
    }

    /// `reads_conntrack` says whether the program can, on the tc hook.
    pub fn reply_path(
        &self,
        others: OtherPrograms,
        firewall: Firewall,
        reads_conntrack: bool,
    ) -> ReplyPath {
        if others.see_replies {
            // A program that has rewritten the query must get to rewrite the reply.
            if self.link.kind == (LinkKind::Veth { peer: None }) && !others.ahead {
                return ReplyPath::ToPeer;
            }
            if others.behind {
                return ReplyPath::DaemonForTcPrograms;
            }
        }
        if !self.follows_netfilter {
            return ReplyPath::Direct;
        }
        // On loopback the reply meets the input rules with its query's state, as a new connection.
        let is_filtered = self.link.loopback && firewall.filters_input;
        let may_be_translated = firewall.has_nat && (self.link.loopback || firewall.sees_bridges);
        match self.is_on_tc && reads_conntrack {
            true if is_filtered => ReplyPath::DirectUnlessTracked,
            true => ReplyPath::DirectUnlessNat,
            false if (is_filtered || may_be_translated) && !firewall.exempts_server => {
                ReplyPath::DaemonForConntrack
            }
            false => ReplyPath::Direct,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn hooked(kind: LinkKind, loopback: bool) -> HookedLink {
        let link = Link {
            kind,
            loopback,
            ..Link::default()
        };
        HookedLink::new(&Host::default(), &link, true)
    }

    #[test]
    fn programs_that_see_replies_are_bypassed_or_shown_the_queries() {
        let path = |kind, ahead, behind| {
            let others = OtherPrograms {
                ahead,
                behind,
                see_replies: true,
            };
            hooked(kind, false).reply_path(others, Firewall::default(), true)
        };
        let (pod, card) = (LinkKind::Veth { peer: None }, LinkKind::Other);
        assert_eq!(path(pod, false, true), ReplyPath::ToPeer);
        assert_eq!(path(pod, true, true), ReplyPath::DaemonForTcPrograms);
        assert_eq!(path(pod, true, false), ReplyPath::Direct);
        assert_eq!(path(card, false, true), ReplyPath::DaemonForTcPrograms);
        assert_eq!(path(card, false, false), ReplyPath::Direct);
    }

    #[test]
    fn a_program_that_cannot_read_conntrack_passes_all_that_nat_may_have_seen() {
        let nat = Firewall {
            has_nat: true,
            ..Firewall::default()
        };
        let bridging = Firewall {
            sees_bridges: true,
            ..nat
        };
        let exempting = Firewall {
            exempts_server: true,
            ..bridging
        };
        let passes = |link: HookedLink| {
            [Firewall::default(), nat, bridging, exempting].map(|firewall| {
                link.reply_path(OtherPrograms::default(), firewall, false)
                    == ReplyPath::DaemonForConntrack
            })
        };
        let bridge = LinkKind::Bridge {
            filters_vlans: false,
        };
        assert_eq!(
            passes(hooked(LinkKind::Other, true)),
            [false, true, true, false]
        );
        assert_eq!(passes(hooked(bridge, false)), [false, false, true, false]);
        assert_eq!(passes(hooked(LinkKind::Other, false)), [false; 4]);
    }
}
