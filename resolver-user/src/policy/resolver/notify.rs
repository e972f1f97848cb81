//! Whose NOTIFY is taken (RFC 1996).

use std::{
    net::IpAddr,
    sync::{Arc, atomic::Ordering::Relaxed},
};

use parking_lot::Mutex;
use resolver_common::{counters::Outcome, time::Moment};
use tokio::sync::Notify as Signal;

use super::{Client, Resolver, Step, counters::QueryCounters};
use crate::wire::{DomainName, Notify, NotifyReply, Query, Rejection, TsigKey};

/// The primary of one list's zone. Each of its signals is kept until it is awaited, and any number count as one.
pub struct Primary {
    zone: Box<[u8]>,
    addresses: Mutex<Vec<IpAddr>>,
    key: Mutex<Option<TsigKey>>,
    turned_away: Mutex<Option<TurnedAway>>,
    /// It has said that the zone has changed.
    pub has_changed: Signal,
    /// Its addresses or its key may be out of date.
    pub is_in_doubt: Signal,
}

/// A NOTIFY for the zone that was not taken. It may prove to be the primary's, once the name has been looked
/// up and the key read again.
pub struct TurnedAway {
    pub sender: IpAddr,
    message: Box<[u8]>,
}

impl Primary {
    pub fn new(zone: &DomainName) -> Self {
        Self {
            zone: zone.to_wire(),
            addresses: Mutex::default(),
            key: Mutex::default(),
            turned_away: Mutex::default(),
            has_changed: Signal::new(),
            is_in_doubt: Signal::new(),
        }
    }

    pub fn set_addresses(&self, addresses: impl IntoIterator<Item = IpAddr>) {
        *self.addresses.lock() = addresses.into_iter().map(|ip| ip.to_canonical()).collect();
    }

    pub fn set_key(&self, key: TsigKey) {
        *self.key.lock() = Some(key);
    }

    /// `None` unless `sender` is this primary (§3.10).
    fn take(&self, sender: IpAddr, notify: &Notify<'_>, utc_seconds: u64) -> Option<NotifyReply> {
        if !self.addresses.lock().contains(&sender) {
            return None;
        }
        let reply = notify.reply(self.key.lock().as_ref(), utc_seconds)?;
        if reply.fault.is_none() {
            self.has_changed.notify_one();
        }
        Some(reply)
    }

    fn turn_away(&self, sender: IpAddr, notify: &Notify<'_>) {
        self.turned_away.lock().get_or_insert_with(|| TurnedAway {
            sender,
            message: notify.message.into(),
        });
        self.is_in_doubt.notify_one();
    }

    /// The first since the last call.
    pub fn take_turned_away(&self) -> Option<TurnedAway> {
        self.turned_away.lock().take()
    }

    /// Takes it after all, or says why not.
    pub fn reconsider(&self, turned_away: &TurnedAway, utc_seconds: u64) -> Result<(), String> {
        let rejection = Query::parse(&turned_away.message).err().flatten();
        let notify = rejection.as_ref().and_then(Notify::of);
        match notify.and_then(|notify| self.take(turned_away.sender, &notify, utc_seconds)) {
            Some(reply) => reply.fault.map_or(Ok(()), |fault| Err(fault.to_string())),
            None if self.addresses.lock().contains(&turned_away.sender) => {
                Err("its TSIG record is malformed".to_owned())
            }
            None => Err("that is not an address of the list's source".to_owned()),
        }
    }
}

impl<R: Send> Resolver<R> {
    pub fn set_primaries(&self, primaries: Vec<Arc<Primary>>) {
        self.primaries.store(primaries.into());
    }

    /// Replies to a NOTIFY from its zone's primary, whatever the access list and the rate limits say of the sender.
    /// `None` for any other message.
    pub(super) fn take_notify(
        &self,
        counters: &mut QueryCounters,
        now: Moment,
        client: Client,
        rejection: &Rejection<'_>,
        out: &mut Vec<u8>,
    ) -> Option<Step> {
        let notify = Notify::of(rejection)?;
        let (sender, utc_seconds) = (
            client.address.ip().to_canonical(),
            self.utc_seconds.load(Relaxed),
        );
        let all = self.primaries.load();
        let of_zone =
            (all.iter()).filter(|primary| primary.zone.eq_ignore_ascii_case(notify.zone().0));
        // Several lists may follow one zone, each with its own key.
        let reply = (of_zone.clone())
            .filter_map(|primary| primary.take(sender, &notify, utc_seconds))
            .min_by_key(|reply| reply.fault.is_some());
        let is_taken = reply.as_ref().is_some_and(|reply| reply.fault.is_none());
        if !is_taken {
            of_zone.for_each(|primary| primary.turn_away(sender, &notify));
        }
        let reply = reply?;
        out.extend(&reply.message);
        let outcome = if is_taken {
            Outcome::Local
        } else {
            Outcome::Refused
        };
        Some(counters.end(
            now,
            client,
            rejection.query.as_ref(),
            outcome,
            Some(reply.rcode()),
        ))
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use futures_util::FutureExt;
    use hickory_proto::{
        op::{Message, OpCode, ResponseCode},
        rr::RecordType,
    };

    use super::*;
    use crate::{
        config::Config,
        policy::{Maps, Rules},
        wire::{TransferMessage, Transport, TsigError, samples},
    };

    const UTC: u64 = 1_800_000_000;
    /// Both are outside the default access list.
    const PRIMARY: [u8; 4] = [192, 0, 2, 5];
    const STRANGER: [u8; 4] = [192, 0, 2, 6];
    const KEY: &str = "hmac-sha256:rpz:c2VjcmV0";

    fn primary(address: [u8; 4]) -> Arc<Primary> {
        let primary = Primary::new(&"rpz.test".parse().unwrap());
        primary.set_addresses([address.into()]);
        primary.set_key(KEY.parse().unwrap());
        primary.into()
    }

    fn resolver(primaries: &[&Arc<Primary>]) -> Resolver<()> {
        let rules = Rules::new(&Config::default()).unwrap();
        let resolver = Resolver::new(rules, Maps::private(samples::seed()).unwrap());
        resolver.tick(Moment::BOOT, Duration::from_secs(UTC));
        resolver.set_primaries(primaries.iter().copied().cloned().collect());
        resolver
    }

    fn notify(zone: &str, kind: RecordType) -> Vec<u8> {
        let mut message = samples::query(zone);
        message.metadata.op_code = OpCode::Notify;
        message.queries[0].set_query_type(kind);
        message.to_vec().unwrap()
    }

    /// Also checks that the message has one outcome.
    fn send(resolver: &Resolver<()>, sender: [u8; 4], message: &[u8]) -> Vec<u8> {
        let counted = || resolver.worker().counters.outcomes.iter().sum::<u64>();
        let client = Client {
            address: (sender, 5353).into(),
            transport: Transport::Udp,
        };
        let (before, mut reply) = (counted(), Vec::new());
        resolver.query(Moment::BOOT, client, message, || (), &mut reply);
        assert_eq!(counted(), before + 1);
        reply
    }

    fn has_changed(primary: &Primary) -> bool {
        primary.has_changed.notified().now_or_never().is_some()
    }

    #[test]
    fn any_number_from_the_primary_are_acknowledged_and_signal_once_to_each_of_its_lists() {
        let lists = [primary(PRIMARY), primary(STRANGER), primary(PRIMARY)];
        let resolver = resolver(&lists.each_ref());
        for _ in 0..3 {
            let reply = send(&resolver, PRIMARY, &notify("RPZ.test", RecordType::SOA));
            let Message {
                metadata,
                queries,
                edns,
                ..
            } = Message::from_vec(&reply).unwrap();
            assert_eq!(
                (metadata.op_code, metadata.response_code),
                (OpCode::Notify, ResponseCode::NoError)
            );
            assert!(metadata.authoritative && edns.is_some());
            assert_eq!(queries[0].name().to_ascii(), "RPZ.test.");
        }
        assert_eq!(
            lists.each_ref().map(|list| has_changed(list)),
            [true, false, true]
        );
        assert!(!has_changed(&lists[0]));
    }

    #[test]
    fn any_other_gets_the_reply_of_a_server_that_follows_no_zone() {
        let (primary, whole) = (primary(PRIMARY), notify("rpz.test", RecordType::SOA));
        for (sender, message) in [
            (STRANGER, &whole[..]),
            ([127, 0, 0, 1], &whole),
            (PRIMARY, &whole[..whole.len() - 1]),
            (PRIMARY, &notify("sub.rpz.test", RecordType::SOA)),
            (PRIMARY, &notify("rpz.test", RecordType::A)),
        ] {
            let replies = [resolver(&[&primary]), resolver(&[])]
                .map(|resolver| send(&resolver, sender, message));
            assert_eq!(replies[0], replies[1]);
            assert!(!has_changed(&primary));
        }
    }

    #[test]
    fn a_signed_one_is_taken_only_with_the_lists_key_and_in_time() {
        let primary = primary(PRIMARY);
        let resolver = resolver(&[&primary]);
        for (key, time, expected) in [
            (KEY, UTC - 300, Ok(())),
            (KEY, UTC - 301, Err(TsigError::Time)),
            (KEY, UTC + 301, Err(TsigError::Time)),
            ("hmac-sha256:rpz:b3RoZXI=", UTC, Err(TsigError::OtherSecret)),
            (
                "hmac-sha256:other:c2VjcmV0",
                UTC,
                Err(TsigError::UnknownKey),
            ),
            ("hmac-sha1:rpz:c2VjcmV0", UTC, Err(TsigError::UnknownKey)),
        ] {
            let (key, mut message) = (
                key.parse::<TsigKey>().unwrap(),
                notify("rpz.test", RecordType::SOA),
            );
            let mut verifier = key.sign(&mut message, time);
            let reply = send(&resolver, PRIMARY, &message);
            let parsed = TransferMessage::parse(&reply).unwrap();
            assert_eq!(verifier.check(&reply, &parsed, UTC), expected);
            assert_eq!(
                [parsed.rcode.0 == 0, has_changed(&primary)],
                [expected.is_ok(); 2]
            );
        }
    }

    #[test]
    fn one_from_an_address_that_the_primary_proves_to_have_is_not_lost() {
        let primary = primary(PRIMARY);
        send(
            &resolver(&[&primary]),
            STRANGER,
            &notify("rpz.test", RecordType::SOA),
        );
        let turned_away = primary.take_turned_away().unwrap();
        assert!(primary.reconsider(&turned_away, UTC).is_err() && !has_changed(&primary));
        primary.set_addresses([STRANGER.into()]);
        assert!(primary.reconsider(&turned_away, UTC).is_ok() && has_changed(&primary));
    }
}
