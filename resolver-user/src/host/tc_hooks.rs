//! What else runs on an interface's tc hooks: tcx programs, and the classic filters that run after them.

use std::{collections::HashMap, io};

use super::{
    HookedLink, LinkIndex, LinkKind,
    bpf_link::tcx_programs,
    genetlink::{self, Changes},
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Direction {
    Ingress,
    Egress,
}

/// Where other programs or filters are, as seen from ours. All false if none sees a reply,
/// since the others then do not matter.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct OtherPrograms {
    /// One runs before ours, and so may have rewritten the query.
    pub ahead: bool,
    /// One runs after ours, and so never sees a query that ours answers.
    pub behind: bool,
    /// One sees the replies that ours sends through the interface.
    pub see_replies: bool,
}

#[derive(Debug)]
pub struct TcHooks {
    own_programs: Vec<u32>,
    /// The kernel announces a change to filters, but none to tcx programs.
    filter_changes: Option<Changes>,
    has_filters: HashMap<(LinkIndex, Direction), bool>,
}

impl TcHooks {
    pub fn new(own_programs: Vec<u32>) -> Self {
        Self {
            own_programs,
            filter_changes: Changes::subscribe(libc::NETLINK_ROUTE, libc::RTNLGRP_TC).ok(),
            has_filters: HashMap::new(),
        }
    }

    /// Forgets the filters if they, or with `has_new_links` the interfaces, have changed.
    pub fn refresh(&mut self, has_new_links: bool) {
        if self.filter_changes.as_mut().is_none_or(Changes::take) || has_new_links {
            self.has_filters.clear();
        }
    }

    /// Until ours is attached to `link`, it is taken to be the first, as it will be.
    pub fn others(&mut self, hooked: &HookedLink) -> OtherPrograms {
        let link = &hooked.link;
        let far_end = match link.kind {
            _ if link.loopback => Some(link.index),
            LinkKind::Veth { peer } => peer,
            _ => None,
        };
        let see_replies = hooked.is_on_tc && self.has_others(link.index, Direction::Egress)
            || far_end.is_some_and(|end| self.has_others(end, Direction::Ingress));
        if !see_replies {
            return OtherPrograms::default();
        }
        let programs = tcx_programs(link.index, Direction::Ingress).unwrap_or_default();
        let ours = (programs.iter()).position(|id| self.own_programs.contains(id));
        OtherPrograms {
            ahead: link.xdp.is_some() || ours.is_some_and(|place| place > 0),
            behind: programs.len() > ours.map_or(0, |place| place + 1)
                || self.has_filters(link.index, Direction::Ingress),
            see_replies,
        }
    }

    fn has_others(&mut self, link: LinkIndex, direction: Direction) -> bool {
        let programs = tcx_programs(link, direction).unwrap_or_default();
        programs.iter().any(|id| !self.own_programs.contains(id))
            || self.has_filters(link, direction)
    }

    fn has_filters(&mut self, link: LinkIndex, direction: Direction) -> bool {
        // The classes of `clsact`. The older `ingress` qdisc has the same handle, and lists its filters under
        // any class and under none.
        const INGRESS: u32 = 0xffff_fff2;
        const EGRESS: u32 = 0xffff_fff3;
        const NO_CLASS: u32 = 0xffff_0000;
        if let Some(&known) = self.has_filters.get(&(link, direction)) {
            return known;
        }
        let found = match direction {
            Direction::Ingress => lists_filters(link, INGRESS),
            Direction::Egress => lists_filters(link, EGRESS)
                .and_then(|is_listed| Ok(is_listed && !lists_filters(link, NO_CLASS)?)),
        };
        // A failure is not remembered, so the next call asks again.
        found.is_ok_and(|found| *self.has_filters.entry((link, direction)).or_insert(found))
    }
}

fn lists_filters(link: LinkIndex, parent: u32) -> io::Result<bool> {
    // A `tcmsg`: family, interface, handle, parent and priority.
    let request = [0, link.0, 0, parent, 0];
    let (request, mut is_listed) = (bytemuck::bytes_of(&request), false);
    genetlink::dump(libc::NETLINK_ROUTE, libc::RTM_GETTFILTER, request, |_| {
        is_listed = true
    })?;
    Ok(is_listed)
}
