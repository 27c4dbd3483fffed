//! The body of a request that the broker sends, parsed and hashed once however often it is tried.

use std::sync::OnceLock;

use bytes::Bytes;
use infertab_protocol::{B256, Request, RequestError, Route, keccak256};

pub(crate) struct Body {
    pub(crate) bytes: Bytes,
    /// With any default limit. Each service has its own.
    pub(crate) request: Request,
    hash: OnceLock<B256>,
}

impl Body {
    pub(crate) fn parse(route: Route, bytes: &[u8]) -> Result<Self, RequestError> {
        Ok(Self::parsed(Request::parse(route, bytes, 1)?, Bytes::copy_from_slice(bytes)))
    }

    pub(crate) fn parsed(request: Request, bytes: Bytes) -> Self {
        Self { bytes, request, hash: OnceLock::new() }
    }

    pub(crate) fn hash(&self) -> B256 {
        *self.hash.get_or_init(|| keccak256(&self.bytes))
    }
}

/// What the broker knows of a request.
#[derive(Clone, Copy)]
pub(crate) enum Prompt<'a> {
    Text(&'a str),
    /// The body that the caller will send, though perhaps not in these very bytes.
    Copy(&'a Body),
    /// The body that the broker sends.
    Body(&'a Body),
}
