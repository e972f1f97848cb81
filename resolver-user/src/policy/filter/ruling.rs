//! What a query gets once its rule is known, and what that means for a cached answer.

use std::borrow::Cow;

use resolver_common::{
    dns::{ExtendedError, MAX_NAME_LEN, Rcode},
    filter::{self, Action, BlockedReply, Coverage, ListIndex, ListSet, Matches},
    rules::RuleTable,
};

use super::{
    CANARIES, Effect, Filter, Match,
    matching::{AliasChain, judged_type},
};
use crate::{
    policy::{Client, alias::Alias, local},
    wire::{Answer, Key, Name, Transport, Ttls, UncompressedRecord},
};

#[derive(Debug, PartialEq, Eq)]
pub enum Ruling<'a> {
    Serve,
    Reply(ListIndex, Cow<'a, Answer<'static>>),
    Drop(ListIndex),
    Follow(Box<Alias>),
}

/// How a cached answer stands with the filter.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum EntryClass {
    /// No rule for a name or an address changes it.
    Clean,
    /// Only rules for its own name concern it, which the kernel can look up.
    Listed,
    /// By an alias or an address, for every client alike.
    Blocked,
    /// By a pattern, or by an alias or an address in a way that the kernel cannot tell.
    DaemonOnly,
    Local,
}

impl Filter {
    /// Whether a hit on an entry of this class needs a [`rule`](Self::rule).
    pub fn concerns(&self, class: EntryClass) -> bool {
        match class {
            EntryClass::Local => false,
            EntryClass::Clean => self.coverage == Coverage::EveryQuery,
            EntryClass::Listed | EntryClass::Blocked | EntryClass::DaemonOnly => true,
        }
    }

    /// Without an answer, `Serve` means to fetch one and to ask again.
    pub fn rule(
        &self,
        key: &Key,
        client: Client,
        answer: Option<(&Answer<'_>, Ttls)>,
    ) -> Ruling<'_> {
        let ttls = answer.map_or(Ttls::UNCHANGED, |(_, ttls)| ttls);
        match self.find_match(
            key,
            Some(client.address.ip()),
            answer.map(|(answer, _)| answer),
        ) {
            Some(found) => self.enforce(key, found, client.transport, ttls),
            None => Ruling::Serve,
        }
    }

    /// The reply for this match, if it is one of those that the kernel has too.
    fn fixed_reply(&self, key: &Key, found: &Match<'_>) -> Option<Cow<'_, Answer<'static>>> {
        let reply = match found.action {
            Action::Block => BlockedReply::for_block(
                self.answer as u8,
                key.kind(),
                CANARIES.contains(&key.name()),
            ),
            Action::NxDomain if found.aliases.is_empty() => BlockedReply::NxDomain,
            Action::NoData if found.aliases.is_empty() => BlockedReply::NoData,
            _ => return None,
        };
        let mut answer = Cow::Borrowed(&self.replies[reply as usize]);
        if reply.is_parents(key.kind(), key.name().labels().count()) {
            // The low byte of the owner's pointer skips the first label.
            answer.to_mut().sections.to_mut()[1] += 1 + key.name().0[0];
        }
        Some(answer)
    }

    /// `ttls` is for the aliases that an RPZ action keeps.
    pub fn enforce(
        &self,
        key: &Key,
        mut found: Match<'_>,
        transport: Transport,
        ttls: Ttls,
    ) -> Ruling<'_> {
        if let Some(reply) = self.fixed_reply(key, &found) {
            return Ruling::Reply(found.list, reply);
        }
        for alias in &mut found.aliases {
            alias.ttl = match ttls {
                Ttls::Aged(age) => alias.ttl.saturating_sub(age),
                Ttls::Fixed(ttl) => ttl,
            };
        }
        let (rcode, data) = match found.action {
            Action::TcpOnly if transport == Transport::Udp => {
                return Ruling::Reply(
                    found.list,
                    Cow::Borrowed(&self.replies[BlockedReply::Truncated as usize]),
                );
            }
            Action::Allow | Action::Passthru | Action::TcpOnly => return Ruling::Serve,
            Action::Drop => return Ruling::Drop(found.list),
            Action::NxDomain | Action::Block => (Rcode::NX_DOMAIN, Vec::new()),
            Action::NoData => (Rcode::NO_ERROR, Vec::new()),
            Action::LocalData => match local_data(key, &found) {
                Ok(data) => (Rcode::NO_ERROR, data),
                // As for a DNAME whose result is too long (RFC 6672 §2.2).
                Err(alias) if alias.data.len() > MAX_NAME_LEN => (Rcode::YX_DOMAIN, Vec::new()),
                Err(alias) => {
                    let target = alias.data.clone();
                    found.aliases.push(alias);
                    return Ruling::Follow(Box::new(Alias {
                        records: found.aliases,
                        target,
                        list: Some(found.list),
                    }));
                }
            },
        };
        let error = match found.action {
            Action::LocalData => ExtendedError::FORGED_ANSWER,
            _ => ExtendedError::BLOCKED,
        };
        let answer = Answer::local(key, (rcode, error), found.aliases, data, self.ttl);
        Ruling::Reply(found.list, Cow::Owned(answer))
    }

    /// The reply that every client gets for an entry of the class `Blocked`.
    pub fn reply_for_all(
        &self,
        key: &Key,
        answer: &Answer<'_>,
    ) -> Option<(ListIndex, Cow<'_, Answer<'static>>)> {
        let found = self.find_match(key, None, Some(answer))?;
        Some((found.list, self.fixed_reply(key, &found)?))
    }

    pub fn classify(&self, key: &Key, answer: &Answer<'_>) -> EntryClass {
        let Some(table) = self
            .table
            .as_ref()
            .filter(|_| filter::is_filtered(key.kind()))
        else {
            return EntryClass::Clean;
        };
        let everyone = table.roles().everyone;
        let own_rules = self.name_rules(table, key.name(), judged_type(key, 0), ListSet::ALL);
        let is_listed = |matches: &Matches| !(matches.blocks() | matches.zones()).is_empty();
        let own = own_rules.matches;
        if own_rules.badfilter_lists() & everyone != own_rules.badfilter_lists() {
            return EntryClass::DaemonOnly;
        } else if own_rules.spares_everyone(table.roles()) {
            return EntryClass::Clean;
        } else if is_listed(&own) && own_rules.may_block_more_than_table() {
            return EntryClass::DaemonOnly;
        }
        let by_name = if is_listed(&own) {
            EntryClass::Listed
        } else {
            EntryClass::Clean
        };
        let mut in_answer = Matches::default();
        if answer.is_chain() {
            for alias in &AliasChain::of(key, Some(answer)).names[1..] {
                let rules = self.name_rules(table, Name(alias), judged_type(key, 1), ListSet::ALL);
                in_answer.add(&rules.matches, ListSet::default());
                // What it disables for some clients may block the answer for the others.
                in_answer.block = in_answer.block | rules.badfilter_lists();
            }
        }
        in_answer.block = in_answer.block | self.lists_with_address_patterns(answer);
        for (.., list) in self.address_rules(table, answer) {
            in_answer.block = in_answer.block | ListSet::of(list);
        }
        if !is_listed(&in_answer) && self.rebinding_address(key, answer).is_none() {
            return by_name;
        }
        let involved =
            own.exceptions() | in_answer.exceptions() | in_answer.blocks() | in_answer.zones();
        if is_listed(&own) || involved & everyone != involved {
            EntryClass::DaemonOnly
        } else if self.reply_for_all(key, answer).is_some() {
            EntryClass::Blocked
        } else if self
            .find_match(key, None, Some(answer))
            .is_none_or(|found| found.action == Action::Passthru)
        {
            EntryClass::Clean
        } else {
            EntryClass::DaemonOnly
        }
    }
}

/// The records of an RPZ rule that the query asks for, or else its CNAME. A target that starts with `*`
/// gets the matched name in its place.
fn local_data(key: &Key, found: &Match<'_>) -> Result<Vec<UncompressedRecord>, UncompressedRecord> {
    let name = Name(&found.name);
    let records = found.rules.iter().filter_map(|rule| match &rule.effect {
        Effect::Data(record) => Some(&**record),
        _ => None,
    });
    let expand = |mut record: UncompressedRecord| {
        let is_alias = record.record_type == hickory_proto::rr::RecordType::CNAME;
        if let Some(parent) = record.data.strip_prefix(b"\x01*").filter(|_| is_alias) {
            record.data = [&name.0[..name.0.len() - 1], parent].concat().into();
        }
        record
    };
    match local::select(records, key, name) {
        Ok(data) => Ok(data.into_iter().map(expand).collect()),
        Err(alias) => Err(expand(alias.owned_by(name))),
    }
}
