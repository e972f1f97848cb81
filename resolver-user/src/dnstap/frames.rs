//! Frame Streams, which carries dnstap. A data frame is a length and its payload. A control frame is
//! the same after a length of zero.

use std::io::{self, Read};

const CONTENT_TYPE: &[u8] = b"protobuf:dnstap.Dnstap";
const CONTENT_TYPE_FIELD: u32 = 1;
const LONGEST_CONTROL: u32 = 512;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Control {
    Accept = 1,
    Start = 2,
    Stop = 3,
    Ready = 4,
    Finish = 5,
}

impl Control {
    pub fn frame(self) -> Vec<u8> {
        let mut body = (self as u32).to_be_bytes().to_vec();
        if matches!(self, Self::Accept | Self::Start | Self::Ready) {
            body.extend(
                [CONTENT_TYPE_FIELD, CONTENT_TYPE.len() as u32]
                    .map(u32::to_be_bytes)
                    .as_flattened(),
            );
            body.extend(CONTENT_TYPE);
        }
        [
            [0, body.len() as u32].map(u32::to_be_bytes).as_flattened(),
            &body,
        ]
        .concat()
    }

    /// Reads one frame, which must be of this type.
    pub fn expect(self, from: &mut impl Read) -> io::Result<()> {
        let [escape, len, kind] = [read_number(from)?, read_number(from)?, read_number(from)?];
        if escape != 0 || !(4..=LONGEST_CONTROL).contains(&len) || kind != self as u32 {
            return Err(io::Error::other("it does not speak Frame Streams"));
        }
        from.read_exact(&mut vec![0; len as usize - 4])
    }
}

pub fn read_number(from: &mut impl Read) -> io::Result<u32> {
    let mut bytes = [0; 4];
    from.read_exact(&mut bytes)?;
    Ok(u32::from_be_bytes(bytes))
}

/// Appends a data frame, whose payload is what `payload` appends.
pub fn write_data(out: &mut Vec<u8>, payload: impl FnOnce(&mut Vec<u8>)) {
    let start = out.len() + 4;
    out.extend([0; 4]);
    payload(out);
    let len = (out.len() - start) as u32;
    out[start - 4..start].copy_from_slice(&len.to_be_bytes());
}

/// How many whole data frames `bytes` starts with, and where they end.
pub fn whole(bytes: &[u8]) -> (u64, usize) {
    let (mut count, mut end) = (0, 0);
    while let Some(&len) = bytes[end..].first_chunk()
        && let next = end + 4 + u32::from_be_bytes(len) as usize
        && next <= bytes.len()
    {
        (count, end) = (count + 1, next);
    }
    (count, end)
}
