//! Parses a DNS query into its cache key. Anything but a plain query is passed to the daemon.

use resolver_common::clients::Rights;
use resolver_common::counters::PassReason;
use resolver_common::dns::{
    Flags, HEADER_LEN, MAX_LABEL_LEN, MAX_NAME_LEN, MIN_UDP_LIMIT, OPT_LEN, OPTION_NSID,
    QUESTION_TAIL_LEN, TYPE_OPT, udp_limit,
};
use resolver_common::key::{Hasher, KeyFields, KeyHash, NAME_WORDS, lowercase};

use crate::answer;
use crate::host::Host;
use crate::maps;
use crate::scratch::Scratch;
use crate::stage::stage;
use crate::verifier::{compiler_barrier, opaque, seldom};

/// Clients send a cookie, a subnet, padding and rarely one or two more.
const MAX_OPTIONS: usize = 8;
const UNUSUAL: PassReason = PassReason::UnusualQuery;

#[repr(C)]
pub struct Query {
    pub kind: KeyFields,
    pub hash: KeyHash,
    /// Where the question ends, and the reply's sections start.
    pub end: usize,
    pub flags: Flags,
    pub udp_limit: u16,
    pub edns: bool,
    pub dnssec_ok: bool,
}

stage! {
    /// Looks up the client's rights, parses the query, and hashes its key.
    pub fn parse_query(scratch, host) -> Result<(), PassReason> {
        host.look_up_client(scratch);
        compiler_barrier();
        if scratch.rights.has(Rights::PROXY) && !scratch.datagram.is_proxied {
            return Err(PassReason::Proxy);
        }
        header(scratch)?;
        compiler_barrier();
        question(scratch)?;
        compiler_barrier();
        opt(scratch, host)?;
        compiler_barrier();
        key(scratch);
        compiler_barrier();
        answer::prefetch_bucket(scratch, host);
        Ok(())
    }
}

#[inline(always)]
fn header(scratch: &mut Scratch) -> Result<(), PassReason> {
    const ONE_QUESTION: u64 = 1 << 48;
    let flags = Flags(u16::from_be(scratch.message.get_within(2)));
    let counts = u64::from_be(scratch.message.get_within(4));
    // The last bit allows one additional record.
    if flags.has(Flags::RESPONSE.with(Flags::OPCODE)) || counts & !1 != ONE_QUESTION {
        return seldom(Err(UNUSUAL));
    }
    scratch.query.flags = flags;
    scratch.query.edns = counts & 1 != 0;
    Ok(())
}

#[inline(always)]
fn question(scratch: &mut Scratch) -> Result<(), PassReason> {
    let mut offset = HEADER_LEN;
    while offset < HEADER_LEN + MAX_NAME_LEN {
        let len: u8 = scratch.message.get(offset);
        if len == 0 {
            scratch.query.end = offset + 1 + QUESTION_TAIL_LEN;
            return Ok(());
        }
        if len > MAX_LABEL_LEN {
            break;
        }
        offset += 1 + usize::from(len);
    }
    Err(UNUSUAL)
}

/// Parses the OPT record, if any. Also checks that parsing stopped exactly at the end of the message,
/// which proves that everything parsed earlier was within bounds.
#[inline(always)]
fn opt(scratch: &mut Scratch, host: &Host) -> Result<(), PassReason> {
    let Scratch {
        query,
        message,
        datagram,
        ..
    } = scratch;
    query.udp_limit = MIN_UDP_LIMIT;
    query.dnssec_ok = false;
    let mut offset = query.end;
    if query.edns {
        let [
            root,
            type_high,
            type_low,
            size_high,
            size_low,
            _,
            version,
            flags,
        ] = message.get::<u64>(offset).to_le_bytes();
        let options_len = usize::from(message.number(offset + OPT_LEN - 2));
        offset += OPT_LEN;
        if (root | type_high | version) != 0
            || type_low != TYPE_OPT as u8
            || offset + options_len != datagram.len
        {
            return seldom(Err(UNUSUAL));
        }
        query.udp_limit = udp_limit(u16::from_be_bytes([size_high, size_low]));
        query.dnssec_ok = flags & 0x80 != 0;
        for _ in 0..MAX_OPTIONS {
            if offset >= datagram.len {
                break;
            }
            if message.number(offset) == OPTION_NSID && host.has_identity() {
                return seldom(Err(UNUSUAL));
            }
            offset += 4 + usize::from(message.number(offset + 2));
        }
    }
    if offset == datagram.len {
        Ok(())
    } else {
        Err(UNUSUAL)
    }
}

#[inline(always)]
fn key(scratch: &mut Scratch) {
    let Scratch {
        query,
        message,
        name,
        ..
    } = scratch;
    let seed = &maps::geometry().seed;
    let tail = query.end - QUESTION_TAIL_LEN;
    query.kind = KeyFields::new(
        message.get::<u32>(tail).to_le_bytes(),
        (tail - HEADER_LEN) as u8,
        query.dnssec_ok,
        query.flags.has(Flags::CHECKING_DISABLED),
    );
    let mut hasher = Hasher::EMPTY.with(query.kind.bits(), seed.kind);
    let last_byte = opaque(query.kind.name_len()).wrapping_sub(1);
    let last_word = opaque(last_byte / 8) % NAME_WORDS;
    let word_at = |index| message.get_within::<u64>(HEADER_LEN + index * 8);
    let mut add = |index: usize, word| {
        name[index] = lowercase(word);
        hasher = hasher.with(name[index], seed.name[index]);
    };
    // The hash is a sum, so the word that ends the name can come first.
    add(
        last_word,
        word_at(last_word) & u64::MAX >> (56 - last_byte % 8 * 8),
    );
    for index in (0..NAME_WORDS - 1).take_while(|&index| opaque(index) < last_word) {
        add(index, word_at(index));
    }
    query.hash = hasher.finish();
}
