//! Messages on a byte stream: each is a frame of `length, CRC-32, archive`.

use rkyv::rancor::Failure;
use rkyv::ser::{Positional, Writer};

use super::message::{Envelope, Message};
use super::payloads::Payload;
use crate::base::codec::Malformed;
use crate::base::rope::Rope;
use crate::lattice::CommandId;

pub const HEADER: usize = 8;
/// A body this large can take a while to cross a link.
pub const LARGE_BYTES: usize = 16 << 10;
pub(super) const MAX_BODY: usize = 1 << 30;
/// Room for a body is set aside before it comes, up to this much.
const RESERVED_BYTES: usize = 16 << 20;
const KEPT_BYTES: usize = 512 << 10;

fn header(length: usize, checksum: u32) -> [u8; HEADER] {
    (u64::from(checksum) << 32 | length as u64).to_le_bytes()
}

fn parse_header([l0, l1, l2, l3, checksum @ ..]: [u8; HEADER]) -> Result<(usize, u32), Malformed> {
    let length = u32::from_le_bytes([l0, l1, l2, l3]) as usize;
    if length > MAX_BODY { Err(Malformed) } else { Ok((length, u32::from_le_bytes(checksum))) }
}

/// Appends a message as a frame.
pub fn write(envelope: &Envelope<'_>, out: &mut Vec<u8>) {
    let start = out.len();
    out.extend_from_slice(&[0; HEADER]);
    rkyv::api::high::to_bytes_in::<_, Failure>(envelope, &mut *out)
        .expect("writing to a Vec cannot fail");
    let (place, body) = out[start..].split_at_mut(HEADER);
    place.copy_from_slice(&header(body.len(), crc32fast::hash(body)));
}

/// Appends a frame whose body is not an archive.
pub fn write_bytes(body: &[u8], out: &mut Vec<u8>) {
    out.extend(header(body.len(), crc32fast::hash(body)));
    out.extend_from_slice(body);
}

/// Writes an archive to a rope, which shares the payload that the archive begins with.
struct Sharing<'a> {
    out: &'a mut Rope,
    payload: &'a Payload,
    length: usize,
    checksum: u32,
}

impl Positional for Sharing<'_> {
    fn pos(&self) -> usize {
        self.length
    }
}

impl<E> Writer<E> for Sharing<'_> {
    fn write(&mut self, bytes: &[u8]) -> Result<(), E> {
        if self.length == 0 && std::ptr::eq(bytes, self.payload.bytes.as_slice()) {
            self.out.append(&self.payload.bytes);
            self.checksum = self.payload.checksum();
        } else {
            self.out.own.extend_from_slice(bytes);
            let mut hasher = crc32fast::Hasher::new_with_initial(self.checksum);
            hasher.update(bytes);
            self.checksum = hasher.finalize();
        }
        self.length += bytes.len();
        Ok(())
    }
}

/// As `write`, but a large payload is not copied.
pub(super) fn write_payload(cluster: u64, id: CommandId, payload: &Payload, out: &mut Rope) {
    let (origin, counter, batch) = (id.origin.0, id.counter, payload.bytes.as_slice());
    let envelope = Envelope { cluster, message: Message::Payload { origin, counter, batch } };
    let start = out.own.len();
    out.own.extend_from_slice(&[0; HEADER]);
    let writer = Sharing { out, payload, length: 0, checksum: 0 };
    let Sharing { out, length, checksum, .. } =
        rkyv::api::high::to_bytes_in::<_, Failure>(&envelope, writer)
            .expect("writing to a rope cannot fail");
    out.own[start..][..HEADER].copy_from_slice(&header(length, checksum));
}

/// Takes the first frame off `bytes` and returns its checked body, or `None` if it is not all there.
pub fn next_frame<'a>(bytes: &mut &'a [u8]) -> Result<Option<&'a [u8]>, Malformed> {
    let Some((&header, rest)) = bytes.split_first_chunk() else { return Ok(None) };
    let (length, checksum) = parse_header(header)?;
    let Some((body, rest)) = rest.split_at_checked(length) else { return Ok(None) };
    if crc32fast::hash(body) != checksum {
        return Err(Malformed);
    }
    *bytes = rest;
    Ok(Some(body))
}

/// The body of a frame whose checksum holds.
pub enum Body<'a> {
    /// It came in one piece, and lies where it was received.
    InPlace(&'a [u8]),
    /// It came in several. The receiver may take the buffer.
    Gathered(&'a mut Vec<u8>),
}

impl Body<'_> {
    pub fn bytes(&self) -> &[u8] {
        match self {
            Self::InPlace(bytes) => bytes,
            Self::Gathered(bytes) => bytes,
        }
    }
}

/// Finds the frames in a stream that comes in pieces of any size.
#[derive(Default)]
pub struct Deframer {
    /// Of a frame that has not all arrived.
    header: [u8; HEADER],
    header_bytes: usize,
    body: Vec<u8>,
    hasher: crc32fast::Hasher,
}

impl Deframer {
    /// After an error it must not be fed again.
    pub fn feed(
        &mut self,
        mut bytes: &[u8],
        mut receive: impl FnMut(Body<'_>) -> Result<(), Malformed>,
    ) -> Result<(), Malformed> {
        while !bytes.is_empty() {
            if self.header_bytes == 0
                && let Some(body) = next_frame(&mut bytes)?
            {
                receive(Body::InPlace(body))?;
            } else if self.gather(&mut bytes)? {
                receive(Body::Gathered(&mut self.body))?;
                self.body.clear();
                self.body.shrink_to(KEPT_BYTES);
                self.header_bytes = 0;
            }
        }
        Ok(())
    }

    /// Whether part of a large frame has come, and the rest has not.
    pub fn is_in_large_frame(&self) -> bool {
        self.header_bytes == HEADER
            && parse_header(self.header).is_ok_and(|(length, _)| length >= LARGE_BYTES)
    }

    /// Takes what belongs to the unfinished frame, and says whether it is whole now.
    fn gather(&mut self, bytes: &mut &[u8]) -> Result<bool, Malformed> {
        let mut take = |most: usize| bytes.split_off(..most.min(bytes.len())).unwrap_or_default();
        let piece = take(HEADER - self.header_bytes);
        self.header[self.header_bytes..][..piece.len()].copy_from_slice(piece);
        self.header_bytes += piece.len();
        if self.header_bytes < HEADER {
            return Ok(false);
        }
        let (length, checksum) = parse_header(self.header)?;
        if self.body.is_empty() {
            self.body.reserve_exact(length.min(RESERVED_BYTES));
        }
        let piece = take(length - self.body.len());
        // Now, while the piece is in the cache.
        self.hasher.update(piece);
        self.body.extend_from_slice(piece);
        if self.body.len() < length {
            return Ok(false);
        }
        let is_sound = std::mem::take(&mut self.hasher).finalize() == checksum;
        if is_sound { Ok(true) } else { Err(Malformed) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::lattice::Origin;
    use crate::replica::payloads::Payloads;

    /// A shared payload, a small message and a copied payload, and the same frames written plainly.
    fn sample() -> (Rope, Vec<u8>) {
        let (mut rope, mut plain, mut payloads) =
            (Rope::default(), Vec::new(), Payloads::default());
        for (counter, length) in (0..).zip([Rope::WORTH_SHARING + 1, 30]) {
            let (id, batch) = (CommandId { origin: Origin(5), counter }, &vec![9; length]);
            payloads.insert(id, batch);
            write_payload(7, id, payloads.payload(id).unwrap(), &mut rope);
            let message = Message::Payload { origin: 5, counter, batch };
            write(&Envelope { cluster: 7, message }, &mut plain);
            let roll = Envelope { cluster: 7, message: Message::Roll { challenge: 1 } };
            [&mut rope.own, &mut plain].into_iter().for_each(|out| write(&roll, out));
        }
        (rope, plain)
    }

    fn bodies(stream: &[u8], piece: usize) -> Result<Vec<Vec<u8>>, Malformed> {
        let (mut frames, mut bodies) = (Deframer::default(), Vec::new());
        let mut keep = |body: Body<'_>| {
            bodies.push(body.bytes().to_vec());
            Ok(())
        };
        stream.chunks(piece).try_for_each(|piece| frames.feed(piece, &mut keep))?;
        Ok(bodies)
    }

    #[test]
    fn sharing_a_payload_changes_no_byte() {
        let (rope, plain) = sample();
        assert!(rope.own.len() < Rope::WORTH_SHARING && rope.to_vec() == plain);
    }

    #[test]
    fn frames_are_found_and_checked_however_the_stream_is_cut() {
        let (_, mut stream) = sample();
        let whole = bodies(&stream, usize::MAX).unwrap();
        assert_eq!(whole.len(), 4);
        let pieces = [1, 3, 8, 9, 1000, 16_500];
        assert!(pieces.iter().all(|&piece| bodies(&stream, piece).unwrap() == whole));
        stream[100] ^= 1;
        assert!(pieces.iter().all(|&piece| bodies(&stream, piece).is_err()));
    }
}
