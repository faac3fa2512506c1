//! A WebSocket face once it is open (RFC 6455). Each binary message is one frame of NDN or CCNx.
//!
//! The crates for this allocate for each message, and would copy what this sends straight from the cache.

use arrayvec::ArrayVec;
use h2c_core::counters::{Counter, Counters};
use h2c_wire::MAX_FRAME_BYTES;
use h2c_wire::lp::Header;
use h2c_wire::tlv::Writer;

use super::stream::StreamLink;
use super::{Flow, Frame, Inbox, Link, Wakeup};

const FINAL: u8 = 0x80;
const CONTINUATION: u8 = 0;
const TEXT: u8 = 1;
const BINARY: u8 = 2;
const CLOSE: u8 = 8;
const PING: u8 = 9;
const PONG: u8 = 10;
const MAX_CONTROL_BYTES: usize = 125;
/// A peer that has let so many pings go by in silence is gone.
const MAX_UNANSWERED_PINGS: u8 = 3;

/// Why we close, by its status code.
#[derive(Clone, Copy)]
enum Violation {
    Protocol = 1002,
    NotBinary = 1003,
    TooLarge = 1009,
}

/// The start of a frame from a client.
struct Head {
    opcode: u8,
    is_final: bool,
    /// The mask is the four bytes before.
    payload_at: usize,
    len: usize,
}

impl Head {
    /// `None` if more must come.
    fn parse(bytes: &[u8]) -> Result<Option<Self>, Violation> {
        let [first, second, ref rest @ ..] = *bytes else { return Ok(None) };
        let (opcode, is_final, is_masked) = (first & 0x0f, first & FINAL != 0, second & 0x80 != 0);
        let (len, width) = match (second & 0x7f, rest) {
            (len @ ..126, _) => (len.into(), 0),
            (126, [high, low, ..]) => (u16::from_be_bytes([*high, *low]).into(), 2),
            (127, _) if rest.len() >= 8 => (h2c_wire::tlv::number(&rest[..8]).unwrap_or(0), 8),
            _ => return Ok(None),
        };
        match opcode {
            _ if first & 0x70 != 0 || !is_masked => Err(Violation::Protocol),
            TEXT => Err(Violation::NotBinary),
            CONTINUATION | BINARY if len > MAX_FRAME_BYTES as u64 => Err(Violation::TooLarge),
            CLOSE | PING | PONG if !is_final || len > MAX_CONTROL_BYTES as u64 => Err(Violation::Protocol),
            CONTINUATION | BINARY | CLOSE | PING | PONG => {
                Ok(Some(Self { opcode, is_final, payload_at: 2 + width + 4, len: len as usize }))
            }
            _ => Err(Violation::Protocol),
        }
    }
}

pub struct WebSocketLink {
    stream: StreamLink,
    /// The pieces so far of a message that comes in several frames.
    message: Box<ArrayVec<u8, MAX_FRAME_BYTES>>,
    is_within_message: bool,
    unanswered_pings: u8,
}

impl WebSocketLink {
    pub fn new(stream: StreamLink) -> Self {
        Self { stream, message: Box::default(), is_within_message: false, unanswered_pings: 0 }
    }

    /// `Done` once no whole frame is left.
    fn cut_frames(&mut self, inbox: &mut Inbox<'_>) -> Result<Flow, Violation> {
        let mut ping = None::<ArrayVec<u8, MAX_CONTROL_BYTES>>;
        let flow = loop {
            let bytes = self.stream.unread();
            let Some(head) = Head::parse(bytes)? else { break Flow::Done };
            let Some(frame) = bytes.get_mut(..head.payload_at + head.len) else { break Flow::Done };
            if inbox.room() == 0 {
                break Flow::More;
            }
            let (start, payload) = frame.split_at_mut(head.payload_at);
            for word in payload.chunks_mut(4) {
                for (byte, mask) in word.iter_mut().zip(&start[head.payload_at - 4..]) {
                    *byte ^= mask;
                }
            }
            match head.opcode {
                CLOSE => {
                    self.send_control(CLOSE, &1000u16.to_be_bytes(), inbox.counters);
                    return Ok(Flow::Closed);
                }
                // Only the latest needs an answer.
                PING => ping = (&*payload).try_into().ok(),
                PONG => {}
                opcode if self.is_within_message != (opcode == CONTINUATION) => {
                    return Err(Violation::Protocol);
                }
                BINARY if head.is_final => deliver(payload, inbox),
                _ => {
                    self.message.try_extend_from_slice(payload).map_err(|_| Violation::TooLarge)?;
                    self.is_within_message = !head.is_final;
                    if head.is_final {
                        deliver(&self.message, inbox);
                        self.message.clear();
                    }
                }
            }
            self.stream.consume(head.payload_at + head.len);
        };
        if let Some(payload) = ping {
            self.send_control(PONG, &payload, inbox.counters);
        }
        Ok(flow)
    }

    fn send_control(&mut self, opcode: u8, payload: &[u8], counters: &Counters) {
        self.stream.send_bytes(&[&[FINAL | opcode, payload.len() as u8], payload], counters);
    }

    fn receive_frames(&mut self, inbox: &mut Inbox<'_>) -> Result<Flow, Violation> {
        let flow = self.cut_frames(inbox)?;
        if flow != Flow::Done || !inbox.frames.is_empty() {
            return Ok(flow);
        }
        match self.stream.read(inbox.counters) {
            Flow::More => {
                self.unanswered_pings = 0;
                self.cut_frames(inbox)
            }
            flow => Ok(flow),
        }
    }
}

fn deliver(message: &[u8], inbox: &mut Inbox<'_>) {
    if let Some(buf) = inbox.add(message.len()) {
        buf.copy_from_slice(message);
    }
}

impl Link for WebSocketLink {
    fn wakeup(&self) -> Wakeup<'_> {
        self.stream.wakeup()
    }

    fn receive(&mut self, inbox: &mut Inbox<'_>) -> Flow {
        self.receive_frames(inbox).unwrap_or_else(|violation| {
            inbox.counters.bump(Counter::BadWebSocket);
            self.send_control(CLOSE, &(violation as u16).to_be_bytes(), inbox.counters);
            Flow::Closed
        })
    }

    fn send(&mut self, frame: Frame<'_>) -> Result<(), Counter> {
        let mut header = Header::new();
        match frame.len() {
            len @ ..126 => header.put(&[FINAL | BINARY, len as u8]),
            len => header.put(&[FINAL | BINARY, 126, (len >> 8) as u8, len as u8]),
        }
        header.try_extend_from_slice(frame.header).map_err(|_| Counter::TooLarge)?;
        self.stream.send(Frame { header: &header, ..frame })
    }

    fn flush(&mut self, counters: &Counters) -> Flow {
        self.stream.flush(counters)
    }

    fn queued_bytes(&self) -> usize {
        self.stream.queued_bytes()
    }

    fn kernel_bytes(&self) -> usize {
        self.stream.kernel_bytes()
    }

    /// A proxy closes a connection that is silent for a minute.
    fn keep_alive(&mut self, counters: &Counters) {
        if self.unanswered_pings == MAX_UNANSWERED_PINGS {
            return self.stream.shut_down();
        }
        self.unanswered_pings += 1;
        self.send_control(PING, &[], counters);
    }
}
