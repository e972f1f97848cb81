//! The reply to a message that is not a plain query.

use hickory_proto::{
    op::{self, Message, OpCode, ResponseCode},
    rr::rdata::opt::EdnsOption,
};
use resolver_common::{
    counters::Outcome,
    dns::{ExtendedError, Flags, MAX_UDP_LIMIT, OPTION_EXTENDED_ERROR},
};

use super::{Edns, Query};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Fault {
    Malformed,
    Opcode,
    EdnsVersion,
    /// A zone transfer, an update or a signed query.
    NotServed,
    /// From outside the access list.
    Prohibited,
}

impl Fault {
    pub fn outcome(self) -> Outcome {
        match self {
            Self::Malformed => Outcome::Malformed,
            Self::Opcode | Self::EdnsVersion => Outcome::Unsupported,
            Self::NotServed | Self::Prohibited => Outcome::Refused,
        }
    }

    pub fn response_code(self) -> ResponseCode {
        match self {
            Self::Malformed => ResponseCode::FormErr,
            Self::Opcode => ResponseCode::NotImp,
            Self::EdnsVersion => ResponseCode::BADVERS,
            Self::NotServed | Self::Prohibited => ResponseCode::Refused,
        }
    }

    /// BADVERS has none: RFC 8906 §8.2.2 expects an OPT record without options.
    fn extended_error(self) -> Option<ExtendedError> {
        match self {
            Self::Malformed => Some(ExtendedError::OTHER),
            Self::Opcode | Self::NotServed => Some(ExtendedError::NOT_SUPPORTED),
            Self::Prohibited => Some(ExtendedError::PROHIBITED),
            Self::EdnsVersion => None,
        }
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Rejection<'a> {
    pub fault: Fault,
    /// The question to echo, if there is exactly one.
    pub query: Option<Query<'a>>,
    /// The message, if all its records could be read.
    pub(super) whole: Option<&'a [u8]>,
    pub(super) id: u16,
    pub(super) flags: Flags,
    pub(super) edns: Option<Edns>,
}

pub(super) fn opcode(flags: Flags) -> OpCode {
    OpCode::from_u8(((flags.0 & Flags::OPCODE.0) >> Flags::OPCODE.0.trailing_zeros()) as u8)
}

impl Rejection<'_> {
    pub fn reply(&self) -> Option<Vec<u8>> {
        let mut message =
            Message::error_msg(self.id, opcode(self.flags), self.fault.response_code());
        // These bits have a meaning only in a query (RFC 8906 §8.1.4).
        if opcode(self.flags) == OpCode::Query {
            message.metadata.recursion_available = true;
            message.metadata.recursion_desired = self.flags.has(Flags::RECURSION_DESIRED);
            message.metadata.checking_disabled = self.flags.has(Flags::CHECKING_DISABLED);
        }
        if let Some(query) = &self.query {
            message.add_query(super::upstream::question(query.name(), query.kind));
        }
        if let Some(asked) = self.edns {
            let mut edns = op::Edns::new();
            edns.set_max_payload(MAX_UDP_LIMIT)
                .set_dnssec_ok(asked.dnssec_ok);
            if let Some(error) = self.fault.extended_error() {
                let option =
                    EdnsOption::Unknown(OPTION_EXTENDED_ERROR, error.0.to_be_bytes().into());
                edns.options_mut().insert(option);
            }
            message.set_edns(edns);
        }
        message.to_vec().ok()
    }
}
