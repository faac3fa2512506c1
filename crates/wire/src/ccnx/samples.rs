//! Builds CCNx packets for tests and fuzzing.

use super::*;

pub fn field(kind: u16, value: &[u8]) -> Vec<u8> {
    [&tlv_header(kind, value.len()), value].concat()
}

#[derive(Clone, Debug, Default)]
pub struct Sample {
    pub kind: u8,
    pub hop_limit: u8,
    /// Encoded segments. An object with none is nameless.
    pub name: Vec<u8>,
    /// Encoded TLVs: hop by hop, in the message after its name, and after the message.
    pub headers: Vec<u8>,
    pub fields: Vec<u8>,
    pub tail: Vec<u8>,
}

impl Sample {
    pub fn interest(uri: &str) -> Self {
        let name = key::to_wire(&crate::uri::parse(uri).unwrap()).unwrap();
        Self { kind: INTEREST, hop_limit: 64, name, ..Self::default() }
    }

    pub fn object(uri: &str, payload: &[u8]) -> Self {
        Self { kind: OBJECT, hop_limit: 0, ..Self::interest(uri) }.with(PAYLOAD, payload)
    }

    pub fn with(mut self, kind: u16, value: &[u8]) -> Self {
        self.fields.extend(field(kind, value));
        self
    }

    pub fn header(mut self, kind: u16, number: u64) -> Self {
        self.headers.extend(field(kind, &number.to_be_bytes()));
        self
    }

    pub fn hops(self, hop_limit: u8) -> Self {
        Self { hop_limit, ..self }
    }

    pub fn expiring(self, unix_ms: u64) -> Self {
        self.with(EXPIRY_TIME, &unix_ms.to_be_bytes())
    }

    /// An Interest's restriction, or an object's claim to be signed with that key.
    pub fn key(mut self, key: u8) -> Self {
        let key_id = [&SHA_256[..], &[key; 32]].concat();
        if self.kind != OBJECT {
            return self.with(KEY_ID_RESTRICTION, &key_id);
        }
        self.tail = [field(VALIDATION_ALGORITHM, &field(5, &field(KEY_ID, &key_id))), field(4, b"signature")]
            .concat();
        self
    }

    pub fn hash_of(self, object: &[u8]) -> Self {
        self.with(HASH_RESTRICTION, &[&SHA_256[..], &Sha256::digest(&object[object[7].into()..])].concat())
    }

    pub fn build(&self) -> Vec<u8> {
        let name = if self.name.is_empty() { Vec::new() } else { field(NAME, &self.name) };
        let message = field(
            if self.kind == OBJECT { OBJECT_MESSAGE } else { INTEREST_MESSAGE },
            &[name, self.fields.clone()].concat(),
        );
        let header_len = FIXED_BYTES + self.headers.len();
        let fixed =
            fixed_header(self.kind, header_len + message.len() + self.tail.len(), self.hop_limit, header_len);
        [&fixed[..], &self.headers, &message, &self.tail].concat()
    }
}

/// The matching rule of RFC 8569, section 9, on whole packets.
pub fn satisfies(object: &[u8], interest: &[u8]) -> bool {
    let (Ok(reply), Ok(request)) = (Message::parse(object), Message::parse(interest)) else { return false };
    let hash = [&SHA_256[..], &object_hash(object)].concat();
    (reply.kind, request.kind) == (OBJECT, INTEREST)
        && if reply.name.is_empty() {
            request.hash.is_some()
        } else {
            reply.name.of(object) == request.name.of(interest)
        }
        && request
            .key_id
            .is_none_or(|wanted| reply.key_id.is_some_and(|key_id| key_id.of(object) == wanted.of(interest)))
        && request.hash.is_none_or(|wanted| wanted.of(interest) == hash)
}
