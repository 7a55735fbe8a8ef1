//! Refuses a gRPC message that would take too much memory, before it is decoded.
//!
//! Two bytes on the wire can decode to a struct of hundreds of bytes. So each message of each call
//! is held back until it is complete, and [`estimate`] walks its bytes with the help of the
//! [`schema`]. The schema comes from the descriptors, so a new method or field needs no code here.
//! [`json`] holds the body of an HTTP request to the same limit.

mod estimate;
pub(crate) mod json;
mod schema;
#[cfg(test)]
mod tests;

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use axum::body::{Body, BodyDataStream, Bytes};
use axum::extract::{Request, State};
use axum::middleware::Next;
use axum::response::Response;
use sidestep_proto::MAX_MESSAGE_BYTES;
use tokio_stream::Stream;
use tonic::Status;

use self::schema::MessageId;
pub(crate) use self::schema::Schema;

/// A gRPC message starts with a flag for compression, and its length in four bytes.
const HEADER_BYTES: usize = 5;

pub(crate) async fn check(
    State(schema): State<Arc<Schema>>,
    request: Request,
    next: Next,
) -> Response {
    let input = schema.inputs.get(request.uri().path()).copied();
    let checked = |body: Body| {
        let (chunks, unread, message) = (body.into_data_stream(), Bytes::new(), Vec::new());
        Body::from_stream(Checked { schema, input, chunks, unread, message })
    };
    next.run(request.map(checked)).await
}

/// A request's body, as a stream of checked messages.
struct Checked {
    schema: Arc<Schema>,
    /// The type of the messages, or `None` for health checks and reflection, which take no lists.
    input: Option<MessageId>,
    chunks: BodyDataStream,
    /// The part of the last chunk that has not been read.
    unread: Bytes,
    /// The message that is arriving, with its header. It grows only as its bytes arrive.
    message: Vec<u8>,
}

impl Checked {
    /// Returns the length that `message` must reach, as far as is known yet.
    fn expected_len(&self) -> usize {
        match self.message[..] {
            [_, a, b, c, d, ..] => {
                let len = u32::from_be_bytes([a, b, c, d]) as usize;
                // The server refuses a larger message by its header alone.
                HEADER_BYTES + if len <= MAX_MESSAGE_BYTES { len } else { 0 }
            }
            _ => HEADER_BYTES,
        }
    }

    fn take_message(&mut self) -> Result<Bytes, Status> {
        let message = std::mem::take(&mut self.message);
        // The server takes no compressed messages, and refuses one without decoding it.
        if let (Some(input), 0) = (self.input, message[0]) {
            estimate::check(&self.schema, input, &message[HEADER_BYTES..])
                .inspect_err(|status| tracing::warn!("refused a message: {}", status.message()))?;
        }
        Ok(message.into())
    }
}

impl Stream for Checked {
    type Item = Result<Bytes, Status>;

    fn poll_next(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let this = self.get_mut();
        while this.message.len() < this.expected_len() {
            if this.unread.is_empty() {
                this.unread = match ready!(Pin::new(&mut this.chunks).poll_next(context)) {
                    Some(chunk) => chunk.map_err(|error| Status::from_error(error.into_inner()))?,
                    None if this.message.is_empty() => return Poll::Ready(None),
                    None => {
                        this.message.clear();
                        let cut = Status::internal("the request ends in the middle of a message");
                        return Poll::Ready(Some(Err(cut)));
                    }
                };
            }
            let wanted = this.unread.len().min(this.expected_len() - this.message.len());
            this.message.extend_from_slice(&this.unread.split_to(wanted));
        }
        Poll::Ready(Some(this.take_message()))
    }
}
