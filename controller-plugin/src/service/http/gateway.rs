//! Makes gRPC calls within the process, in the name of whoever sent an HTTP request.

use std::convert::Infallible;

use axum::Router;
use axum::body::Bytes;
use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use prost::bytes::{Buf, BufMut};
use prost_reflect::MethodDescriptor;
use sidestep_proto::NOTE_METADATA;
use sidestep_proto::v1::controller_client::ControllerClient;
use tonic::client::Grpc;
use tonic::codec::{Codec, DecodeBuf, Decoder, EncodeBuf, Encoder};
use tonic::metadata::{MetadataMap, MetadataValue};
use tonic::{Extensions, Request, Result, Status};

pub(super) struct Gateway {
    grpc: Router,
    /// The HTTP request's extensions, which hold the peer's address and certificate.
    peer: Extensions,
    metadata: MetadataMap,
}

impl FromRequestParts<Router> for Gateway {
    type Rejection = Infallible;

    async fn from_request_parts(parts: &mut Parts, grpc: &Router) -> Result<Self, Infallible> {
        let (grpc, peer) = (grpc.clone(), parts.extensions.clone());
        Ok(Self { grpc, peer, metadata: MetadataMap::new() })
    }
}

impl Gateway {
    /// Returns a gateway whose changes are recorded with this note.
    pub(super) fn with_note(mut self, note: Option<String>) -> Self {
        if let Some(note) = note {
            self.metadata.insert_bin(NOTE_METADATA, MetadataValue::from_bytes(note.as_bytes()));
        }
        self
    }

    /// Wraps a message for a call through [`Self::controller`].
    pub(super) fn request<T>(&self, message: T) -> Request<T> {
        Request::from_parts(self.metadata.clone(), self.peer.clone(), message)
    }

    pub(super) fn controller(&self) -> ControllerClient<Router> {
        ControllerClient::new(self.grpc.clone()).max_decoding_message_size(usize::MAX)
    }

    /// Calls any unary method with an encoded message, and returns the encoded answer.
    pub(super) async fn call(&self, method: &MethodDescriptor, message: Vec<u8>) -> Result<Bytes> {
        let path = format!("/{}/{}", method.parent_service().full_name(), method.name());
        let path = path.try_into().map_err(|error| Status::from_error(Box::new(error)))?;
        // A router is always ready, so the call need not wait for that.
        let mut grpc = Grpc::new(self.grpc.clone()).max_decoding_message_size(usize::MAX);
        Ok(grpc.unary(self.request(message), path, Encoded).await?.into_inner())
    }
}

/// A codec for messages that are encoded already.
struct Encoded;

impl Codec for Encoded {
    type Encode = Vec<u8>;
    type Decode = Bytes;
    type Encoder = Self;
    type Decoder = Self;

    fn encoder(&mut self) -> Self {
        Self
    }

    fn decoder(&mut self) -> Self {
        Self
    }
}

impl Encoder for Encoded {
    type Item = Vec<u8>;
    type Error = Status;

    fn encode(&mut self, message: Vec<u8>, buffer: &mut EncodeBuf<'_>) -> Result<()> {
        buffer.put_slice(&message);
        Ok(())
    }
}

impl Decoder for Encoded {
    type Item = Bytes;
    type Error = Status;

    fn decode(&mut self, buffer: &mut DecodeBuf<'_>) -> Result<Option<Bytes>> {
        Ok(Some(buffer.copy_to_bytes(buffer.remaining())))
    }
}
