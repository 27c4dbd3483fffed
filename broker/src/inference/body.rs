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
