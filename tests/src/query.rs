//! Queries written byte by byte, so that a test can send exactly what it means.

use hickory_proto::rr::RecordType;

/// Bits of the header's flags word (RFC 1035 §4.1.1, RFC 4035 §3.2).
pub mod flag {
    pub const QR: u16 = 0x8000;
    pub const AA: u16 = 0x0400;
    pub const TC: u16 = 0x0200;
    pub const RD: u16 = 0x0100;
    pub const RA: u16 = 0x0080;
    pub const Z: u16 = 0x0040;
    pub const AD: u16 = 0x0020;
    pub const CD: u16 = 0x0010;
}

/// A dotted name in wire format, its letter case kept. There are no escapes.
pub fn wire_name(name: &str) -> Vec<u8> {
    let mut wire = Vec::new();
    for label in name.split('.').filter(|label| !label.is_empty()) {
        wire.push(label.len() as u8);
        wire.extend(label.as_bytes());
    }
    wire.push(0);
    wire
}

/// The fields of an OPT record (RFC 6891 §6.1).
#[derive(Debug, Clone)]
pub struct Opt {
    pub size: u16,
    pub version: u8,
    pub flags: u16,
    pub options: Vec<u8>,
}

impl Default for Opt {
    fn default() -> Self {
        Self {
            size: 1232,
            version: 0,
            flags: 0,
            options: Vec::new(),
        }
    }
}

impl Opt {
    pub const DO: u16 = 0x8000;

    pub fn add_option(&mut self, code: u16, data: &[u8]) {
        self.options.extend(code.to_be_bytes());
        self.options.extend((data.len() as u16).to_be_bytes());
        self.options.extend(data);
    }

    pub(crate) fn write(&self, message: &mut Vec<u8>) {
        message.push(0);
        let (version, length) = (self.version.into(), self.options.len() as u16);
        let kind = RecordType::OPT.into();
        put_words(message, &[kind, self.size, version, self.flags, length]);
        message.extend(&self.options);
    }
}

pub(crate) fn put_words(message: &mut Vec<u8>, words: &[u16]) {
    message.extend(words.iter().flat_map(|word| word.to_be_bytes()));
}

/// A query. It starts with a random ID, RD set, class IN and no EDNS.
#[derive(Debug, Clone)]
pub struct Query {
    pub id: u16,
    pub flags: u16,
    pub name: String,
    pub kind: RecordType,
    pub class: u16,
    pub opt: Option<Opt>,
}

impl Query {
    pub fn new(name: &str, kind: RecordType) -> Self {
        Self {
            id: rand::random(),
            flags: flag::RD,
            name: name.to_owned(),
            kind,
            class: 1,
            opt: None,
        }
    }

    pub fn a(name: &str) -> Self {
        Self::new(name, RecordType::A)
    }

    pub fn id(self, id: u16) -> Self {
        Self { id, ..self }
    }

    /// Sets bits from [`flag`].
    pub fn with(mut self, flags: u16) -> Self {
        self.flags |= flags;
        self
    }

    pub fn without(mut self, flags: u16) -> Self {
        self.flags &= !flags;
        self
    }

    pub fn opcode(self, opcode: u8) -> Self {
        self.with(u16::from(opcode) << 11)
    }

    /// Edits the OPT record, adding one if there is none.
    pub fn opt(mut self, edit: impl FnOnce(&mut Opt)) -> Self {
        edit(self.opt.get_or_insert_default());
        self
    }

    pub fn edns(self, size: u16) -> Self {
        self.opt(|opt| opt.size = size)
    }

    pub fn dnssec_ok(self) -> Self {
        self.opt(|opt| opt.flags |= Opt::DO)
    }

    pub fn option(self, code: u16, data: &[u8]) -> Self {
        self.opt(|opt| opt.add_option(code, data))
    }

    /// Adds a client cookie (RFC 7873 §4), as `dig` does.
    pub fn cookie(self) -> Self {
        self.option(10, &rand::random::<[u8; 8]>())
    }

    /// Adds EDNS padding (RFC 7830).
    pub fn padded(self, length: usize) -> Self {
        self.option(12, &vec![0; length])
    }

    /// The question section.
    pub fn question(&self) -> Vec<u8> {
        let mut question = wire_name(&self.name);
        put_words(&mut question, &[self.kind.into(), self.class]);
        question
    }

    pub fn bytes(&self) -> Vec<u8> {
        let mut message = Vec::new();
        let additional = self.opt.is_some().into();
        put_words(&mut message, &[self.id, self.flags, 1, 0, 0, additional]);
        message.extend(self.question());
        if let Some(opt) = &self.opt {
            opt.write(&mut message);
        }
        message
    }
}
